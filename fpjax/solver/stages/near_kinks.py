"""The stages for smooth models, on a model with kinks: they serve until x comes to one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import Total
from fpjax.solver.flat_problem import FlatProblem, irregular
from fpjax.solver.kinks import Kink, Kinks, is_clip
from fpjax.solver.loop import Progress, Stage
from fpjax.solver.solution import CONVERGED, INFEASIBLE, NON_FINITE, RUNNING, STALLED

NEAR = 1e-4
"""The relative move of x within which a kink is near, or 30 times tol if that is more."""
PASSES = 5
"""Steps pass many kinks on their way, so one counts once x has stayed near it for so long."""
CROSSINGS = 3
"""Or once they have gone to and fro across it so often."""


def _is_near(flat: FlatProblem, kinks: Kinks, x: Array, tol: float) -> Array:
    probe = jnp.maximum(flat.layout.moduli(x), 1e-2 * flat.unit) * (4 * irregular(x.size, x.dtype) - 2)
    met, changes = jax.jvp(kinks.at, (x,), (probe,))
    sized = [
        kink.sized(kink.blank(), change.v, jnp.array(False))
        for kink, change in zip(met, changes, strict=True)
    ]
    return jnp.stack(
        [(kink.distance() < max(NEAR, 30 * tol) * state.size).any() for kink, state in sized]
    ).any()


def _is_clipped(kinks: Kinks, x: Array) -> Array:
    """Whether a term that is wanted large is at its floor."""
    states = kinks.blank()

    def objective(shifts: list[Array]) -> Array:
        model = kinks.model(lambda kink, own: kink.exact() + own[1], list(zip(states, shifts, strict=True)))
        return evaluate(Total(model(x)[0]))

    pairs = zip(kinks.at(x), jax.grad(objective)([state.worth for state in states]), strict=True)
    return jnp.stack(
        [((gain > 0) & (kink.v[..., 0] < kink.v[..., 1])).any() for kink, gain in pairs if is_clip(kink)]
    ).any()


def reopened(flat: FlatProblem, kinks: Kinks, progress: Progress, tol: float) -> Progress:
    """Running again if it has failed, or has ended where the smooth stages' verdict does not hold."""
    status, doubtful = progress.status, _is_near(flat, kinks, progress.x, tol)
    if kinks.has_clip:
        doubtful |= _is_clipped(kinks, progress.x)
    again = (
        (status == STALLED)
        | (status == NON_FINITE)
        | ((status == INFEASIBLE) & jnp.asarray(flat.region.feasible))
        | ((status == CONVERGED) & doubtful)
    )
    return progress._replace(status=jnp.where(again, RUNNING, status))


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

    def _sides(self, x: Array) -> list[Kink]:
        """Each kink with its slope in the place of its operand."""
        return [replace(kink, v=kink.centre(kink.blank().radius)) for kink in self.kinks.at(x)]

    def start(self, progress: Progress) -> _Watch:
        sides = self._sides(progress.x)
        crossings = [jnp.zeros(kink.shape, jnp.int32) for kink in sides]
        return _Watch(self.stage.start(progress), jnp.int32(0), [kink.v for kink in sides], crossings)

    def step(self, progress: Progress, watch: _Watch) -> tuple[Progress, _Watch, Array]:
        progress, own, hand_over = self.stage.step(progress, watch.own)
        near = jnp.where(_is_near(self.flat, self.kinks, progress.x, self.tol), watch.near + 1, 0)
        sides = self._sides(progress.x)
        crossings = [
            count + (kink.pair(kink.v - last, kink.v - last) > 1)
            for kink, last, count in zip(sides, watch.slopes, watch.crossings, strict=True)
        ]
        hand_over |= (near >= PASSES) | (jnp.stack([count.max() for count in crossings]).max() >= CROSSINGS)
        return progress, _Watch(own, near, [kink.v for kink in sides], crossings), hand_over

    def finish(self, progress: Progress, watch: _Watch) -> Progress:
        return self.stage.finish(progress, watch.own)


def watched(stage: Stage, flat: FlatProblem, tol: float) -> Stage:
    """The stage, which hands over a job that has come to a kink."""
    return _Watched(stage, flat, flat.kinks, tol) if flat.kinks else stage
