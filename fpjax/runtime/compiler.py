"""Options for XLA, chosen from what a program shows while it is traced. Only an outermost `jit` has them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Literal

import jax

from fpjax.runtime.tracing import is_traced

_notes: ContextVar[set[str] | None] = ContextVar("notes", default=None)


def note(fact: Literal["long", "tiny", "repeated"]) -> None:
    """Say that the program has a loop of hundreds of operations, that this fits one kernel, or that it is
    run for many jobs."""
    if (notes := _notes.get()) is not None:
        notes.add(fact)


def _options(notes: set[str]) -> dict[str, Any] | None:
    if "long" not in notes or jax.default_backend() != "cpu":
        return None
    # The older emitter takes half the time over many small operations.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    if "tiny" in notes and "repeated" not in notes:  # Optimising would take seconds, to save a millisecond.
        options["xla_backend_optimization_level"] = 0
    return options or None


class Outermost:
    """`jax.jit`, with the options that suit the function. The two share one trace."""

    def __init__(self, function: Callable[..., Any], repeated: bool) -> None:
        self.function, self.repeated = function, repeated
        self.jitted: dict[tuple[Any, ...], Any] = {}

    def _settled(self, *arrays: Any) -> Any:
        shapes = tuple(getattr(array, "shape", ()) for array in arrays)
        if shapes not in self.jitted:
            notes = {"repeated"} if self.repeated else set()
            token = _notes.set(notes)
            try:
                traced = jax.jit(self.function).trace(*arrays)
            finally:
                _notes.reset(token)
            # A function that closes over a tracer is not outermost after all.
            options = None if is_traced(traced.jaxpr.consts) else _options(notes)
            self.jitted[shapes] = jax.jit(self.function, compiler_options=options)
        return self.jitted[shapes]

    def __call__(self, *arrays: Any) -> Any:
        return self._settled(*arrays)(*arrays)

    def trace(self, *arrays: Any) -> Any:
        return self._settled(*arrays).trace(*arrays)
