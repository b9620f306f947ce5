"""Running compiled programs from several threads.

In jaxlib 0.10 a batched LAPACK call on the CPU hands its matrices to XLA's thread pool and waits for them
from inside that pool. As many such calls at once as the pool has threads hang for good. Later versions
work through the batch in place, and need none of the care taken here.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_FACTORISATIONS = frozenset({"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})
_one_at_a_time = threading.Lock()


def may_deadlock(jaxpr: Any, order: int = 0) -> bool:
    """Whether this JAX runs the jaxpr with blocking LAPACK calls on matrices larger than `order`."""
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return False
    return any(
        equation.primitive.name in _FACTORISATIONS and equation.invars[0].aval.shape[-1] > order
        for equation in jaxpr.eqns
    ) or any(may_deadlock(inner, order) for inner in core.subjaxprs(jaxpr))


def compile_shared(traced: Any) -> Callable[..., Any]:
    """Compile the result of `jax.jit(...).trace(...)` into a function that threads may call at once."""
    lowered = traced.lower()
    compiled = lowered.compile()
    if jax.__version_info__ >= (0, 11) or "@lapack_" not in lowered.as_text():
        return compiled

    def in_turn(*arguments: Any) -> Any:
        with _one_at_a_time:
            return jax.block_until_ready(compiled(*arguments))

    return in_turn
