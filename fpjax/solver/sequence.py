"""A method's stages for one problem, run one after another from one start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from fpjax.solver import loop
from fpjax.solver.flat_problem import FlatProblem, flat_model
from fpjax.solver.loop import Progress, Stage
from fpjax.solver.methods import OWN_INNER_SOLVER, Method, StageName
from fpjax.solver.problem import Options, Problem
from fpjax.solver.stages import minorize, near_kinks, rounding_error, trust_region
from fpjax.solver.stages.interior import interior_point, prepared
from fpjax.solver.stages.interior.factors import has_covariances
from fpjax.solver.stages.interior.systems import LARGEST_DENSE
from fpjax.solver.stages.minorize import newton
from fpjax.solver.stages.quasi_newton import QuasiNewton
from fpjax.solver.stages.spectral import Spectral
from fpjax.solver.stages.surfaces_first import SurfacesFirst
from fpjax.solver.structure.curvature.matrix import Curvature

Run = tuple[Progress, Array]
"""The progress from one start, and its history."""


@dataclass(frozen=True)
class Sequence:
    problem: Problem
    flat: FlatProblem
    options: Options
    interior: Any
    """Whether the interior point solves it, and not the projected stages. The data may decide that."""
    curvature: Curvature | None = None
    start: Any = None

    @property
    def tol(self) -> float:
        return self.options.tolerance(self.flat.dtype)

    def __call__(self, progress: Progress, history: Array) -> Run:
        begun = replace(self, start=progress.x)
        for name in self.options.preset.stages:
            progress, history = _STAGES[name](begun, progress, history)
        return loop.close(progress), history

    def _minorize(self, method: Method, limit: int, x: Array) -> Stage:
        problem, flat, inner = self.problem, self.flat, self.options.inner
        layout, step, closed_form = flat.layout, problem.step, None
        if step is not None and inner == OWN_INNER_SOLVER:

            def closed_form(x: Array) -> Array:
                return flat.region.project(layout.flatten(step(layout.unflatten(x))), jnp.ones_like(x))

        model = flat_model(problem, problem.rewritten or problem.objective, layout)
        surrogates = minorize.Surrogates(flat, model, method.transform or "direct", inner, closed_form)
        curvature = None
        nested = inner == OWN_INNER_SOLVER and closed_form is None
        if self.curvature and nested and (flat.dual_count or not newton.suits(flat)):
            curvature = Curvature.read(surrogates.problem(x), x)
        if flat.dual_count:
            return minorize.ConstrainedMinorize(flat, self.tol, limit, surrogates, curvature)
        return minorize.Minorize(flat, self.tol, limit, surrogates, method.extrapolated, curvature)

    def inner_trial(self, progress: Progress, history: Array) -> Run:
        if self.options.inner == OWN_INNER_SOLVER:
            return progress, history
        stage = self._minorize(self.options.preset, min(1, self.options.limit()), progress.x)
        progress, history = loop.run(stage, progress, history)
        return minorize.resumed(progress, not self.flat.dual_count), history

    def surrogate_steps(self, progress: Progress, history: Array) -> Run:
        progress, history = loop.run(
            self._minorize(self.options.preset, self.options.limit(), progress.x), progress, history
        )
        unsure = bool(self.flat.kinks) if self.flat.dual_count else self.interior
        return minorize.resumed(progress, unsure), history

    @cached_property
    def _surfaces(self) -> Stage | None:
        wanted = StageName.SURFACES in self.options.preset.stages
        return SurfacesFirst.of(self.flat, self.options.limit()) if wanted else None

    def surfaces(self, progress: Progress, history: Array) -> Run:
        """With multipliers, these steps only move the interior point's start."""
        if self.flat.dual_count or not self._surfaces:
            return progress, history
        return loop.run(self._surfaces, progress, history)

    @cached_property
    def _kinks_wait(self) -> bool:
        """Whether the model is first solved as a smooth one, which is quicker until it comes to a kink."""
        kinks = self.flat.kinks
        if not kinks or kinks.has_inequality:
            return False
        if self.interior is not True:
            return True
        large, curved = self.flat.layout.size > LARGEST_DENSE, self.curvature and self.curvature.is_curved
        return bool(large or curved) and not has_covariances(self.flat)

    def interior_point(self, progress: Progress, history: Array) -> Run:
        if self.interior is False:
            return progress, history
        flat, limit, waits = self.flat, self.options.limit(), self._kinks_wait and self.interior is True
        if waits:
            flat, limit = flat.with_model(flat.model), limit - limit // 5
        x, anew = progress.x, False
        if flat.dual_count and self._surfaces:
            x, anew = loop.run(self._surfaces, loop.begin(flat, x, progress.status), history[:0])[0].x, True
        stage = interior_point(flat, x, self.tol, limit, self.curvature, anew=anew)
        run = partial(loop.run, self._watched(stage) if waits else stage, seldom=self.interior is not True)
        return loop.only(self.interior, run, prepared(flat, progress), history)

    def kinks(self, progress: Progress, history: Array) -> Run:
        if not (self._kinks_wait and (kinks := self.flat.kinks)):
            return progress, history

        def run(progress: Progress, history: Array) -> Run:
            stage = interior_point(
                self.flat, self.start, self.tol, self.options.limit(), self.curvature, anew=True
            )
            return loop.run(
                stage, near_kinks.reopened(self.flat, kinks, progress, self.tol), history, seldom=True
            )

        return loop.only(
            self.interior is True or self.interior ^ True, run, prepared(self.flat, progress), history
        )

    def _projected(self, run: Callable[[Progress, Array], Run], progress: Progress, history: Array) -> Run:
        return loop.only(self.interior ^ True, run, progress, history)

    @cached_property
    def _first(self) -> Stage | None:
        """The application's own stage, or cheap steps within a set that tells the size of x."""
        if self.problem.first_stage:
            return self.problem.first_stage(self.flat, self.options)
        most = self.options.limit()
        most = self._newton.gradient_steps(most) if self._newton else most
        return Spectral.before_quasi_newton(self.flat, self.tol, most) if most or not self._newton else None

    @cached_property
    def _newton(self) -> trust_region.TrustRegion | None:
        if self.problem.first_stage or self.interior is True:
            return None
        return trust_region.TrustRegion.of(self.flat, self.curvature, self.tol, self.options.limit())

    def _watched(self, stage: Stage) -> Stage:
        return near_kinks.watched(stage, self.flat, self.tol)

    def newton(self, progress: Progress, history: Array) -> Run:
        if not (stage := self._newton):
            return progress, history
        seldom = bool(self._first) and not stage.curvature.large
        return self._projected(partial(self._unless_spent, self._watched(stage), seldom), progress, history)

    def _unless_spent(self, stage: Stage, seldom: bool, progress: Progress, history: Array) -> Run:
        progress, history = loop.run(stage, progress, history, seldom)
        unsolved = (progress.residual > self.tol) & (progress.residual < jnp.inf)
        spent = unsolved & (progress.iterations >= self.options.limit())
        return loop.select(spent, loop.close(progress), progress), history

    def first_order(self, progress: Progress, history: Array) -> Run:
        if self.interior is True or not (stage := self._first):
            return progress, history
        return self._projected(partial(self._unless_spent, stage, False), progress, history)

    def _to_the_end(self, seldom: bool, passes: Any, progress: Progress, history: Array) -> Run:
        if self.flat.dtype == jnp.float64:
            return loop.run(
                self._watched(QuasiNewton(self.flat, self.tol, passes)), progress, history, seldom
            )
        return rounding_error.finish(self.flat, self.tol, passes, progress, history)

    def quasi_newton(self, progress: Progress, history: Array) -> Run:
        def run(*job: Any) -> Run:
            return self._to_the_end(bool(self._first), self.options.limit(), *job)

        return self._projected(run, progress, history)

    def rescue(self, progress: Progress, history: Array) -> Run:
        def ascend(passes: Any, progress: Progress, history: Array) -> Run:
            guided = trust_region.TrustRegion.of(self.flat, self.curvature, self.tol, passes)
            if guided:
                progress, history = loop.run(self._watched(guided), progress, history, seldom=True)
            return self._to_the_end(True, passes, progress, history)

        def run(progress: Progress, history: Array) -> Run:
            return minorize.rescue(ascend, self.options.limit(), progress), history

        return self._projected(run, progress, history)


_STAGES: dict[StageName, Callable[[Sequence, Progress, Array], Run]] = {
    StageName.INNER_TRIAL: Sequence.inner_trial,
    StageName.SURROGATE_STEPS: Sequence.surrogate_steps,
    StageName.SURFACES: Sequence.surfaces,
    StageName.INTERIOR_POINT: Sequence.interior_point,
    StageName.FIRST_ORDER: Sequence.first_order,
    StageName.NEWTON: Sequence.newton,
    StageName.QUASI_NEWTON: Sequence.quasi_newton,
    StageName.RESCUE: Sequence.rescue,
    StageName.KINKS: Sequence.kinks,
}
