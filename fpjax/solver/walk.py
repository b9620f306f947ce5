"""The monotone ascent step: one evaluation a pass, and no inner loop.

A trial point is kept only if the merit does not fall; otherwise the next trial is shorter. The step is
a projected gradient in the region's metric, with a Barzilai–Borwein length. Given memory, it is bent by
limited-memory BFGS within the face on which it lands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import floor_of
from fpjax.model.sets.base import Local, extent
from fpjax.solver.landscape import Evaluation, Landscape
from fpjax.solver.loop import select


class Walk(NamedTuple):
    x: Array
    merit: Array
    """The best merit so far. Comparing with it keeps falls within rounding from adding up."""
    local: Local
    scale: Array
    peak_scale: Array
    trial: Array
    fresh: Array
    """Whether `trial` is to be taken whatever its merit."""
    length: Array
    shrink: Array
    moves: Array
    changes: Array
    idle: Array
    """Passes since the merit rose beyond rounding or the residual reached a new low."""
    lowest_residual: Array


def begin(landscape: Landscape, x: Array, peak_scale: Array, memory: int) -> Walk:
    zero = jnp.zeros((), x.dtype)
    shapes = jax.eval_shape(landscape.region.local, x, x, zero, landscape.unit)
    local = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)._replace(
        residual=zero + jnp.inf
    )
    pairs = jnp.zeros((memory, x.size), x.dtype)
    infinite = zero + jnp.inf
    return Walk(
        x, -infinite, local, zero + 1, peak_scale, x, jnp.array(True), infinite, zero + 1, pairs, pairs,
        jnp.int32(0), infinite,
    )  # fmt: skip


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(-1)


def _scale(landscape: Landscape, walk: Walk, at: Evaluation, tol: float, thorough: bool) -> Array:
    """The objective's scale, kept from vanishing where every ratio does.

    At such an optimum the gradient never becomes small beside the scale. The floor accepts the point
    once the gradient is tiny beside both the curvature and the largest scale met on the way.
    """
    factor = min(1.0, max(tol, 100 * landscape.eps / max(tol, landscape.eps)))
    scale = jnp.maximum(at.scale, factor * jnp.minimum(walk.peak_scale, 1 / walk.length))
    if thorough:
        steepest = (jnp.abs(at.gradient) * extent(walk.trial, landscape.unit)).max()
        scale = jnp.where(scale > 0, scale, steepest)
    return jnp.maximum(scale, floor_of(landscape.dtype))


def judge(landscape: Landscape, walk: Walk, at: Evaluation, tol: float) -> tuple[Walk, Array]:
    """Keep or drop the trial point, given its evaluation. Also returns whether it was kept."""
    memory = len(walk.moves)
    scale = _scale(landscape, walk, at, tol, memory > 0)
    local = landscape.region.local(walk.trial, at.gradient, scale, landscape.unit)
    move, change = walk.trial - walk.x, walk.local.slope - local.slope
    promised, curving = _dot(walk.local.slope, move), _dot(change, move)
    # Below rounding the merit cannot tell; the trapezoid rule on the slopes still can.
    level = (at.merit >= walk.merit - at.noise) & (promised - curving / 2 >= -landscape.eps * scale)
    defined = jnp.isfinite(at.merit) & ~jnp.isnan(curving)
    kept = defined & (walk.fresh | (at.merit > walk.merit) | level)

    spectral = curving / _dot(jnp.where(move != 0, change * change, 0), local.metric)
    grown = 10 * walk.length * walk.shrink * jnp.minimum(walk.scale / scale, 1)
    length = jnp.minimum(jnp.where(spectral > 0, spectral, grown), 1e15 / scale)
    first = 1 / scale
    if memory:
        first = jnp.minimum(first, 1 / (jnp.abs(local.slope) * jnp.sqrt(local.metric)).max())
    length = jnp.where(walk.fresh, jnp.where(walk.length < jnp.inf, walk.length, first), length)

    new = (
        walk.trial,
        jnp.maximum(walk.merit, at.merit),
        local,
        scale,
        jnp.maximum(walk.peak_scale, at.scale),
        length,
    )
    old = walk.x, walk.merit, walk.local, walk.scale, walk.peak_scale, walk.length
    x, merit, local, scale, peak_scale, length = select(kept, new, old)
    shrink = jnp.where(kept, 1, walk.shrink * jnp.where(walk.shrink > 1e-2, 0.25, 0.03))
    after = walk._replace(
        x=x, merit=merit, local=local, scale=scale, peak_scale=peak_scale, length=length, shrink=shrink,
        fresh=walk.fresh & ~kept,
    )  # fmt: skip
    if memory:
        pairs = walk.moves, walk.changes
        pushed = tuple(
            jnp.concatenate([pair[None], held[:-1]]) for pair, held in zip((move, change), pairs, strict=True)
        )
        misled = ~kept & ((promised <= 0) | (shrink < 1e-3))
        moves, changes = select(kept & ~walk.fresh & (spectral > 0), pushed, pairs)
        record = local.residual < 0.9 * walk.lowest_residual
        after = after._replace(
            moves=jnp.where(misled | (kept & ~walk.fresh & ~(spectral > 0)), 0, moves),
            changes=changes,
            idle=jnp.where(record | (merit > walk.merit + at.noise), 0, walk.idle + 1),
            lowest_residual=jnp.where(record, local.residual, walk.lowest_residual),
        )
    return after, kept


def propose(landscape: Landscape, walk: Walk) -> Walk:
    """The next trial point."""
    region, metric = landscape.region, walk.local.metric
    step = walk.length * walk.shrink * metric * walk.local.ascent
    if len(walk.moves):
        face = region.face(walk.x, walk.x + step, metric)
        moves, changes = jax.vmap(face.tangent)(walk.moves), jax.vmap(face.cotangent)(walk.changes)
        within = _quasi_newton(face.cotangent(walk.local.slope), moves, changes, walk.length, metric)
        step = step - face.tangent(step) + walk.shrink * within
    return walk._replace(trial=region.project(walk.x + step, metric))


def _quasi_newton(slope: Array, moves: Array, changes: Array, length: Array, metric: Array) -> Array:
    """The two-loop recursion, newest pair first. Pairs that show no curvature on this face are skipped."""
    curving, scaled = _dot(moves, changes), metric[None]
    sizes = jnp.sqrt(_dot(moves, moves / scaled)) * jnp.sqrt(_dot(changes, changes * scaled))
    usable = curving > 1e-8 * sizes
    weights = jnp.where(usable, 1 / jnp.where(usable, curving, 1), 0)

    def backward(vector: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, change, weight = pair
        share = weight * _dot(move, vector)
        return vector - share * change, share

    def forward(vector: Array, pair: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        move, change, weight, share = pair
        return vector + (share - weight * _dot(change, vector)) * move, None

    rest, shares = lax.scan(backward, slope, (moves, changes, weights))
    return lax.scan(forward, length * metric * rest, (moves, changes, weights, shares), reverse=True)[0]


def hidden(walk: Walk, gradient: Array) -> Array:
    """Coordinates whose zero gradient may hide a minimum: a silent antenna, a start at the origin."""
    return ((walk.x == 0) & (gradient == 0)) | (gradient == 0).all()


def nudge(landscape: Landscape, x: Array, toward: Array, mask: Array) -> Array:
    """x moved slightly along the masked coordinates."""
    return landscape.region.project(jnp.where(mask, x + 1e-3 * (toward - x), x), jnp.ones_like(x))
