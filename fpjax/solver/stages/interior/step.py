"""One primal-dual Newton step on a barrier problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.solver.stages.conjugate_gradients import next_radius
from fpjax.solver.stages.interior.barrier import Barrier
from fpjax.solver.stages.interior.dense import Dense, Equations
from fpjax.solver.stages.interior.guided import Guide
from fpjax.solver.stages.interior.hessian import Hessian
from fpjax.solver.stages.interior.line_search import Attempt, Landing, search
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import UNEVEN, UNFELT, Run, limit_width
from fpjax.solver.stages.interior.smoothing import COST, IN_VALLEYS, Springs
from fpjax.solver.stages.interior.systems import System
from fpjax.solver.stages.interior.view import View, top

MOST_FACTORISATIONS = 30
FORCING = 1e-3, 1e-2
"""The least and the most that a step may leave of the energy of its equations."""
LONGEST_STEP = 3
"""In widths."""
CREEP, LEAP = 1e-2, 0.3
"""In widths. A step that negative curvature has made shorter than the first goes the second far along it."""
SHY = 0.2
"""A step that a limit cuts far short stays this share of the way off it, since rows curve."""
BRAKE = 8
"""The least damping after such a step, if the rows are to be met first. It mended only its share of them."""


class Step:
    def __init__(
        self, program: Program, system: System, run: Run, view: View, barrier: Barrier, guide: Guide | None
    ) -> None:
        self.guide, self.springs = guide, None
        self.form, self.cost, self.rows = run.form, view.at.cost, view.rows
        """The merit is taken in this form, and has these parts at z."""
        if run.form.kinks:
            self.springs = Springs(
                program, run, view.form, barrier, view.rows, view.total, IN_VALLEYS if guide else COST
            )
            self.form, view = self.springs.form, view._replace(rows=view.rows + self.springs.shift)
            self.cost, rows = program.values(run.z, self.springs.here)[:2]
            self.rows = rows / run.sizes
        self.radius: Any = jnp.where(run.radius > 0, run.radius, jnp.sqrt(view.scale)) if guide else jnp.inf
        self.program, self.system, self.run, self.view, self.barrier = program, system, run, view, barrier
        self.eps, self.free = program.flat.eps, run.width > 0
        self.width = jnp.where(self.free, run.width, 1)
        self.force = jnp.maximum(view.scale, top(jnp.abs(run.multipliers)))
        self.terms = jnp.abs(view.gradient) + view.jacobian.absolute().pull(jnp.abs(run.multipliers))
        """The size of the terms of the Lagrangian's gradient."""
        self.terms += self.springs.terms() if self.springs else 0
        self.stiff: Any = self.springs and system.stiffness(self.springs.hessian, run.z)
        give, self.miss = barrier.linearise(view.rows, run.multipliers)
        self.weights = 1 / jnp.maximum(give, self._least_give())
        if program.cones:  # Their rows are in the springs.
            self.weights = jnp.where(program.in_cone, self.eps**2 * self.force, self.weights)
        # A bound takes up at least the slope that points at it. The step is then that of log(gap), in which
        # interference and roots are convex.
        self.slope = slope = view.gradient + view.jacobian.pull(run.multipliers)
        pressed = program.signs * (slope / self.width)[None] * (view.near < 2)
        self.held = jnp.where(program.bounded, jnp.maximum(run.bound_multipliers, pressed), 0)
        self.pinned = (
            program.bounded & (pressed > 0) & (view.gaps <= 4 * self.eps * jnp.abs(program.bounds))
        ).any(0)
        """Where rounding keeps z from getting any nearer to a bound, as under the root in √(1 − β)."""
        self.keep = jnp.clip(barrier.mu / self.force, 1e-3 * self.eps**0.25, 1e-2)
        """The share of each distance to a limit that a step must leave."""
        if not program.exact:
            self._hold_in_set()

    def _least_give(self) -> Array:
        """A row that is too stiff leaves nothing but rounding error of the curvature along it. In a dense
        matrix, each is held to what its softest variable can bear."""
        least = self.eps**0.75 / self.force
        if not self.system.forms_matrix:
            return least
        stiffness = (
            self.run.curvature + self.terms / self.view.near.min(0, initial=1) + self.eps**0.5 * self.force
        )
        stiffness += self.run.stiffness if self.springs else 0
        return jnp.maximum(
            least, self.eps**0.7 * self.view.jacobian.absolute().push(lax.rsqrt(stiffness)) ** 2
        )

    def _hold_in_set(self) -> None:
        """A stiff spring across the face from which `normal` points. The projection's derivative gives the
        face, and the curvature of the set with it."""
        run, program = self.run, self.program
        self.give = self.eps**0.45 * program.largest_in_region(self.width) ** 2 / self.force
        outside = run.z + self.give * run.normal
        nearest, along = jax.linearize(program.project_opaque, outside)
        self.normal = (outside - nearest) / self.give
        self.across = lambda move: (move - along(move)) / self.give

    def _of_set(self, move: Array) -> Any:
        """The force with which the set resists a move of z."""
        program, force = self.program, 0 if self.program.exact else self.across(move)
        if program.has_surface:  # Nothing pushes across a surface, so any stiffness will do there.
            step = move / self.width
            force += self.view.scale * (step - program.tangent(self.run.z, step)) / self.width
        return force

    def _shift(self, damping: Array) -> Array:
        """What damping adds to the diagonal."""
        nearest = self.view.near.min(0, initial=1)
        metric = 1e-2 * self.force + jnp.where(nearest < 1, 0.03 * self.terms / nearest, 0)
        return jnp.maximum(damping * jnp.maximum(damping, 1) * metric, self.eps**0.8 * self.force)

    def _withheld(self, step: Array, damping: Array) -> Array:
        """The steepest slope that the step left alone, for damping or for the rounding of stiff rows."""
        rows, size = self.view.jacobian.absolute(), jnp.abs(step)
        rounding = 4 * self.eps * rows.pull(self.weights * rows.push(size)) if self.system.forms_matrix else 0
        return (self._shift(damping) * size + rounding).max()

    def _direction(self, right: Array) -> tuple[Any, ...]:
        """Damping first blends in the surrogate's Hessian, and then adds to the diagonal."""
        program, run, view = self.program, self.run, self.view
        diagonal = (self.held * self.width[None] / view.near).sum(0) + jnp.where(self.free, 0, self.force)
        # A coordinate near its bound adds little energy, and is right only once the error's is about μ.
        accuracy = (
            jnp.clip(view.residual, *FORCING),
            jnp.where(program.bounded.any() | bool(self.springs), self.barrier.mu, jnp.inf),
        )

        if self.springs and not self.system.has_kinks_whole:
            # A spring turns an error of that energy into one of the whole slope.
            accuracy = (
                accuracy[0],
                accuracy[1] * accuracy[0] ** 2 * jnp.minimum(view.residual / FORCING[0], 1) ** 2,
            )

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            tries, damping = state[:2]
            more = jnp.fmax(4 * damping, jnp.minimum(0.1, view.stationarity))
            damping = jnp.where(tries == 0, damping, jnp.maximum(more, self.eps**0.5))

            share = None if self.guide else jnp.where(run.blended, jnp.minimum(damping, 1), 0)
            springs = self.springs if self.system.forms_matrix else None
            hessian = Hessian(program, run, view.form, share, self._of_set, springs)
            # A factor ρ of both A and B cancels in the Hessian, but not once A alone is straightened.
            dropped = jnp.abs(hessian.slope * run.width - self.slope) / view.near[:1].min(0, initial=1)
            dropped = jnp.where(program.bounded[:1].any(0), 3 * dropped, 0)
            equations = Equations(
                hessian,
                view.jacobian,
                self.weights,
                diagonal + self._shift(damping) + dropped,
                run.curvature,
                self.force,
                self.radius,
                self.guide,
                self.stiff,
            )
            return tries + 1, damping, *self.system.solve(equations, right, accuracy)

        def failed(state: tuple[Any, ...]) -> Array:
            return (state[0] < MOST_FACTORISATIONS) & ~(jnp.abs(state[2].step) < 30 * LONGEST_STEP).all()

        once = jax.jit(attempt)
        state = jnp.int32(0), 0 * run.damping if self.guide else run.damping
        found, *rest = jax.tree.map(lambda s: lax.empty(s.shape, s.dtype), jax.eval_shape(once, state)[2:])
        found = found._replace(step=jnp.full_like(right, jnp.nan))
        return lax.while_loop(failed, lambda state: once(state[:2]), (*state, found, *rest))

    def _path(self, move: Array, bend: Array) -> Array:
        """z after a move. Above a lower bound, bend = 1 is a straight line, and bend → 0 is geometric."""
        program, view, z = self.program, self.view, self.run.z
        point = z + move * self.run.width
        if program.has_lower_bounds:
            t = move / view.near[0]
            down = jnp.expm1(jnp.log1p(jnp.maximum(bend * t, -1)) / bend)
            grown = jnp.where(t < 0, down, t + (1 - bend) * jnp.minimum(t, 1) * t / 2)
            point = jnp.where(program.bounded[0], z + view.gaps[0] * grown, point)
        for sign, bound, gap, has in zip(
            program.signs[:, 0], program.bounds, view.gaps, program.bounded, strict=True
        ):
            room = jnp.maximum(self.keep * gap, 2 * self.eps * jnp.abs(bound))
            point = jnp.where(has, sign * jnp.maximum(sign * point, sign * bound + room), point)
        return point

    def _along(self, step: Array, factor: Any, change: Array, bend: Array) -> Attempt:
        """For the line search. `change` is that of the rows over the whole step."""
        program, run, view = self.program, self.run, self.view
        straying = self.guide and self.guide.straying(step * run.width)

        def attempt(length: Array, extra: Array) -> tuple[Landing, Callable[[], Array]]:
            predicted = self.rows + length * change
            most = jnp.minimum(jnp.minimum(predicted, self.keep * self.rows) * run.sizes, 0)
            most *= 1 - 8 * self.eps  # Deep inside a loose set, the row's rounding is a long way.
            most = most if run.form.implied is None else jnp.where(run.form.implied, jnp.inf, most)
            aimed = program.pull_in(self._path(length * step + extra, bend), most)
            point = program.project(aimed)
            cost, rows = program.values(point, self.form)[:2]
            rows = rows / run.sizes
            rise = cost - self.cost + self.barrier.cost(rows, program.gaps(point), self.rows, view.gaps)

            def correction() -> Array:
                error = view.jacobian.pull(self.weights * (rows - predicted))
                error = error + straying(point, length) if straying else error
                error = error + self.springs.strayed(point, self.changes, length) if self.springs else error
                return -self.system.estimate(view.jacobian, factor, error)

            return Landing(point, aimed, rise), correction

        return attempt

    def _next_width(self, point: Array, curvature: Array) -> Array:
        """The size of each coordinate or, if more, the distance over which the Lagrangian's terms change."""
        program, slopes, bends = self.program, self.terms / self.width, curvature / self.width / self.width

        def width(force: Array, pool: Callable[[Array], Array], growth: float) -> Array:
            natural = jnp.minimum(force / pool(slopes), jnp.sqrt(force / pool(bends)))
            natural = jnp.minimum(0.3 * natural, jnp.where(natural < jnp.inf, growth, 1) * self.width)
            return jnp.maximum(
                pool(program.moduli(point)), jnp.where(program.projected, self.width / 2, natural)
            )

        # Rows that stay missed may cost far more than all that the cost has at stake.
        owed = jnp.where(self.run.schedule.stuck >= 3, jnp.abs(self.run.multipliers) @ self.view.missed, 0)
        stake = jnp.maximum(self.view.scale, owed)
        shared = width(self.force, program.largest_in_block, 100)
        own = width(stake, lambda values: values, 10 * UNEVEN)
        chosen = jnp.where(program.projected, shared, jnp.clip(shared, own / UNEVEN, own * UNEVEN))
        chosen = jnp.maximum(chosen, jnp.minimum(shared, self.run.narrowest))
        return jnp.where(self.free, limit_width(program, chosen, self.run.form), 0)

    def take(self, least_mu: Array, outbound: Array) -> Run:
        """A run that is `outbound` has to meet its rows on the way, so its step is straight, and not cut."""
        program, run, view, barrier, keep = self.program, self.run, self.view, self.barrier, self.keep
        mu, loads = barrier.mu, run.multipliers
        right = (program.signs * jnp.where(program.bounded, mu / view.near, 0)).sum(0) - view.gradient
        aims = loads + self.weights * self.miss
        right -= view.jacobian.pull(jnp.where(program.in_cone, 0, aims) if program.cones else aims)
        right = right - self.springs.force if self.springs else right
        right = jnp.where(
            self.free & ~self.pinned, right if program.exact else right - self.normal * run.width, 0
        )
        tries, damping, found, factor, curvature, taken_up, unmade, stiffness = self._direction(right)
        step = found.step
        if isinstance(self.system, Dense):
            stuck = (tries > 1) & (jnp.abs(step).max() < CREEP) & (damping > 1e-3)
            away = partial(self.system.away_from_saddle, factor, self._shift(damping), right)
            step += lax.cond(stuck, lambda: LEAP * away(), lambda: 0 * step)
            if self.springs and program.cones:
                solve = partial(self.system.estimate, None, factor)
                step = self.springs.corrected(step, found.slope, solve)

        change = view.jacobian.push(step)
        wanted = loads + self.weights * (self.miss + change)
        wanted = wanted if taken_up is None else wanted + taken_up
        closing = jnp.where(program.bounded & ~self.pinned[None], -program.signs * step[None] / view.near, 0)
        blocks = ~(program.equal | program.in_cone) & (view.rows < 0) & (wanted < barrier.highest)
        speeds = [jnp.where(blocks, change / barrier.split(view.rows)[1], 0), *closing]
        self.changes = self.springs.changes(step) if self.springs else []
        speeds += self.springs.speeds(self.changes) if self.springs else []
        bend = jnp.ones_like(step)
        if program.has_lower_bounds:
            bend = jnp.fmin(0.4 + 0.3 * self.held[0] * self.width / self.terms, 1)
            bend = jnp.where(run.straight | outbound, 1, bend)
            speeds[1] *= (1 - keep) * bend / -jnp.expm1(bend * jnp.log(keep))
        speed = jnp.stack([top(each) for each in speeds]).max() / (1 - keep)
        speed /= 1 - SHY * jnp.maximum(1 - 1 / speed, 0)
        stride = jnp.abs(step).max()
        # A projection tames the few elements of a surface that a trust region lets go too far.
        lunge = jnp.where(program.projected, 0, jnp.abs(step)).max() if self.guide else stride
        longest = 1 / jnp.maximum(jnp.maximum(speed, lunge / LONGEST_STEP), 1)
        promise = right @ step
        touching = jnp.where(program.equal | (view.rows > -16 * self.eps), barrier.highest, 0)
        at_stake = view.cost_size + view.total + (jnp.abs(loads) + touching).sum()
        noise = 16 * self.eps * at_stake + 2 * self.eps * (self.held * jnp.abs(run.z)[None]).sum()
        change = change + view.rows - self.rows if self.springs else change
        attempt, cheap = self._along(step, factor, change, bend), not self.system.forms_matrix
        length, (point, aimed, rise) = search(attempt, run.z, step, longest, promise, noise, cheap)

        share, gaps = length / longest, program.gaps(point)
        dual = jnp.maximum(length, share / 2)
        closing = (1 - gaps / view.gaps) / jnp.where(length > 0, length, 1)
        held = jnp.maximum(self.held + dual * (mu / view.gaps + self.held * (closing - 1)), keep * self.held)
        held = jnp.where(program.bounded, jnp.clip(held, mu / gaps / 30, mu / gaps * 30), 0)
        normal = run.normal
        if not program.exact:
            outside = (
                point
                + self.give * (self.normal + dual * self.across(step * run.width))
                + self.eps**0.7 * (aimed - point)
            )
            normal = jnp.where(
                length > 0, (outside - program.project_opaque(outside)) / self.give, self.normal
            )

        width, sound = self._next_width(point, curvature), jnp.isfinite(promise)
        less = damping / jnp.where(tries > 1, 2, 4).astype(mu.dtype)
        more = jnp.maximum(4 * damping, jnp.minimum(1e-3, 10 * view.residual))
        following = jnp.where(share > 0.9, less, jnp.where(share > 0.2, damping, more))
        idle = (length == 0) | (promise <= noise) | (damping > 1 / self.eps)
        withheld = self._withheld(step, damping)
        plain, hasty = (damping <= 4) & (share > 0.4) & (stride < 1), outbound & (stride > LONGEST_STEP)
        if self.guide:
            quality = (noise - rise) / (noise + length * (found.slope - length * found.bend / 2))
            tried = found._replace(length=longest * found.length, cut_short=found.cut_short & (longest > 0.5))
            radius = next_radius(self.radius, tried, share, quality)
            run = run._replace(radius=jnp.where(sound, radius, 0))
        form, taken = run.form, length
        if self.springs:
            changes = self.changes
            if unmade is not None:
                trios = zip(changes, self.springs.changes(unmade), self.system.few, strict=True)
                changes = [made + more if few else made for made, more, few in trios]
            form, taken = self.springs.after(changes, jnp.where(sound, dual, 0), keep)
        if self.springs and stiffness is not None:
            run = run._replace(stiffness=jnp.where(sound, stiffness * (width / self.width) ** 2, 0))
        return run._replace(
            z=point,
            form=form,
            cut_short=found.cut_short,
            progress=jnp.minimum(length, taken),
            multipliers=jnp.where(sound, barrier.within(loads + dual * (wanted - loads), loads, keep), loads),
            bound_multipliers=jnp.where(sound, held, self.held),
            normal=normal,
            width=jnp.where(sound, width, run.width),
            curvature=jnp.where(sound, curvature * (width / self.width) ** 2, 0),
            damping=jnp.where(hasty, jnp.maximum(following, BRAKE), following),
            promise=jnp.where(plain, promise, jnp.inf),
            left=promise + withheld,
            untaken=jnp.where(sound & ~idle, (1 - length) * promise, 0),
            at_rest=(stride < 1e-2) & (withheld <= UNFELT * self.eps * view.scale),
            idle=jnp.where(sound, jnp.where(idle, jnp.where(mu <= 2 * least_mu, run.idle + 1, 1), 0), 100),
            straight=run.straight ^ (share <= 0.2),
            blended=run.blended ^ ((damping > 1) & (share < 0.9)),
            passes=run.passes + 1,
        )
