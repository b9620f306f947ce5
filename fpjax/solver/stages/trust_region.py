"""Newton steps for a large model with amplitudes, on the surface of its set.

Each step is found by conjugate gradients within a trust region (T. Steihaug, SIAM J. Numer. Anal. 20, 1983),
on the true Hessian, with the surrogate's curvature M as preconditioner and as the region's norm. So the first
pass alone gives the direction of WMMSE, and the others mend what the surrogate overstates.

Where the amplitudes are products of variables, the valley in which interference stays nulled is curved. A
step is bent along it by pulling the amplitudes back to their linear prediction.

The stage gives no verdict. It hands its point on to one that does.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import Evaluator
from fpjax.model.expression import Total
from fpjax.model.sets.base import Chart
from fpjax.solver.flat_problem import Evaluation, FlatProblem
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.methods import StageName
from fpjax.solver.stages import ascent_step
from fpjax.solver.stages.conjugate_gradients import conjugate_gradients, next_radius
from fpjax.solver.structure import moduli
from fpjax.solver.structure.curvature.filters import Filters, can_turn
from fpjax.solver.structure.curvature.matrix import WEAKEST, Curvature, Inverse
from fpjax.solver.structure.curvature.rows import Rows

GRADIENT_STEPS = 10
"""Where not all interference can be nulled, the surrogate's first steps drop users who would be worth
serving. So many gradient steps come before them."""
MOST_PASSES = 60
FORCING, LEAST_FORCING = 0.03, 1e-12
"""The most that a step may leave of the energy of its equations. It falls while the quadratic model holds and
yet the residual stays, since M then overlooks something."""
MOST_TRIALS = 8
MOST_CORRECTIONS, CLOSE = 6, 1e-3
"""A trial point is corrected until what its error costs is this share of the gain."""
AIM = 0.01
"""The share of tol at which the stage ends, as long as each step gains a digit."""
ROUNDING_AT_HIGH_SNR = 1e5
"""The rounding error of the merit in float64, over that of its sum. Interference at 80 dB above the noise
gives a covariance a condition of 1e8."""
PATIENCE = 3
"""Steps in a row that may gain nothing."""


class State(NamedTuple):
    at: Evaluation
    radius: Array
    """In the norm of M. It is zero until x has been evaluated."""
    idle: Array
    forcing: Array
    jacobians: list[Array] | None
    """Of the amplitudes, if they never change."""


@dataclass(frozen=True)
class TrustRegion(Stage):
    flat: FlatProblem
    curvature: Curvature
    tol: float
    limit: Any
    name = StageName.NEWTON.value
    in_turn = True

    @classmethod
    def of(
        cls, flat: FlatProblem, curvature: Curvature | None, tol: float, limit: Any
    ) -> "TrustRegion | None":
        """None unless the model has amplitudes, and its set a chart."""
        return (
            cls(flat, curvature, tol, limit)
            if curvature and flat.region.chart(flat.unit, flat.unit)
            else None
        )

    def gradient_steps(self, limit: int) -> int:
        """The most that come before this stage. They finish a small model that is well conditioned."""
        if not self.curvature.large:
            return limit
        crowded = any(each.part.rows >= each.part.columns.shape[2] for each in self.curvature.parts)
        return min(GRADIENT_STEPS, limit) if crowded and not can_turn(self.curvature) else 0

    def start(self, progress: Progress) -> State:
        zero = jnp.zeros_like(progress.value)
        fixed = self.curvature.fixed_jacobians(progress.x)
        return State(self.flat.blank_evaluation(progress.x), zero, jnp.int32(0), zero + FORCING, fixed)

    def _objective(self, x: Array) -> Array:
        return moduli.without_roots(lambda at: Evaluator()(Total(self.flat.model(at)[0])).astype(x.dtype), x)

    def _inverse(self, x: Array, state: State, scale: Array, chart: Chart) -> tuple[list[Rows], Inverse]:
        flat, curvature = self.flat, self.curvature
        weights, price = curvature.weigh(x, flat.first_multipliers())
        metric = flat.region.local(x, state.at.gradient, scale, flat.unit).metric
        rows = curvature.rows(x, weights, partial(chart.along, x), state.jacobians)
        return rows, curvature.inverse(rows, jnp.fmax(price, WEAKEST * scale / metric))

    def _scale(self, progress: Progress, x: Array, at: Evaluation) -> Array:
        return ascent_step.floored_scale(self.flat, x, at, progress.peak_scale, self.tol)

    def _propose(self, x: Array, state: State, scale: Array, chart: Chart) -> tuple[Any, ...]:
        """The slope along the chart; a step; whether it holds filters that could turn; and what makes a point
        of a share of the step."""
        curvature, radius = self.curvature, state.radius
        rows, inverse = self._inverse(x, state, scale, chart)
        filters = Filters(curvature, x, rows[0], inverse, scale) if can_turn(curvature) else None
        slope, bend = jax.linearize(lambda point: chart.along(point, jax.grad(self._objective)(point)), x)
        solve, held = partial(curvature.solve, inverse), jnp.array(False)
        if filters:
            held = filters.are_best_held(slope)
            solve = partial(filters.solve, held=held)

        def limits(energy: Array) -> tuple[Array, Array]:
            """The surrogate's own step is safe, so it is always allowed. With free filters it is not."""
            enough = energy * jnp.minimum(state.forcing, (energy / scale) ** 0.25)
            return enough, jnp.where(held, energy, radius**2) if filters else energy + radius**2

        found = conjugate_gradients(
            lambda vector: -chart.along(x, bend(vector)),
            lambda vector: chart.along(x, solve(vector)),
            slope,
            limits,
            MOST_PASSES,
        )
        if not (filters or curvature.in_one_block):
            return slope, found, held, lambda share: chart.place(x + share * found.step)
        straying = filters.straying(found.step) if filters else curvature.straying(rows, x, found.step)

        def reached(share: Array) -> Array:
            def correct(state: tuple[Array, ...]) -> tuple[Array, ...]:
                _, count, aim, best, least = state
                error = straying(point := chart.place(aim), share)
                size = (error * error).sum()
                pays = (size < least / 2) & (size > CLOSE * share * found.slope) & (count < MOST_CORRECTIONS)
                aim = lax.cond(
                    pays, lambda: aim - chart.along(x, curvature.cause(inverse, error)), lambda: aim
                )
                return pays, count + 1, aim, jnp.where(size < least, point, best), jnp.fmin(size, least)

            aim = x + share * found.step
            first: Any = jnp.array(True), jnp.int32(0), aim, chart.place(aim), jnp.inf + scale
            return lax.while_loop(lambda state: state[0], correct, first)[3]

        return slope, found, held, reached

    def step(self, progress: Progress, state: State) -> tuple[Progress, State, Array]:
        flat, x, fresh = self.flat, progress.x, state.radius == 0
        before = lax.cond(fresh, lambda: flat.evaluate(x), lambda: state.at)
        scale, chart = self._scale(progress, x, before), flat.region.chart(x, before.gradient)
        assert chart is not None
        radius = jnp.where(fresh, jnp.sqrt(scale), state.radius)
        slope, found, held, reached = self._propose(x, state._replace(at=before, radius=radius), scale, chart)

        def trial(search: tuple[Any, ...]) -> tuple[Any, ...]:
            count, share = search[0], 0.3 ** search[0].astype(x.dtype)
            at = flat.evaluate(point := reached(share))
            noise = ROUNDING_AT_HIGH_SNR * at.noise if x.dtype == jnp.float64 else at.noise
            promised = share * (found.slope - share * found.bend / 2)
            # A small gain is lost in the rounding of the values, but not in that of the slopes.
            by_slopes = share * (slope + chart.along(point, at.gradient)) @ found.step / 2
            small = jnp.maximum(promised, jnp.abs(at.merit - before.merit)) < noise
            quality = jnp.where(small, by_slopes, at.merit - before.merit) / promised
            return count + 1, jnp.where(at.too_steep, 0, quality), share, point, at

        def poor(search: tuple[Any, ...]) -> Array:
            return ~(search[1] > 0.01) & (search[0] < MOST_TRIALS)

        _, quality, share, point, at = lax.while_loop(
            poor, trial, (jnp.int32(0), 0 * scale, scale, x, before)
        )
        kept = (quality > 0.01) & jnp.isfinite(at.merit + at.gradient.sum())
        point, at = select(kept, (point, at), (x, before))
        residual = flat.region.local(point, at.gradient, self._scale(progress, point, at), flat.unit).residual
        radius = jnp.where(held, radius, next_radius(radius, found, share, quality))
        gained = (at.merit > before.merit + at.noise) | (residual < 0.5 * progress.residual)
        gained |= found.cut_short & (share == 1) & (quality > 0.6)  # The region is still growing.
        rough = ~found.cut_short & (jnp.abs(quality - 1) < 0.02) & (residual > 0.7 * progress.residual)
        forcing = jnp.where(rough, state.forcing / 100, jnp.minimum(10 * state.forcing, FORCING))
        idle = jnp.where(gained, 0, state.idle + 1)
        stepped = progress._replace(
            iterations=progress.iterations + 1,
            x=point,
            value=jnp.maximum(progress.value, at.merit),
            residual=residual,
            peak_scale=jnp.maximum(progress.peak_scale, at.scale),
        )
        kept &= progress.iterations < self.limit
        aim = self.tol * jnp.where(residual < progress.residual / 10, AIM, 1)
        done = ~kept | (idle >= PATIENCE) | (residual <= aim) | (forcing < LEAST_FORCING)
        return select(kept, stepped, progress), State(at, radius, idle, forcing, state.jacobians), done
