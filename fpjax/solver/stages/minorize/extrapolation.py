"""How far to go along a surrogate step.

Near an optimum that step is the gradient over the surrogate's curvature, which exceeds the objective's. The
last move shows by how much, and the step is stretched by that quotient. This is the Barzilai–Borwein rule in
the surrogate's metric. Like SQUAREM it needs only differences of steps, but it takes one step an iteration,
not three.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

GROWTH = 4.0
"""Of the stretch, where the objective does not curve downwards; and its fall after a step that was too
long."""
LONGEST = 1e12
TRIALS = 3
"""Stretched steps that are tried before the surrogate's own."""
SUFFICIENT = 0.1
"""A stretched step must gain this share of what the slope promises for the surrogate's own."""


class Line(NamedTuple):
    """An anchor, with its surrogate step and the objective's slope."""

    x: Array
    step: Array
    slope: Array
    stretch: Array
    trials: Array


def begin(x: Array) -> Line:
    zero = jnp.zeros_like(x)
    return Line(x, zero, zero, jnp.ones((), x.dtype), jnp.int32(0))


def following(last: Line, x: Array, step: Array, slope: Array, stretched: Any) -> Line:
    """The line from the next anchor. A coordinate that its bound holds has no say."""
    turn = jnp.where(step != 0, last.slope - slope, 0)
    curving, bending = (turn * (x - last.x)).sum(), (turn * (last.step - step)).sum()
    stretch = jnp.where((curving > 0) & (bending > 0), curving / bending, GROWTH * last.stretch)
    return Line(x, step, slope, jnp.clip(stretch, 1, jnp.where(stretched, LONGEST, 1)), jnp.int32(1))


def shortened(line: Line, failed: Array) -> Line:
    stretch = jnp.where(line.trials < TRIALS, jnp.maximum(line.stretch / GROWTH, 1), 1)
    return line._replace(stretch=jnp.where(failed, stretch, line.stretch), trials=line.trials + 1)


def needed(line: Line) -> Array:
    """The least gain for which the trial is kept. So the steps can fade only where the surrogate's own do."""
    return jnp.where(line.stretch > 1, SUFFICIENT * jnp.maximum((line.slope * line.step).sum(), 0), 0)
