"""Where a traced function has kinks, and its values with something else in their place."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model import numerics
from fpjax.runtime.ir import control, graph
from fpjax.runtime.ir.graph import Graph, Step
from fpjax.runtime.ir.primitives import Trait
from fpjax.runtime.ir.program import is_smooth
from fpjax.solver.kinks import ranks, squares
from fpjax.solver.kinks.base import Kink
from fpjax.solver.kinks.maxima import Largest
from fpjax.solver.kinks.norms import Norm
from fpjax.solver.kinks.spellings import READING, called, respelled

Treatment = Callable[[Kink, Any], Array]
"""(kinks, what the caller keeps for them) → what stands for their value."""
Known = Mapping[int, Any]


@jax.custom_jvp
def _root(squares: Array) -> Array:
    """With the slope zero at zero. What reads the graph sees a plain root."""
    return jnp.sqrt(squares)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, zero = _root(*primals), primals[0] == 0
    return root, tangents[0] * jnp.where(zero, 0, 0.5 / jnp.where(zero, 1, root))


MOST_RANKS = 10**4
"""Numbers in order that are used one by one have a kink for each. Those may have so many elements in all."""


class _Site(NamedTuple):
    kink: Callable[[Known], Kink]
    result: Callable[[Known, Array], Array] = lambda _, value: value
    """The step's, from the kink's value."""


def _signed(kink: Callable[[Known], Kink], sign: int) -> _Site:
    return _Site(kink, lambda _, value: sign * value)


def _ranked(run: ranks.Ranked, first: Any, last: Any) -> _Site | None:
    """Along the run's axis, the sum from each first rank to before each last."""
    first, last = np.asarray(first), np.asarray(last)
    if (first + last).mean() > run.order:  # The sums then leave out the far end, which may be infinite.
        run, first, last = run.from_below(), run.order - last, run.order - first
    if [*first, *last] == [0, 1] and run.order > 1:
        return _signed(run.greatest, run.sign)
    if not run.proper([first, last]):
        return None
    return _Site(partial(run.sums, counts=[first, last]), partial(run.between, first=first, last=last))


def _summed(run: ranks.Ranked, shape: tuple[int, ...], axes: tuple[int, ...]) -> _Site | None:
    first, last = run.ranks.min(), run.ranks.max() + 1
    if not (run.axis in axes and last - first == run.ranks.size and (site := _ranked(run, [first], [last]))):
        return None
    shape = (*shape[: run.axis], 1, *shape[run.axis + 1 :])
    return _Site(site.kink, lambda known, value: site.result(known, value).reshape(shape).sum(axes))


def _norm(terms: squares.Terms, cusp: bool) -> _Site:
    return _Site(lambda known: Norm(squares.as_real(terms(known)), cusp))


def _modulus(number: Callable[[Known], Array], cusp: bool) -> _Site:
    return _norm(lambda known: squares.square_terms(number(known)), cusp)


def _greater(pair: Callable[[Known], Sequence[Any]], sign: int, clip: bool) -> _Site:
    return _signed(lambda known: Largest(sign * jnp.stack(numerics.broadcast(*pair(known)), -1), clip), sign)


