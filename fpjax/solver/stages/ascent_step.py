"""The monotone ascent step: one evaluation a pass, and no inner loop.

A trial point is kept only if the merit does not fall; otherwise the next trial is shorter. The step is
a projected gradient in the region's metric, with a Barzilai–Borwein length, and bent by
limited-memory BFGS within the face on which it lands. The length is from Barzilai and Borwein, "Two-point
step size gradient methods", IMA J. Numer. Anal. 8 (1988).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.model.numerics import floor_of
from fpjax.model.sets.base import Local, extent
from fpjax.solver.flat_problem import Evaluation, FlatProblem
from fpjax.solver.loop import select
from fpjax.solver.stages import lbfgs
from fpjax.solver.stages.lbfgs import Pairs

GROWTH = 10
"""Of the length, after a step along which the objective did not curve downwards."""
LONGEST = 1e15
"""In the objective's scale. A longer step is all rounding error."""
SHRINK, HARD_SHRINK = 0.25, 0.03
"""Of a step that was too long: the first few times, and below `FAR_TOO_LONG` of its length."""
FAR_TOO_LONG = 1e-2
MISLEADING = 1e-3
"""Pairs whose step must shrink to this share are forgotten."""
PROGRESS = 0.9
"""A residual counts as a new low below this share of the last."""
HIDDEN_ROUNDING = 200
"""A model that cancels, as "all that is heard less the signal" does, has more rounding than is counted. So
after a few idle passes in float64, the merit may seem to fall by so many times its rounding error."""
FLATTEST_PAIR = 1e-8
"""The least cosine between a move and its change of slope."""
NUDGE = 1e-3


class Ascent(NamedTuple):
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
    pairs: Pairs
    idle: Array
    """Passes since the merit rose beyond rounding or the residual reached a new low."""
    lowest_residual: Array


def begin(flat: FlatProblem, x: Array, peak_scale: Array, memory: int) -> Ascent:
    zero = jnp.zeros((), x.dtype)
    shapes = jax.eval_shape(flat.region.local, x, x, zero, flat.unit)
    local = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)._replace(
        residual=zero + jnp.inf
    )
    infinite = zero + jnp.inf
    return Ascent(
        x, -infinite, local, zero + 1, peak_scale, x, jnp.array(True), infinite, zero + 1,
        Pairs.empty(memory, x), jnp.int32(0), infinite,
    )  # fmt: skip


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(-1)


def floored_scale(flat: FlatProblem, x: Array, at: Evaluation, reference: Array, tol: float) -> Array:
    """The objective's scale, kept from vanishing where every ratio does.

    At such an optimum the gradient never becomes small beside the scale. The floor accepts the point
    once the gradient is tiny beside `reference`: the curvature, or the largest scale met on the way.
    """
    factor = min(1.0, max(tol, 16 * flat.eps / max(tol, flat.eps)))
    scale = jnp.maximum(at.scale, factor * reference)
    steepest = (jnp.abs(at.gradient) * extent(x, flat.unit)).max()
    return jnp.maximum(jnp.where(scale > 0, scale, steepest), floor_of(flat.dtype))


def weigh_move(
    at: Evaluation, merit: Array, move: Array, slope: Array, local: Local, fresh: Array, rounding: Any = 1
) -> tuple[Array, Array, Array]:
    """Whether to keep a move from a point of the given merit and slope, and the two sums whose quotient is
    the Barzilai–Borwein length."""
    change = slope - local.slope
    curving, bending = _dot(change, move), _dot(jnp.where(move != 0, change * change, 0), local.metric)
    # Below rounding the merit cannot tell; the trapezoid rule on the slopes still can.
    level = (at.merit >= merit - rounding * at.noise) & (_dot(slope + local.slope, move) >= -at.noise / 16)
    defined = jnp.isfinite(at.merit) & ~jnp.isnan(curving)
    return defined & (fresh | (at.merit > merit) | level), curving, bending


