"""The interior-point stage: runs from one start after another, and the best feasible point among them.

A run need not stay feasible, nor improve at every step. What is reported does both: it is the run's point
until one is feasible, and from then on the best feasible point so far. A run that ends below that point is
followed by one from it, with a smaller μ. A run that ends infeasible is followed by one from elsewhere.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.solver import judge
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.growth import Growth
from fpjax.solver.loop import Progress, Stage, feasibility_tolerance, select
from fpjax.solver.methods import StageName
from fpjax.solver.solution import CONVERGED, INFEASIBLE, NON_FINITE, RUNNING, STALLED, UNBOUNDED, Cause
from fpjax.solver.stages.interior import landing, resolution, restarts, schedule, systems
from fpjax.solver.stages.interior.guided import Guided
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import UNFELT, Run, begin
from fpjax.solver.stages.interior.step import Step
from fpjax.solver.stages.interior.view import View, look, top, violation_of
from fpjax.solver.structure.curvature.matrix import Curvature

RUNS = 4
GAIN = 100
"""A run that gains so many times tol earns another."""
PUSH = 0.1
"""The share of its size by which a start is moved off a bound."""
PATIENCE = 8
"""Idle steps after which a run has stalled."""
LONGEST_RESTORATION = 80
"""Steps for which a run may stay infeasible without getting any nearer."""
GRAZING = 1e-3
"""A run that slides along curved rows misses them all the way, but for less than this share of the cost."""
NEARLY_MET = 0.05
"""A run that may be on its way to infinity, and misses its rows by less, is made to meet them."""

SHARPER = 1e-3
"""The factor by which the last μ is lowered for a closer look."""
MOST_REFUSALS, STRICT_REFUSALS = 12, 5
"""After the second number, μ is as small as rounding allows. The judge's ordinary test must then do for a run
that has come to rest."""
FARTHEST_START = 1e5
"""In widths. A start that was pushed far into a loose set says nothing of the size of x."""
MANY_VARIABLES = 100
"""Among more than this, some have stakes too small for the last μ.
There, a slope is allowed for if the whole way to the bound gains no more than `SHARPER` times tol."""
LARGEST_STRICT = 1000
"""Up to this size, float64 takes a closer look instead, or stalls. Beyond, that costs too much."""
SLOW = 60
"""Steps after which a run counts as troubled."""
EXTRA_STEPS = 5
"""A bound that holds weakly keeps a converged x too far off to land on it, so a smaller μ is tried."""


class State(NamedTuple):
    run: Run
    start: Array
    """Of the first run. The point that was handed over counts as found, wherever that run begins."""
    runs: Array
    """How many have begun."""
    ended: Array
    """Whether the next pass begins a new run."""
    from_best: Array
    """How many runs began at the best feasible point."""
    hopeless: Array
    """How many came to rest short of the constraints."""
    missed: Array
    """The violations at the reported point, summed: zero once it is feasible, and infinite before any."""
    extra_steps: Array
    """Since the reported point converged."""
    near: Array
    sizes: Array
    slack: Array
    """What `landing.land` needs."""
    astray: Array
    """Steps since the run last met its rows, or only grazed them."""
    begun_at: Array
    """The reported value when the run began."""
    refusals: Array
    """How often the judge has refused this run's answer. Each time, μ may fall further."""
    lingering: Array
    """Steps within the tolerance since then. Rounding may keep μ from falling as far as it should."""
    first_size: Array
    first_terms: Array
    """The size of the cost's terms where the first run began."""
    cost_size: Array
    """The same at the last refusal."""
    growth: Growth
    endless: Array
    """Whether a ray has been found on which the objective has no limit, if any point is feasible."""


