"""The stages for smooth models, on a model with kinks: they serve until x comes to one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.solver.flat_problem import FlatProblem, irregular
from fpjax.solver.kinks import Kink, Kinks, is_clip
from fpjax.solver.loop import Progress, Stage
from fpjax.solver.solution import CONVERGED, INFEASIBLE, NON_FINITE, RUNNING, STALLED
from fpjax.solver.structure.lagrangian import lagrangian

NEAR = 1e-4
"""The relative move of x within which a kink is near, or 30 times tol if that is more."""
PASSES = 5
"""Steps pass many kinks on their way, so one counts once x has stayed near it for so long."""
CROSSINGS = 3
"""Or once they have gone to and fro across it so often."""


def _survey(flat: FlatProblem, kinks: Kinks, x: Array, tol: float) -> tuple[list[Kink], list[Array]]:
    """The kinks at x, and which of them are near."""
    probe = jnp.maximum(flat.layout.moduli(x), 1e-2 * flat.unit) * (4 * irregular(x.size, x.dtype) - 2)
    met, changes = jax.jvp(kinks.at, (x,), (probe,))
    sized = [
        kink.sized(kink.blank(), change.v, jnp.array(False))
        for kink, change in zip(met, changes, strict=True)
    ]
    return met, [kink.distance() < max(NEAR, 30 * tol) * state.size for kink, state in sized]


def _gains(flat: FlatProblem, kinks: Kinks, progress: Progress) -> list[Array]:
    """The rise of the Lagrangian per unit of each kink's value."""
    states = kinks.blank()

    def value(shifts: list[Array]) -> Array:
        model = kinks.model(lambda kink, own: kink.exact() + own[1], list(zip(states, shifts, strict=True)))
        objective, price = lagrangian(flat, progress.x, progress.multipliers, None, None, model)[0]
        return objective - price

    return jax.grad(value)([state.worth for state in states])


def _counting(flat: FlatProblem, kinks: Kinks, gains: Callable[[], list[Array]]) -> list[Any]:
    """Which kinks count. One in a constraint that has slack does not, as the speed of a drone that hovers."""
    return [gain != 0 for gain in gains()] if flat.constraint_count else [True] * len(kinks.shapes)


def _any(marks: list[Array], among: list[Any]) -> Array:
    return jnp.stack([(mark & counts).any() for mark, counts in zip(marks, among, strict=True)]).any()


def reopened(flat: FlatProblem, kinks: Kinks, progress: Progress, tol: float) -> Progress:
    """Running again if it has failed, or has ended where the smooth stages' verdict does not hold."""
    status, (met, near) = progress.status, _survey(flat, kinks, progress.x, tol)
    gains = cache(partial(_gains, flat, kinks, progress))
    doubtful = _any(near, _counting(flat, kinks, gains))
    if kinks.has_clip:  # A term that is wanted large may be at its floor.
        for kink, gain in zip(met, gains(), strict=True):
            doubtful |= is_clip(kink) and ((gain > 0) & (kink.v[..., 0] < kink.v[..., 1])).any()
    again = (
        (status == STALLED)
        | (status == NON_FINITE)
        | ((status == INFEASIBLE) & jnp.asarray(flat.region.feasible))
        | ((status == CONVERGED) & doubtful)
    )
    return progress._replace(status=jnp.where(again, RUNNING, status))


def _slope(kink: Kink) -> Array:
    return kink.centre(kink.blank().radius)


class _Watch(NamedTuple):
    own: Any
    near: Array
    slopes: list[Array]
    crossings: list[Array]


@dataclass(frozen=True)
class _Watched(Stage):
    stage: Stage
    flat: FlatProblem
    kinks: Kinks
    tol: float

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.stage, name) for name in ("name", "limit", "in_turn")})

    def start(self, progress: Progress) -> _Watch:
        met = self.kinks.at(progress.x)
        crossings = [jnp.zeros(kink.shape, jnp.int32) for kink in met]
        return _Watch(self.stage.start(progress), jnp.int32(0), list(map(_slope, met)), crossings)

    def step(self, progress: Progress, watch: _Watch) -> tuple[Progress, _Watch, Array]:
        progress, own, hand_over = self.stage.step(progress, watch.own)
        met, near = _survey(self.flat, self.kinks, progress.x, self.tol)
        slopes = list(map(_slope, met))
        counting = _counting(self.flat, self.kinks, partial(_gains, self.flat, self.kinks, progress))
        crossings = [
            count + (counts & (kink.pair(slope - last, slope - last) > 1))
            for kink, slope, last, count, counts in zip(
                met, slopes, watch.slopes, watch.crossings, counting, strict=True
            )
        ]
        passes = jnp.where(_any(near, counting), watch.near + 1, 0)
        hand_over |= (passes >= PASSES) | jnp.stack([count.max() >= CROSSINGS for count in crossings]).any()
        return progress, _Watch(own, passes, slopes, crossings), hand_over

    def finish(self, progress: Progress, watch: _Watch) -> Progress:
        return self.stage.finish(progress, watch.own)


def watched(stage: Stage, flat: FlatProblem, tol: float) -> Stage:
    """The stage, which hands over a job that has come to a kink."""
    return _Watched(stage, flat, flat.kinks, tol) if flat.kinks else stage