def after_trial(
    flat: FlatProblem, ascent: Ascent, at: Evaluation, tol: float, geometry: Callable[..., Local]
) -> tuple[Ascent, Array]:
    """Keep or drop the trial point, given its evaluation. Also returns whether it was kept.

    `geometry` is a region's `local`.
    """
    scale = floored_scale(flat, ascent.trial, at, jnp.minimum(ascent.peak_scale, 1 / ascent.length), tol)
    local = geometry(ascent.trial, at.gradient, scale, flat.unit)
    move, change = ascent.trial - ascent.x, ascent.local.slope - local.slope
    rounding = jnp.where(ascent.idle > 4, HIDDEN_ROUNDING, 1) if flat.dtype == jnp.float64 else 1
    kept, curving, bending = weigh_move(
        at, ascent.merit, move, ascent.local.slope, local, ascent.fresh, rounding
    )

    # XLA computes a quotient once. It would repeat the verdict for each array, rounding it differently.
    kept = jnp.where(kept, 1, -1) / scale > 0

    spectral = curving / bending
    grown = GROWTH * ascent.length * ascent.shrink * jnp.minimum(ascent.scale / scale, 1)
    length = jnp.minimum(jnp.where(spectral > 0, spectral, grown), LONGEST / scale)
    first = 1 / jnp.maximum(scale, (jnp.abs(local.slope) * jnp.sqrt(local.metric)).max())
    length = jnp.where(ascent.fresh, jnp.where(ascent.length < jnp.inf, ascent.length, first), length)
    found = ascent._replace(
        x=ascent.trial,
        merit=jnp.maximum(ascent.merit, at.merit),
        local=local,
        scale=scale,
        peak_scale=jnp.maximum(ascent.peak_scale, at.scale),
        fresh=jnp.array(False),
        length=length,
        shrink=jnp.ones_like(scale),
    )
    after = select(
        kept,
        found,
        ascent._replace(shrink=ascent.shrink * jnp.where(ascent.shrink > FAR_TOO_LONG, SHRINK, HARD_SHRINK)),
    )

    misled = jnp.where(
        kept,
        ~ascent.fresh & ~(spectral > 0),
        (_dot(ascent.local.slope, move) <= 0) | (after.shrink < MISLEADING),
    )
    record = after.local.residual < PROGRESS * ascent.lowest_residual
    # It was the pairs that made the step too long, so the gradient's own gets its full length.
    blamed = ~kept & (after.shrink < MISLEADING) & ascent.pairs.moves[:1].any()
    return after._replace(
        shrink=jnp.where(blamed, 1, after.shrink),
        pairs=ascent.pairs.updated(move, change, kept & ~ascent.fresh, misled),
        idle=jnp.where(record | (after.merit > ascent.merit + at.noise), 0, ascent.idle + 1),
        lowest_residual=jnp.where(record, after.local.residual, ascent.lowest_residual),
    ), kept


def propose(flat: FlatProblem, ascent: Ascent) -> Ascent:
    """The next trial point."""
    region, metric = flat.region, ascent.local.metric
    step = ascent.length * ascent.shrink * metric * ascent.local.ascent
    face = region.face(ascent.x, ascent.x + step, metric)
    pairs = Pairs(jax.vmap(face.tangent)(ascent.pairs.moves), jax.vmap(face.cotangent)(ascent.pairs.changes))
    slope, weights = face.cotangent(ascent.local.slope), _weights(pairs, metric)
    within = lbfgs.direction(slope, pairs, lambda rest: ascent.length * metric * rest, weights)
    step = step + face.trim(ascent.shrink * within - face.tangent(step))
    return ascent._replace(trial=region.project(ascent.x + step, metric))


def _weights(pairs: Pairs, metric: Array) -> Array:
    """Pairs that show no curvature on this face are skipped."""
    (moves, changes), scaled = pairs, metric[None]
    curving = _dot(moves, changes)
    usable = curving > FLATTEST_PAIR * jnp.sqrt(_dot(moves, moves / scaled)) * jnp.sqrt(
        _dot(changes, changes * scaled)
    )
    return jnp.where(usable, 1 / jnp.where(usable, curving, 1), 0)


def hidden(x: Array, gradient: Array) -> Array:
    """Coordinates whose zero gradient may hide a minimum: a silent antenna, a start at the origin."""
    return ((x == 0) & (gradient == 0)) | (gradient == 0).all()


def nudge(flat: FlatProblem, x: Array, toward: Array, mask: Array) -> Array:
    """x moved slightly along the masked coordinates."""
    return flat.region.project(jnp.where(mask, x + NUDGE * (toward - x), x), jnp.ones_like(x))
