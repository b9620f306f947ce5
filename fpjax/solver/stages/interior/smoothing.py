"""Kinks within the interior-point method: their slopes at each iterate, and their part in a Newton step.

The model that the rest of the method sees has the rounded value of each kink, and its dual slope. What is
left is a stiff spring on the kink's operand, which enters Newton's equations as the barrier of a row does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.model.layout import join
from fpjax.model.numerics import scrambled
from fpjax.solver.kinks import Kink, State, is_inequality
from fpjax.solver.stages.interior import cones
from fpjax.solver.stages.interior.barrier import Barrier
from fpjax.solver.stages.interior.program import Form, Program
from fpjax.solver.stages.interior.run import UNEVEN, Run

FIRST_RADIUS = 0.1
"""As a share of the kink's size."""
COST, IN_VALLEYS = 0.3, 3
"""What a radius costs, as a share of μ. The second is for steps along a curved valley, which it widens."""
OFF_CENTRE = 10
"""A slope may miss its kink's value by so many radii, or by as much as before the step."""
FAILED = 1e-2
"""A step of which the slopes take less than this share."""
CORRECTION = 0.05
"""The most energy that the correction of a step may have, as a share of the step's."""
FADING = 0.5
"""The share of its size that a kink keeps for one more step, since one probe may happen to miss it."""
MISSED = 1e4
"""No probe misses by this factor. Then x itself has shrunk, as it does where the whole optimum is zero."""


def _checked(run: Run, kink: Kink, change: Kink, state: State) -> tuple[Kink, State]:
    """The state at a new iterate. A step across a kink leaves its slope wrong, and then the slope is drawn
    towards that of the rounded function."""
    first, faded = run.passes == 0, FADING * state.size
    kink, state = kink.sized(state, change.v, first)
    if is_inequality(kink):
        return kink, state
    size = jnp.fmax(state.size, jnp.where(state.size > 0, jnp.minimum(faded, MISSED * state.size), faded))
    radius = jnp.where(
        first, FIRST_RADIUS * run.schedule.mu * size * (state.size.size / kink.barriers), state.radius
    )
    centre, wanted = kink.centre(radius), kink.admissible(state.wanted)
    sound = ~first & (state.worth >= 0) & jnp.isfinite(kink.pair(wanted, wanted))
    wanted = jnp.where(kink.each(sound), wanted, centre)
    miss = kink.gap(wanted, radius) - radius * kink.room(wanted)
    allowed = jnp.maximum(OFF_CENTRE * radius, state.gap)
    slope = wanted + kink.each(jnp.where(miss > allowed, 1 - allowed / miss, 0)) * (centre - wanted)
    gap = jnp.maximum(kink.gap(slope, radius), 0)
    return kink, state._replace(radius=radius, size=size, gap=gap, slope=slope, wanted=wanted)


class Readings(NamedTuple):
    """What the kinks show at z, in the unit of the cost."""

    form: Form
    """The run's, for z alone."""
    gaps: Array
    """What each adds to the duality gap."""
    unresolved: Any
    """The part of the gap that rounding leaves besides."""
    swings: Array
    """What each one's change costs, per relative change of z."""


def refreshed(program: Program, run: Run) -> tuple[Run, Readings]:
    """The run with its kinks' states at z."""
    if not run.form.kinks:
        return run, Readings(run.form, jnp.zeros(0, program.dtype), 0, jnp.zeros(0, program.dtype))
    # A width may be far more than the size of x, where the constraints hold it firmly.
    lengths = jnp.clip(program.largest_in_block(jnp.abs(run.z)), run.width / UNEVEN, run.width)
    probe = lengths * scrambled(run.z.shape, ~run.passes * jnp.int32(0x3C6EF372), program.dtype)
    met = jax.jvp(lambda z: program.with_kinks(z, run.form)[2], (run.z,), (2 * probe,))
    checked = list(map(partial(_checked, run), *met, run.form.kinks))
    parts = [
        (state.gap, OFF_CENTRE * kink.least_radius(state), jnp.abs(kink.pair(state.slope, change.v)))
        for (kink, state), change in zip(checked, met[1], strict=True)
    ]
    worths = join([jnp.abs(state.worth).ravel() for _, state in checked])
    gaps, floors, swings = (
        (worths * join([part.ravel() for part in kind])).astype(program.dtype)
        for kind in zip(*parts, strict=True)
    )
    loads = run.multipliers
    for rows, (kink, state) in zip(
        program.cones, (pair for pair in checked if is_inequality(pair[0])), strict=True
    ):
        loads = loads.at[rows].set(cones.loads(kink, state).astype(loads.dtype))
    run = run._replace(form=run.form._replace(kinks=[state for _, state in checked]), multipliers=loads)
    here = run.form._replace(kinks=[kink.noted(state) for kink, state in checked])
    return run, Readings(here, jnp.maximum(gaps - floors, 0), jnp.minimum(gaps, floors).sum(), swings)


