"""Newton's equations by preconditioned conjugate gradients, within a trust region.

The region is a ball in the preconditioner's norm. A step that would leave it, or meets negative curvature,
ends on its edge: T. Steihaug, SIAM J. Numer. Anal. 20 (1983).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Proposal(NamedTuple):
    step: Array
    slope: Array
    bend: Array
    """The quadratic model gains t·slope − t²·bend/2 by t times the step."""
    length: Array
    """In the preconditioner's norm."""
    cut_short: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    limits: Callable[[Array], tuple[Array, Array]],
    most_passes: int,
) -> Proposal:
    """Maximise right·step − step·A·step/2.

    Without a region, the step is NaN if A shows negative curvature before the step is of any use.

    Args:
        product: v → A·v.
        precondition: v → P⁻¹·v.
        limits: from the energy right·P⁻¹·right, the energy of the residual at which to stop, and the square
            of the region's radius.
    """

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, passes, step, residual, direction, before, first, (ss, sd, dd), _ = state
        scaled = precondition(residual)
        energy = residual @ scaled
        first, share = jnp.where(passes == 0, energy, first), energy / before
        enough, room = limits(first)
        direction = scaled + share * direction
        sd, dd = share * sd, energy + share * (share * dd)
        pushed = product(direction)
        length, room = energy / (direction @ pushed), jnp.maximum(room - ss, 0)
        to_edge = jnp.where(room < jnp.inf, room / (sd + jnp.sqrt(sd**2 + dd * room)), jnp.inf)
        inside = (length > 0) & (length < to_edge)
        stuck = jnp.where(energy <= 1e-2 * first, 0, jnp.nan)
        length = jnp.where(inside, length, jnp.where(to_edge < jnp.inf, to_edge, stuck))
        norms = ss + length * (2 * sd + length * dd), sd + length * dd, dd
        going = inside & (energy > enough) & (passes < most_passes)
        moved = jnp.where(length == 0, step, step + length * direction), residual - length * pushed
        return going, passes + 1, *moved, direction, energy, first, norms, ~inside

    zero, one, yes = jnp.zeros_like(right), jnp.ones((), right.dtype), jnp.array(True)
    state: Any = yes, jnp.int32(0), zero, right, zero, one, one, (0 * one,) * 3, yes
    _, _, step, residual, *_, norms, cut_short = lax.while_loop(lambda state: state[0], one_pass, state)
    return Proposal(step, right @ step, (right - residual) @ step, jnp.sqrt(norms[0]), cut_short)


def next_radius(radius: Array, found: Proposal, share: Array, quality: Array) -> Array:
    """After taking this share of the step, which gained `quality` times what the quadratic model promised."""
    grown = jnp.where((quality > 0.6) & found.cut_short, 2 * radius, radius)
    return jnp.where(share < 1, share * found.length, jnp.where(quality < 0.25, 0.4 * found.length, grown))
