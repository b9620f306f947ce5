"""The program of one draw, made into that of a batch whose length is known only when it runs.

The arrays have room for a fixed number of draws, and only the rows in use are computed. The program is cut at
the loops that want all the draws at once. Between cuts it takes one draw after another inside a kernel, or
else chunks of draws under `vmap`. It can be neither differentiated nor mapped.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime.backends.base import Backend
from fpjax.runtime.batch import batched_loop
from fpjax.runtime.batch.batched_loop import is_loop
from fpjax.runtime.batch.plan import put, take
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.graph import Graph, Operation, Step
from fpjax.runtime.ir.primitives import Trait

LARGEST_REPEATED = 128
"""Shared work on arrays up to this size is repeated in each kernel, which can then fold its constants."""

Known = dict[int, Any]


def _opens(call: Operation) -> bool:
    """A derivative rule's operands are not needed here, and a loop must be in view."""
    return Trait.OWN_RULE in call.traits or any(map(is_loop, graph.within([call])))


def _operations(steps: Sequence[Step]) -> list[Operation]:
    return [step.operation for step in steps]


def _as_pairs(row: Array) -> Array:
    """A kernel keeps the parts of a complex array apart, and would join those of a table at the end: for all
    its rows, and not only those in use."""
    return jnp.stack([row.real, row.imag], -1) if jnp.iscomplexobj(row) else row


class Part(NamedTuple):
    """Steps that give `outputs` from `inputs`, of which those marked in `mapped` differ between draws."""

    graph: Graph
    steps: list[Step]
    inputs: list[int]
    mapped: list[bool]
    outputs: list[int]

    @property
    def loops(self) -> list[Operation]:
        return list(filter(is_loop, graph.within(_operations(self.steps))))

    def __call__(self, backend: Backend, arrays: Sequence[Any], count: Any) -> list[Array]:
        """The outputs, of which the first `count` rows are right if any input is mapped."""
        known = self.graph.fixed | dict(zip(self.inputs, arrays, strict=True))
        sources = [number for number, each in zip(self.inputs, self.mapped, strict=True) if each]

        def outputs(backend: Backend) -> list[Array]:
            if sources:
                varying = graph.reached(self.steps, sources)
                return _Batch(self, backend, varying, known, len(known[sources[0]]), count).outputs()
            values = graph.evaluate(self.steps, known)
            return [jnp.asarray(values[number]) for number in self.outputs]

        if not backend.fits(_operations(self.steps)):
            return outputs(backend)
        return (
            self._in_threads(backend, known, sources, count) if backend.threaded else backend.kernel(outputs)
        )

    def _in_threads(self, backend: Backend, known: Known, sources: list[int], count: Any) -> list[Array]:
        """Each thread also repeats the work that all draws share, which saves the launches for it."""
        used = {number for step in self.steps for number in step.inputs}.union(self.outputs)
        read = [number for number in sources if number in used]  # Another may have a type that does not fit.

        def one(*rows: Array) -> list[Array]:
            values = graph.evaluate(self.steps, known | dict(zip(read, rows, strict=True)))
            return [jnp.asarray(values[number]) for number in self.outputs]

        found = backend.in_threads(one, [known[number] for number in read], count)
        if sources and not read:
            return [jnp.broadcast_to(each, (len(known[sources[0]]), *each.shape)) for each in found]
        return found

    def narrowed(self, steps: list[Step], outputs: list[int], extra: Sequence[int] = ()) -> "Part":
        """Those of the steps that these outputs need, with more inputs that differ between draws."""
        effects = [number for step in steps if step.operation.effects for number in step.outputs]
        inputs, mapped = [*self.inputs, *extra], [*self.mapped, *[any(self.mapped)] * len(extra)]
        return Part(self.graph, graph.needed(steps, [*outputs, *effects], inputs), inputs, mapped, outputs)


def whole(jaxpr: Any, mapped: Sequence[bool]) -> Part:
    """All of the closed jaxpr of one draw."""
    read = Graph(jaxpr, graph.Reading(_opens, values_only=True))
    return Part(read, [], read.inputs, list(mapped), []).narrowed(read.steps, read.outputs)