def _aimed(kink: Kink, state: State, share: Array) -> State:
    """With a radius near this share of its size. One that followed every step would change the merit."""
    radius = (share * state.size).astype(state.radius.dtype)
    radius = jnp.where(radius > state.radius, jnp.maximum(state.radius, radius / 4), radius)
    radius = jnp.where((radius < state.radius) & (2 * radius > state.radius), state.radius, radius)
    return state._replace(radius=jnp.maximum(radius, kink.least_radius(state)))


class _Rounded:
    """The slope of an array of kinks after a Newton step: `aim`, plus `turn` of the change of its operand."""

    def __init__(self, kink: Kink, state: State, shift: Array) -> None:
        self.state, self.worth = state, kink.each(state.worth)
        self.aim, self.turn = jax.linearize(lambda change: kink.newton(state, change), shift)
        self.pull = self.aim - state.slope

    def after(self, change: Array, length: Array, keep: Array) -> tuple[State, Array]:
        """If the step as good as failed, the slope begins anew. Its own error may be what misled the step."""
        wanted = self.state.wanted + length * (self.aim + self.turn(change) - self.state.wanted)
        return self.state._replace(wanted=jnp.where(length > FAILED, wanted, jnp.nan)), length


class Springs:
    """The terms of kinks and matrix inequalities in Newton's equations, per width of z and size of each row.

    Attributes:
        form: with the radii for this μ; `here` is the same for z alone.
        shift: of each row, to where the dual slopes put it at those radii.
        force: the gradient that moves each slope to its aim.
    """

    def __init__(
        self, program: Program, run: Run, here: Form, barrier: Barrier, rows: Array, total: Array, cost: float
    ) -> None:
        self.program, self.run, self.none = (
            program,
            run,
            [jnp.zeros_like(state.size) for state in run.form.kinks],
        )
        at, self._push = jax.linearize(lambda z, s: program.with_kinks(z, here, s), run.z, self.none)
        self._pull = jax.linear_transpose(self._push, run.z, self.none)
        self.kinks = [kink.knowing(state) for kink, state in zip(at[2], here.kinks, strict=True)]
        self._zeros = jax.tree.map(jnp.zeros_like, at)
        worths = self._pull((jnp.ones_like(total), run.multipliers / run.sizes, self._zeros[2]))[1]
        pairs = [
            (kink, state._replace(worth=jnp.where(jnp.isfinite(worth) & ~state.lifted, worth, 0)))
            for kink, state, worth in zip(self.kinks, run.form.kinks, worths, strict=True)
        ]
        rooms = [0 if is_inequality(kink) else kink.room(state.slope) for kink, state in pairs]
        stake = sum(
            (jnp.abs(s.worth) * s.size * (1 + room)).sum() for (_, s), room in zip(pairs, rooms, strict=True)
        )
        share = cost * barrier.mu * sum(kink.barriers for kink in self.kinks) / jnp.fmax(stake, total)
        states = [
            _aimed(*pair, jnp.minimum(share, FIRST_RADIUS / (1 + room)))
            for pair, room in zip(pairs, rooms, strict=True)
        ]
        self.form: Form = run.form._replace(kinks=states)
        self.here = run.form._replace(
            kinks=[kink.noted(own) for kink, own in zip(self.kinks, states, strict=True)]
        )
        shifts = [state.radius * room - state.gap for state, room in zip(states, rooms, strict=True)]
        _, shift, moved = self._push(jnp.zeros_like(run.z), shifts)
        self.shift, places = shift / run.sizes, iter(program.cones)
        self.parts: list[Any] = [
            cones.Cone(kink, state, next(places), barrier, rows + self.shift, run.multipliers)
            if is_inequality(kink)
            else _Rounded(kink, state, change.v)
            for kink, state, change in zip(self.kinks, states, moved, strict=True)
        ]
        self.force = self._gradient([part.pull for part in self.parts])

    def _gradient(self, slopes: list[Array]) -> Array:
        trios = zip(self.kinks, self.parts, slopes, strict=True)
        kinks = [replace(kink, v=kink.covector(part.worth * slope)) for kink, part, slope in trios]
        return self._pull((*self._zeros[:2], kinks))[0] * self.run.width

    def forces(self, kinks: list[Kink]) -> list[Kink]:
        """On the operands. They are zero, and carry the derivatives that are the springs' stiffness."""
        pairs = zip(kinks, self.parts, strict=True)
        return [replace(kink, v=kink.covector(part.worth * part.turn(kink.change()))) for kink, part in pairs]

    def terms(self) -> Array:
        """The size of their terms in the Lagrangian's gradient, where those cancel."""
        key = self.run.passes * jnp.int32(0x3C6EF372)
        sizes = [kink.felt(state) for kink, state in zip(self.kinks, self.run.form.kinks, strict=True)]
        return jnp.abs(self._gradient([2 * each * scrambled(each.shape, key, each.dtype) for each in sizes]))

    def changes(self, step: Array) -> list[Array]:
        """Of the operands."""
        return [kink.v for kink in self._push(step * self.run.width, self.none)[2]]

    def hessian(self, step: Array, among: Sequence[bool] | None = None) -> Array:
        """Of all arrays of kinks, or those that are marked."""
        trios = zip(self.parts, self.changes(step), among or [True] * len(self.parts), strict=True)
        return self._gradient(
            [part.turn(each) if used else jnp.zeros_like(each) for part, each, used in trios]
        )

    def speeds(self, changes: list[Array]) -> list[Array]:
        """The share of the way to the edge of each cone that a step goes."""
        pairs = zip(self.parts, changes, strict=True)
        return [part.speed(change) for part, change in pairs if isinstance(part, cones.Cone)]

    def corrected(self, step: Array, energy: Array, solve: Callable[[Array], Array]) -> Array:
        """The step with its second-order terms in the matrix inequalities, as far as it can be taken.

        The correction has a small share of the step's own `energy`, so the merit still falls along it.
        """
        changes = self.changes(step)
        taken = 1 / jnp.stack([each.max() for each in (*self.speeds(changes), jnp.abs(step))]).max(initial=1)
        terms = {
            part: taken**2 * part.left_out(change)
            for part, change in zip(self.parts, changes, strict=True)
            if isinstance(part, cones.Cone)
        }
        force = self._gradient(
            [part.own.back(terms[part]) if part in terms else 0 * part.pull for part in self.parts]
        )
        move = solve(force)
        share = jnp.minimum(jnp.sqrt(CORRECTION * energy / (force @ move)), 1)
        for part, term in terms.items():
            part.correction = jnp.where(share > 0, share.astype(part.under.dtype) * term, 0)
        return step - jnp.where(share > 0, share * move, 0)

    def strayed(self, point: Array, changes: list[Array], length: Array) -> Array:
        """The force with which the operands at a point are off their linear prediction."""
        found = zip(
            self.parts, self.program.with_kinks(point, self.run.form)[2], self.kinks, changes, strict=True
        )
        errors = [(part, there.v - here.v - length * change) for part, there, here, change in found]
        return self._gradient([part.turn(jnp.where(jnp.isfinite(error), error, 0)) for part, error in errors])

    def after(self, changes: list[Array], length: Array, keep: Array) -> tuple[Form, Array]:
        """With the slopes and multipliers moved by this share of their step, and the least share that any
        could take."""
        pairs = zip(self.parts, changes, strict=True)
        states, taken = zip(
            *(part.after(each, length.astype(each.dtype), keep) for part, each in pairs), strict=True
        )
        return self.form._replace(kinks=list(states)), jnp.stack(taken).min().astype(length.dtype)
