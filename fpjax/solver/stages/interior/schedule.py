"""When μ falls, and when the penalty for a missed row rises."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.solver import judge
from fpjax.solver.stages.interior.barrier import Barrier
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import SLOWEST_PACE, Run, Schedule
from fpjax.solver.stages.interior.view import View, top

CLOSE = 30
"""A barrier problem counts as solved once its optimality conditions hold to so many times μ."""
UNTAKEN, RISE = 0.3, 4
"""The gap is kept at this share of what the last step could not take, for which μ may rise by this factor."""
CENTRING = 0.05
"""With matrix inequalities, a step aims for no less than this share of the gap."""
MARGIN = 5
"""How far the penalty is raised above a multiplier that has come near it."""
NEAR_PENALTY = 0.7
MANY_STEPS = 4
FASTEST_PACE = 1e-3
MET = 0.3
"""The rows count as met while missing them costs no more than this share of μ."""
SMOOTHING = 1e-2
"""μ is at least this share of what the missed rows cost."""
BOOST = 10
AT_REST = 1e-4
"""A step that promises less than this share of what the missed rows cost."""
SUSPECT, EXCESSIVE = 30, 10**5
"""Multipliers so many times the least penalty are cut: if the solve is in trouble, and in any case."""
LESS_MISSED = 0.95
HEAVY = 1e-3
"""A force below this share of the largest has no say."""
NO_NEARER = 30
"""Steps after which a run that cannot get nearer to curved rows, whatever it costs, has shown as much."""


def least_mu(program: Program, view: View, tol: Array) -> Array:
    """Small enough for a duality gap well within tol."""
    return view.total * tol * jnp.minimum(3e-5, 0.3 / program.pairs)


def _solved(program: Program, run: Run, view: View, force: Array) -> Array:
    """Whether the run is near enough to the solution of its barrier problem."""
    mu = run.schedule.mu
    dual = view.slope - (program.signs * run.bound_multipliers).sum(0) * run.width
    errors = (
        jnp.abs(dual) * view.near.min(0, initial=1),
        jnp.where(program.equal, jnp.abs(view.rows) * force, jnp.abs(run.multipliers * view.rows + mu)),
        jnp.where(program.bounded, jnp.abs(run.bound_multipliers * view.gaps - mu), 0).max(0, initial=0),
        view.of_kinks,
    )
    close = jnp.stack([top(error) for error in errors]).max() <= CLOSE * jnp.maximum(mu, top(view.least_mu))
    close |= (run.promise <= program.pairs * mu) & ~run.cut_short
    return (run.passes > 0) & (close | (run.idle > 0))


def update(
    program: Program, run: Run, view: View, floor: Array, troubled: Array, outbound: Array
) -> tuple[Run, Barrier]:
    """The barrier problem for the next step, with a μ of at least `floor`.

    A solve that is `troubled` has had an answer refused, or a run fail. One that is `outbound` may be on its
    way to infinity, where no barrier problem has a solution to wait for.
    """
    last, load = run.schedule, jnp.abs(run.multipliers)
    mu, penalty, force = last.mu, last.penalty, jnp.maximum(view.scale, top(load))
    # The set outweighs all other rows together, so that an infeasible problem ends inside it.
    rank = np.where(np.arange(program.rows) < program.own_rows, 1, 10 + 10 * program.own_rows).astype(
        mu.dtype
    )
    solved = _solved(program, run, view, force) | outbound
    # μ falls faster after a barrier problem that took one step, and slower after one that took many.
    quick, slow = solved & (last.rounds <= 1), solved & (last.rounds >= MANY_STEPS)
    pace = jnp.where(quick, jnp.maximum(last.pace * jnp.sqrt(last.pace), FASTEST_PACE), last.pace)
    pace = jnp.where(slow, jnp.minimum(jnp.sqrt(pace), SLOWEST_PACE), pace)

    # What the missed rows cost, for each barrier. μ stays in step with it, which keeps the merit smooth.
    penalty_cost, worst = load @ view.missed / program.pairs, top(view.missed)
    heaviest = top(load / rank)
    met = penalty_cost <= MET * jnp.maximum(mu, top(view.least_mu))
    penalty_too_low = ~met & (heaviest > penalty / 2)
    doubtful = (last.stuck >= 3) & (penalty_cost * program.pairs > 30 * view.total)
    mu = jnp.where(solved, mu * jnp.where(penalty_too_low, MET, pace), mu)
    # At a μ far below what is left to gain, each step would only get as far as the next row.
    mu = jnp.maximum(
        mu, jnp.minimum(UNTAKEN * jnp.minimum(run.untaken, view.total) / program.pairs, RISE * last.mu)
    )
    if program.cones:
        # Far from the central path, steps would creep along the curved edge of a cone.
        mu = jnp.maximum(mu, jnp.maximum(CENTRING, 1 - run.progress) * view.gap / program.pairs)
    mu = jnp.minimum(mu, jnp.maximum(view.total / program.pairs, penalty_cost))
    mu = jnp.maximum(
        mu,
        jnp.maximum(
            floor,
            jnp.where(
                met,
                0,
                jnp.where(
                    doubtful,
                    jnp.clip(mu, SMOOTHING**3 * penalty_cost, SMOOTHING * penalty_cost),
                    SMOOTHING * penalty_cost,
                ),
            ),
        ),
    )

    # While the rows are met, the penalty only has to stay clear of the multipliers.
    penalty = jnp.where(solved | (worst == 0), jnp.minimum(penalty, 6 * MARGIN * force), penalty)
    # Two rows that leave no room between them each take half of any penalty, and are no reason to raise it.
    clear = MARGIN * jnp.maximum(jnp.where(heaviest > NEAR_PENALTY * penalty, heaviest, 0), view.scale)
    penalty = jnp.where(met, jnp.maximum(penalty, clear), penalty)
    # Where it is too low to enforce them, all but the cost is scaled up, which leaves Newton's steps sound.
    due = solved | (last.stuck % 3 == 2) | (worst < 0.1)
    # If that has not helped, the run comes to rest first: its multipliers may prove that nothing can.
    due = jnp.where(doubtful, (run.promise < AT_REST * penalty_cost) | (last.stuck % 16 == 15), due)
    # The cost may have sunk to next to nothing on its own, so its scale at the start counts too.
    felt = penalty * program.flat.eps < jnp.maximum(view.scale, run.least_scale / program.flat.eps)
    raised = penalty_too_low & due & felt
    boost = jnp.where(raised, jnp.where(doubtful, BOOST**2, BOOST), 1).astype(mu.dtype)
    # A cost that outgrew the penalty would run away from the rows for good.
    pull = MARGIN * jnp.maximum(view.scale, jnp.abs(view.gradient).max())
    boost = jnp.where(met, boost, jnp.maximum(boost, jnp.maximum(pull, heaviest) / penalty))
    # Rows that repeat or imply each other keep whatever multipliers a high penalty once gave them, and then
    # drown the cost. So large ones are cut; those that are needed come back.
    cut = (
        met
        & (worst < 1e-6)
        & (heaviest > jnp.where(troubled, SUSPECT, EXCESSIVE) * pull)
        & (last.regrets < 2)
    )
    boost = jnp.where(cut, 1 / BOOST, boost)

    penalties = boost * penalty * rank
    lower = view.missed.sum() < LESS_MISSED * last.least_missed
    schedule = Schedule(
        mu=jnp.where(raised & doubtful, mu, boost * mu),
        penalty=boost * penalty,
        pace=pace,
        rounds=jnp.where(solved, 1, last.rounds + 1),
        least_missed=jnp.where(lower, view.missed.sum(), last.least_missed),
        stuck=jnp.where(lower, 0, last.stuck + 1),
        cheapened=cut | (last.cheapened & ~raised),
        regrets=last.regrets + (last.cheapened & raised),
    )
    return run._replace(
        schedule=schedule,
        multipliers=jnp.clip(boost * run.multipliers, -0.999 * penalties, 0.999 * penalties),
        bound_multipliers=boost * run.bound_multipliers,
        normal=boost * run.normal,
    ), Barrier(
        schedule.mu,
        jnp.maximum(schedule.mu, boost * view.least_mu),
        penalties,
        jnp.where(program.equal, -penalties, 0),
    )


def hopeless(program: Program, run: Run, view: View, tol: float) -> Array:
    """Whether the run is at rest, and its multipliers show that the rows cannot be met."""
    index, width = np.arange(program.rows), jnp.where(run.width > 0, run.width, 1)
    own = index < program.flat.constraint_count
    loads = jnp.where(own | (index >= program.own_rows), run.multipliers, 0)
    excess, stuck = loads @ view.rows, run.schedule.stuck

    def proof(loads: Array) -> tuple[Array, Array]:
        """Whether no move mends the rows, and whether none within a width does."""
        slope, terms = view.jacobian.pull(loads), view.jacobian.absolute().pull(jnp.abs(loads))
        slope = slope if program.exact else slope + run.normal * run.width
        toward = program.bounded & (program.signs * slope[None] > 0)
        room = jnp.where(toward, view.near, jnp.inf).min(0, initial=jnp.inf)
        room = jnp.minimum(room, jnp.where(program.projected, 1, 2 * program.reach / width))
        # The curvature is the rows' own only where the cost has next to no say.
        size = jnp.fmax(jnp.abs(run.z) / width, terms / run.curvature)
        idle_cost = jnp.abs(view.gradient) <= 1e-2 * jnp.maximum(terms, run.curvature * size)
        size = jnp.where(idle_cost & program.has_curved_rows, size, jnp.inf)
        proves = partial(judge.proves_infeasible, loads @ view.rows, slope, terms, room, tol=tol)
        return proves(size), proves(jnp.ones_like(size) / judge.FAR)

    # The rows that only hold the cost back are no part of the contradiction.
    heavy = jnp.where(jnp.abs(loads) > HEAVY * top(jnp.where(own, jnp.abs(loads), 0)), loads, 0)
    proved, nearby = (each.any() for each in lax.map(proof, jnp.stack([loads, heavy])))
    if program.has_curved_rows:
        # Targets that no power meets are missed least at infinity, where there is no point to give a proof.
        plainly = jnp.minimum(view.violation, top(view.missed)) > program.flat.eps**0.25
        proved |= plainly & nearby & (stuck >= NO_NEARER) & (view.total < HEAVY * excess)
    proved &= run.promise < 1e-2 * excess
    # A width may be far too small, so the step is also tried in the scale of the curvature.
    least = jnp.where(run.curvature > 0, run.curvature, jnp.inf).min()
    metrics = jnp.stack([jnp.ones_like(width), jnp.fmin(least / run.curvature, 1)])
    helps = partial(_long_step_helps, program, run, view, heavy)
    return lax.cond(proved, lambda: ~lax.map(helps, metrics).any(), lambda: proved)


def _long_step_helps(program: Program, run: Run, view: View, loads: Array, metric: Array) -> Array:
    """Whether the step that would mend the rows, were they linear, brings them any nearer. A feasible set may
    be so far off that it is not felt over any distance that the run knows."""
    slope = jnp.where(program.projected, 0, view.jacobian.pull(loads))
    blocked = (program.bounded & (program.signs * slope[None] > 0) & (view.near < 1e-3)).any(0)
    slope = jnp.where(blocked, 0, slope)
    slope /= (steepest := jnp.abs(slope).max())
    z = run.z - (loads @ view.rows) / steepest * metric * slope / (slope**2 @ metric) * run.width
    for sign, bound in zip(program.signs[:, 0], program.bounds, strict=True):
        z = sign * jnp.maximum(sign * z, sign * (bound + run.z) / 2)
    rows = program.values(z, run.form).rows / run.sizes
    missed = jnp.where(program.equal, jnp.abs(rows), jnp.maximum(rows, 0))
    return (missed.sum() < 0.99 * view.missed.sum()) & (
        missed[program.own_rows :].sum() <= view.missed[program.own_rows :].sum()
    )