class _Batch:
    """Unless all of it is in one kernel, each stretch between cuts that fits is one."""

    def __init__(
        self, part: Part, backend: Backend, varying: set[int], known: Known, capacity: int, count: Any
    ) -> None:
        self.part, self.backend, self.varying, self.capacity, self.count = (
            part,
            backend,
            varying,
            capacity,
            count,
        )
        self.own = [step for step in part.steps if not varying.isdisjoint(step.inputs)]
        self.known, self.shared = known, [step for step in part.steps if varying.isdisjoint(step.inputs)]
        self.known = self._with(n for step in self.shared if not self._repeats(step) for n in step.outputs)

    def _repeats(self, shared: Step) -> bool:
        if self.backend.in_kernel or not self.backend.fits([shared.operation]):
            return False
        return graph.largest(graph.within([shared.operation])) <= LARGEST_REPEATED

    def _with(self, wanted: Iterable[int]) -> Known:
        return graph.evaluate(graph.needed(self.shared, wanted, self.known), self.known)

    def outputs(self) -> list[Array]:
        left, outputs = self.own, self.part.outputs
        cuts = [step for step in left if is_loop(step.operation)]
        if self.backend.in_kernel:
            cuts = [step for step in cuts if batched_loop.lanes_across_draws(step.operation)]
        for cut in [*cuts, None]:
            steps = left if cut is None else graph.needed(left, cut.inputs, self.known)
            done = {id(step) for step in (*steps, cut)}
            left = [step for step in left if id(step) not in done]
            later = {*outputs, *(cut.inputs if cut else ()), *(n for step in left for n in step.inputs)}
            wanted = [number for step in steps for number in step.outputs if number in later]
            if steps:
                self.known |= zip(wanted, self._tables(steps, wanted), strict=True)
            if cut:
                self.known |= zip(cut.outputs, self._loop(cut), strict=True)
        known, types = self._with(outputs), self.part.graph.types
        return [jnp.broadcast_to(known[number], (self.capacity, *types[number].shape)) for number in outputs]

    def _loop(self, cut: Step) -> list[Array]:
        def advance(backend: Backend) -> list[Array]:
            known = self._with(cut.inputs)
            return batched_loop.with_axis(
                partial(batched_loop.advance, backend, filled=self.count),
                [jnp.asarray(known[number]) for number in cut.inputs],
                [number in self.varying for number in cut.inputs],
                **cut.operation.params,
            )

        return self.backend.kernel(advance) if self.backend.fits([cut.operation]) else advance(self.backend)

    def _tables(self, steps: list[Step], wanted: list[int]) -> list[Array]:
        """The wanted values for each draw."""
        inputs = {number for step in steps for number in step.inputs}
        read = sorted(inputs & self.varying & self.known.keys())
        types = [self.part.graph.types[number] for number in wanted]

        def for_one_draw() -> Callable[..., list[Array]]:
            known = self._with(inputs)

            def one(*rows: Array) -> list[Array]:
                values = graph.evaluate(steps, known | dict(zip(read, rows, strict=True)))
                return [values[number] for number in wanted]

            return one

        def fill(
            types: list[Any], rounds: Any, rows_of: Callable[[Array], list[Array]], write: Any
        ) -> list[Array]:
            def advance(index: Array, tables: list[Array]) -> list[Array]:
                return [write(*pair, index) for pair in zip(tables, rows_of(index), strict=True)]

            # XLA's steps may read rows that are not in use.
            make = lax.empty if self.backend.in_kernel else jnp.zeros
            blank = [make((self.capacity, *each.shape), each.dtype) for each in types]
            return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), advance, blank)

        def in_turn(_: Backend) -> list[Array]:
            one = for_one_draw()

            def rows_of(draw: Array) -> list[Array]:
                return list(map(_as_pairs, one(*(take(self.known[n], draw) for n in read))))

            stored = [jax.eval_shape(_as_pairs, each) if each.dtype.kind == "c" else each for each in types]
            tables = zip(fill(stored, self.count, rows_of, partial(put, axis=0)), types, strict=True)
            return [lax.complex(t[..., 0], t[..., 1]) if like.dtype.kind == "c" else t for t, like in tables]

        if self.backend.fits(_operations(steps)):
            if self.backend.threaded:
                rows = [self.known[number] for number in read]
                return self.backend.in_threads(lambda *row: for_one_draw()(*row), rows, self.count)
            return self.backend.kernel(in_turn)
        width, across = self._chunk(steps), jax.vmap(for_one_draw())

        def chunk(index: Array) -> list[Array]:
            # Rows that are not in use repeat those that are: anything else could keep a loop from ending.
            first = jnp.minimum(index * width, self.capacity - width)
            draws = lax.rem(first + jnp.arange(width, dtype=jnp.int32), jnp.int32(self.count))
            return across(*(jnp.take(self.known[number], draws, axis=0, mode="clip") for number in read))

        if width == self.capacity:
            return chunk(jnp.int32(0))
        return fill(
            types,
            (self.count + width - 1) // width,
            chunk,
            lambda table, rows, index: lax.dynamic_update_slice_in_dim(table, rows, index * width, 0),
        )

    def _chunk(self, steps: list[Step]) -> int:
        """Draws under one `vmap`."""
        operations = list(graph.within(_operations(steps)))
        filling = [batched_loop.draws_to_fill(self.backend, loop) for loop in filter(is_loop, operations)]
        return min(self.capacity, max([self.backend.draws_in_chunk(steps, bool(filling)), *filling]))
