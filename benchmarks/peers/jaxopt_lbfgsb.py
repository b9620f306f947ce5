"""`jit(vmap(...))` of `jaxopt.LBFGSB` on the true objective."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from benchmarks.peers.answer import Answer
from benchmarks.peers.smooth import smooth
from benchmarks.workloads import Workload


def widths() -> tuple[int, ...]:
    """Draws in one compiled call. A call waits for its slowest draw, so a CPU wants few."""
    return (1, 2, 16) if jax.default_backend() == "cpu" else (256, 4096)


@cache
def _compiled(loss: Callable[..., Any]) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces that it is unmaintained
        import jaxopt

    def one(start: jax.Array, data: jax.Array, bounds: Any, tol: float, max_iter: int) -> Any:
        solver = jaxopt.LBFGSB(loss, tol=tol, maxiter=max_iter, stop_if_linesearch_fails=True)
        z, state = solver.run(start, bounds, data)
        return z, state.error

    return jax.jit(jax.vmap(one, in_axes=(0, 0, None, None, None)), static_argnums=4)


def solve(work: Workload, *, tol: float = 1e-6, max_iter: int = 5000, width: int | None = None) -> Answer:
    """Run `width` draws at a time; a failure is a draw whose projected gradient stays above 10·tol."""
    problem = smooth(work)
    run, bounds, width = _compiled(problem.loss), (problem.lower, problem.upper), width or widths()[0]
    # The last call is filled with copies of the last draw, so that one compilation serves all.
    calls = np.minimum(np.arange(0, work.draws, width)[:, None] + np.arange(width), work.draws - 1)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        results = [run(problem.start[i], problem.data[i], bounds, tol, max_iter) for i in calls]
    z, error = (np.concatenate(part)[: work.draws] for part in zip(*results, strict=True))
    return Answer(problem.decode(np.clip(z, *bounds)), int(np.sum(~(error <= 10 * tol))))
