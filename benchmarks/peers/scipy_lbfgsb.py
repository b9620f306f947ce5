"""SciPy's L-BFGS-B on the true objective, one draw at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from benchmarks.peers.answer import Answer
from benchmarks.peers.smooth import smooth
from benchmarks.workloads import Workload

# A line search that breaks down far from a stationary point often recovers with a fresh memory.
_ATTEMPTS = 3


@cache
def _jitted(loss: Callable[..., Any]) -> Callable[..., tuple[float, np.ndarray]]:
    """Value and gradient in one compiled call and one transfer."""

    @jax.jit
    def packed(z: jax.Array, data: jax.Array) -> jax.Array:
        value, gradient = jax.value_and_grad(loss)(z, data)
        return jnp.append(gradient, value)

    def evaluate(z: np.ndarray, data: jax.Array) -> tuple[float, np.ndarray]:
        both = np.asarray(packed(z, data))
        return both[-1], both[:-1]

    return evaluate


def solve(work: Workload, *, tol: float = 1e-6, max_iter: int = 15_000) -> Answer:
    """Run each draw until its projected gradient is at most `tol`; a failure is a draw left above 10·tol."""
    problem = smooth(work)
    loss = problem.numpy_loss or _jitted(problem.loss)
    bounds = list(zip(problem.lower.tolist(), problem.upper.tolist(), strict=True))
    options = {"bounds": bounds, "pgtol": tol, "factr": 0, "maxiter": max_iter, "maxfun": 2 * max_iter}
    solutions, failures = [], 0
    with jax.enable_x64(True):
        for z, data in zip(problem.start, problem.data, strict=True):
            args = (data if problem.numpy_loss else jnp.asarray(data),)
            for _ in range(_ATTEMPTS):
                z, _, report = fmin_l_bfgs_b(loss, z, args=args, **options)
                residual = np.abs(z - np.clip(z - report["grad"], problem.lower, problem.upper)).max()
                if residual <= 10 * tol or report["warnflag"] == 1:
                    break
            failures += not residual <= 10 * tol
            solutions.append(z)
    return Answer(problem.decode(np.array(solutions)), failures)
