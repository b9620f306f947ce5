"""Whether a projection makes a discrete choice, judged by what it does and not by how it is written.

Take two points of the set, and project the chord between them. On a convex set every coordinate follows
the chord, also from a vertex, and on a smooth one such as a sphere it sets off at some slope. A coordinate
that stands still and then jumps is a choice that no small step can change.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SCALES = 10.0 ** np.arange(-12, 12.1, 0.75)
"""The set's size is unknown, so there is a chord between the projections of points of each of these sizes."""
JUMP = 100
"""How many times further than its argument a projection must move. Onto a convex set it never exceeds one."""


def _ends(count: int, size: int, dtype: Any) -> tuple[Array, Array]:
    """Pairs of points in general position, of opposite sign in each coordinate."""
    rng = np.random.default_rng(0)
    along, across = (rng.uniform(size=shape).astype(dtype) for shape in ((1, 1, size), (3, count, 1)))
    sign, first, second = (jnp.asarray(along) * (100 + 50 * across) + across) % 1
    signed = jnp.where(sign < 0.5, -1, 1) * SCALES.astype(dtype)[:, None]
    return signed * (0.1 + 6 * first), -signed * (0.1 + 6 * second)


def has_jumps(nearest: Callable[[Array], Array], size: int, dtype: Any) -> Array:
    """The verdict for a projection on flat vectors. It does not depend on x, so a batch shares it."""
    eps, count = float(jnp.finfo(dtype).eps), len(SCALES)

    def project(points: Array) -> Array:
        return lax.stop_gradient(jax.vmap(nearest)(points))

    here, there = jnp.split(project(jnp.concatenate(_ends(count, size, dtype))), 2)
    chord, short = there - here, eps**0.5
    base, beside = jnp.split(project(jnp.concatenate([here, here + short * chord])), 2)
    still = jnp.where((beside == base) & (jnp.abs(chord) > 16 * eps * jnp.abs(base)), jnp.abs(chord), 0)
    watched = (jnp.arange(size)[None] == still.argmax(1)[:, None]) & (still > 0)

    def departure(share: Array) -> Array:
        return jnp.where(watched, jnp.abs(project(here + share[:, None] * chord) - base), 0).sum(1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        width, low, moved = state
        found = departure(low + width / 2)
        return width / 2, jnp.where(found == 0, low + width / 2, low), jnp.where(found > 0, found, moved)

    start: Any = jnp.ones((), dtype), jnp.zeros(count, dtype), still.max(1)
    width, _, moved = lax.while_loop(lambda state: watched.any() & (state[0] > eps), halve, start)
    # A function may work in float32 inside, and that is no choice.
    rounding = max(eps, 1e-8) * jnp.where(watched, jnp.abs(base), 0).sum(1)
    return (moved > JUMP * (width * still.max(1) + rounding)).any()
