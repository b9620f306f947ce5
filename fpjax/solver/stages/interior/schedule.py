"""When μ falls, and when the price of a missed row rises."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.solver.stages.interior.barrier import Barrier
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import SLOWEST_PACE, Run, Schedule
from fpjax.solver.stages.interior.view import View, top

CLOSE = 30
"""A barrier problem counts as solved once its optimality conditions hold to so many times μ."""
MARGIN = 5
"""How far the price is raised above a multiplier that has come near it."""


def least_mu(program: Program, run: Run, view: View, tol: float) -> Array:
    """Small enough for a duality gap well within tol, and large enough for the rows' slack to be computed."""
    wanted = view.total * tol * jnp.minimum(3e-5, 0.3 / program.pairs)
    return jnp.maximum(wanted, 2 * program.flat.eps * top(jnp.abs(run.multipliers)))


def _solved(program: Program, run: Run, view: View, force: Array) -> Array:
    """Whether the run is near enough to the solution of its barrier problem."""
    mu = run.schedule.mu
    dual = view.slope - (program.signs * run.bound_multipliers).sum(0) * run.width
    errors = (
        jnp.abs(dual) * view.near.min(0, initial=1),
        jnp.where(program.equal, jnp.abs(view.rows) * force, jnp.abs(run.multipliers * view.rows + mu)),
        jnp.where(program.bounded, jnp.abs(run.bound_multipliers * view.gaps - mu), 0).max(0, initial=0),
    )
    close = jnp.stack([top(error) for error in errors]).max() <= CLOSE * mu
    close |= run.promise <= program.pairs * mu
    return (run.passes > 0) & (close | (run.idle > 0))


def update(program: Program, run: Run, view: View, floor: Array) -> tuple[Run, Barrier]:
    """The barrier problem for the next step, with a μ of at least `floor`."""
    (mu, price, pace, rounds, least_missed, stuck), load = run.schedule, jnp.abs(run.multipliers)
    force = jnp.maximum(view.scale, top(load))
    # The set outweighs all other rows together, so that an infeasible problem ends inside it.
    rank = np.where(np.arange(program.rows) < program.own_rows, 1, 10 + 10 * program.own_rows).astype(
        mu.dtype
    )
    solved = _solved(program, run, view, force)
    # μ falls faster after a barrier problem that took one step, and slower after one that took many.
    quick, slow = solved & (rounds <= 1), solved & (rounds >= 4)
    pace = jnp.where(quick, jnp.maximum(pace * jnp.sqrt(pace), 1e-3), pace)
    pace = jnp.where(slow, jnp.minimum(jnp.sqrt(pace), SLOWEST_PACE), pace)

    # What the missed rows cost, for each barrier. μ stays in step with it, which keeps the merit smooth.
    owed, worst = load @ view.missed / program.pairs, top(view.missed)
    heaviest = top(load / rank)
    met = owed <= 0.3 * mu
    strained = ~met & (heaviest > price / 2)
    mu = jnp.where(solved, mu * jnp.where(strained, 0.3, pace), mu)
    mu = jnp.minimum(mu, jnp.maximum(view.total / program.pairs, owed))
    mu = jnp.maximum(mu, jnp.maximum(floor, 1e-2 * owed))

    # While the rows are met, the price only has to stay clear of the multipliers.
    price = jnp.where(solved | (worst == 0), jnp.minimum(price, 6 * MARGIN * force), price)
    # Two rows that leave no room between them each take half of any price, and are no reason to raise it.
    clear = MARGIN * jnp.maximum(jnp.where(heaviest > 0.7 * price, heaviest, 0), view.scale)
    price = jnp.where(met, jnp.maximum(price, clear), price)
    # Where it is too low to enforce them, all but the cost is scaled up, which leaves Newton's steps sound.
    due = solved | (stuck % 3 == 2) | (worst < 0.1)
    boost = jnp.where(strained & due & (price * program.flat.eps < view.scale), 10, 1).astype(mu.dtype)
    # A cost that outgrew the price would run away from the rows for good.
    least = jnp.maximum(MARGIN * jnp.maximum(view.scale, jnp.abs(view.gradient).max()), heaviest)
    boost = jnp.where(met, boost, jnp.maximum(boost, least / price))

    prices = boost * price * rank
    lower = view.missed.sum() < 0.95 * least_missed
    schedule = Schedule(
        mu=boost * mu,
        price=boost * price,
        pace=pace,
        rounds=jnp.where(solved, 1, rounds + 1),
        least_missed=jnp.where(lower, view.missed.sum(), least_missed),
        stuck=jnp.where(lower, 0, stuck + 1),
    )
    return run._replace(
        schedule=schedule,
        multipliers=jnp.clip(boost * run.multipliers, -0.999 * prices, 0.999 * prices),
        bound_multipliers=boost * run.bound_multipliers,
        normal=boost * run.normal,
    ), Barrier(schedule.mu, prices, jnp.where(program.equal, -prices, 0))


def hopeless(run: Run, view: View) -> Array:
    """Whether the violation is as low as this run can get it, though the cost has next to no say."""
    worth = run.multipliers @ view.rows - (run.bound_multipliers * view.gaps).sum()
    settled = (run.schedule.stuck >= 3) & (run.promise < 1e-2 * worth)
    return (view.total < 0.03 * worth) & (settled | (run.schedule.stuck >= 25))
