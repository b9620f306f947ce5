"""Where a run begins when the one before it found no feasible point, or dropped a user."""

import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import terms_of
from fpjax.model.layout import join
from fpjax.solver.flat_problem import irregular
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import Run

DEAD = 1e-3
"""A coordinate that has shrunk to this share of its start has been given up."""
MUTED = 0.3
"""The share of their amplitude that the other beams keep, when a dropped one gets another chance."""


def _spread(program: Program, x: Array, number: Array) -> Array:
    """A point spread over the bounds, evenly or in decibels; or around x where there are none."""
    uniform = irregular(program.size, x.dtype) * (1 + 37.3 * number.astype(x.dtype)) % 1
    size = program.largest_in_block(jnp.abs(x))
    point = x + jnp.where(size > 0, size, 1) * (2 * uniform - 1) * jnp.where(number == 2, 10, 2)
    if program.has_lower_bounds:
        lo, share = program.bounds[0], jnp.where(number == 2, uniform**8, uniform)
        spread = jnp.where(program.reach < jnp.inf, lo + share * program.reach, lo + jnp.abs(point - lo))
        point = jnp.where(lo > -jnp.inf, spread, point)
    for sign, bound in zip(program.signs[:, 0], program.bounds, strict=True):
        point = sign * jnp.maximum(sign * point, sign * bound)
    return point


def _dead(program: Program, start: Array, end: Array) -> Array:
    """The coordinates that have shrunk to nothing, while the rest of their array has not."""
    last, given, largest = program.moduli(end), program.moduli(start), program.largest_in_block
    return (last < DEAD * given) & (largest(last) > DEAD * largest(given)) & ~program.bounded.any(0)


def second_chance(program: Program, start: Array, end: Array) -> tuple[Array, Array]:
    """A start that favours the users who were dropped on the way to `end`, and whether there are any.

    At the kink of its norm, a beam that is off stays off, though it might pay if the others avoided it.
    """

    def gains(x: Array) -> Array:
        return join([evaluate(term).ravel() for term in terms_of(program.flat.model(x)[0])])

    before, after = lax.map(gains, jnp.stack([start, end]))
    start, end = (jnp.pad(x, (0, program.levels)) for x in (start, end))
    dead = _dead(program, start, end)
    point = jnp.where(dead, start, jnp.where(program.largest_in_block(dead), MUTED * end, end))
    return point[: program.variables], dead.any() & (jnp.abs(after) < DEAD * before).any()


def elsewhere(program: Program, start: Array, end: Array, number: Array, may_revive: Array) -> Array:
    """The start of the run of this number, from that of the first and the `end` of the last.

    A beam that has shrunk to nothing feels no pull, however its user's floor is missed. So it is given back
    its first direction, and as much power as any other has.
    """
    x = jnp.pad(start, (0, program.levels))
    last, given, largest = program.moduli(end), program.moduli(x), program.largest_in_block
    dead = _dead(program, x, end)
    revived = jnp.where(dead, x * largest(last) / largest(jnp.where(dead, given, 0)), end)
    return jnp.where(may_revive & dead.any(), revived, _spread(program, x, number))[: program.variables]


def anchored(program: Program, run: Run, start: Array, endless: Array) -> Run:
    """Given an `endless` ray, all that is left to learn is whether any point is feasible. Far out, rounding
    hides that, so the run is drawn back towards the start."""
    weights = jnp.where(endless & (run.width > 0), 1 / run.width, 0)
    return run._replace(form=run.form._replace(anchor=(jnp.pad(start, (0, program.levels)), weights)))
