"""What is known at an iterate: first derivatives, scales, and how far it is from a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.solver.flat_problem import irregular
from fpjax.solver.loop import select
from fpjax.solver.stages.interior import smoothing
from fpjax.solver.stages.interior.program import Form, Program, Values
from fpjax.solver.stages.interior.run import Run
from fpjax.solver.stages.interior.systems import System

WEAK = 1e-3
SWING = 0.03
"""The relative move of z by which the cost's scale is measured."""


class View(NamedTuple):
    """Derivatives are per width of z, and rows are over their sizes."""

    at: Values
    gradient: Array
    jacobian: Any
    rows: Array
    missed: Array
    gaps: Array
    near: Array
    """[side, z]: the gap to each bound, in widths."""
    scale: Array
    """The change of the cost's largest term per relative change of z."""
    total: Array
    """The same for all its terms."""
    slope: Array
    """The gradient of the Lagrangian, without the bounds."""
    levers: Array
    """The change of each constraint's excess over the width of z."""
    stationarity: Array
    gap: Array
    """The duality gap, in the unit of the cost."""
    least_mu: Array
    """For each row, the μ at which its slack is about its rounding error."""
    violation: Array
    residual: Array
    of_kinks: Array
    """Each kink's part of the gap."""
    unresolved: Any
    """What their rounding leaves besides, however small μ is."""
    form: Form
    """The run's, for evaluating the model at z and nowhere else."""

    @property
    def cost_size(self) -> Array:
        return jnp.abs(self.at.terms).sum()


def top(values: Array) -> Array:
    """The largest value, or zero."""
    return values.max(initial=0)


def violation_of(program: Program, at: Values, levers: Any) -> Array:
    """The largest excess of a constraint over the size of its terms, or over its lever if it has one term."""
    least = min(4e9 * program.flat.eps, 0.02) * levers  # Rounding z must not be a violation.
    excess = jnp.where(program.equal[: at.excess.size], jnp.abs(at.excess), at.excess)
    return top(
        jnp.where(excess <= 0, 0, excess / jnp.where(at.size > 0, jnp.maximum(at.size, least), levers))
    )


def _swings(program: Program, run: Run, at: Values) -> list[Array]:
    """The change of each term, row and excess, per relative change of z. Unlike a slope, it seldom
    vanishes."""
    length = jnp.where(run.passes == 0, run.width, jnp.minimum(jnp.abs(run.z), run.width))
    move = -SWING * jnp.sign(run.z) * length * irregular(program.size, program.dtype)
    move = jnp.where((program.gaps(run.z + move) > 0).all(0), move, -move)
    moved = program.values(run.z + move, run.form)
    pairs = (moved.terms, at.terms), (moved.rows, at.rows), (moved.excess, at.excess)
    changes = (jnp.abs(after - before) * (2 / SWING) for after, before in pairs)
    return [jnp.where(jnp.isfinite(change), change, 0) for change in changes]


def _scales(program: Program, run: Run, at: Values, swing: Array, tol: float) -> tuple[Array, Array]:
    """Neither depends on a constant offset. Neither exceeds the cost itself, unless that vanishes."""
    whole, size = swing.sum(), jnp.abs(at.terms).sum()
    floor = min(1.0, 1e5 * program.flat.eps / max(tol, program.flat.eps))
    total = jnp.maximum(jnp.minimum(whole, jnp.maximum(size, floor * whole)), 1e-4 * floor * size)
    total = jnp.maximum(total, run.least_scale)
    total = jnp.where((total > 0) & ~run.form.on_logarithms, total, 1)
    return total * jnp.where(whole > 0, swing.max() / whole, 1), total


def _first(program: Program, run: Run, rows: Array, missed: Array, total: Array, pull: Array) -> Run:
    """The first barrier problem. The more the rows are missed, the smoother it is."""
    penalty = 10 * jnp.maximum(total, pull) / run.schedule.mu**0.25
    mu = run.schedule.mu * jnp.maximum(0.1 * total, 0.3 * penalty * missed.sum()) / program.pairs
    multipliers = jnp.minimum(mu / jnp.abs(jnp.minimum(rows, 0)), 0.3 * penalty * run.schedule.mu**0.5)
    return run._replace(
        multipliers=jnp.where(program.equal, 0, multipliers),
        bound_multipliers=jnp.where(program.bounded, mu / program.gaps(run.z), 0),
        schedule=run.schedule._replace(mu=mu, penalty=penalty),
        least_scale=jnp.where(pull > 0, program.flat.eps, 1) * total,
    )


def _weakness(program: Program, run: Run, jacobian: Any, gradient: Array, total: Array) -> Array:
    """For a row whose variables matter far less to the cost than others do: by how much its size is raised.
    At the common penalty, rounding error in such a row would outweigh all that its variables can gain."""
    width = jnp.where(run.width > 0, run.width, 1)
    used = program.moduli(run.z) / width
    stakes = (jnp.abs(gradient) + run.curvature * used) * used
    own = jacobian.absolute().push(stakes * used) / jacobian.absolute().push(used)
    # A coordinate on its way to zero has a small stake without being weak.
    own = jnp.maximum(
        own,
        jacobian.absolute().push(jnp.abs(gradient) + run.curvature)
        / jacobian.absolute().push(jnp.ones_like(used)),
    )
    most = jnp.clip(
        WEAK * total / run.schedule.mu / program.pairs, 1, program.flat.eps**-0.5
    )  # Not before μ is small.
    return jnp.where(
        (run.passes > 0) & (own > 0), jnp.clip(WEAK * jnp.minimum(stakes.max(), total) / own, 1, most), 1
    )


