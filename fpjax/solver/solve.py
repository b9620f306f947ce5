"""One problem from start to `Solution`: choose the stages, run them from each start, attach derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.expression import Constraint, Expression, as_expression
from fpjax.model.layout import Layout, cut
from fpjax.model.sets.product import bind
from fpjax.solver import loop
from fpjax.solver import starts as starting
from fpjax.solver.checks.discrete import disown
from fpjax.solver.checks.history_size import check_history_size
from fpjax.solver.derivatives import implicit
from fpjax.solver.flat_problem import FlatProblem, Model
from fpjax.solver.loop import Progress, Stage
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import CONVERGED, INFEASIBLE, INVALID_INPUT, NON_FINITE, RUNNING, Solution, Status
from fpjax.solver.stages import rounding_error
from fpjax.solver.stages.minorize import Minorize, finisher
from fpjax.solver.stages.spectral import Spectral
from fpjax.solver.starts import Starts

SPECTRAL_PASSES = 300
"""The most passes of the cheap stage before a draw counts as ill-conditioned."""


def constraints_of(returned: Any) -> tuple[Expression, ...]:
    """The excesses of what `subject_to` returned."""
    listed = returned if isinstance(returned, list | tuple) else [] if returned is None else [returned]
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"subject_to: item {index} is not a constraint. Compare an expression with >= or <=; for a "
                "plain array write fp.plain(array) <= bound, or fp.total(array) <= bound for its sum."
            )
    return tuple(constraint.excess for constraint in listed)


def _model(problem: Problem, objective: Callable[[Any], Any], layout: Layout) -> Model:
    def model(point: Array) -> tuple[Expression, tuple[Expression, ...]]:
        x = layout.unflatten(point)
        expression = as_expression(objective(x))
        constraints = constraints_of(problem.subject_to(x)) if problem.subject_to else ()
        return expression if problem.maximize else -expression, constraints

    return model


def flatten_problem(problem: Problem, x0: Any, dtype: Any) -> tuple[FlatProblem, Array]:
    """The problem on the flat real view, and x0 projected into the set."""
    layout = Layout.of(x0, dtype)
    if not layout.size:
        raise ValueError("x0 has no elements; there is nothing to optimise.")
    region = bind(problem.over, x0, dtype)
    x = layout.flatten(x0)
    x = region.project(x, jnp.ones_like(x))
    return FlatProblem(_model(problem, problem.objective, layout), region, layout, x), x


def _stages(problem: Problem, flat: FlatProblem, options: Options) -> list[Stage]:
    tol, limit, layout = options.tolerance(flat.dtype), options.limit(), flat.layout

    def minorize(method: str, limit: int) -> Stage:
        model, step = _model(problem, problem.rewritten or problem.objective, layout), problem.step
        closed_form = None
        if step is not None and options.inner == "projected_gradient":

            def closed_form(x: Array) -> Array:
                return flat.region.project(layout.flatten(step(layout.unflatten(x))), jnp.ones_like(x))

        return Minorize(flat, tol, limit, model, method, options.inner, closed_form)

    if options.method != "accelerated":
        return [minorize(options.method, limit)]
    stages = [] if options.inner == "projected_gradient" else [minorize("direct", min(1, limit))]
    if problem.first_stage is not None:
        stages.append(problem.first_stage(flat, options))
    elif not flat.dual_count and flat.region.sized:
        stages.append(Spectral(flat, tol, min(100 + 8 * layout.size, SPECTRAL_PASSES, limit)))
    return [stage for stage in stages if stage is not None] + [finisher(flat, tol, limit)]


def _search(
    problem: Problem, flat: FlatProblem, points: Array, starts: Starts, options: Options
) -> tuple[Progress, Array]:
    tol, region = options.tolerance(flat.dtype), flat.region
    check_history_size(options, len(points), flat.dtype)

    def begin(point: Array) -> tuple[Progress, Array]:
        status = jnp.where(
            region.feasible, jnp.where(jnp.isfinite(point).all(), RUNNING, INVALID_INPUT), INFEASIBLE
        )
        progress = loop.begin(flat, point, jnp.where(problem.valid & region.valid, status, INVALID_INPUT))
        return progress, jnp.zeros(options.limit() + 1 if options.history else 0, flat.dtype)

    def finish(progress: Progress, history: Array) -> tuple[Progress, Array]:
        stages = _stages(problem, flat, options)
        doubted = flat.dtype != jnp.float64 and not flat.dual_count
        for stage in stages[:-1] if doubted and options.method == "accelerated" else stages:
            progress, history = loop.run(stage, progress, history)
        if doubted:
            progress, history = rounding_error.finish(flat, tol, options.limit(), progress, history)
        return loop.close(progress, tol, flat.eps), history

    if len(points) == 1:
        return finish(*begin(points[0]))
    runs = jax.vmap(begin)(points)
    if (
        starts.screen
        and starts.screen[1] < len(points)
        and options.method == "accelerated"
        and not flat.dual_count
    ):
        passes, keep = starts.screen
        glance = Spectral(flat, tol, min(passes, options.limit()))
        runs = starting.leaders(*jax.vmap(lambda *run: loop.run(glance, *run))(*runs), keep)
    return starting.best(*jax.vmap(finish)(*runs), tol)


def solve(problem: Problem, x0: Any, dtype: Any, options: Options, starts: Starts | None = None) -> Solution:
    """Solve one problem in the real type `dtype`. Call it under `jit`, and under `vmap` for a batch."""
    starts = starts or Starts()
    flat, x = flatten_problem(problem, lax.stop_gradient(x0), dtype)
    points = starting.given_points(starts, flat.layout, x)
    if starts.points is not None:
        points = jax.vmap(lambda point: flat.region.project(point, jnp.ones_like(point)))(points)
    if starts.random:
        points = jnp.concatenate([points, starting.random_points(starts, flat, x)])
    progress, history = _search(problem, flat, lax.stop_gradient(points), starts, options)
    progress = disown(flat.region, progress)

    failed = (progress.status == NON_FINITE) | (progress.status == INVALID_INPUT)
    progress = progress._replace(value=jnp.where(failed, jnp.nan, progress.value))
    x, multipliers, value = implicit.attach(flat, progress, ~failed & (progress.status != INFEASIBLE))
    sign = 1 if problem.maximize else -1
    if options.history:
        history = sign * jnp.where(jnp.arange(history.size) < progress.iterations, history, progress.value)
    shapes = flat.constraint_shapes
    parts = cut(multipliers[: flat.constraint_count], [math.prod(shape) for shape in shapes])
    return Solution(
        x=flat.layout.unflatten(x),
        value=sign * value,
        converged=progress.status == CONVERGED,
        status=Status(progress.status),
        iterations=progress.iterations,
        residual=progress.residual,
        history=history if options.history else None,
        multipliers=tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)),
    )