class Sites:
    """The kinks of a graph, in order, that depend on the inputs marked as varying."""

    def __init__(self, traced: Graph, varies: Sequence[bool]) -> None:
        traced, self._meeting = respelled(traced, _varying(traced, varies))
        self.graph, self.varying = traced, _varying(traced, varies)
        self.reader = squares.Reader(traced, self.varying)
        self.roots: set[int] = set()
        """The steps that take the root of a sum of squares."""
        self.sites: dict[int, _Site | Sites] = {}
        self.ranked = ranks.read(traced)
        live, bare, self.rooted = _uses(traced)
        whole = set(traced.outputs)
        """Variables whose elements are used one by one."""
        for index, step in reversed(list(enumerate(traced.steps))):
            if self.varying.isdisjoint(step.outputs) or live.isdisjoint(step.outputs):
                continue
            site = self._site(step, whole)
            is_root = squares.exponent(traced, step) == 0.5
            if site and is_root:
                self.roots.add(index)
            undone = (is_root or step.operation.name == "abs") and step.outputs[0] not in bare
            if site and not undone:
                self.sites[index] = site
            if step.outputs[0] not in self.ranked and not (site and step.operation.name.startswith("reduce")):
                whole.update(step.inputs)
        self.count: int = sum(site.count if isinstance(site, Sites) else 1 for site in self.sites.values())

    def __bool__(self) -> bool:
        return bool(self.sites or self.roots)

    def is_unbroken(self, *arguments: Any) -> Any:
        """Whether the function compares, but only to choose between branches that meet."""
        if self._meeting is None:
            return False
        known = self.graph.fixed | dict(zip(self.graph.inputs, arguments, strict=True))
        return graph.evaluate(graph.needed(self.graph.steps, [self._meeting]), known)[self._meeting]

    def _site(self, step: Step, whole: set[int]) -> "_Site | Sites | None":
        operation, inputs = step.operation, step.inputs
        if isinstance(flow := operation.flow, control.Scan):
            shared, carried = flow.sizes
            varies = [n in self.varying or shared <= i < shared + carried for i, n in enumerate(inputs)]
            return Sites(operation.bodies(READING)[0], varies) or None
        result = operation.out_types[0]
        if getattr(result.dtype, "kind", "") != "f" or not result.size:
            return None
        name, sign = called(operation) or operation.name, -1 if operation.name.endswith("min") else 1
        cusp = step.outputs[0] in self.rooted
        if name == "abs":
            return _modulus(lambda known: known[inputs[0]], cusp)
        if name == "hypot":
            pair = [lambda known, n=n: jnp.asarray(known[n], result.dtype) for n in inputs]
            return _modulus(lambda known: lax.complex(*numerics.broadcast(*(f(known) for f in pair))), cusp)
        if squares.exponent(self.graph, step) == 0.5:
            return _norm(terms, cusp) if (terms := self.reader.terms(inputs[0])) else None
        if name == "relu":
            return _greater(lambda known: (known[inputs[-1]], 0), 1, True)
        if name in ("max", "min"):
            ordered = sorted(inputs, key=lambda number: number not in self.varying)
            return _greater(lambda known: [known[n] for n in ordered], sign, ordered[1] not in self.varying)
        axes, run = tuple(operation.params.get("axes", ())), self.ranked.get(inputs[0])
        if name == "reduce_sum" and run:
            return _summed(run, operation.in_types[0].shape, axes)
        if name in ("reduce_max", "reduce_min"):
            if run and axes == (run.axis,):
                rank = run.ranks.min() if sign == run.sign else run.ranks.max()
                return _ranked(run, [rank], [rank + 1])
            last = tuple(range(-len(axes), 0))

            def elements(known: Known) -> Kink:
                return Largest(sign * jnp.moveaxis(known[inputs[0]], axes, last).reshape(*result.shape, -1))

            return _signed(elements, sign) if operation.in_types[0].size > result.size else None
        if step.outputs[0] in whole and (run := self.ranked.get(step.outputs[0])):
            # A function of all eigenvalues is as a rule symmetric, and so smooth.
            few = run.ranks.size == 1 or (not run.is_spectrum and run.ranks.size * run.order <= MOST_RANKS)
            return _ranked(run, run.ranks, run.ranks + 1) if few else None
        return None

    def run(
        self, arguments: Sequence[Any], treat: Treatment | None, kept: Sequence[Any]
    ) -> tuple[list[Any], list[Kink]]:
        """The outputs, and the kinks as they were met. Those in a scan have its axis first.

        With no treatment the values are the true ones, and a norm has the slope zero at zero.
        """
        known, met = (
            {**self.graph.fixed, **dict(zip(self.graph.inputs, arguments, strict=True))},
            list[Kink](),
        )
        squared: dict[int, Any] = {}
        for index, step in enumerate(self.graph.steps):
            site, inputs = self.sites.get(index), [known[number] for number in step.inputs]
            if isinstance(site, Sites):
                outputs, inside = site._scanned(step, inputs, treat, kept[len(met) :][: site.count])
                met += inside
            elif site and treat:
                met.append(site.kink(known))
                value = site.result(known, treat(met[-1], kept[len(met) - 1]))
                others = step.operation(*inputs)[1:] if len(step.outputs) > 1 else []
                outputs = [value.reshape(step.operation.out_types[0].shape), *others]
            elif index in self.roots:
                outputs = [_root(inputs[0])]
            elif squares.exponent(self.graph, step) == 2 and step.inputs[0] in squared:
                outputs = [squared[step.inputs[0]]]
            else:
                outputs = step.operation(*inputs)
            if index in self.roots:
                squared[step.outputs[0]] = inputs[0]
            elif site and treat and step.operation.name == "abs":
                squared[step.outputs[0]] = jnp.real(inputs[0] * jnp.conj(inputs[0]))
            known.update(zip(step.outputs, outputs, strict=True))
        return [known[number] for number in self.graph.outputs], met

    def _scanned(
        self, step: Step, inputs: list[Any], treat: Treatment | None, kept: Sequence[Any]
    ) -> tuple[list[Any], list[Kink]]:
        flow = step.operation.flow
        shared, start, rows = control.runs_of(inputs, *flow.sizes)

        def advance(carry: list[Any], row: Any) -> Any:
            outputs, met = self.run(shared + carry + row[0], treat, row[1])
            return outputs[: len(start)], (outputs[len(start) :], met)

        last, (stacked, met) = lax.scan(advance, start, (rows, list(kept)), flow.length, flow.reverse)
        return last + stacked, met


def _varying(traced: Graph, varies: Sequence[bool]) -> set[int]:
    """The variables that have a slope in the marked inputs."""
    found = {number for number, marked in zip(traced.inputs, varies, strict=True) if marked}
    for step in traced.steps:
        if _passes_slopes(step) and not found.isdisjoint(step.inputs):
            found.update(number for number in step.outputs if is_smooth(traced.types[number]))
    return found


def _passes_slopes(step: Step) -> bool:
    return step.operation.name != "stop_gradient" and Trait.STEPS not in step.operation.traits


def _uses(traced: Graph) -> tuple[set[int], set[int], set[int]]:
    """The variables on which the outputs have a slope; those among them that are not only squared; and those
    that may come under a root, as in √|x| or a p-norm."""
    live, bare, rooted = set(traced.outputs), set(traced.outputs), set[int]()
    for step in reversed(traced.steps):
        if live.isdisjoint(step.outputs) or not _passes_slopes(step):
            continue
        live.update(step.inputs)
        name, traits, power = step.operation.name, step.operation.traits, squares.exponent(traced, step)
        under_root = not rooted.isdisjoint(step.outputs) and power != 2
        scales = name in ("mul", "div")
        if name in ("sqrt", "cbrt") or (name == "pow" and (power is None or 0 < power < 1)):
            rooted.add(step.inputs[0])
        elif under_root and (power or scales or Trait.LINEAR in traits):
            rooted.update(step.inputs)
        if (power or 0) >= 2 and not under_root:
            continue
        moves = scales or (Trait.LINEAR in traits and Trait.EXACT in traits and name != "complex")
        if not (moves and bare.isdisjoint(step.outputs)):
            bare.update(step.inputs)
    return live, bare, rooted
