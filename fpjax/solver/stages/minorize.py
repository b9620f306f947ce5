"""Minorisation–maximisation: build the surrogate at the current point, and maximise it exactly.

A small step proves nothing, since a numerator near zero can barely grow. So the residual is the true
problem's, and when the surrogate steps stall, or still crawl after `PURE_ITERATIONS`, the iteration
ends with a few ascent steps on the true objective. With constraints, max-min terms or steep edges, the
interior-point method takes over there instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import (
    Constraint,
    Expression,
    MatrixOuter,
    Outer,
    Plain,
    Ratio,
    Scaled,
    Smallest,
    Total,
    terms_of,
)
from fpjax.solver import loop
from fpjax.solver.flat_problem import FlatProblem, Model
from fpjax.solver.loop import Progress, Stage, select
from fpjax.solver.solution import CONVERGED, RUNNING
from fpjax.solver.stages.interior import InteriorPoint
from fpjax.solver.stages.outside_solvers import maximize_with
from fpjax.solver.stages.quasi_newton import QuasiNewton
from fpjax.transforms.expressions import bound

PURE_ITERATIONS = 100
"""Iterations for which a surrogate step that gains anything is left as the paper has it."""
STRENGTH = 1.0


def _ratio_count(node: Expression) -> int:
    """How many ratios Dinkelbach's transform would have to trade off against each other."""
    match node:
        case Outer(argument=argument) | Scaled(argument=argument) | Total(argument):
            return _ratio_count(argument)
        case Ratio():
            return evaluate(node).size
        case Smallest(arguments):
            return max(len(terms_of(argument)) for argument in arguments)
        case MatrixOuter():
            return 2
        case Plain():
            return 0
    return sum(map(_ratio_count, terms_of(node)))


@dataclass(frozen=True)
class Minorize(Stage):
    flat: FlatProblem
    tol: float
    limit: int
    model: Model
    method: str
    inner: Any
    closed_form: Callable[[Array], Array] | None = None
    interior: Any = False
    """Whether the interior-point method follows."""

    @property
    def in_turn(self) -> bool:  # type: ignore[override]
        return bool(self.flat.dual_count)

    def start(self, progress: Progress) -> Array:
        return jnp.array(True)

    def _surrogate(self, x: Array) -> FlatProblem:
        anchor, anchor_constraints = self.model(x)
        if self.method == "dinkelbach" and _ratio_count(anchor) != 1:
            raise ValueError(
                "method='dinkelbach' is for one ratio, or fp.smallest or fp.largest of ratios; "
                "use the default method or 'direct' for sums."
            )
        constraint_method = "dual" if self.method == "dual" else "direct"

        def model(point: Array) -> tuple[Expression, tuple[Constraint, ...]]:
            objective, constraints = self.model(point)
            pairs = zip(constraints, anchor_constraints, strict=True)
            inside = tuple(
                each
                if each.equality
                else Constraint(bound(each.excess, held.excess, False, constraint_method))
                for each, held in pairs
            )
            return bound(objective, anchor, True, self.method), inside

        flat = self.flat
        return FlatProblem(model, flat.region, flat.layout, x, flat.unit)

    def _maximize(self, progress: Progress, fresh: Array) -> Progress:
        """Where the surrogate is greatest. With constraints, or as near to feasible as it allows."""
        flat = self.flat
        found = loop.begin(flat, progress.x, interior=self.interior is not False)._replace(
            multipliers=progress.multipliers, peak_scale=progress.peak_scale
        )
        if self.closed_form is not None:
            return found._replace(x=self.closed_form(progress.x))
        surrogate = self._surrogate(progress.x)
        if self.inner != "projected_gradient":
            found = found._replace(x=maximize_with(self.inner, surrogate, progress.x, progress.multipliers))
            if not flat.dual_count:
                return found
        tol = self.tol / 3 if flat.dual_count else max(min(1e-2 * self.tol, 1e-8), 100 * flat.eps)
        skipped = jnp.where(fresh, CONVERGED, RUNNING).astype(jnp.int32)
        finisher = InteriorPoint if flat.dual_count else QuasiNewton
        result = loop.run_nested(finisher(surrogate, tol, 1000), found._replace(status=skipped))
        met = result.violation <= loop.feasibility_tolerance(self.tol, flat.eps)
        return found._replace(
            x=result.x, multipliers=jnp.where(met, result.multipliers, flat.first_multipliers())
        )

    def _review(self, progress: Progress, found: Progress) -> tuple[Array, Array]:
        """Whether the surrogate's best point improves the true problem, and whether by too little."""
        flat = self.flat
        at = flat.evaluate(found.x, flat.dual_at(found.x, found.multipliers, STRENGTH)[0])
        allowed = loop.feasibility_tolerance(self.tol, flat.eps)
        infeasible, gain = progress.violation > allowed, at.value - progress.value
        slack = at.noise + (allowed * at.scale if flat.dual_count else 0)
        improved = jnp.where(
            infeasible, at.violation < progress.violation, (gain >= -slack) & (at.violation <= allowed)
        )
        crawling = (progress.iterations >= PURE_ITERATIONS) & (
            gain < 0.1 * at.scale * jnp.minimum(progress.residual, 1)
        )
        poor = jnp.where(infeasible, at.violation > 0.99 * progress.violation, (gain <= slack) | crawling)
        return improved & jnp.isfinite(at.gradient).all(), poor

    def _settle(self, found: Progress, rescue: Array) -> Progress:
        """The true value and residual there; for a rescue, after ascent steps on the true objective."""
        flat = self.flat
        if not flat.dual_count:
            return loop.run_nested(QuasiNewton(flat, self.tol, jnp.where(rescue, 200, 0)), found)
        dual, least_scale = flat.dual_at(found.x, found.multipliers, STRENGTH)
        at = flat.evaluate(found.x, dual)
        local = flat.region.local(
            found.x, at.gradient, jnp.where(at.scale > 0, at.scale, least_scale), flat.unit
        )
        gap = (jnp.abs(at.multipliers - dual.multipliers) / (dual.penalty * at.size)).max()
        residual = jnp.maximum(jnp.maximum(local.residual, gap), at.violation)
        met = (at.violation <= loop.feasibility_tolerance(self.tol, flat.eps)) & (found.iterations > 0)
        return found._replace(
            value=at.value,
            status=jnp.where(met & (residual <= self.tol), CONVERGED, RUNNING).astype(jnp.int32),
            residual=jnp.where(jnp.isnan(residual), jnp.inf, residual),
            violation=at.violation,
            peak_scale=jnp.fmax(found.peak_scale, at.scale),
        )

    def step(self, progress: Progress, fresh: Array) -> tuple[Progress, Array, Array]:
        found = self._maximize(progress, fresh)
        improved, poor = self._review(progress, found)
        stay = found._replace(x=progress.x, multipliers=progress.multipliers)
        found = select(improved & ~fresh, found, stay)._replace(iterations=(~fresh).astype(jnp.int32))
        rescue = ~fresh & (poor | ~improved)
        result = self._settle(found, rescue & (self.interior ^ True))
        if self.interior is not False and not self.flat.dual_count:  # Only it can judge a steep edge.
            rescue |= result.status != RUNNING
            result = result._replace(status=jnp.where(self.interior, RUNNING, result.status))
        result = result._replace(
            iterations=progress.iterations + ~fresh,
            value=result.value if self.flat.dual_count else jnp.maximum(result.value, progress.value),
        )
        return result, jnp.array(False), self.interior & (rescue | ~jnp.isfinite(result.value))
