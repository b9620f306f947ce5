"""Options for XLA that a program asks for while it is traced. They apply only to an outermost `jit`."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax

from fpjax.runtime.tracing import is_traced

_wishes: ContextVar[dict[str, Any] | None] = ContextVar("wishes", default=None)


def ask_for_brevity() -> None:
    """For a program of hundreds of small operations, which these options compile in far less time."""
    wishes = _wishes.get()
    if wishes is not None and jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11):
        wishes["xla_cpu_use_fusion_emitters"] = False


class Outermost:
    """`jax.jit`, with the options that the function asks for. The two share one trace."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.jitted: Any = None

    def _settled(self, *arrays: Any) -> Any:
        if self.jitted is None:
            wishes: dict[str, Any] = {}
            token = _wishes.set(wishes)
            try:
                traced = jax.jit(self.function).trace(*arrays)
            finally:
                _wishes.reset(token)
            # A function that closes over a tracer is not outermost after all.
            options = None if is_traced(traced.jaxpr.consts) else wishes or None
            self.jitted = jax.jit(self.function, compiler_options=options)
        return self.jitted

    def __call__(self, *arrays: Any) -> Any:
        return self._settled(*arrays)(*arrays)

    def trace(self, *arrays: Any) -> Any:
        return self._settled(*arrays).trace(*arrays)
