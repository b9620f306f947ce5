"""The method of multipliers, in the same flat loop.

Each pass is one ascent step on the augmented Lagrangian: Newton's, or a quasi-Newton one for large x.
Once that is stationary enough, the multipliers move. The best feasible point is kept and reported, and
the ascent returns to it if the merit ends up below its value: from the first feasible point on, the
result is monotone and feasible.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.solver.flat_problem import Dual, Evaluation, FlatProblem
from fpjax.solver.loop import Progress, Stage, feasibility_tolerance, select
from fpjax.solver.solution import CONVERGED, NON_FINITE, RUNNING, STALLED
from fpjax.solver.stages import ascent_step, newton
from fpjax.solver.stages.ascent_step import Ascent

MEMORY = 12
PATIENCE = 25
"""Idle passes after which the multipliers move anyway."""
NEWTON_PATIENCE = 4
"""The same for Newton steps that have nearly arrived."""
MOST_STALLS = 6
FIRST_STRENGTH = 10.0


class State(NamedTuple):
    ascent: Ascent
    trust: newton.Trust | None
    at: Evaluation
    """The evaluation at `ascent.x`."""
    dual: Dual
    strength: Array
    """How many times more the penalties curve the merit than the objective does."""
    objective_scale: Array
    last_gap: Array
    """The gap when the multipliers last moved."""
    stalls: Array
    """Feasible rounds that ended idle, short of convergence."""
    elsewhere: Array
    has_incumbent: Array
    begun: Array
    restarted: Array
    """Whether a start at which the merit is undefined has been moved."""


class Verdict(NamedTuple):
    """Where a pass leaves the round, which is the ascent between two moves of the multipliers."""

    gap: Array
    """The relative distance from feasibility and complementary slackness."""
    ended: Array
    harder: Array
    """Whether the next round needs stronger penalties."""
    softer: Array
    """Whether weaker ones would do better: they multiply the rounding error of the constraints."""
    lost: Array
    """Whether the ascent is below the best feasible point."""
    stalls: Array
    status: Array


@dataclass(frozen=True)
class Multipliers(Stage):
    flat: FlatProblem
    tol: float
    limit: Any

    @property
    def _allowed(self) -> float:
        return feasibility_tolerance(self.tol, self.flat.eps)

    @property
    def _aimed(self) -> float:
        """The gap to reach while it still closes quickly."""
        return max(1e-3 * self._allowed, 50 * self.flat.eps)

    def start(self, progress: Progress) -> State:
        flat, x = self.flat, progress.x
        strength, no = jnp.asarray(FIRST_STRENGTH, x.dtype), jnp.array(False)
        dual, scale = flat.dual_at(x, progress.multipliers, strength)
        small = x.size <= newton.MOST_VARIABLES
        ascent = ascent_step.begin(flat, x, progress.peak_scale, 1 if small else MEMORY)
        return State(
            ascent=ascent,
            trust=newton.Newton(flat).begin(x, progress.multipliers) if small else None,
            at=flat.blank_evaluation(x),
            dual=dual,
            strength=strength,
            objective_scale=scale,
            last_gap=strength * jnp.inf,
            stalls=jnp.int32(0),
            elsewhere=flat.elsewhere(x),
            has_incumbent=no,
            begun=no,
            restarted=no,
        )

    def step(self, progress: Progress, before: State) -> tuple[Progress, State, Array]:
        state = self._ascend(before, progress.iterations == 0)
        ascent, verdict = state.ascent, self._judge(progress, state)
        feasible = ~ascent.fresh & (state.at.violation <= self._aimed)
        progress = self._report(progress, state, verdict, feasible)
        progress = progress._replace(iterations=progress.iterations + before.begun)
        state = state._replace(
            has_incumbent=state.has_incumbent | feasible | verdict.softer,
            restarted=state.restarted | ascent.fresh,
            stalls=verdict.stalls,
        )
        following = self._next_round(state, verdict, progress.x)
        return progress, select(verdict.ended, following, state), jnp.array(False)

    def _ascend(self, state: State, first: Array) -> State:
        """Keep or drop the trial point, and propose the next."""
        flat, before, trust = self.flat, state.ascent, state.trust
        trial = flat.evaluate(before.trial, state.dual)
        # A zero gradient at the very start, as of a silent beamformer, may hide a minimum.
        hidden = ascent_step.hidden(before.trial, trial.gradient).any() & (trial.violation > 0)
        level = first & (hidden | (trial.gradient == 0).all())
        awkward = ~state.begun & ~state.restarted & (trial.too_steep | level)
        trial = trial._replace(merit=jnp.where(awkward, jnp.nan, trial.merit))
        # The peak is a floor for a scale that vanishes. An active constraint gives a scale of its own, and
        # the floor would pass a least power far below the start's as stationary.
        active = (trial.multipliers[: flat.constraint_count] > 0).any()
        before = before._replace(peak_scale=jnp.where(active, 0, before.peak_scale))
        ascent, kept = ascent_step.judge(flat, before, trial, self.tol)
        if trust is None:
            following = ascent_step.propose(flat, ascent).trial
        else:
            trust, following = newton.Newton(flat).propose(trust, before, ascent, trial, state.dual, kept)
        nudged = ascent_step.nudge(flat, ascent.x, state.elsewhere, jnp.array(True))
        return state._replace(
            ascent=ascent._replace(trial=jnp.where(ascent.fresh, nudged, following)),
            trust=trust,
            at=select(kept, trial, state.at),
            begun=state.begun | kept,
        )

    def _judge(self, progress: Progress, state: State) -> Verdict:
        ascent, at, dual, tol = state.ascent, state.at, state.dual, self.tol
        residual = ascent.local.residual
        gap = (jnp.abs(at.multipliers - dual.multipliers) / (dual.penalty * at.size)).max()
        gap = jnp.maximum(gap, at.violation)
        close, slow = gap <= self._allowed, gap > 0.25 * state.last_gap
        nearly = (close | (residual <= tol)) & (state.trust is not None)
        stuck = ascent.idle > jnp.where(nearly, NEWTON_PATIENCE, PATIENCE)
        margin = 10 * self._allowed * (ascent.scale + jnp.abs(progress.value))
        lost = state.has_incumbent & (ascent.merit < progress.value - margin)

        # A round need only be as exact as the move of the multipliers that follows it.
        wanted = 0.1 * state.strength * gap * jnp.minimum(state.objective_scale / ascent.scale, 1)
        wanted = jnp.minimum(wanted, jnp.maximum(0.1 / state.strength, tol))
        ended = ~ascent.fresh & (stuck | (residual <= jnp.where(lost, jnp.maximum(wanted, tol), wanted)))
        converged = (residual <= tol) & ~lost & ((gap <= self._aimed) | (close & ended & slow))

        harder, softer = lost | (slow & ~close), stuck & nearly & ~lost & (residual > tol)
        stalls = state.stalls + (ended & (softer | (stuck & slow & close)))
        strongest = state.strength >= max(1e7, 1e-3 * self.flat.eps**-0.85)
        hopeless = ended & ((strongest & harder) | (stalls >= MOST_STALLS))
        status = jnp.select(
            [ascent.fresh & state.restarted, converged, hopeless], [NON_FINITE, CONVERGED, STALLED], RUNNING
        )
        return Verdict(gap, ended, harder, softer, lost, stalls, status.astype(jnp.int32))

    def _report(self, progress: Progress, state: State, verdict: Verdict, feasible: Array) -> Progress:
        """The current point until one is feasible; from then on the best feasible one."""
        ascent, at, converged = state.ascent, state.at, verdict.status == CONVERGED
        shown = progress._replace(
            x=ascent.x,
            value=at.value,
            residual=jnp.maximum(ascent.local.residual, jnp.where(converged, 0, verdict.gap)),
            violation=at.violation,
            multipliers=at.multipliers,
        )
        better = converged | ~state.has_incumbent | (feasible & (at.value >= progress.value))
        return select(~ascent.fresh & better, shown, progress)._replace(status=verdict.status)

    def _next_round(self, state: State, verdict: Verdict, incumbent: Array) -> State:
        """New multipliers and penalties. The merit changes with them, so the ascent begins anew."""
        ascent, at, lost, gap = state.ascent, state.at, verdict.lost, verdict.gap
        strength = jnp.where(verdict.harder, 10 * state.strength, state.strength)
        strength = jnp.where(verdict.softer, jnp.clip(strength / 10, 0.1, 1), strength)
        multipliers = at.multipliers
        if state.trust is not None:
            multipliers = jnp.where(verdict.softer, state.trust.multipliers, multipliers)
        scale = jnp.maximum(at.objective_scale, 0.3 * state.objective_scale)
        scale = jnp.where(~lost & (at.objective_scale > 0), scale, state.objective_scale)
        moved = Dual(multipliers, self.flat.penalty(at.size, scale, strength))
        dual = select(lost, Dual(state.dual.multipliers, 10 * state.dual.penalty), moved)
        stiffer = (dual.penalty / state.dual.penalty).max()
        ascent = ascent._replace(
            trial=jnp.where(lost, incumbent, ascent.x),
            merit=jnp.full_like(gap, -jnp.inf),
            fresh=jnp.array(True),
            length=jnp.where(
                lost | (ascent.idle > PATIENCE), jnp.inf, ascent.length / jnp.maximum(stiffer, 1)
            ),
            moves=jnp.where(lost | (stiffer > 2), 0, ascent.moves),
            idle=jnp.int32(0),
            lowest_residual=jnp.full_like(gap, jnp.inf),
        )
        return state._replace(
            ascent=ascent, dual=dual, strength=strength, objective_scale=scale, last_gap=gap
        )
