"""The linear solve behind implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

LARGEST_DENSE = 2048
REFINEMENTS = 4

Operator = Callable[[Array], Array]


def solve_shifted(operator: Operator, right: Array, shift: Array, definite: bool) -> Array:
    """Solve operator(v) = right, for an operator whose eigenvalues have non-negative real parts.

    A waveform is fixed only up to a phase, so the operator can be singular, or nearly so by an amount
    that depends on the residual of the solve. Iterated Tikhonov regularisation, with a shift of that
    size, leaves such directions bounded and solves the others to (shift/eigenvalue)^REFINEMENTS.
    """

    def solve(apply: Operator, right: Array) -> Array:
        if right.size <= LARGEST_DENSE:
            identity = jnp.eye(right.size, dtype=right.dtype)
            factors = lu_factor(jax.vmap(apply, 1, 1)(identity) + shift * identity)

            def inverse(vector: Array) -> Array:
                return lu_solve(factors, vector)
        else:

            def inverse(vector: Array) -> Array:
                tol = float(jnp.finfo(right.dtype).eps) ** 0.6
                return gmres(lambda v: apply(v) + shift * v, vector, tol=tol, restart=200, maxiter=20)[0]

        answer = lax.fori_loop(0, REFINEMENTS, lambda _, v: inverse(right + shift * v), jnp.zeros_like(right))
        return jnp.where(jnp.isfinite(answer), answer, 0)

    return lax.custom_linear_solve(operator, right, solve, solve)