def look(program: Program, system: System, run: Run, tol: float) -> tuple[Run, View]:
    """The view from `run.z`, and the run with its rows sized to suit."""
    run, (here, of_kinks, unresolved, in_kinks) = smoothing.refreshed(program, run)
    z, width = run.z, run.width
    at = program.values(z, here)
    gradient, jacobian = system.derivatives(lambda point: program.values(point, here)[:2], z, width)
    of_terms, of_rows, of_excess = _swings(program, run, at)
    if in_kinks.size:  # Within one term they cancel near its least, so each counts as a term of its own.
        counted = in_kinks * jnp.minimum(1, jnp.abs(at.terms).sum() / in_kinks.sum())
        of_terms = jnp.concatenate([of_terms, jnp.where(jnp.isfinite(counted), counted, 0)])
    scale, total = _scales(program, run, at, of_terms, tol)
    gaps = program.gaps(z)
    near = jnp.where(program.bounded, gaps / width[None], 1)

    lever = jacobian.absolute().push(jnp.sqrt(near[:1].min(0, initial=1)))
    if program.has_lower_bounds and program.flat.constraint_count:
        # A row with the limit zero may hold its variables on their bounds, as p ≤ P·on does if `on` is zero.
        # A lever that followed them there would never let it be met.
        pins = jnp.pad((at.size == 0) & (at.excess > 0), (0, program.rows - at.size.size))
        lever = jnp.where(pins, jacobian.absolute().push(jnp.ones_like(z)), lever)
    lever = jnp.where(program.in_cone, 1, lever) if program.cones else lever
    sizes = jnp.maximum(lever, of_rows) + jnp.abs(at.rows)
    sizes = jnp.where((sizes > 0) & ~program.unitless(run.form), sizes, 1)
    sizes *= _weakness(program, run, jacobian, gradient, total)
    sizes = jnp.where(program.in_cone, 1, sizes) if program.cones else sizes
    # A size that followed every step would change the merit with it.
    stale = (run.passes == 0) | (sizes > 10 * run.sizes) | (10 * sizes < run.sizes)
    sizes = jnp.where(stale, sizes, run.sizes)
    jacobian, rows = jacobian.over(sizes), at.rows / sizes
    missed = jnp.where(program.equal, jnp.abs(rows), jnp.maximum(rows, 0))
    run = run._replace(sizes=sizes, multipliers=run.multipliers * (sizes / run.sizes))
    run = select(run.passes == 0, _first(program, run, rows, missed, total, jnp.abs(gradient).max()), run)

    slope = gradient + jacobian.pull(run.multipliers)
    slope = slope if program.exact else slope + run.normal * width
    room = jnp.where(program.signs * slope[None] > 0, near, 1).min(0, initial=1)
    stationarity = (jnp.abs(slope) * room).max() / (scale + 1e-3 * top(jnp.abs(run.multipliers)))
    gap = jnp.abs(run.multipliers * rows).sum() + (run.bound_multipliers * gaps).sum()
    gap = gap + of_kinks.sum() if of_kinks.size else gap
    rounding = jacobian.absolute().push(jnp.abs(z) / jnp.where(width > 0, width, 1))
    terms = jnp.pad(jnp.where(at.size < jnp.inf, at.size, 0), (0, program.rows - at.size.size)) / sizes
    rounding = jnp.where(program.unitless(run.form), jnp.maximum(rounding, 1), rounding + terms)
    least_mu = 2 * program.flat.eps * jnp.abs(run.multipliers) * rounding
    # The cost is known no better than the rounding error of the rows allows.
    blur = (
        4
        * program.flat.eps
        / max(tol, 1e3 * program.flat.eps)
        * program.pairs
        * top(jnp.abs(run.multipliers))
    )
    if in_kinks.size:  # Nor better than that of the kinks, which shows where it vanishes at one.
        blur = jnp.fmax(blur, jnp.minimum(3 * unresolved / tol, WEAK * in_kinks.sum()))
    lever = lever[: at.excess.size] / at.steepness
    if run.form.implied is not None:
        lever = jnp.where(run.form.implied[: lever.size], of_excess, lever)
    violation = violation_of(program, at, lever)
    residual = jnp.maximum(
        jnp.maximum(stationarity, (gap + unresolved) / jnp.maximum(total, blur)),
        jnp.maximum(violation, top(missed)),
    )
    return run, View(
        at, gradient, jacobian, rows, missed, gaps, near, scale, total, slope, lever, stationarity, gap,
        least_mu, violation, residual, of_kinks, unresolved, here,
    )  # fmt: skip
