"""Newton's equations by Cholesky's factorisation: (H + diag(D) + Jᵀ·diag(Σ)·J)·step = right.

H is the Hessian of the Lagrangian and J the Jacobian of the rows, both in scaled variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fpjax.model.numerics import scrambled
from fpjax.runtime.batch.batch_last import of_columns
from fpjax.solver.stages.conjugate_gradients import Proposal

INVERSE_ITERATIONS = 30

Operator = Callable[[Array], Array]
Accuracy = tuple[Array, Array]
"""The energy that the error of a step may have, as a share of the step's own and in all."""


class Equations(NamedTuple):
    hessian: Any
    """A `Hessian`. For a system that forms the matrix, it includes the kinks."""
    jacobian: Any
    weights: Array
    """Σ."""
    diagonal: Array
    """D."""
    curvature: Array
    """An earlier estimate of the size of H's diagonal."""
    scale: Array
    radius: Any = jnp.inf
    """How far a step may go beyond the preconditioner's own, in its norm."""
    guide: Any = None
    """The surrogate's curvature, for a system that uses it."""
    stiff: Any = None
    """The curvature of the kinks, as the system's `stiffness` gives it."""


class Solved(NamedTuple):
    found: Proposal
    """Its step is NaN if the matrix is not positive definite."""
    factor: Any
    curvature: Array
    """The size of H's diagonal."""
    loads: Array | None = None
    """What the multipliers must change by, beyond Σ·J·step, to take up the step's error."""
    unmade: Array | None = None
    """A move that is lost in the step's rounding, to which the kinks' slopes must still answer."""
    stiffness: Array | None = None
    """What the kinks add to H's diagonal."""


class Jacobian(NamedTuple):
    matrix: Array

    def push(self, step: Array) -> Array:
        return self.matrix @ step

    def pull(self, multipliers: Array) -> Array:
        return multipliers @ self.matrix

    def absolute(self) -> "Jacobian":
        return Jacobian(jnp.abs(self.matrix))

    def over(self, sizes: Array) -> "Jacobian":
        return Jacobian(self.matrix * (1 / sizes)[:, None])


class Dense:
    forms_matrix = has_kinks_whole = True
    few: tuple[bool, ...] = ()

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def derivatives(self, function: Callable[[Array], Any], z: Array, width: Array) -> tuple[Array, Any]:
        """The gradient and the Jacobian of z → (cost, rows)."""
        pull = jax.vjp(function, z)[1]
        both = of_columns(
            lambda unit: pull((unit[0], unit[1:]))[0] * width, jnp.eye(1 + self.rows, dtype=z.dtype)
        ).T
        return both[0], Jacobian(both[1:])

    def stiffness(self, product: Operator, z: Array) -> None:
        """The kinks need nothing beside the Hessian."""

    def solve(self, equations: Equations, right: Array, accuracy: Accuracy) -> Solved:
        rows, (hessian, curvature, stiffness) = equations.jacobian.matrix, equations.hessian.whole()
        weighted = equations.weights[:, None] * rows
        # Where the optimum is a whole face, the rounding of stiff rows would make the matrix indefinite, and
        # the damping that mends it would hold back every other variable too.
        rounding = 4 * jnp.finfo(right.dtype).eps * (weighted * rows).sum(0)
        matrix = hessian + rows.T @ weighted + jnp.diag(equations.diagonal + rounding)
        factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T  # It works by columns.
        step = self.estimate(equations.jacobian, factor, right)
        energy = right @ step
        found = Proposal(step, energy, energy, jnp.sqrt(energy), jnp.array(False))
        return Solved(found, factor, curvature, stiffness=stiffness)

    def estimate(self, jacobian: Any, factor: Any, right: Array) -> Array:
        """A quick solve, which need only be right in how it moves the rows."""
        return solve_triangular(factor, solve_triangular(factor, right, trans=1))

    def away_from_saddle(self, factor: Array, shift: Array, right: Array) -> Array:
        """A direction in which the matrix less its diagonal `shift` curves downwards; zero if none is found.

        Where a symmetry leaves no slope along it, no damped step would ever take it. That is the hard case of
        Moré and Sorensen, "Computing a trust region step", SIAM J. Sci. Stat. Comput. 4 (1983).
        """

        def amplify(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            pushed = shift * state[0]
            grown = self.estimate(None, factor, pushed)
            return grown / jnp.abs(grown).max(), (shift * grown) @ grown / (pushed @ grown)

        first = scrambled(right.shape, jnp.int32(1), right.dtype), jnp.zeros((), right.dtype)
        direction, growth = lax.fori_loop(0, INVERSE_ITERATIONS, amplify, first)
        return jnp.where(growth > 1.01, jnp.where(right @ direction < 0, -direction, direction), 0)
