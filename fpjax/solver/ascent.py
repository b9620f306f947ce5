"""The stage that finishes every problem without multipliers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.solver import walk as walking
from fpjax.solver.landscape import Landscape
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.solution import CONVERGED, NON_FINITE, RUNNING, STALLED
from fpjax.solver.walk import Walk

MEMORY = 8
PATIENCE = 100
"""Idle passes after which a solve has stalled."""


def _report(progress: Progress, before: Walk, walk: Walk, status: Array) -> Progress:
    return progress._replace(
        iterations=progress.iterations + ~before.fresh,
        value=jnp.maximum(progress.value, walk.merit),
        status=status.astype(jnp.int32),
        residual=walk.local.residual,
        peak_scale=walk.peak_scale,
        x=walk.x,
    )


class Careful(NamedTuple):
    walk: Walk
    elsewhere: Array
    nudged: Array
    probing: Array
    """Whether the walk has left a stationary point, and not yet found a better one."""
    probed: Array


@dataclass(frozen=True)
class QuasiNewton(Stage):
    """Projected L-BFGS, which finishes ill-conditioned problems, and the care for awkward points.

    A start where the objective is undefined or infinitely steep is moved slightly into the set. A
    stationary point whose zero gradient may hide a saddle is accepted only after a second walk, from
    just beside it, has found nothing better.
    """

    landscape: Landscape
    tol: float
    limit: Any

    def start(self, progress: Progress) -> Careful:
        walk = walking.begin(self.landscape, progress.x, progress.peak_scale, MEMORY)
        no = jnp.array(False)
        return Careful(walk, self.landscape.elsewhere(progress.x), no, no, no)

    def step(self, progress: Progress, state: Careful) -> tuple[Progress, Careful, Array]:
        before = state.walk
        at = self.landscape.evaluate(before.trial)
        at = at._replace(merit=jnp.where(before.fresh & ~state.nudged & at.too_steep, jnp.nan, at.merit))
        walk, kept = walking.judge(self.landscape, before, at, self.tol)

        stationary = walk.local.residual <= self.tol
        undefined, stalled = walk.fresh & state.nudged, walk.idle > PATIENCE
        hidden = walking.hidden(walk.x, at.gradient)
        probe = stationary & kept & ~state.probed & hidden.any()
        probing = state.probing & ~(kept & (walk.merit > progress.value + at.noise))
        status = jnp.where(stationary & ~probe, CONVERGED, jnp.where(stalled, STALLED, RUNNING))
        reported = _report(progress, before, walk, jnp.where(undefined, NON_FINITE, status))
        status = jnp.where(stationary | stalled | undefined, CONVERGED, RUNNING).astype(jnp.int32)
        held = progress._replace(iterations=reported.iterations, status=status)

        aside = walk.fresh | probe
        nudged = walking.nudge(self.landscape, walk.x, state.elsewhere, hidden | walk.fresh)
        walk = walk._replace(
            trial=jnp.where(aside, nudged, walking.propose(self.landscape, walk).trial),
            fresh=aside,
            merit=jnp.where(aside, -jnp.inf, walk.merit),
            length=jnp.where(aside, jnp.inf, walk.length),
            lowest_residual=jnp.where(aside, jnp.inf, walk.lowest_residual),
        )
        state = Careful(walk, state.elsewhere, state.nudged | aside, probing | probe, state.probed | probe)
        return select(probing, held, reported), state, jnp.array(False)
