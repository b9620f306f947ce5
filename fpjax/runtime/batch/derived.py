"""One draw's function and those that differentiation derives from it, each traced only when it is needed.

JAX can transform a call of one from its outline alone, and outlines are kept on disk. A solve and its
derivative may so be traced by different processes. They therefore exchange nothing that depends on how JAX
happened to arrange a trace: only the solve's inputs, and the results of its costly steps in their order.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import jax

from fpjax.runtime.batch import batched_loop, each_draw
from fpjax.runtime.batch.kept import Kept
from fpjax.runtime.ir import extension, graph, tracing, transformable
from fpjax.runtime.ir.graph import Graph, Operation

Type = tuple[tuple[int, ...], Any, bool]
"""A shape, a dtype, and whether that is weak."""
Trace = Callable[[], tuple[Any, Any]]
"""It gives a closed jaxpr, and a note for the outline."""


class Outline(NamedTuple):
    inputs: list[Type]
    outputs: list[Type]
    needs: list[frozenset[int]]
    """For each output, the inputs that it or its derivatives depend on."""
    note: Any


def _types(types: Sequence[Any]) -> list[Type]:
    return [(each.shape, each.dtype, each.weak_type) for each in types]


def _outline(jaxpr: Any, note: Any) -> Outline:
    read, nothing = graph.read(jaxpr, graph.DIFFERENTIABLE), frozenset[int]()
    needs = read.run(
        [frozenset([place]) for place in range(len(read.inputs))],
        lambda step, inputs: [nothing.union(*inputs)] * len(step.outputs),
        lambda *_: nothing,
    )
    return Outline(_types(jaxpr.in_avals), _types(jaxpr.out_avals), needs, note)


def _values(read: Graph, known: dict[int, Any], wanted: Sequence[int]) -> list[Any]:
    values = graph.evaluate(graph.needed(read.steps, wanted, known), read.fixed | known)
    return [values[number] for number in wanted]


def _is_ours(operation: Operation) -> bool:
    return operation.name in (batched_loop.NAME, each_draw.NAME)


class _Linearization:
    """A closed jaxpr's results with the residuals that its derivative needs, and that derivative.

    Attributes:
        is_settled: whether the residuals' order is the solver's own. It is JAX's if a costly step is a branch
            or a loop to whose results differentiation has added.
    """

    def __init__(self, jaxpr: Any, forward: Any, linear: Any) -> None:
        self.jaxpr, self.read, self.count = jaxpr, Graph(forward, graph.DIFFERENTIABLE), len(jaxpr.out_avals)
        steps = graph.needed(self.read.steps, self.read.outputs)
        costly = [step for step in steps if any(map(_is_ours, graph.within([step.operation])))]
        self.residuals, self._linear = [number for step in costly for number in step.outputs], linear
        stated = [step.operation for step in graph.read(jaxpr, graph.DIFFERENTIABLE).steps]
        forms = {(each.name, *each.out_types) for each in stated if each.held}
        holders = (step.operation for step in costly if not _is_ours(step.operation))
        self.is_settled = all((each.name, *each.out_types) in forms for each in holders)

    def forward(self) -> Any:
        def function(*inputs: Any) -> list[Any]:
            known = dict(zip(self.read.inputs, inputs, strict=True))
            return _values(self.read, known, self.read.outputs[: self.count] + self.residuals)

        return jax.make_jaxpr(function)(*self.jaxpr.in_avals)

    def linear(self) -> Any:
        """Of the inputs, the residuals and the changes. It works out again whatever else it needs."""
        given, needed = self.read.inputs + self.residuals, self.read.outputs[self.count :]

        def function(known: list[Any], changes: list[Any]) -> list[Any]:
            found = _values(self.read, dict(zip(given, known, strict=True)), needed)
            return tracing.call(self._linear, *found, *changes)

        types = [self.read.types[number] for number in given]
        return jax.make_jaxpr(function)(types, self._linear.in_avals[len(needed) :])


class Function:
    """Among those that `kept` holds, its name must tell it apart.

    Attributes:
        first_linear: the inputs from this one on are changes or cotangents. None if it has none.
        first_residual: the outputs from this one on serve a linear function. None if it has none.
    """

    def __init__(
        self,
        kept: Kept,
        name: str,
        trace: Trace,
        first_linear: int | None = None,
        first_residual: int | None = None,
    ) -> None:
        self.kept, self.name, self.first_linear, self.first_residual = (
            kept,
            name,
            first_linear,
            first_residual,
        )
        wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        @cache
        @tracing.unhindered
        def traced() -> tuple[Any, Outline]:
            with jax.enable_x64(wide):
                jaxpr, note = trace()
                return jaxpr, _outline(jaxpr, note)

        self._traced, self._derived = traced, dict[Hashable, Any]()
        self.outline: Outline = kept.value(f"outline of {name}", lambda: traced()[1])

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def jaxpr(self) -> Any:
        jaxpr, outline = self._traced()
        if outline != self.outline:
            self.kept.value(f"outline of {self.name}", lambda: outline, lambda _: False)
            raise RuntimeError(
                "fpjax traced a solve otherwise than its cache says. The cache is mended; start Python again."
            )
        return jaxpr

    def run(self, known: dict[int, Any], wanted: Sequence[int]) -> list[Any]:
        """The wanted outputs from the inputs that they need, both by their places."""
        read = graph.read(self.jaxpr, graph.DIFFERENTIABLE)
        inputs = {read.inputs[place]: value for place, value in known.items()}
        return _values(read, inputs, [read.outputs[place] for place in wanted])

    def _derive(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    def linearized(self, moving: tuple[int, ...]) -> tuple["Function", "Function"] | None:
        """Its results and residuals, and their changes with these inputs. None if the two do not come apart.

        The first has as its note the places of the results that change. The second takes all the inputs, then
        the residuals, and then the changes.
        """
        inputs, results = len(self.outline.inputs), len(self.outline.outputs)

        @cache
        def parts() -> tuple[_Linearization, list[int]] | None:
            found = transformable.linearized(self.jaxpr, [place in moving for place in range(inputs)])
            if not (found and (both := _Linearization(self.jaxpr, *found[:2])).is_settled):
                return None
            return both, [*compress(range(results), found[2])]

        def forward() -> tuple[Any, Any]:
            return (found[0].forward(), found[1]) if (found := parts()) else (self.jaxpr, None)

        def linear() -> tuple[Any, None]:
            return found[0].linear() if (found := parts()) else self.jaxpr, None

        def make() -> tuple[Function, Function] | None:
            first = Function(self.kept, f"{self} in {moving}, forward", forward, first_residual=results)
            known = inputs + len(first.outline.outputs) - results
            if first.outline.note is None:
                return None
            return first, Function(self.kept, f"{self} in {moving}, linear", linear, first_linear=known)

        return self._derive(moving, make)

    def transposed(self, unknown: tuple[int, ...], wanted: tuple[int, ...]) -> "Function":
        """From all the inputs, and then the cotangents of the wanted outputs, to those of the unknown inputs.

        It does not read the unknown inputs.
        """

        def pull(inputs: list[Any], cotangents: list[Any]) -> Any:
            def linear(*own: Any) -> list[Any]:
                return self.run(dict(enumerate(inputs)) | dict(zip(unknown, own, strict=True)), wanted)

            return jax.linear_transpose(linear, *(inputs[place] for place in unknown))(cotangents)

        def trace() -> tuple[Any, None]:
            cotangents = [extension.as_type(self.jaxpr.out_avals[place]) for place in wanted]
            return jax.make_jaxpr(pull)(self.jaxpr.in_avals, cotangents), None

        name, known = f"{self}, from {wanted} back to {unknown}", len(self.outline.inputs)
        return self._derive(name, partial(Function, self.kept, name, trace, first_linear=known))


def of_solve(kept: Kept, trace: Callable[[], Any]) -> Function | None:
    """From `jax.jit(...).trace(...)`, with the tree of its results as the note.

    None for a function without a loop of ours, which XLA does better to work on for all draws at once.
    """

    def noted() -> tuple[Any, Any]:
        traced = trace()
        suits = (
            any(map(batched_loop.is_loop, graph.read(traced.jaxpr).operations)) and not traced.jaxpr.effects
        )
        return traced.jaxpr, jax.tree.structure(traced.out_info) if suits else None

    function = Function(kept, "solve", noted)
    return None if function.outline.note is None else function
