"""The stage that finishes every problem without multipliers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.solution import CONVERGED, NON_FINITE, RUNNING, STALLED
from fpjax.solver.stages import ascent_step
from fpjax.solver.stages.ascent_step import Ascent

MEMORY = 8
PATIENCE = 100
"""Idle passes after which a solve has stalled."""


def _report(progress: Progress, before: Ascent, ascent: Ascent, status: Array) -> Progress:
    return progress._replace(
        iterations=progress.iterations + ~before.fresh,
        value=jnp.maximum(progress.value, ascent.merit),
        status=status.astype(jnp.int32),
        residual=ascent.local.residual,
        peak_scale=ascent.peak_scale,
        x=ascent.x,
    )


class Tilt(NamedTuple):
    """A slope added to each coordinate that is within the share `near` of a bound, away from that bound."""

    slope: Array
    near: float


class Careful(NamedTuple):
    ascent: Ascent
    elsewhere: Array
    nudged: Array
    probing: Array
    """Whether the ascent has left a stationary point, and not yet found a better one."""
    probed: Array
    narrowed: Array
    """Whether the ascent no longer takes its measure from bounds far beyond x."""


@dataclass(frozen=True)
class QuasiNewton(Stage):
    """Projected L-BFGS, which finishes ill-conditioned problems, and the care for awkward points.

    A start where the objective is undefined or infinitely steep is moved slightly into the set. A
    stationary point whose zero gradient may hide a saddle is accepted only after a second ascent, from
    just beside it, has found nothing better. An ascent that stalls, or ends deep inside a loose set, begins
    once more with x as its own measure.
    """

    flat: FlatProblem
    tol: float
    limit: Any
    tilt: Tilt | None = None

    def start(self, progress: Progress) -> Careful:
        ascent = ascent_step.begin(self.flat, progress.x, progress.peak_scale, MEMORY)
        no = jnp.array(False)
        return Careful(ascent, self.flat.elsewhere(progress.x), no, no, no, no)

    def step(self, progress: Progress, state: Careful) -> tuple[Progress, Careful, Array]:
        before = state.ascent
        at = self.flat.evaluate(before.trial)
        at = at._replace(merit=jnp.where(before.fresh & ~state.nudged & at.too_steep, jnp.nan, at.merit))
        region = self.flat.region.narrowed(jnp.where(state.narrowed, before.trial, 0))
        if self.tilt is not None:
            inward = region.inward(before.trial, self.tilt.near, self.flat.unit)
            at = at._replace(gradient=at.gradient + inward * self.tilt.slope)
        ascent, kept = ascent_step.judge(self.flat, before, at, self.tol, region)

        stationary = ascent.local.residual <= self.tol
        undefined, idle = ascent.fresh & state.nudged, ascent.idle > PATIENCE
        narrow = jnp.where(stationary, self.flat.region.loose(ascent.x), idle)
        narrow &= ~state.narrowed & ~state.probing
        stationary, stalled = stationary & ~narrow, idle & ~narrow
        hidden = ascent_step.hidden(ascent.x, at.gradient)
        probe = stationary & kept & ~state.probed & hidden.any()
        probing = state.probing & ~(kept & (ascent.merit > progress.value + at.noise))
        status = jnp.where(stationary & ~probe, CONVERGED, jnp.where(stalled, STALLED, RUNNING))
        reported = _report(progress, before, ascent, jnp.where(undefined, NON_FINITE, status))
        status = jnp.where(stationary | stalled | undefined, CONVERGED, RUNNING).astype(jnp.int32)
        held = progress._replace(iterations=reported.iterations, status=status)

        aside = ascent.fresh | probe
        nudged = ascent_step.nudge(self.flat, ascent.x, state.elsewhere, hidden | ascent.fresh)
        following = jnp.where(narrow, ascent.x, ascent_step.propose(self.flat, ascent).trial)
        anew = aside | narrow
        ascent = ascent._replace(
            trial=jnp.where(aside, nudged, following),
            fresh=anew,
            moves=jnp.where(narrow, 0, ascent.moves),
            merit=jnp.where(aside, -jnp.inf, ascent.merit),
            length=jnp.where(anew, jnp.inf, ascent.length),
            lowest_residual=jnp.where(anew, jnp.inf, ascent.lowest_residual),
        )
        state = Careful(
            ascent,
            state.elsewhere,
            state.nudged | aside,
            probing | probe,
            state.probed | probe,
            state.narrowed | narrow,
        )
        return select(probing, held, reported), state, jnp.array(False)
