"""A pause in the quasi-Newton ascent, to ask the judge and to measure each coordinate's scale.

The ascent begins in the metric of its set, which suits a model whose variables share a unit and whose terms
are of one order. If the judge rejects its answer, or a slow ascent proves to be badly scaled, it goes on in
the measured metric, with a residual that holds each slope against that coordinate's own terms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.model.numerics import floor_of
from fpjax.model.sets.base import Local
from fpjax.model.sets.product import ProductRegion
from fpjax.solver import judge
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.growth import Growth
from fpjax.solver.loop import select
from fpjax.solver.stages.ascent_step import Ascent
from fpjax.solver.structure import scales
from fpjax.solver.structure.scales import Scales

AIM = 0.01
"""The share of the judge's allowance that a rescaled ascent tries for. In a narrow valley, slopes that are
each settled may still leave a gain together."""
FINEST = 300
"""It goes finer by up to this factor, if the residual in the set's own metric is still above tol. A set that
gives each coordinate a size has a residual that is free of units, and that is met in full."""
FIRST_INTERVAL, SHORTEST_INTERVAL = 60, 6
"""Passes between reviews. The interval doubles for as long as the scales hold."""
BADLY_SCALED = 1e5
"""The set's metric is given up when it is off by this factor between two coordinates."""
CHANGED = 30
"""Scales that differ by this factor from the last have not held."""
SECOND_CHANCES = 2
"""How often a stalled ascent begins again with new scales."""


class Verdict(NamedTuple):
    converged: Array
    stalled: Array
    unbounded: Array


class Review(NamedTuple):
    rescaled: Array
    """Whether the ascent uses what follows."""
    scales: Scales
    metric: Array
    level: Array
    """The change of the objective for which the metric's lengths stand."""
    spread: Array
    start: Array
    growth: Growth
    passes: Array
    refused: Array
    """How many of those passes dropped their trial."""
    interval: Array
    stalls: Array

    @classmethod
    def first(cls, flat: FlatProblem, x: Array) -> "Review":
        ones, none = jnp.ones_like(x), jnp.int32(0)
        known = Scales.unknown(flat, x), ones, ones[0], ones, jnp.abs(x), Growth.before(x)
        return cls(jnp.array(False), *known, none, none, jnp.int32(FIRST_INTERVAL), none)

    @property
    def lengths(self) -> Array:
        return jnp.where(self.rescaled, jnp.sqrt(self.metric), 0)

    def _adapted(self, flat: FlatProblem, x: Array, local: Local, tol: float) -> Local:
        open_ = judge.free_slope(flat, x, local.slope, self.start, tol)
        residual = tol * jnp.where(open_ == 0, 0, open_ / self.spread).max()
        if x.dtype == jnp.float64:
            residual = jnp.maximum(
                residual,
                jnp.minimum(AIM * local.residual, jnp.inf if flat.region.sized else FINEST * residual),
            )
        own = local._replace(metric=self.metric, residual=jnp.minimum(residual, 1 / floor_of(x.dtype)))
        return select(self.rescaled, own, local)

    def geometry(self, flat: FlatProblem, region: ProductRegion, tol: float) -> Callable[..., Local]:
        """What stands for `region.local`."""

        def local(x: Array, gradient: Array, scale: Array, unit: Array) -> Local:
            if not region.sized:
                scale = jnp.where(self.rescaled, self.level, scale)
            return self._adapted(flat, x, region.measured(self.lengths).local(x, gradient, scale, unit), tol)

        return local


def _disparity(ratios: Array, among: Array) -> Array:
    return jnp.where(among, ratios, 0).max() / jnp.where(among, ratios, jnp.inf).min()


