"""The program of one draw, made into that of a batch whose length is known only when it runs.

The arrays have room for a fixed number of draws, and only the rows in use are computed. The program is cut at
the loops that want all the draws at once. Between cuts it takes one draw after another inside a kernel, or
else chunks of draws under `vmap`. It can be neither differentiated nor mapped.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime import batched_loop, graph, single_kernel
from fpjax.runtime.graph import Step
from fpjax.runtime.loops.plan import put, take

CHUNK_NUMBERS = 2**15

Known = dict[int, Any]


def _is_loop(equation: Any) -> bool:
    return equation.primitive is batched_loop.loop_p


def _opens(equation: Any) -> bool:
    """A derivative rule's operands are not needed here, and a loop must be in view."""
    return equation.primitive.name == "custom_jvp_call" or any(map(_is_loop, graph.within([equation])))


def _equations(steps: Sequence[Step]) -> list[Any]:
    return [step.equation for step in steps]


def _inside(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """An equation within a kernel."""
    if _is_loop(equation):
        return batched_loop.advance(*map(jnp.asarray, inputs), inside=True, **equation.params)
    return graph.bind(equation, inputs)


class Part(NamedTuple):
    """Steps that give `outputs` from `inputs`, of which those marked in `mapped` differ between draws."""

    graph: graph.Graph
    steps: list[Step]
    inputs: list[int]
    mapped: list[bool]
    outputs: list[int]

    @property
    def loops(self) -> list[Any]:
        return list(filter(_is_loop, graph.within(_equations(self.steps))))

    def __call__(self, arrays: Sequence[Any], count: Any) -> list[Array]:
        """The outputs, of which the first `count` rows are right if any input is mapped."""
        known = self.graph.fixed | dict(zip(self.inputs, arrays, strict=True))
        if not any(self.mapped):
            return _single(self.steps, known, self.outputs)
        sources = [number for number, each in zip(self.inputs, self.mapped, strict=True) if each]
        return _Batch(self, graph.reached(self.steps, sources), len(known[sources[0]]), count).run(known)


class Parts(NamedTuple):
    """A program, and the same in two parts if it has loops that few draws need.

    `first` leaves those loops out. After the results it gives whether a draw has work for them, and what the
    earlier loops found. From the inputs and that, `rest` gives the results of such a draw.
    """

    whole: Part
    first: Part
    rest: Part | None


def split(closed: Any, mapped: Sequence[bool]) -> Parts:
    """The parts of the closed jaxpr of one draw."""
    program = graph.Graph(closed, _opens)

    def part(steps: list[Step], outputs: list[int], extra: Sequence[int] = ()) -> Part:
        effects = [number for step in steps if step.equation.effects for number in step.outputs]
        inputs = [*program.inputs, *extra]
        steps = graph.needed(steps, [*outputs, *effects], inputs)
        return Part(program, steps, inputs, [*mapped, *[any(mapped)] * len(extra)], outputs)

    whole = part(program.steps, program.outputs)
    loops = [step for step in whole.steps if _is_loop(step.equation)]
    seldom = [step for step in loops if step.equation.params["seldom"]]
    if not seldom or closed.effects:
        return Parts(whole, whole, None)
    found = [number for step in loops[: loops.index(seldom[0])] for number in step.outputs]

    def any_waiting(*tables: Array) -> Array:
        return jnp.stack([(records[..., 0] != 0).any() for records in tables]).any()

    waiting = program.append(any_waiting, [step.inputs[0] for step in seldom])
    same = {output: step.inputs[index] for step in seldom for index, output in enumerate(step.outputs)}

    def skip(number: int) -> int:
        return skip(same[number]) if number in same else number

    without = [step._replace(inputs=list(map(skip, step.inputs))) for step in program.steps]
    first = part(without, list(map(skip, [*program.outputs, *waiting, *found])))
    return Parts(whole, first, part(whole.steps, program.outputs, found))


def _single(steps: list[Step], known: Known, outputs: list[int]) -> list[Array]:
    def evaluate(apply: Callable[..., Any]) -> list[Array]:
        values = graph.evaluate(steps, known, apply)
        return [jnp.asarray(values[number]) for number in outputs]

    found = (
        single_kernel.attempt(partial(evaluate, _inside))
        if single_kernel.all_fit(_equations(steps))
        else None
    )
    return evaluate(graph.bind) if found is None else found


class _Batch:
    def __init__(self, part: Part, varying: set[int], capacity: int, count: Any) -> None:
        self.part, self.varying, self.capacity, self.count = part, varying, capacity, count
        self.own = [step for step in part.steps if not varying.isdisjoint(step.inputs)]
        self.shared = [step for step in part.steps if varying.isdisjoint(step.inputs)]

    def run(self, known: Known) -> list[Array]:
        shared = self.shared
        if not (single_kernel.all_fit(_equations(shared)) and single_kernel.are_routine(_equations(shared))):
            known, shared = graph.evaluate(shared, known), []
        found = None
        if single_kernel.all_fit(_equations(self.own)):
            found = single_kernel.attempt(lambda: self._outputs(graph.evaluate(shared, known), True))
        return self._outputs(graph.evaluate(shared, known), False) if found is None else found

    def _outputs(self, known: Known, inside: bool) -> list[Array]:
        left, outputs = self.own, self.part.outputs
        cuts = [
            s for s in left if _is_loop(s.equation) and (not inside or batched_loop.wants_lanes(s.equation))
        ]
        for cut in [*cuts, None]:
            steps = left if cut is None else graph.needed(left, cut.inputs, known)
            done = {id(step) for step in (*steps, cut)}
            later = {number for step in left if id(step) not in done for number in step.inputs}
            later.update(outputs, cut.inputs if cut else ())
            wanted = [number for step in steps for number in step.outputs if number in later]
            if steps:
                known |= zip(wanted, self._tables(steps, known, wanted, inside), strict=True)
            if cut:
                operands, params = batched_loop.with_axis(
                    [jnp.asarray(known[number]) for number in cut.inputs],
                    [number in self.varying for number in cut.inputs],
                    cut.equation.params,
                )
                found = batched_loop.advance(*operands, inside=inside, filled=self.count, **params)
                known |= zip(cut.outputs, found, strict=True)
            left = [step for step in left if id(step) not in done]
        return [jnp.broadcast_to(known[n], (self.capacity, *self.part.graph.types[n].shape)) for n in outputs]

    def _tables(self, steps: list[Step], known: Known, wanted: list[int], inside: bool) -> list[Array]:
        """The wanted values for each draw."""
        read = sorted({number for step in steps for number in step.inputs} & self.varying & known.keys())
        types = [self.part.graph.types[number] for number in wanted]

        def one(apply: Callable[..., Any], *rows: Array) -> list[Array]:
            values = graph.evaluate(steps, known | dict(zip(read, rows, strict=True)), apply)
            return [values[number] for number in wanted]

        def fill(rounds: Any, rows_of: Callable[[Array], list[Array]], write: Any) -> list[Array]:
            def advance(index: Array, tables: list[Array]) -> list[Array]:
                return [write(*pair, index) for pair in zip(tables, rows_of(index), strict=True)]

            blank = [jnp.zeros((self.capacity, *each.shape), each.dtype) for each in types]
            return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), advance, blank)

        def in_turn() -> list[Array]:
            return fill(
                self.count,
                lambda draw: one(_inside, *(take(known[number], draw) for number in read)),
                partial(put, axis=0),
            )

        if inside:
            return in_turn()
        if single_kernel.all_fit(_equations(steps)) and (found := single_kernel.attempt(in_turn)):
            return found
        width = self._chunk(_equations(steps))

        def chunk(index: Array) -> list[Array]:
            # Rows that are not in use repeat those that are: anything else could keep a loop from ending.
            first = jnp.minimum(index * width, self.capacity - width)
            draws = lax.rem(first + jnp.arange(width, dtype=jnp.int32), jnp.int32(self.count))
            rows = [jnp.take(known[number], draws, axis=0, mode="clip") for number in read]
            return jax.vmap(partial(one, graph.bind))(*rows)

        if width == self.capacity:
            return chunk(jnp.int32(0))
        return fill(
            (self.count + width - 1) // width,
            chunk,
            lambda table, rows, index: lax.dynamic_update_slice_in_dim(table, rows, index * width, 0),
        )

    def _chunk(self, equations: list[Any]) -> int:
        """Draws under one `vmap`. A short batch pays for a whole chunk; a small chunk leaves lanes idle."""
        if jax.default_backend() != "cpu":
            return self.capacity
        loops = list(filter(_is_loop, graph.within(equations)))
        width = min(8 if loops else 64, CHUNK_NUMBERS // graph.largest(equations))
        return min(self.capacity, max(1, width, *map(batched_loop.draws_to_fill, loops)))
