"""Why a solve has failed, so that the advice fits the case; and successes that a flat model only feigns."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import Total
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.loop import Progress, feasibility_tolerance
from fpjax.solver.solution import CONVERGED, INFEASIBLE, MAX_ITER, NON_FINITE, STALLED, Cause
from fpjax.solver.structure import smoothness


def _is_flat(flat: FlatProblem, x: Array) -> Array:
    """Whether the objective has no slope at x, nor beside it."""

    def objective(point: Array) -> Array:
        return evaluate(Total(flat.model(point)[0]))

    points = jnp.stack([x, x + 1e-6 * (flat.elsewhere(x) - x)])
    return (lax.map(jax.grad(objective), points) == 0).all()


def diagnosed(flat: FlatProblem, progress: Progress) -> Progress:
    """The progress with the cause of its status."""
    status, found = progress.status, smoothness.of_model(flat)
    rounding = Cause.FLOAT64 if flat.dtype == jnp.float64 else Cause.FLOAT32
    cause = jnp.where(
        status == STALLED, Cause.KINK if found.kinks or found.objective_steps else rounding, Cause.NONE
    )
    if flat.constraint_count and flat.dtype == jnp.float64:
        cause = jnp.where(
            (status == STALLED) & (progress.violation > feasibility_tolerance(1.0, flat.eps)),
            Cause.UNMET,
            cause,
        )
    cause = jnp.where(status == NON_FINITE, progress.cause, cause)
    blind = (status == INFEASIBLE) | (status == STALLED) if found.constraint_only_steps else jnp.array(False)
    if found.objective_steps:
        ended = (status == CONVERGED) | (status == STALLED) | (status == MAX_ITER)
        if flat.kinks:
            ended &= jnp.logical_not(flat.kinks.sites.is_unbroken(lax.stop_gradient(progress.x)))
        blind |= ended & (found.objective_only_steps or _is_flat(flat, lax.stop_gradient(progress.x)))
    return progress._replace(
        status=jnp.where(blind, STALLED, status), cause=jnp.where(blind, Cause.FLAT, cause).astype(jnp.int32)
    )