def hold(
    flat: FlatProblem,
    last: Review,
    ascent: Ascent,
    kept: Array,
    stationary: Array,
    stalled: Array,
    error: Any,
    tol: float,
) -> tuple[Review, Ascent, Verdict]:
    """A review, if the ascent claims to have ended or one is due. Otherwise it costs next to nothing."""
    x, slope = ascent.x, ascent.local.slope
    last = last._replace(
        start=jnp.where(last.start > 0, last.start, jnp.abs(x)),
        passes=last.passes + 1,
        refused=last.refused + ~kept,
    )
    unbounded = jnp.array(False)
    if not flat.region.sized:
        growth, unbounded = last.growth.followed(flat, x, ascent.merit, ~ascent.fresh, tol)
        last = last._replace(growth=growth)

    due = ~ascent.fresh & (stationary | stalled | (last.passes >= last.interval))
    scale = jnp.where(last.rescaled, last.level, ascent.scale)
    way = None if flat.region.sized else last.growth.way(x)
    claim = judge.Claim(x, flat.first_multipliers(), last.start, scale, last.lengths, error=error, way=way)
    enough = jnp.where(last.rescaled & ~stalled, AIM, 1).astype(x.dtype)
    unseen = judge.UNSEEN * jnp.where(~stalled & (x.dtype == jnp.float64), tol, flat.eps)
    found = judge.examine(flat, claim, tol, enough, due, unseen.astype(x.dtype))
    miss = found.miss.max()
    exacting = flat.region.sized and x.dtype == jnp.float64
    at_rest = stalled & last.rescaled & (ascent.local.residual <= 5 * AIM * tol if exacting else True)
    converged = due & found.accepted & (stationary | at_rest)
    # Far out in a valley, the judge's own moves may cost more than the growth of x has been gaining.
    converged &= ~((last.growth.rate > 0) & (ascent.merit - found.value > last.growth.rate / 10))
    renew = due & ~converged

    free = judge.free_slope(flat, x, slope, last.start, tol) > 0
    measured = scales.measure(flat, last.scales, x, slope, free, renew)
    # Where a price cancels a linear term, nothing else would limit the coordinate's steps.
    stiffness = jnp.maximum(measured.stiffness, AIM * jnp.abs(ascent.local.ascent - slope) / measured.travel)
    level = jnp.maximum(ascent.scale, jnp.where(free, slope / stiffness * slope, 0).max())
    metric = flat.region.fit_uneven(jnp.minimum(level / stiffness, 1 / floor_of(x.dtype) ** 1.8))
    off = _disparity(metric / ascent.local.metric, free)
    rescaled = last.rescaled | stationary | stalled | (off > BADLY_SCALED) | (2 * last.refused > last.passes)
    held = jnp.where(last.rescaled, off < CHANGED, ~rescaled)
    review = last._replace(
        rescaled=rescaled,
        scales=measured,
        metric=metric,
        level=level,
        spread=found.spread,
        passes=jnp.int32(0),
        refused=jnp.int32(0),
        interval=jnp.where(held, 2 * last.interval, SHORTEST_INTERVAL),
        stalls=last.stalls + stalled,
    )
    review = select(renew, review, last)
    local = review._adapted(flat, x, ascent.local, tol)
    anew = stalled | ~last.rescaled | (off >= CHANGED)
    begun = ascent._replace(
        local=local,
        length=jnp.where(anew, 1 / level, ascent.length * last.level / level),
        shrink=jnp.where(anew, 1, ascent.shrink),
        pairs=ascent.pairs._replace(moves=jnp.where(anew, 0, ascent.pairs.moves)),
        idle=jnp.where(last.rescaled, jnp.where(stalled, 2 * ascent.idle // 3, ascent.idle), 0),
        lowest_residual=jnp.where(anew, local.residual, ascent.lowest_residual),
    )
    reached = jnp.where(last.rescaled, ascent.local.residual, local.residual)
    ascent = select(renew & rescaled, begun, ascent)
    # The judge may raise the residual of an ascent that goes on. A lower one would end it on the next pass.
    judged = jnp.where(converged, tol * miss, jnp.fmax(tol * miss, reached))
    residual = jnp.where(due & (review.rescaled | ~converged & stationary), judged, ascent.local.residual)
    ascent = ascent._replace(local=ascent.local._replace(residual=residual))
    return (
        review,
        ascent,
        Verdict(converged, stalled & ~converged & (last.stalls >= SECOND_CHANCES), unbounded),
    )
