"""Backtracking on the merit of a barrier problem.

The rows are curved, so a good step often lands a little off them. Before it is shortened, it is corrected by
the error that was seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MOST_TRIALS = 25
CORRECTIONS, MOST_CORRECTIONS = 2, 6
"""Of a trial point: in all, or at each length where corrections are cheap."""
BLIND = 1e3
"""A step whose gain is lost in rounding is taken on trust, unless the merit rises by so many times that."""


class Landing(NamedTuple):
    point: Array
    aimed: Array
    """The point before it was projected."""
    rise: Array
    """Of the merit."""


Attempt = Callable[[Array, Array], tuple[Landing, Callable[[], Array]]]
"""(a length, a move to add to that share of the step) → where it leads, and what gives a correction."""


class _Trial(NamedTuple):
    number: Array
    corrections: Array
    """At this length."""
    kept: Array
    length: Array
    extra: Array
    landing: Landing


def search(
    attempt: Attempt, z: Array, step: Array, longest: Array, promise: Array, noise: Array, cheap: bool
) -> tuple[Array, Landing]:
    """The share of the step to take from z, which is zero if none gains, and where it leads.

    Corrections that are `cheap` beside a step go on for as long as they pay.
    """

    def trial(state: _Trial) -> _Trial:
        length, extra = state.length, state.extra
        landing, correction = attempt(length, extra)
        rise, defined = landing.rise, jnp.isfinite(landing.rise)
        kept = defined & (rise <= jnp.where(promise <= noise, BLIND * noise, noise - 1e-4 * length * promise))
        correct = ~kept & (state.number < CORRECTIONS)
        if cheap:
            short = rise + 0.4 * length * promise
            pays = (state.corrections == 0) | (rise < state.landing.rise - 0.3 * short)
            correct = (short > noise) & (promise > noise) & pays & (state.corrections < MOST_CORRECTIONS)
        correct &= defined
        more = lax.cond(correct, correction, lambda: jnp.zeros_like(step))
        correct &= jnp.abs(more).max() < length * jnp.abs(step).max()
        kept &= ~correct
        shrink = jnp.where(kept | correct, 1, jnp.where(defined, 0.5, 0.2)).astype(length.dtype)
        extra = jnp.where(correct, extra + more, extra * shrink**2)
        corrections = jnp.where(correct, state.corrections + 1, 0)
        count = state.number + (~correct if cheap else 1)
        return _Trial(count, corrections, kept, length * shrink, extra, landing)

    none, no = jnp.int32(0), jnp.array(False)
    first = _Trial(none, none, no, longest, jnp.zeros_like(step), Landing(z, z, noise))
    last = lax.while_loop(lambda state: ~state.kept & (state.number < MOST_TRIALS), trial, first)
    point = jnp.where(last.kept, last.landing.point, z)
    return jnp.where(last.kept, last.length, 0), last.landing._replace(point=point)
