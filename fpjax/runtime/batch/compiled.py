"""One draw's program for a back end. Each leg is read from disk, or else compiled, when first needed."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from fpjax.runtime import progress
from fpjax.runtime.backends.base import Backend
from fpjax.runtime.backends.cpu.direct import Direct
from fpjax.runtime.backends.executables import Executable
from fpjax.runtime.batch import batched_loop, legs
from fpjax.runtime.batch.kept import Kept
from fpjax.runtime.batch.over_draws import Part
from fpjax.runtime.ir.tracing import unhindered

Tracer = Callable[[batched_loop.Wanted | None], Any]
"""(which loops to trace, or None for all) → one draw's function, as `jax.jit(...).trace(...)` gives it."""


def debugging() -> bool:
    """Whether the user has asked JAX to raise an error for any NaN or infinity in a result."""
    config: Any = jax.config
    return config.jax_debug_nans or config.jax_debug_infs


def _unchecked(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """Unused rows and unfinished draws hold anything, so only a call's final results are to be checked."""
    with jax.debug_nans(False), jax.debug_infs(False):
        return compiled(*arguments)


class Outline(NamedTuple):
    """All that the host needs to know of a leg to run it.

    Attributes:
        numbers: in one draw's inputs and outputs.
        long: whether a draw's work may be far more than its data suggests.
    """

    results: list[legs.Type]
    treedef: Any
    route: legs.Route
    numbers: int
    long: bool
    draws_to_fill: int


class Leg:
    def __init__(self, program: "Program", position: int) -> None:
        self.program, self.position, self.backend = program, position, program.backend
        self._compiled: dict[Hashable, tuple[Callable[..., Any], Executable]] = {}
        self._lock = threading.Lock()
        with progress.compiling():
            self.outline: Outline = program.kept.value(f"outline {position}", lambda: self._traced[1])

    @cached_property
    @unhindered
    def _traced(self) -> tuple[Part, Outline]:
        program, mapped = self.program, self.program.mapped
        if self.position == legs.FIRST:
            traced = program.trace(lambda number, seldom: not seldom)
            traced = program.trace(None) if traced.jaxpr.effects else traced
        else:
            wanted = program.first.outline.route.to_trace(self.position)
            traced = program.trace(lambda number, seldom: number in wanted)
        part, route = legs.cut(traced.jaxpr, mapped, self.position)
        loops = part.loops
        filling = max((batched_loop.draws_to_fill(self.backend, loop) for loop in loops), default=1)
        leaves, treedef = jax.tree.flatten(traced.out_info)
        own = [number for number, each in zip(part.inputs, part.mapped, strict=True) if each]
        numbers = max(1, sum(part.graph.types[number].size for number in (*own, *part.outputs)))
        results, long = (
            [legs.Type(r.shape, r.dtype) for r in leaves],
            not all(o.params["light"] for o in loops),
        )
        return part, Outline(results, treedef, route, numbers, long, filling)

    def inputs(self, found: dict[int, list[Any]], *rows: int) -> list[Any]:
        """Those after the program's own, from what the earlier legs found for one draw or so many."""
        return [
            array
            for loop, types in self.outline.route.takes.items()
            for array in found.get(loop) or [np.zeros((*rows, *each.shape), each.dtype) for each in types]
        ]

    def found(self, arrays: Sequence[Any]) -> dict[int, list[Any]]:
        """The outputs that follow the next leg, by loop."""
        left = iter(arrays)
        return {
            loop: list(islice(left, len(types))) for loop, types in (self.outline.route.gives or {}).items()
        }

    @unhindered
    def _compile(self, example: Sequence[Any]) -> Executable:
        part = self._traced[0]

        def solve(count: Any, *arrays: Any) -> Any:
            return part(self.backend, arrays, count)

        options = self.backend.compiler_options(bool(part.loops))
        return Executable.compile(jax.jit(solve, compiler_options=options).trace(*example))

    def ready(
        self, rows: int, places: tuple[Any, ...], example: Callable[[], Sequence[Any]]
    ) -> tuple[Callable[..., Any], Direct | None]:
        """A function that threads may call at once, of arguments like the example: the count, then arrays.
        And the same without XLA, if it is one kernel.

        They have room for so many draws. `places` are the default device, and where the arrays were put.
        """
        function, found = self._executable(rows, places, example)
        return partial(_unchecked, function) if debugging() else function, found.direct

    def memory(self, rows: int, places: tuple[Any, ...], example: Callable[[], Sequence[Any]]) -> int:
        """The bytes of that function's arguments, results and temporaries, as XLA has laid them out."""
        sizes = self._executable(rows, places, example)[1].compiled.memory_analysis()
        if sizes is None:
            return 0
        return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    def _executable(
        self, rows: int, places: tuple[Any, ...], example: Callable[[], Sequence[Any]]
    ) -> tuple[Callable[..., Any], Executable]:
        with self._lock:
            if (key := (rows, places)) not in self._compiled:
                name = f"leg {self.position} for {rows}"
                with progress.compiling():
                    found = self.program.kept.executable(name, places, lambda: self._compile(example()))
                self._compiled[key] = found.function(waits=self.backend.serial), found
        return self._compiled[key]


class Program:
    """`first` serves every draw, and the other legs the few that need more."""

    def __init__(self, trace: Tracer, mapped: tuple[bool, ...], backend: Backend, kept: Kept) -> None:
        self.trace, self.mapped, self.backend, self.kept = trace, mapped, backend, kept
        self._legs: dict[int, Leg] = {}
        self._lock = threading.Lock()
        self.first = Leg(self, legs.FIRST)
        self.results, self.treedef = self.first.outline[:2]

    def leg(self, position: int) -> Leg:
        with self._lock:
            if position not in self._legs:
                self._legs[position] = Leg(self, position)
        return self._legs[position]
