"""The first stage of the accelerated method: scaled spectral projected gradient.

This is the pass that most draws of a Monte-Carlo run never leave, so it carries as little as it can.
It is `ascent_step` without memory or care: whatever is unusual goes on to the next stage. The method is that
of Birgin, Martínez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets", SIAM J.
Optim. 10 (2000), made monotone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.model.numerics import floor_of
from fpjax.solver import judge
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.methods import StageName
from fpjax.solver.solution import CONVERGED, RUNNING
from fpjax.solver.stages import ascent_step
from fpjax.solver.stages.ascent_step import GROWTH, LONGEST, SHRINK

FEWEST_PASSES, PASSES_A_VARIABLE, MOST_PASSES = 100, 8, 300
"""A draw that needs more is ill-conditioned."""
HOPELESS = 1e-2
"""A slope that is unsettled at this share of tol belongs to a term too weak for these steps."""
AT_KINK = 1e-4
"""Steps across a kink see ever more curvature. Once they are this short, the next stage takes over."""


class Heading(NamedTuple):
    slope: Array
    direction: Array
    metric: Array
    length: Array
    """The next step's length; zero before the first evaluation."""
    settled: Array
    """Whether the judge takes the last step as proof that no weak term is left unsolved."""


@dataclass(frozen=True)
class Spectral(Stage):
    flat: FlatProblem
    tol: float
    limit: int
    name = StageName.FIRST_ORDER.value
    light = True

    @classmethod
    def before_quasi_newton(cls, flat: FlatProblem, tol: float, limit: int) -> "Spectral | None":
        """For as many passes as a well-conditioned draw may need. It takes the size of x from the set."""
        passes = min(FEWEST_PASSES + PASSES_A_VARIABLE * flat.layout.size, MOST_PASSES, limit)
        return cls(flat, tol, passes) if flat.region.sized else None

    def start(self, progress: Progress) -> Heading:
        zero = jnp.zeros_like(progress.x)
        return Heading(zero, zero, zero + 1, jnp.zeros_like(progress.value), jnp.array(False))

    def _ends(self, residual: Array, settled: Array) -> Array:
        return residual <= jnp.where(settled, self.tol, HOPELESS * self.tol).astype(residual.dtype)

    def step(self, progress: Progress, heading: Heading) -> tuple[Progress, Heading, Array]:
        flat, fresh = self.flat, heading.length == 0
        trial = flat.region.project(progress.x + heading.length * heading.direction, heading.metric)
        at = flat.evaluate(trial)
        scale = jnp.maximum(at.scale, floor_of(flat.dtype))
        local = flat.region.local(trial, at.gradient, scale, flat.unit)
        kept, curving, bending = ascent_step.weigh_move(
            at, progress.value, trial - progress.x, heading.slope, local, fresh
        )
        kept &= ~self._ends(progress.residual, heading.settled)

        # One quotient carries the length and, in its sign, the verdict. XLA computes a quotient once,
        # whereas it would repeat the whole verdict in every array that depends on it.
        curved = kept & ~fresh & (curving > 0) & (curving * scale < LONGEST * bending)
        plain = jnp.where(
            kept, jnp.where(fresh, 1, jnp.minimum(GROWTH * heading.length * scale, LONGEST)), -SHRINK
        )
        signed = jnp.where(curved, curving, plain) / jnp.where(curved, bending, jnp.where(kept, scale, 1))
        kept = signed > 0

        change = jnp.where(fresh, 0, heading.slope - local.slope)
        settled = judge.settled_by_last_step(flat, trial, progress.x, local.slope, change, scale, self.tol)
        found = (
            trial,
            jnp.maximum(progress.value, at.merit),
            local.residual,
            jnp.maximum(progress.peak_scale, at.scale),
        )
        held = progress.x, progress.value, progress.residual, progress.peak_scale
        x, value, residual, peak_scale = select(kept, found, held)
        progress = progress._replace(
            iterations=progress.iterations + ~fresh,
            x=x,
            value=value,
            residual=residual,
            peak_scale=peak_scale,
        )
        turned = Heading(local.slope, local.metric * local.ascent, local.metric, signed, settled)
        heading = select(kept, turned, heading._replace(length=-signed * heading.length))
        lost = heading.length * peak_scale < (AT_KINK if flat.kinks else 1 / LONGEST)
        return progress, heading, self._ends(residual, heading.settled) | lost

    def finish(self, progress: Progress, heading: Heading) -> Progress:
        sure = (progress.residual <= self.tol) & ~ascent_step.hidden(progress.x, heading.slope).any()
        sure &= heading.settled & ~self.flat.region.loose(progress.x)
        return progress._replace(
            status=jnp.where(sure & (progress.status == RUNNING), CONVERGED, progress.status)
        )
