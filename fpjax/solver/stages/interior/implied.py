"""The affine rows that a model's equalities imply.

Such a row has no multiplier of its own. A barrier gives it a huge one, which the equalities cancel, and the
rounding error of that difference drowns every weak term. So it is set aside, as the presolve of a linear
program does.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_WORK = 4e6
"""Multiplications that the search may cost."""
ROUNDING = 64
"""An entry has cancelled if it is within so many units in the last place of its terms."""


def worth_seeking(rows: int, equalities: int, variables: int) -> bool:
    return rows > 1 and 0 < equalities * rows * variables <= MOST_WORK


def _column_sizes(sizes: Array) -> Array:
    """Those of a matrix whose rows and columns have been balanced, since each may be in any unit."""

    def mean(logs: Array, axis: int) -> Array:
        return jnp.where(sizes > 0, logs, 0).sum(axis) / jnp.maximum((sizes > 0).sum(axis, sizes.dtype), 1)

    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(mean(logs - mean(logs, 1)[:, None], 0))


def implied(slopes: Array, values: Array, x: Array, equal: Array, order: np.ndarray) -> Array:
    """Which rows hold wherever the others' equalities do, from their slopes and their values at x.

    Gaussian elimination takes the equalities in this `order`, and keeps the size of each entry's terms beside
    it. What has cancelled is told from that alone, so in no unit.
    """
    noise = ROUNDING * jnp.finfo(x.dtype).eps
    sizes = jnp.abs(slopes)
    columns = _column_sizes(sizes)
    table = jnp.concatenate([slopes, values[:, None]], 1)
    terms = jnp.concatenate([sizes, (sizes @ jnp.abs(x) + jnp.abs(values))[:, None]], 1)

    def eliminate(state: Any, index: Any) -> tuple[Any, None]:
        table, terms, pivots = state
        row, own = table[index], terms[index]
        left = jnp.abs(row[:-1])
        fitness = jnp.where(left > noise * own[:-1], left / columns * (left / own[:-1]), 0)
        column, used = jnp.argmax(fitness), equal[index] & (fitness.max() > 0)
        pivots |= used & (jnp.arange(pivots.size) == index)
        entries = jnp.where(jnp.abs(table[:, column]) > noise * terms[:, column], table[:, column], 0)
        shares = jnp.where(used & ~pivots, entries / row[column], 0)[:, None]
        return (table - shares * row[None], terms + jnp.abs(shares) * own[None], pivots), None

    (table, terms, _), _ = lax.scan(eliminate, (table, terms, jnp.zeros_like(equal)), order)
    constant = (jnp.abs(table[:, :-1]) <= noise * terms[:, :-1]).all(1)
    return constant & (jnp.where(equal, jnp.abs(table[:, -1]), table[:, -1]) <= noise * terms[:, -1])
