"""Other ways to write a maximum, put back as the `max` and `min` in which kinks are found."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime.ir import graph
from fpjax.runtime.ir.graph import Graph, Operation, Step
from fpjax.runtime.ir.primitives import Trait
from fpjax.solver.kinks.branches import SWITCHES, Branches, Values
from fpjax.solver.kinks.likeness import Likeness

MOST_PAIRS = 10**6
"""Of a segment and an element, or of a point and a knot."""
_READ_WHOLE = ("hypot", "fmax", "fmin", "_interp")
_TELLING = "argmax", "argmin", "cummax", "cummin", "fmax", "fmin", "scatter-max", "scatter-min", "_interp"
"""Without one of these operations or a comparison, a graph has no such spelling."""

Spelling = Callable[[Values], Array]
"""The values of a graph's variables → a step's result."""


def called(call: Operation) -> str | None:
    """The name of the one function that a call runs."""
    if call.name == "custom_jvp_call":
        steps = graph.read(call.held[0], graph.WHOLE).steps
        return called(steps[0].operation) if len(steps) == 1 else None
    return call.params.get("name") if call.name == "jit" else None


def _opens(call: Operation) -> bool:
    return call.name in ("checkpoint", "remat2") or (
        Trait.OWN_RULE not in call.traits and called(call) not in _READ_WHOLE
    )


READING = graph.Reading(_opens)


def _ignoring_nan(extreme: Callable[..., Array], other: float, *pair: Any) -> Array:
    return extreme(*(jnp.where(jnp.isnan(each), other, each) for each in pair)) + jnp.where(
        jnp.isnan(pair[0]) & jnp.isnan(pair[1]), jnp.nan, 0
    )


def _running(extreme: Callable[..., Array], values: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(jnp.flip(values, axis) if reverse else values, axis, 0)
    rest = lax.scan(lambda best, row: (extreme(best, row),) * 2, rows[0], rows[1:])[1]
    found = jnp.moveaxis(jnp.concatenate([rows[:1], rest]), 0, axis)
    return jnp.flip(found, axis) if reverse else found


def _of_segments(sign: int, start: Array, owners: Array, values: Array) -> Array:
    own = jnp.where(np.arange(start.size)[:, None] == owners.T, sign * values[None], -jnp.inf)
    return sign * jnp.concatenate([sign * start[:, None], own], 1).max(1)


def _interpolated(table: Operation, x: Any, knots: Array, values: Array) -> Array:
    """Each knot bends the line. The table itself still gives the value, and the slopes beyond its ends."""
    x, span = jnp.asarray(x), jnp.ptp(knots) + (knots.size == 1)

    def beyond(end: int, way: int) -> Array:
        there = jnp.full(x.shape, knots[end] + way * span, x.dtype)
        return way * (table(there, knots, values)[0].ravel()[:1] - values[end]) / span

    widths = jnp.diff(knots)
    inner = jnp.where(widths > 0, jnp.diff(values) / jnp.where(widths > 0, widths, 1), 0)
    slopes = jnp.concatenate([beyond(0, -1), inner, beyond(-1, 1)])

    def bent(at: Array) -> Array:
        return slopes[0] * at + jnp.maximum(
            jnp.subtract(*jnp.broadcast_arrays(at[..., None], knots)), 0
        ) @ jnp.diff(slopes)

    held = lax.stop_gradient(x)
    return table(held, knots, values)[0] + (bent(x) - bent(held))


class _Spellings:
    def __init__(self, traced: Graph, varying: Collection[int]) -> None:
        self.graph, self.varying, self.alike = traced, varying, Likeness(traced, varying)
        self.branches = Branches(self.alike)

    def _at_best(self, step: Step) -> Spelling | None:
        """An array at a place that comes from its own `argmax`. The numbers tell whether it is that place."""
        source, before = step.inputs[0], graph.needed(self.graph.steps, step.inputs[1:], self.varying)
        places = [each for each in before if each.operation.name in ("argmax", "argmin")]
        if len(places) != 1 or not self.alike(places[0].inputs[0], source):
            return None
        place, result = places[0].operation, step.operation.out_types[0]

        def spelling(known: Values) -> Array:
            extreme = getattr(jnp, place.name[3:])(known(source), place.params["axes"]).reshape(result.shape)
            numbered = jnp.arange(known(source).size, dtype=result.dtype).reshape(known(source).shape)
            index = jnp.expand_dims(known(places[0].outputs[0]), place.params["axes"])
            best = jnp.take_along_axis(numbered, index, place.params["axes"][0]).reshape(result.shape)
            taken, written = (
                step.operation(a, *map(known, step.inputs[1:]))[0] for a in (numbered, known(source))
            )
            return jnp.where(
                (taken == best) & self.alike.equal(places[0].inputs[0], source, known), extreme, written
            )

        return spelling if result.size == place.out_types[0].size else None

    def of(self, step: Step) -> Spelling | None:
        operation, types = step.operation, step.operation.in_types
        name, function = called(operation) or operation.name, None
        extreme, sign = (jnp.minimum, -1) if name.endswith("min") else (jnp.maximum, 1)
        if name in ("select_n", "mul"):
            return self.branches.respelled(step)
        if name in ("dynamic_slice", "gather") and step.inputs[0] in self.varying:
            return self._at_best(step)
        if name in ("fmax", "fmin"):
            function = partial(_ignoring_nan, extreme, -sign * np.inf)
        elif name in ("cummax", "cummin"):
            function = partial(_running, extreme, **operation.params)
        elif name in ("scatter-max", "scatter-min") and [each.ndim for each in types] == [1, 2, 1]:
            dropped = operation.params["mode"] != lax.GatherScatterMode.CLIP
            few = types[0].size * types[2].size <= MOST_PAIRS
            function = partial(_of_segments, sign) if dropped and few else None
        elif name == "_interp" and [number in self.varying for number in step.inputs] == [True, False, False]:
            function = (
                partial(_interpolated, operation) if types[0].size * types[1].size <= MOST_PAIRS else None
            )
        return function and (lambda known: function(*map(known, step.inputs)))


def respelled(traced: Graph, varying: Collection[int]) -> tuple[Graph, int | None]:
    """A graph of the same function, which is this one if it has no such spelling. If those are its only
    comparisons, also the variable that says whether all their branches meet."""
    steps = [step for step in traced.steps if any(number in varying for number in step.inputs)]
    names = {called(step.operation) or step.operation.name for step in steps}
    if names.isdisjoint((*SWITCHES, *_TELLING)):
        return traced, None
    reader, found = _Spellings(traced, varying), {}
    for step in steps:
        real = step.outputs and step.outputs[0] in varying and traced.types[step.outputs[0]].dtype.kind == "f"
        if real and (spelling := reader.of(step)):
            found[step.outputs[0]] = spelling

    def function(*arguments: Any) -> list[Any]:
        known = traced.fixed | dict(zip(traced.inputs, arguments, strict=True))
        for step in traced.steps:
            if step.outputs and (own := found.get(step.outputs[0])):
                known[step.outputs[0]] = own(known.__getitem__).astype(traced.types[step.outputs[0]].dtype)
            else:
                known.update(
                    zip(step.outputs, graph.bind(step, [known[n] for n in step.inputs]), strict=True)
                )
        return [
            *(known[number] for number in traced.outputs),
            jnp.array(reader.branches.meetings, bool).all(),
        ]

    if not found:
        return traced, None
    other = graph.trace(function, *(traced.types[number] for number in traced.inputs), reading=READING)[0]
    meeting, jumps = other.outputs.pop(), [s.outputs[0] for s in steps if Trait.STEPS in s.operation.traits]
    return other, meeting if reader.branches.switches.issuperset(jumps) else None
