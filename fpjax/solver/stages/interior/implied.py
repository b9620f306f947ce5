"""The affine rows that a model's equalities imply.

Such a row has no multiplier of its own. A barrier gives it a huge one, which the equalities cancel, and the
rounding error of that difference drowns every weak term. So it is set aside, as the presolve of a linear
program does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.solver.stages.interior.program import Form, Program
from fpjax.solver.structure import dependence

MOST_WORK = 4e6
"""Multiplications that the search may cost."""
ROUNDING = 64
"""An entry has cancelled if it is within so many units in the last place of its terms."""


def _affine_rows(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """The rows that may repeat what the equalities say, and which of them may be equalities."""
    flat, outlines, of_each_set = program.flat, program.outlines, program.set_counts
    own = [max(degrees, default=0) <= dependence.AFFINE for degrees in program.degrees[1:]]
    of_sets = [
        o.rows is not None
        and dependence.degrees(o.rows, jax.ShapeDtypeStruct((n,), flat.dtype)) <= dependence.AFFINE
        for o, n in zip(outlines, flat.region.sizes, strict=True)
    ]
    counts = [*flat.constraint_sizes, sum(flat.minimum_sizes), *of_each_set]
    rows = np.flatnonzero(np.repeat([*own, False, *of_sets], counts))
    equal = np.append(flat.equalities, np.repeat([o.equal is not False for o in outlines], of_each_set))
    # The rows of sets that scaling reaches share no variable.
    may_overlap = any(own) or any(o.rows and not o.pull_in for o in outlines)
    return rows[: rows.size * may_overlap], equal[rows].astype(bool)


def implied_rows(program: Program, z: Array, form: Form) -> Array | None:
    """`Form.implied`, or None if no row can be. The set's rows are the first to be kept."""
    rows, may_be_equal = _affine_rows(program)
    if rows.size < 2 or not 0 < may_be_equal.sum() * rows.size * program.size <= MOST_WORK:
        return None
    slopes, values = jax.jacrev(lambda at: (program.values(at, form).rows[rows],) * 2, has_aux=True)(z)
    slopes = jnp.where(program.reach[None] > 0, slopes, 0)
    order = np.flatnonzero(may_be_equal)
    order = order[np.argsort(rows[order] < program.own_rows, kind="stable")]
    found = _eliminated(slopes, values, z, program.equal[rows], order)
    return jnp.zeros(program.rows, bool).at[rows].set(found)


def _column_sizes(sizes: Array) -> Array:
    """Those of a matrix whose rows and columns have been balanced, since each may be in any unit."""

    def mean(logs: Array, axis: int) -> Array:
        return jnp.where(sizes > 0, logs, 0).sum(axis) / jnp.maximum((sizes > 0).sum(axis, sizes.dtype), 1)

    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(mean(logs - mean(logs, 1)[:, None], 0))


def _eliminated(slopes: Array, values: Array, x: Array, equal: Array, order: np.ndarray) -> Array:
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
