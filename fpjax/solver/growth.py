"""Whether a solve is on its way to infinity.

No size of x or of the objective is too large in itself, since units are free. The sign of an unbounded
problem is that the gain for each tenfold growth of x does not fade, along the way that the solve has come and
along the ray that continues it.
"""

from typing import Any, NamedTuple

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
RAY_STEP, RAY_STEPS = 100.0, 12
LEEWAY = 10
"""The effect of one disturbance may happen to be small."""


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
        lo, hi = flat.region.bounds(x.dtype)
        endless = (jnp.where(x > 0, hi, -lo) == jnp.inf) & (flat.region.reach(x.dtype) == jnp.inf)
        factors = jnp.where(endless & (x != 0), jnp.abs(x / self.x), 1)
        return jnp.log10(jnp.maximum(factors.max(), 1))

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
        rays = jnp.stack([whole, x - self.x, x - origin, grown])
        sought, steady = jnp.where(doubt > 0, doubt, rate), steady | (doubt > 0)
        endless = lax.map(lambda ray: _never_turns(flat, x, ray, value, sought, steady, tol), rays)
        return select(due, Growth(x, value, rate, self.x, origin), self), endless.any()


def _never_turns(
    flat: FlatProblem, x: Array, ray: Array, value: Array, rate: Array, wanted: Array, tol: float
) -> Array:
    """Whether the ray stays feasible and gains at this rate a decade, for as far as numbers reach.

    A ray is known only to the precision of x, so it is allowed what a disturbance of its points would change.
    """
    lo, hi = flat.region.bounds(x.dtype)
    farthest = float(jnp.finfo(x.dtype).max) ** 0.45
    patterns = [scrambled(x.shape, jnp.int32(key), x.dtype) for key in (2**20, 2**25)]
    shares = 1 + max(tol, 30 * flat.eps) * jnp.stack([jnp.zeros_like(x), *patterns])

    def further(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, steps, length, before = state
        point = jnp.clip(x + length * ray, lo, hi)

        def measure(share: Array) -> tuple[Array, Array]:
            moved = jnp.clip(point * share, lo, hi)
            rows = lagrangian(flat, moved, flat.first_multipliers(), None, None)[1]
            own = jnp.where(flat.equalities, jnp.abs(rows.excess), rows.excess)[: flat.constraint_count]
            return rows.value, jnp.concatenate([own, flat.region.excess(moved)])

        values, excess = lax.map(measure, shares)
        met = (excess[0] <= LEEWAY * jnp.abs(excess[1:] - excess[:1]).max(0)).all()
        gains = values[0] + LEEWAY * jnp.abs(values[1:] - values[0]).max() >= before + rate / 2
        felt = jnp.abs(values[0] - before) >= rate / 2  # That allowance must not be all the gain there is.
        return met & gains & felt, steps + 1, length * RAY_STEP, jnp.maximum(values[0], before)

    def going(state: tuple[Array, ...]) -> Array:
        return state[0] & (state[1] < RAY_STEPS) & (state[2] * jnp.abs(ray).max() < farthest)

    state: Any = wanted, jnp.int32(0), jnp.asarray(RAY_STEP, x.dtype), value
    holds, steps, *_ = lax.while_loop(going, further, state)
    return holds & (steps >= 2)
