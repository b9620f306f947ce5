"""A `Projection` that rounds or selects, on which a stationary point proves nothing."""

import jax.numpy as jnp
from jax import Array

from fpjax.model.sets.jumps import has_jumps
from fpjax.model.sets.product import ProductRegion
from fpjax.model.sets.projection import ProjectionRegion
from fpjax.solver.loop import Progress
from fpjax.solver.solution import CONVERGED, DISCRETE, MAX_ITER, STALLED


def is_discrete(region: ProductRegion, dtype: jnp.dtype) -> Array | bool:
    """Whether any of the user's projections makes a discrete choice."""
    found: Array | bool = False
    for part, size in zip(region.regions, region.sizes, strict=True):
        if isinstance(part, ProjectionRegion):
            found |= has_jumps(part.nearest, size, dtype)
    return found


def disown(region: ProductRegion, progress: Progress) -> Progress:
    """The progress, with no claim about a feasible point of a discrete set."""
    discrete, status = is_discrete(region, progress.x.dtype), progress.status
    if discrete is False:
        return progress
    void = discrete & ((status == CONVERGED) | (status == STALLED) | (status == MAX_ITER))
    return progress._replace(
        status=jnp.where(void, DISCRETE, status), residual=jnp.where(void, jnp.inf, progress.residual)
    )
