"""Whether a point that is stationary on the cost's scale is so beside the cost itself.

The scale is far above the cost in three cases: the cost vanishes, the start was far off, or x is far out in a
steep valley whose floor still slopes. Only the first is a solution, and a smaller μ tells them apart.
"""

import jax.numpy as jnp
from jax import Array

from fpjax.solver.growth import AFAR
from fpjax.solver.stages.interior.run import Run
from fpjax.solver.stages.interior.view import View

LOOKS = 3
"""A cost counts as vanishing once it has fallen with μ so many times."""


def in_doubt(run: Run, view: View) -> Array:
    return (view.total > 100 * view.cost_size) & ~run.form.on_logarithms


def is_resolved(
    run: Run, view: View, first_size: Array, at_first: Array, size_before: Array, looks: Array, tol: float
) -> Array:
    """`first_size` is that of x at first. The cost's was `at_first`, and `size_before` at the last of the
    closer `looks`."""
    eps, size = jnp.finfo(run.z.dtype).eps, view.cost_size
    used = jnp.abs(run.z) / jnp.where(run.width > 0, run.width, 1)
    slopes = jnp.abs(view.gradient) + view.jacobian.absolute().pull(jnp.abs(run.multipliers))
    steepness = run.curvature * used**2
    vanishes = (size <= 1e3 * eps**2 * steepness.sum()) | ((looks >= LOOKS) & (size <= size_before / 10))
    settled = view.gap + run.left <= 10 * tol * size + 100 * eps * slopes @ used
    # Beyond some steepness, no arithmetic shows the slope of the floor.
    afar = jnp.abs(run.z[: first_size.size]) > AFAR * first_size
    blind = (afar & ((0.1 * tol) ** 2 * steepness[: first_size.size] > 10 * size)).any()
    if run.form.kinks:  # At a kink the cost falls only as far as the rounding of the operand.
        vanishes |= size <= jnp.minimum(3 * view.unresolved, tol * at_first)
    return ~in_doubt(run, view) | vanishes | (settled & ~blind)
