"""One problem from start to `Solution`: choose the stages, run them from each start, attach derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import Constraint, Expression, as_expression
from fpjax.model.layout import Layout, cut
from fpjax.model.sets.product import bind
from fpjax.solver import loop, steep_edges
from fpjax.solver import starts as starting
from fpjax.solver.checks.discrete import disown
from fpjax.solver.checks.history_size import check_history_size
from fpjax.solver.derivatives import implicit
from fpjax.solver.flat_problem import FlatProblem, Model
from fpjax.solver.loop import Progress, Stage
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import CONVERGED, INFEASIBLE, INVALID_INPUT, NON_FINITE, RUNNING, Solution, Status
from fpjax.solver.stages import minorize, rounding_error
from fpjax.solver.stages.interior import InteriorPoint
from fpjax.solver.stages.quasi_newton import QuasiNewton
from fpjax.solver.stages.spectral import Spectral
from fpjax.solver.starts import Starts

SPECTRAL_PASSES = 300
"""The most passes of the cheap stage before a draw counts as ill-conditioned."""


def constraints_of(returned: Any) -> tuple[Constraint, ...]:
    """What `subject_to` returned, as a tuple."""
    listed = returned if isinstance(returned, list | tuple) else [] if returned is None else [returned]
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"subject_to: item {index} is not a constraint. Compare an expression with >=, <= or ==; for "
                "a plain array write fp.plain(array) <= bound, or fp.total(array) <= bound for its sum."
            )
    return tuple(listed)


def flat_model(problem: Problem, objective: Callable[[Any], Any], layout: Layout) -> Model:
    def model(point: Array) -> tuple[Expression, tuple[Constraint, ...]]:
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
    return FlatProblem(flat_model(problem, problem.objective, layout), region, layout, x), x


def _minorize(problem: Problem, flat: FlatProblem, options: Options) -> Stage:
    """The method's surrogate steps. The default method takes one, if it has an inner solver to try."""
    layout, step, named = flat.layout, problem.step, options.method != "accelerated"
    method, limit = (options.method, options.limit()) if named else ("direct", min(1, options.limit()))
    closed_form = None
    if step is not None and options.inner == "projected_gradient":

        def closed_form(x: Array) -> Array:
            return flat.region.project(layout.flatten(step(layout.unflatten(x))), jnp.ones_like(x))

    model = flat_model(problem, problem.rewritten or problem.objective, layout)
    tol = options.tolerance(flat.dtype)
    extrapolated = method == "extrapolated"
    surrogates = minorize.Surrogates(
        flat, model, "direct" if extrapolated else method, options.inner, closed_form
    )
    if flat.dual_count:
        return minorize.ConstrainedMinorize(flat, tol, limit, surrogates)
    return minorize.Minorize(flat, tol, limit, surrogates, extrapolated)


def _ascend(
    problem: Problem, flat: FlatProblem, options: Options, progress: Progress, history: Array
) -> tuple[Progress, Array]:
    """The projected stages, for a problem that its set alone limits."""
    tol, limit = options.tolerance(flat.dtype), options.limit()
    first = None
    if options.method == "accelerated":
        first = problem.first_stage and problem.first_stage(flat, options)
        if problem.first_stage is None and flat.region.sized:
            first = Spectral(flat, tol, min(100 + 8 * flat.layout.size, SPECTRAL_PASSES, limit))
    seldom = bool(first) or options.method != "accelerated"

    def conclusively(passes: Any, progress: Progress, history: Array) -> tuple[Progress, Array]:
        if flat.dtype == jnp.float64:
            return loop.run(QuasiNewton(flat, tol, passes), progress, history, seldom)
        return rounding_error.finish(flat, tol, passes, progress, history)

    if options.method != "accelerated":
        return minorize.rescue(conclusively, limit, progress), history
    if first:
        progress, history = loop.run(first, progress, history)
        spent = (progress.iterations >= limit) & (progress.residual > tol) & (progress.residual < jnp.inf)
        progress = loop.select(spent, loop.close(progress), progress)
    return conclusively(limit, progress, history)


