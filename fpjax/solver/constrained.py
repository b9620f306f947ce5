"""The method of multipliers, in the same flat loop.

Each pass is one ascent step on the augmented Lagrangian. Once that is stationary enough, the
multipliers move. The best feasible point is kept and reported, and the walk returns to it if the
merit ends up below its value: from the first feasible point on, the result is monotone and feasible.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.solver import walk as walking
from fpjax.solver.landscape import Dual, Evaluation, Landscape
from fpjax.solver.loop import Progress, Stage, feasibility_tolerance, select
from fpjax.solver.solution import CONVERGED, NON_FINITE, RUNNING, STALLED
from fpjax.solver.walk import Walk

MEMORY = 12
PATIENCE = 25
"""Idle passes after which the multipliers move anyway."""
FIRST_STRENGTH = 10.0


class State(NamedTuple):
    walk: Walk
    at: Evaluation
    dual: Dual
    strength: Array
    objective_scale: Array
    last_gap: Array
    has_incumbent: Array
    elsewhere: Array
    begun: Array
    restarted: Array
    stalls: Array


@dataclass(frozen=True)
class Multipliers(Stage):
    landscape: Landscape
    tol: float
    limit: Any

    def start(self, progress: Progress) -> State:
        landscape, x = self.landscape, progress.x
        strength, no = jnp.asarray(FIRST_STRENGTH, x.dtype), jnp.array(False)
        dual, scale = landscape.dual_at(x, progress.multipliers, strength)
        walk = walking.begin(landscape, x, progress.peak_scale, MEMORY)
        at = landscape.blank_evaluation(x)
        return State(
            walk,
            at,
            dual,
            strength,
            scale,
            strength * jnp.inf,
            no,
            landscape.elsewhere(x),
            no,
            no,
            jnp.int32(0),
        )

    def step(self, progress: Progress, state: State) -> tuple[Progress, State, Array]:
        landscape, before, tol = self.landscape, state.walk, self.tol
        trial = landscape.evaluate(before.trial, state.dual)
        flat = (trial.gradient == 0).all() & (trial.violation > 0)
        awkward = ~state.begun & ~state.restarted & (trial.too_steep | flat)
        trial = trial._replace(merit=jnp.where(awkward, jnp.nan, trial.merit))
        walk, kept = walking.judge(landscape, before, trial, tol)
        at, residual = select(kept, trial, state.at), walk.local.residual

        # The gap covers both feasibility and complementary slackness.
        gap = (jnp.abs(at.multipliers - state.dual.multipliers) / (state.dual.penalty * at.size)).max()
        gap = jnp.maximum(gap, at.violation)
        allowed = feasibility_tolerance(tol, landscape.eps)
        aimed = max(1e-3 * allowed, 50 * landscape.eps)
        wanted = 0.1 * state.strength * gap * jnp.minimum(state.objective_scale / walk.scale, 1)
        stuck = walk.idle > PATIENCE
        solved = ~walk.fresh & (
            stuck | (residual <= jnp.minimum(wanted, jnp.maximum(0.1 / state.strength, tol)))
        )
        slow = gap > 0.25 * state.last_gap
        margin = 10 * allowed * (walk.scale + jnp.abs(progress.value))
        lost = state.has_incumbent & (walk.merit < progress.value - margin)
        converged = (residual <= tol) & ~lost & ((gap <= aimed) | ((gap <= allowed) & solved & slow))
        solved |= lost & (residual <= tol)

        stalls = jnp.where(
            solved, jnp.where(stuck & slow & (gap <= allowed), state.stalls + 1, 0), state.stalls
        )
        hopeless = solved & ((state.strength >= 1e-3 * landscape.eps**-0.85) | (stalls >= 4))
        status = jnp.select(
            [walk.fresh & state.restarted, converged, hopeless], [NON_FINITE, CONVERGED, STALLED], RUNNING
        )

        feasible = ~walk.fresh & (at.violation <= aimed)
        better = ~state.has_incumbent | (feasible & (at.value >= progress.value))
        shown = progress._replace(
            x=walk.x,
            value=at.value,
            residual=jnp.where(converged, residual, jnp.maximum(residual, gap)),
            violation=at.violation,
            multipliers=at.multipliers,
        )
        progress = select(~walk.fresh & (better | converged), shown, progress)._replace(
            iterations=progress.iterations + state.begun,
            status=status.astype(jnp.int32),
        )

        nudged = walking.nudge(landscape, walk.x, state.elsewhere, jnp.array(True))
        walk = walk._replace(trial=jnp.where(walk.fresh, nudged, walking.propose(landscape, walk).trial))
        state = state._replace(
            walk=walk,
            at=at,
            has_incumbent=state.has_incumbent | feasible,
            begun=state.begun | kept,
            restarted=state.restarted | walk.fresh,
            stalls=stalls,
        )
        updated = self._update(state, gap, lost | (slow & (gap > allowed)), lost, progress.x)
        return progress, select(solved, updated, state), jnp.array(False)

    def _update(self, state: State, gap: Array, harder: Array, lost: Array, incumbent: Array) -> State:
        """New multipliers and penalties. The merit changes with them, so the walk begins anew."""
        walk, at = state.walk, state.at
        strength = jnp.where(harder, 10 * state.strength, state.strength)
        scale = jnp.maximum(at.objective_scale, 0.3 * state.objective_scale)
        scale = jnp.where(at.objective_scale > 0, scale, state.objective_scale)
        penalty = self.landscape.penalty(at.size, scale, strength)
        dual = select(
            lost, Dual(state.dual.multipliers, 10 * state.dual.penalty), Dual(at.multipliers, penalty)
        )
        stiffer = (dual.penalty / state.dual.penalty).max()
        walk = walk._replace(
            trial=jnp.where(lost, incumbent, walk.x),
            merit=jnp.full_like(gap, -jnp.inf),
            fresh=jnp.array(True),
            length=jnp.where(lost | (walk.idle > PATIENCE), jnp.inf, walk.length / jnp.maximum(stiffer, 1)),
            moves=jnp.where(lost | (stiffer > 2), 0, walk.moves),
            idle=jnp.int32(0),
            lowest_residual=jnp.full_like(gap, jnp.inf),
        )
        scale = jnp.where(lost, state.objective_scale, scale)
        return state._replace(walk=walk, dual=dual, strength=strength, objective_scale=scale, last_gap=gap)
