"""The state of one run of the interior-point method, and how a run begins."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.solver.flat_problem import irregular
from fpjax.solver.kinks import is_inequality
from fpjax.solver.stages.interior.implied import implied_rows
from fpjax.solver.stages.interior.program import Form, Program

SLOWEST_PACE = 0.2
NARROWEST = 1e-14
UNEVEN = 100
"""The coordinates of one array share a width, unless the model shows one to be off by more than this
factor."""
UNFELT = 1e3
"""A run may come to rest against a slope of so many units in the last place of the cost's scale."""


class Schedule(NamedTuple):
    """The barrier problem that is being solved, and how the last ones went."""

    mu: Array
    penalty: Array
    pace: Array
    """The factor by which μ last fell."""
    rounds: Array
    """Steps since then."""
    least_missed: Array
    stuck: Array
    """Steps since the rows' violation reached a new low."""
    cheapened: Array
    """Whether the last change of the penalty was a cut."""
    regrets: Array
    """How often a cut had to be taken back."""


class Run(NamedTuple):
    """Steps are measured in `width`, and rows in `sizes`, so that the cost's is the only unit in a step."""

    z: Array
    form: Form
    multipliers: Array
    bound_multipliers: Array
    normal: Array
    """The force with which a set that is known only by its projection holds z."""
    schedule: Schedule
    width: Array
    """How far each coordinate must move to matter; zero for one that is fixed."""
    narrowest: Array
    """A width that followed its coordinate all the way to zero would never let it arrive."""
    sizes: Array
    least_scale: Array
    curvature: Array
    stiffness: Array
    """The size of the last step's Hessian along each coordinate: the model's part, and the kinks'."""
    damping: Array
    radius: Array
    """Of the trust region, which takes the place of damping where the surrogate's curvature gives a norm."""
    promise: Array
    """What the last step promised to gain, if it was short and hardly damped."""
    left: Array
    """What it showed to be left to gain, with the slope that damping and rounding held it back from."""
    untaken: Array
    """The part of its promise that was lost because it was shortened."""
    cut_short: Array
    """Whether the trust region limited it."""
    progress: Array
    """The least share of it that z or a matrix multiplier took."""
    at_rest: Array
    """Whether it was short, and not held back."""
    idle: Array
    """Steps in a row that gained nothing."""
    straight: Array
    """Whether steps above a lower bound keep to a straight line, since bent ones have failed."""
    blended: Array
    """Whether damping blends in the surrogate's curvature. That drops a numerator's, which is sound only if
    it is convex, so a heavily damped step that overshoots is followed by one of the other kind."""
    passes: Array


def limit_width(program: Program, width: Array, form: Form) -> Array:
    is_level = np.arange(program.size) >= program.variables
    width = jnp.where(is_level & form.on_logarithms, 1, jnp.minimum(width, program.reach))
    return jnp.where(jnp.pad(~form.raised, (program.variables, 0)), 0, width) if program.levels else width


def begin(program: Program, x: Array, push: Array, mu: Array, recast: Array, kinks: Any, lean: Any) -> Run:
    """A run from x, moved by the share `push` off its bounds and off any symmetry.

    `mu` is the first μ as a share of the usual one. With `recast`, rows may be taken on logarithms or set
    aside; a run with a smaller μ begins at a feasible point, and always sets them aside. `kinks` tell which
    clips are lifted, and `lean` is a way off any edge that is no bound.
    """
    z, reach = jnp.pad(x, (0, program.levels)), program.reach
    moduli = program.moduli(z)
    if program.flat.kinks and not program.flat.dual_count:  # The size of what a kink holds at zero is lost.
        given = program.flat.layout.moduli(program.flat.start)
        moduli = jnp.maximum(moduli, jnp.where(given > 0, given, program.flat.unit) / UNEVEN)
    size = program.largest_in_block(moduli)
    width = jnp.minimum(reach, jnp.where(size > 0, size, jnp.where(reach < jnp.inf, reach, 1)))
    width = jnp.where(z != 0, jnp.minimum(width, UNEVEN * moduli), width)
    z += 0.1 * push * width * (2 * irregular(program.size, program.dtype) - 1)
    if lean is not None:
        z += push * jnp.minimum(reach, jnp.where(size > 0, size, width)) * jnp.pad(lean, (0, program.levels))
    for sign, bound in zip(program.signs[:, 0], program.bounds, strict=True):
        room = jnp.maximum(push * width, jnp.where(reach > 0, 4 * program.flat.eps * jnp.abs(bound), 0))
        z = jnp.where(jnp.isfinite(bound), sign * jnp.maximum(sign * z, sign * bound + room), z)
    z = program.project(program.pull_in(z, jnp.full(program.rows, -push, program.dtype)))
    z, form = program.begin(z[: program.variables], recast)
    if program.flat.kinks:
        pairs = zip(program.flat.kinks.at(z[: program.variables]), kinks, strict=True)
        states = [(kink, kink.blank()._replace(lifted=given.lifted)) for kink, given in pairs]
        form = form._replace(
            kinks=[
                state if is_inequality(kink) else state._replace(slope=kink.centre(state.radius))
                for kink, state in states
            ]
        )
    if (implied := implied_rows(program, z, form)) is not None:
        form = form._replace(implied=implied & (recast | (mu < 1)))
    width = jnp.where((np.arange(program.size) >= program.variables) & (z != 0), jnp.abs(z), width)
    one, none, ones = jnp.ones_like(push), jnp.int32(0), jnp.ones(program.rows, program.dtype)
    return Run(
        z=z,
        form=form,
        multipliers=ones,
        bound_multipliers=jnp.ones_like(program.bounds),
        normal=jnp.zeros(0 if program.exact else program.size, program.dtype),
        schedule=Schedule(mu, one, SLOWEST_PACE * one, none, jnp.inf * one, none, jnp.array(False), none),
        width=limit_width(program, width, form),
        narrowest=NARROWEST * width,
        sizes=ones,
        least_scale=0 * one,
        curvature=jnp.zeros_like(z),
        stiffness=jnp.zeros(z.size if program.flat.kinks else 0, z.dtype),
        damping=mu,
        radius=0 * one,
        promise=jnp.inf * one,
        left=jnp.inf * one,
        untaken=0 * one,
        cut_short=jnp.array(False),
        progress=one,
        at_rest=jnp.array(False),
        idle=none,
        straight=jnp.array(False),
        blended=jnp.array(True),
        passes=none,
    )