def search(
    problem: Problem, flat: FlatProblem, points: Array, starts: Starts, options: Options
) -> tuple[Progress, Array]:
    tol, region = options.tolerance(flat.dtype), flat.region
    challenged = starts.challenger is not None
    check_history_size(options, len(points) + challenged, flat.dtype)
    interior: Any = bool(flat.dual_count)
    if not interior and steep_edges.possible(flat):
        interior = lax.stop_gradient(steep_edges.present(flat, points[0]))

    def begin(point: Array) -> tuple[Progress, Array]:
        status = jnp.where(
            region.feasible, jnp.where(jnp.isfinite(point).all(), RUNNING, INVALID_INPUT), INFEASIBLE
        )
        status = jnp.where(problem.valid & region.valid, status, INVALID_INPUT)
        history = jnp.zeros(options.limit() + 1 if options.history else 0, flat.dtype)
        return loop.begin(flat, point, status, interior is not False), history

    def inside(progress: Progress, history: Array) -> tuple[Progress, Array]:
        return loop.run(
            InteriorPoint(flat, tol, options.limit()), progress, history, seldom=interior is not True
        )

    def finish(*job: Any) -> tuple[Progress, Array]:
        if options.method != "accelerated" or options.inner != "projected_gradient":
            stepped, history = loop.run(_minorize(problem, flat, options), *job)
            onward = not flat.dual_count and interior | (options.method == "accelerated")
            job = minorize.resumed(stepped, onward), history
        job = loop.only(interior, inside, *job)
        progress, history = loop.only(interior ^ True, partial(_ascend, problem, flat, options), *job)
        return loop.close(progress), history

    if len(points) == 1 and not challenged:
        return finish(*begin(points[0]))
    runs = jax.vmap(begin)(points)
    if (
        starts.screen
        and starts.screen[1] < len(points)
        and options.method == "accelerated"
        and interior is False
    ):
        passes, keep = starts.screen
        glance = Spectral(flat, tol, min(passes, options.limit()))
        runs = starting.leaders(*jax.vmap(lambda *run: loop.run(glance, *run))(*runs), keep)
    if challenged:
        last = begin(lax.stop_gradient(flat.layout.flatten(starts.challenger)))
        runs = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), runs, last)
    allowed = 100 * loop.feasibility_tolerance(tol, flat.eps)
    return starting.best(*jax.vmap(finish)(*runs), tol, allowed, challenged)


def missed(constraint: Constraint) -> Array:
    excess = evaluate(constraint.excess)
    return jnp.abs(excess) if constraint.equality else jnp.maximum(excess, 0)


def start_points(starts: Starts, flat: FlatProblem, x: Array) -> Array:
    """The starts, in the set and as rows."""
    points = starting.given_points(starts, flat.layout, x)
    if starts.points is not None:
        points = jax.vmap(lambda point: flat.region.project(point, jnp.ones_like(point)))(points)
    if starts.random:
        points = jnp.concatenate([points, starting.random_points(starts, flat, x)])
    return points


def solve(problem: Problem, x0: Any, dtype: Any, options: Options, starts: Starts | None = None) -> Solution:
    """Solve one problem in the real type `dtype`. Call it under `jit`, and under `vmap` for a batch."""
    starts = starts or Starts()
    flat, x = flatten_problem(problem, lax.stop_gradient(x0), dtype)
    points = start_points(starts, flat, x)
    progress, history = search(problem, flat, lax.stop_gradient(points), starts, options)
    return conclude(problem, flat, progress, history, options)


def conclude(
    problem: Problem, flat: FlatProblem, progress: Progress, history: Array, options: Options
) -> Solution:
    """The end of a search as a `Solution`, with its derivatives."""
    progress = disown(flat.region, progress)

    failed = (progress.status == NON_FINITE) | (progress.status == INVALID_INPUT)
    progress = progress._replace(value=jnp.where(failed, jnp.nan, progress.value))
    x, multipliers, value = implicit.attach(flat, progress, ~failed & (progress.status != INFEASIBLE))
    sign = 1 if problem.maximize else -1
    if options.history:
        history = sign * jnp.where(jnp.arange(history.size) < progress.iterations, history, progress.value)
    parts = cut(multipliers[: flat.constraint_count], flat.constraint_sizes)
    shapes, constraints = flat.constraint_shapes, flat.model(x + progress.inward)[1] if parts else ()
    return Solution(
        x=flat.layout.unflatten(x),
        value=sign * value,
        converged=progress.status == CONVERGED,
        status=Status(progress.status),
        iterations=progress.iterations,
        residual=progress.residual,
        history=history if options.history else None,
        multipliers=tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)),
        violations=tuple(missed(constraint).astype(flat.dtype) for constraint in constraints),
    )
