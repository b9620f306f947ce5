"""Whether a solve is on its way to infinity.

No size of x or of the objective is too large in itself, since units are free. The sign of an unbounded
problem is that the gain for each tenfold growth of x does not fade, along the way that the solve has come and
along the ray that continues it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import scrambled
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.loop import select
from fpjax.solver.structure.lagrangian import lagrangian

DECADES = 1.5
"""The growth between two looks along the ray."""
GROWN = 3
"""A coordinate that has grown less between two looks may only be drifting towards its own optimum."""
AFAR = 1e3
"""The growth since the start from which a ray is tried, however unsteady the gains have been."""
RAY_STEP, LEAST_STEPS = 100.0, 12
"""The model may overflow along a ray after so many steps."""
LEEWAY = 10
"""The effect of one disturbance may happen to be small."""


def _has_no_end(flat: FlatProblem, x: Array) -> Array:
    lo, hi = flat.region.bounds(x.dtype)
    return (jnp.where(x > 0, hi, -lo) == jnp.inf) & (flat.region.reach(x.dtype) == jnp.inf)


def _is_afar(flat: FlatProblem, x: Array, origin: Array) -> Array:
    return _has_no_end(flat, x) & (flat.layout.moduli(x) > AFAR * flat.layout.moduli(origin))


class Growth(NamedTuple):
    """The last point that was looked from, and the gain a decade that led there."""

    x: Array
    value: Array
    rate: Array
    before_that: Array
    origin: Array
    """The point that was looked from before, and the first."""

    @classmethod
    def before(cls, x: Array) -> "Growth":
        unknown = jnp.full((), jnp.nan, x.dtype)
        return cls(x, unknown, unknown, x, x)

    def _decades(self, flat: FlatProblem, x: Array) -> Array:
        """The most by which a coordinate that no bound stops has grown since."""
        factors = jnp.where(
            _has_no_end(flat, x) & (x != 0), flat.layout.moduli(x) / flat.layout.moduli(self.x), 1
        )
        return jnp.log10(jnp.maximum(factors.max(), 1))

    def awaits(self, flat: FlatProblem, x: Array, value: Array) -> Array:
        """Whether x has gained so far afield that it is worth a look."""
        far = _is_afar(flat, x, self.origin)
        return far.any() & (self._decades(flat, x) >= DECADES) & (value > self.value)

    def way(self, x: Array) -> Array:
        return x - self.before_that

    def followed(
        self, flat: FlatProblem, x: Array, value: Array, usable: Array, tol: float, doubt: Any = 0.0
    ) -> tuple["Growth", Array]:
        """The record after one more point, and whether the objective has no limit.

        A solve may come to rest far out only because rounding stops it. `doubt` asks for one more look, along
        the whole way, for a gain of so much a decade.
        """
        decades = self._decades(flat, x)
        # The first point counts even if it is infeasible, since x may run far before it meets the rows.
        due = jnp.where(jnp.isnan(self.value), jnp.isfinite(value), usable & (decades >= DECADES))
        rate, origin = (value - self.value) / decades, jnp.where(jnp.isnan(self.value), x, self.origin)
        steady = due & (self.rate > 0) & (rate >= self.rate / 2)
        # The last move may be too short a base for a ray. The whole way is longer, but on it the early drift
        # of a coordinate that has come to rest must be left out.
        whole = jnp.where(jnp.abs(x - self.x) > 0.1 * jnp.abs(x - origin), x - origin, 0)
        grown = jnp.where(jnp.abs(x) > GROWN * jnp.abs(self.x), x - self.x, 0)
        far = _is_afar(flat, x, origin)
        rays = jnp.stack([whole, x - self.x, x - origin, grown, jnp.where(far, x, 0)])
        rays = jnp.where(flat.region.reach(x.dtype) == jnp.inf, rays, 0)
        afar = ((due & (rate > 0)) | (doubt > 0)) & far.any()
        sought = jnp.where(doubt > 0, doubt, jnp.where(steady, rate, jnp.nan))
        endless = lax.map(lambda ray: _never_turns(flat, x, ray, value, sought, afar, tol), rays)
        return select(due, Growth(x, value, rate, self.x, origin), self), endless.any()


class _Walk(NamedTuple):
    steps: Array
    move: Array
    as_a_whole: Array
    by_elements: Array
    """Whether each kind of evidence still holds."""
    value: Array
    elements: Array
    least_gain: Array


def _never_turns(
    flat: FlatProblem, x: Array, ray: Array, value: Array, rate: Array, afar: Array, tol: float
) -> Array:
    """Whether the ray stays feasible, and gains without fading for as far as numbers reach.

    A ray is known only to the precision of x, so it is allowed what a disturbance of its points would change.
    In a steep valley that allowance swamps the gain. So either the objective as a whole keeps up the `rate` a
    decade that the solve has shown, if it has shown one, while the elements that the disturbance does not
    swamp do not lose; or x is `afar`, and the gain is seen in those elements.
    """
    lo, hi = flat.region.bounds(x.dtype)
    farthest = float(jnp.finfo(x.dtype).max) ** 0.45
    patterns = [scrambled(x.shape, jnp.int32(key), x.dtype) for key in (2**20, 2**25)]
    shares = 1 + max(tol, 30 * flat.eps) * jnp.stack([jnp.zeros_like(x), *patterns])

    def measure(point: Array) -> tuple[Array, Array]:
        rows = lagrangian(flat, point, flat.first_multipliers(), None, None)[1]
        own = jnp.where(flat.equalities, jnp.abs(rows.excess), rows.excess) - LEEWAY * tol * rows.size
        return rows.elements, jnp.concatenate([own[: flat.constraint_count], flat.region.excess(point)])

    def leeway(seen: Array) -> Array:
        return LEEWAY * jnp.abs(seen[1:] - seen[:1]).max(0)

    def further(walk: _Walk) -> _Walk:
        point = jnp.clip(x + walk.move, lo, hi)
        elements, excess = lax.map(lambda share: measure(jnp.clip(point * share, lo, hi)), shares)
        values, changes = elements.sum(1), elements[0] - walk.elements
        met = (excess[0] <= leeway(excess)).all()
        gains = values[0] + leeway(values) >= walk.value + rate / 2
        # The allowance must not be all the gain there is.
        felt = jnp.abs(values[0] - jnp.where(walk.steps == 0, walk.value, walk.elements.sum())) > rate / 2
        gain = jnp.where(jnp.abs(changes) <= leeway(elements), 0, changes).sum()
        following = _Walk(
            walk.steps + 1,
            walk.move * RAY_STEP,
            walk.as_a_whole & met & gains & felt & ((walk.steps == 0) | (gain >= 0)),
            walk.by_elements & met & ((walk.steps == 0) | (gain > walk.least_gain)),
            jnp.maximum(values[0], walk.value),
            elements[0],
            jnp.where(walk.steps == 1, gain / 2, walk.least_gain),
        )
        overflowed = (walk.steps >= LEAST_STEPS) & ~jnp.isfinite(values.sum() + excess.max(initial=0))
        return select(overflowed, walk._replace(move=jnp.full_like(x, jnp.inf)), following)

    def going(walk: _Walk) -> Array:
        distance = jnp.abs(walk.move).max()
        return (walk.as_a_whole | walk.by_elements) & (distance > 0) & (distance < farthest)

    blank, zero = jnp.zeros_like(jax.eval_shape(measure, x)[0]), jnp.zeros((), x.dtype)
    last = lax.while_loop(
        going, further, _Walk(jnp.int32(0), RAY_STEP * ray, rate > 0, afar, value, blank, zero)
    )
    return (last.as_a_whole & (last.steps >= 2)) | (last.by_elements & (last.steps >= 4))