class InteriorPoint(Stage):
    name = StageName.INTERIOR_POINT.value
    in_turn = True

    def __init__(
        self,
        flat: FlatProblem,
        tol: float,
        limit: Any,
        curvature: Curvature | None,
        judged: bool = True,
        lean: Any = None,
    ) -> None:
        """An inner solve, whose verdict nobody reads, need not be `judged`. For `lean`, see `run.begin`."""
        self.judged = judged
        self.flat, self.tol, self.limit, self.program = flat, tol, limit, Program(flat)
        self.system = systems.choose(self.program, curvature, lean is not None)
        self.may_be_endless = judged and not flat.region.sized
        self.allowed = feasibility_tolerance(tol, flat.eps)
        self._begin = jax.jit(partial(begin, self.program, lean=lean))

    def start(self, progress: Progress) -> State:
        zero, none = jnp.zeros_like(progress.value), jnp.int32(0)
        shapes = jax.eval_shape(self._begin, progress.x, zero, zero, jnp.array(True), progress.kinks)
        run = self._anchored(
            jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes), progress.x, jnp.array(False)
        )
        near, sizes = jnp.ones_like(self.program.bounds), jnp.ones(self.flat.constraint_count, zero.dtype)
        no = jnp.array(False)
        return State(
            run=run,
            start=progress.x,
            runs=none,
            ended=~no,
            from_best=none,
            hopeless=none,
            missed=zero + jnp.inf,
            extra_steps=none,
            near=near,
            sizes=sizes,
            slack=zero,
            astray=none,
            begun_at=zero,
            refusals=none,
            lingering=none,
            first_size=jnp.abs(progress.x),
            first_terms=zero,
            cost_size=zero,
            growth=Growth.before(progress.x),
            endless=no,
        )

    def _anchored(self, run: Run, start: Array, endless: Array) -> Run:
        return restarts.anchored(self.program, run, start, endless) if self.may_be_endless else run

    def _new_run(self, progress: Progress, state: State) -> tuple[Progress, State]:
        """The first also evaluates the start as it was given."""
        # A run that could not take a step began too far from the start, outside the model's domain.
        first, undefined = state.runs == 0, (state.run.passes == 0) & (state.missed < jnp.inf)
        again = ~first & ((state.missed == 0) | (undefined & (state.from_best == 0)))
        from_best = state.from_best + again
        care = jnp.maximum(1e-3 ** from_best.astype(progress.x.dtype), self.flat.eps**0.5)
        x = restarts.elsewhere(self.program, state.start, state.run.z, state.runs, state.runs < RUNS - 1)
        x = jnp.where(first, state.start, jnp.where(again, progress.x, x))
        x = jnp.where(state.endless, state.growth.x, x)
        run = self._begin(x, PUSH * care, care, state.runs < RUNS - 1, progress.kinks)
        run = self._anchored(run, state.start, state.endless)
        at = self.program.values(jnp.pad(progress.x, (0, self.program.levels)), run.form)
        violation = violation_of(self.program, at, 0.0)
        usable = first & jnp.isfinite(at.value) & (violation >= 0)
        missed = jnp.where(violation <= 1e-2 * self.allowed, 0, jnp.finfo(x.dtype).max).astype(x.dtype)
        given = progress._replace(value=at.value, violation=violation)
        return select(usable, given, progress), state._replace(
            refusals=jnp.int32(0),
            begun_at=jnp.where(state.missed == 0, progress.value, jnp.inf),
            first_size=jnp.where(state.first_size > 0, state.first_size, jnp.abs(run.z[: x.size])),
            growth=select(again, state.growth, Growth.before(x)),
            run=run,
            runs=state.runs + 1,
            from_best=from_best,
            missed=jnp.where(usable, missed, state.missed),
        )

    def _multipliers(self, run: Run, view: View, worth: Array, every: bool = False) -> Array:
        """In the units of the model. Those of a minimum sum to one. A row with slack gets none, unless
        `every` row is to keep what the barrier gives it."""
        program, loads = self.program, run.multipliers
        loads = (
            jnp.where(every | program.equal | (loads > -view.rows * view.scale * 1e-2), loads, 0) / run.sizes
        )
        for rows in program.cones:
            loads = loads.at[rows].set(0).at[rows[..., -1]].set(loads[rows].sum(-1))
        own, *of_minima, _ = program.cut_rows(loads)
        parts = [own * view.at.steepness * worth]
        for index, (weights, least) in enumerate(zip(of_minima, view.at.least, strict=True)):
            weights = jnp.where(run.form.raised[index] & (weights.sum() > 0), weights, least)
            parts.append(weights / weights.sum())
        return jnp.concatenate(parts)

    def step(self, progress: Progress, state: State) -> tuple[Progress, State, Array]:
        program, first = self.program, state.runs == 0
        progress, state = lax.cond(state.ended, self._new_run, lambda *both: both, progress, state)
        run, view = look(program, self.system, state.run, self.tol)
        value, worth, incumbent = view.at.value, program.worth(run.z, run.form), state.missed == 0

        defined, outside = jnp.isfinite(view.residual + value + view.slope.sum()), top(view.missed)
        near = landing.closeness(program, run, view, state.refusals % 2 == 1)
        weak = ((near > self.allowed) & (near < landing.farthest(self.flat.eps))).any()
        extra = state.extra_steps > 0
        finer = self.tol * SHARPER ** state.refusals.astype(value.dtype)
        least = schedule.least_mu(program, view, finer)
        less = schedule.least_mu(program, view, SHARPER * finer)
        good = (view.residual <= self.tol) & (view.violation <= self.allowed)
        tight = (
            view.gap
            <= 2 * program.pairs * jnp.maximum(jnp.where(extra & weak, less, least), top(view.least_mu))
        ) & (jnp.maximum(view.violation, outside) <= 0.1 * self.allowed)
        stationary = defined & good & (tight | (run.idle >= 2) | (state.lingering >= PATIENCE))
        # The best point so far may owe its value to a violation that is within rounding, or to a cusp
        # that the run has blunted.
        bought = 0.1 * self.allowed * jnp.abs(run.multipliers).sum()
        blur = self.tol / 2 if self.flat.kinks and self.flat.kinks.has_cusp else self.allowed
        slack = worth * (2 * view.gap + blur * view.total + bought) + 8 * self.flat.eps * jnp.abs(value)
        converged = stationary & ~(incumbent & (value < progress.value - slack))
        state = state._replace(first_terms=jnp.where(first, view.cost_size, state.first_terms))
        unmet = (view.violation > self.allowed) | (outside > self.allowed)
        suspect = unmet & (run.schedule.stuck >= 3)
        hopeless = lax.cond(
            suspect, partial(schedule.hopeless, program, run, view, self.tol), lambda: suspect
        )
        far = unmet & (jnp.abs(run.multipliers) @ view.missed > GRAZING * view.total)
        astray = jnp.where(far, state.astray + 1, 0)
        given_up = hopeless | ((astray > PATIENCE) & (run.schedule.stuck > LONGEST_RESTORATION))
        sharpen = converged & weak & ~extra
        ended = ~defined | (stationary & ~sharpen) | given_up | (run.idle > PATIENCE)
        ended |= state.extra_steps >= EXTRA_STEPS

        in_set = top(view.missed[program.own_rows :]) <= 16 * self.flat.eps
        feasible = in_set & (view.violation <= max(1e-2 * self.allowed, 4 * self.flat.eps))
        missed = jnp.where(feasible | converged, 0, view.missed.sum() + view.violation)
        better = jnp.where(
            incumbent, feasible & (value >= progress.value), (state.runs == 1) | (missed < state.missed)
        )
        shown = defined & (converged | jnp.where(first, state.missed == jnp.inf, better & ~extra))
        found = progress._replace(x=run.z[: program.variables], value=value, violation=view.violation)
        progress, missed = select(shown, (found, missed), (progress, state.missed))
        multipliers = self._multipliers(run, view, worth)
        measured = progress._replace(residual=view.residual, multipliers=multipliers, kinks=run.form.kinks)
        progress = select(shown | (defined & (progress.residual == jnp.inf)), measured, progress)

        progress = progress._replace(
            iterations=progress.iterations + ~first,
            peak_scale=jnp.fmax(progress.peak_scale, worth * view.scale),
        )
        state = state._replace(
            hopeless=state.hopeless + hopeless,
            astray=astray,
            missed=missed,
            extra_steps=state.extra_steps + (sharpen | extra),
            near=jnp.where(extra & ~shown, state.near, near),
            sizes=jnp.where(shown | first, view.levers, state.sizes),
            slack=jnp.where(extra & ~shown, state.slack, slack),
        )
        unbounded = outbound = turned = jnp.array(False)
        if self.may_be_endless:
            x, nearly = run.z[: program.variables], defined & (outside <= self.tol)
            far_out = (view.cost_size > 100 * state.first_terms) | resolution.in_doubt(run, view)
            doubt = jnp.where(stationary & far_out, 0.1 * worth * view.cost_size, 0)
            growth, endless = state.growth.followed(self.flat, x, value, nearly, self.tol, doubt)
            ended |= (turned := endless & ~state.endless)
            state = state._replace(growth=growth, endless=state.endless | endless)
            outbound = growth.awaits(self.flat, x, value) & (outside < NEARLY_MET) & ~state.endless
            unbounded = state.endless & (~unmet | (missed == 0))

        spent = progress.iterations >= self.limit
        claimed = (ended | spent) & (converged | extra) & ~unbounded
        infeasible = (missed > 0) & (state.hopeless >= RUNS // 2)
        failure = jnp.where(
            progress.residual == jnp.inf, NON_FINITE, jnp.where(infeasible, INFEASIBLE, STALLED)
        )
        # To stall is to gain nothing by another run.
        gained = progress.value > state.begun_at + GAIN * self.tol * worth * view.total
        gained |= turned
        failure = jnp.where(unbounded, UNBOUNDED, jnp.where((state.runs >= RUNS) & ~gained, failure, RUNNING))
        status = jnp.where(claimed, CONVERGED, jnp.where(ended | unbounded, failure, RUNNING))
        progress = progress._replace(status=status.astype(jnp.int32))
        # Rows that imply each other keep the multipliers of a high penalty. A new run is rid of them.
        swollen = top(jnp.abs(run.multipliers)) > schedule.EXCESSIVE * jnp.maximum(
            view.total, top(jnp.abs(view.gradient))
        )
        conclude = partial(self._conclude, progress, run, view, state, worth * view.scale)
        landed, accepted = lax.cond(
            ((status != RUNNING) | spent) & (missed < jnp.inf), conclude, lambda: (progress, jnp.array(True))
        )
        refused = claimed & (~accepted | (swollen & (state.runs == 1)))
        ended &= ~refused | swollen | (state.refusals >= MOST_REFUSALS)
        status = jnp.where(refused, jnp.where(ended, failure, RUNNING), status)
        cause = jnp.where(jnp.isfinite(value), Cause.NAN_SLOPE, Cause.UNDEFINED)
        progress = progress._replace(residual=landed.residual)
        progress = select(refused & (status == RUNNING) & ~spent, progress, landed)._replace(
            status=status.astype(jnp.int32), cause=cause.astype(jnp.int32)
        )
        # A weak row is met only at a μ that is small beside its own stake.
        refused |= (
            ~ended
            & unmet
            & (outside <= self.allowed)
            & (view.gap <= 4 * program.pairs * least)
            & (state.refusals < MOST_REFUSALS)
        )
        run = select(refused, run._replace(idle=jnp.int32(0), least_scale=SHARPER**2 * run.least_scale), run)

        def advance() -> Run:
            floor = jnp.where(sharpen | extra | refused, less, least)
            troubled = (state.refusals > 0) | (state.runs > 1) | (run.passes > SLOW)
            following, barrier = schedule.update(program, run, view, floor, troubled, outbound)
            guide = None
            if isinstance(self.system, Guided):
                prices = self._multipliers(following, view, worth, every=True)
                guide = self.system.guide(run, prices, worth, view.scale)
            return Step(program, self.system, following, view, barrier, guide).take(floor, outbound)

        state = state._replace(
            run=lax.cond(ended, lambda: run, advance),
            ended=ended,
            extra_steps=jnp.where(refused, 0, state.extra_steps),
            refusals=state.refusals + refused,
            lingering=jnp.where(refused | ended, 0, state.lingering + good),
            cost_size=jnp.where(refused, view.cost_size, state.cost_size),
        )
        return progress, state, jnp.array(False)

    def _conclude(
        self, progress: Progress, run: Run, view: View, state: State, scale: Array
    ) -> tuple[Progress, Array]:
        """The point on the bounds that hold it, and whether the judge accepts it if it is claimed to
        converge.
        """
        landed = landing.land(self.program, progress, run, state.near, state.sizes, state.slack, self.allowed)
        if not self.judged:
            return landed, jnp.array(True)
        count = self.program.variables
        z = jnp.pad(landed.x + landed.inward, (0, self.program.levels))
        claimed, closely = progress.status == CONVERGED, z.dtype == jnp.float64 and count <= LARGEST_STRICT
        strict = ((state.refusals < STRICT_REFUSALS) | ~run.at_rest) & closely
        blur: Any = 0.0
        if count > MANY_VARIABLES and not closely:
            gaps = self.program.gaps(z)
            nearest = jnp.where(self.program.bounded, gaps, jnp.inf).min(0, initial=jnp.inf)[:count]
            blur = jnp.where(nearest > 0, SHARPER * self.tol * scale / nearest, 0)
        claim = judge.Claim(
            z[:count],
            landed.multipliers,
            jnp.minimum(state.first_size, FARTHEST_START * run.width[:count]),
            scale,
            run.width[:count],
            blur,
            way=None if self.flat.region.sized else state.growth.way(landed.x),
            on_face=self.program.pull_onto_rows(z, min(landing.farthest(self.flat.eps), 10 * self.tol))[
                :count
            ],
            kinks=landed.kinks,
        )
        unseen = jnp.where(strict, judge.UNSEEN * self.tol, UNFELT * self.flat.eps).astype(z.dtype)
        found = judge.examine(self.flat, claim, self.tol, wanted=claimed, unseen=unseen)
        residual = jnp.maximum(landed.residual, self.tol * jnp.maximum(found.miss.max(), 2))
        residual = jnp.where(claimed & ~found.accepted, residual, landed.residual)
        resolved = resolution.is_resolved(
            run, view, state.first_size, state.first_terms, state.cost_size, state.refusals, self.tol
        )
        return landed._replace(residual=residual), found.accepted & resolved
