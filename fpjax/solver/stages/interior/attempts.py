"""The interior-point method, tried again where its end may be an artefact of how the model is written.

A term [e]⁺ that is wanted large has no slope where it is clipped, so any such point is stationary. The model
is then solved without those clips, and again with them from that answer. The root of a covariance may rest
where the covariance itself would grow, and is then moved off. A user who was dropped at a kink gets a second
chance. The best answer is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import Total
from fpjax.solver import loop
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.kinks import is_clip
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.solution import CONVERGED, INFEASIBLE, MAX_ITER, NON_FINITE, RUNNING, STALLED, UNBOUNDED
from fpjax.solver.stages.interior import restarts
from fpjax.solver.stages.interior.factors import Factors, has_covariances
from fpjax.solver.stages.interior.stage import InteriorPoint, State
from fpjax.solver.structure.curvature.matrix import Curvature

MOST_ATTEMPTS = 6


def interior_point(
    flat: FlatProblem,
    x: Array,
    tol: float,
    limit: Any,
    curvature: Curvature | None,
    judged: bool = True,
    anew: bool = False,
) -> Stage:
    """The stage for this problem. x is any point of its set; with `anew`, the first run begins there."""
    clipped = judged and bool(flat.kinks and flat.kinks.has_clip)
    factors = Factors(flat, x) if has_covariances(flat) else None
    if factors:
        stage = InteriorPoint(factors.flat, tol, limit, None, judged, factors.lean)
    else:
        stage = InteriorPoint(flat, tol, limit, curvature, judged)
    return Attempts(stage, factors, clipped, x if anew else None) if factors or clipped or anew else stage


def prepared(flat: FlatProblem, progress: Progress) -> Progress:
    """With the fields that only this stage fills in, which lighter stages need not carry."""
    return progress._replace(
        inward=progress.inward if progress.inward.size else jnp.zeros_like(progress.x),
        kinks=progress.kinks or (flat.kinks.blank() if flat.kinks else []),
    )


class _Attempt(NamedTuple):
    progress: Progress
    state: State
    number: Array
    unclipped: Array
    """Whether this one has clips lifted."""
    has_unclipped: Array
    has_revived: Array
    verdict: Array
    """The status of the answer that is kept."""
    start: Array
    pointless: Array
    """Whether clips hide the whole objective from this one, so that it only has to find them."""


class Attempts(Stage):
    name, in_turn = InteriorPoint.name, True

    def __init__(
        self, inner: InteriorPoint, factors: Factors | None, clipped: bool, origin: Array | None
    ) -> None:
        self.origin = origin
        self.inner, self.factors, self.clipped, self.limit = inner, factors, clipped, inner.limit

    def _begin(self, progress: Progress, x: Array) -> tuple[Progress, State]:
        x = self.factors.down(x) if self.factors else x
        progress = progress._replace(x=x, inward=jnp.zeros_like(x))
        return progress, self.inner.start(progress)

    def _seen(self, own: Progress) -> Progress:
        if not self.factors:
            return own
        x = self.factors.up(own.x)
        return own._replace(x=x, inward=self.factors.up(own.x + own.inward) - x)

    def _has_no_slope(self, x: Array) -> Array:
        return (jax.grad(lambda at: evaluate(Total(self.inner.flat.model(at)[0])))(x) == 0).all()

    def start(self, progress: Progress) -> _Attempt:
        no, (own, state) = jnp.array(False), self._begin(progress, progress.x)
        if self.origin is not None:
            state = self._begin(progress, self.origin)[1]
        start = progress.x if self.origin is None else self.origin
        hidden = self._has_no_slope(state.start) if self.clipped else no
        return _Attempt(own, state, jnp.int32(0), no, no, no, progress.status, start, hidden)

    def step(self, progress: Progress, attempt: _Attempt) -> tuple[Progress, _Attempt, Array]:
        own, state, _ = self.inner.step(attempt.progress, attempt.state)
        attempt = attempt._replace(progress=own, state=state)
        progress = select(attempt.number == 0, self._seen(own), progress._replace(iterations=own.iterations))
        over = (own.status != RUNNING) | (own.iterations >= self.limit) | attempt.pointless
        progress, attempt = lax.cond(over, self._next, lambda *both: both, progress, attempt)
        return progress, attempt, jnp.array(False)

    def _next(self, kept: Progress, attempt: _Attempt) -> tuple[Progress, _Attempt]:
        """The answer to keep, and the next attempt if there is cause for one."""
        found, inner = self._seen(attempt.progress), self.inner
        status = jnp.where(found.status == RUNNING, MAX_ITER, found.status)
        margin = inner.tol * jnp.minimum(jnp.abs(kept.value), kept.peak_scale)
        margin = jnp.where((status == CONVERGED) & (attempt.verdict != CONVERGED), -margin, margin)
        feasible = (found.violation <= inner.allowed) & (status != NON_FINITE) & (status != INFEASIBLE)
        gained = ~(kept.violation <= inner.allowed) | ~(found.value <= kept.value + margin)
        taken = (attempt.number == 0) | (~attempt.unclipped & feasible & gained)
        kept, verdict = select(taken, (found, status), (kept, attempt.verdict))

        short, lift, kinks = jnp.array(False), jnp.array(False), found.kinks
        if self.factors:
            short = taken & (verdict == CONVERGED) & self.factors.could_grow(found, inner.tol)
        if self.clipped and inner.flat.kinks:
            states = zip(inner.flat.kinks.shapes, attempt.state.run.form.kinks, strict=True)
            clips = [((state.worth < 0) & is_clip(kink), state) for kink, state in states]
            flat = [
                (wanted & (state.slope[..., 0] < 0.5)).any()
                for wanted, state in clips
                if state.slope.ndim == wanted.ndim + 1
            ]
            lift = jnp.stack(flat).any() & ~attempt.has_unclipped & ~short & (verdict != UNBOUNDED)
            kinks = [
                own._replace(lifted=wanted & lift) for own, (wanted, _) in zip(kinks, clips, strict=True)
            ]
        reclip = attempt.unclipped & (status != NON_FINITE)
        wanted = short | lift | reclip | (attempt.pointless & (found.status == RUNNING))
        start, revive = jnp.where(lift, attempt.start, found.x), jnp.array(False)
        if inner.flat.kinks and inner.judged and not self.factors:
            favoured, revive = restarts.second_chance(inner.program, attempt.start, kept.x)
            revive &= ~wanted & ~attempt.has_revived & (verdict == CONVERGED)
            start = jnp.where(revive, favoured, start)
        again = (wanted | revive) & (found.iterations < self.limit) & (attempt.number < MOST_ATTEMPTS)
        verdict = jnp.where(
            short & ~again, jnp.where(found.iterations < self.limit, STALLED, MAX_ITER), verdict
        )
        fresh = loop.begin(inner.flat, found.x)._replace(iterations=found.iterations, kinks=kinks)
        following = _Attempt(
            *self._begin(fresh, start),
            attempt.number + 1,
            lift,
            attempt.has_unclipped | lift,
            attempt.has_revived | revive,
            verdict,
            attempt.start,
            jnp.array(False),
        )
        return kept._replace(status=jnp.where(again, RUNNING, verdict)), following
