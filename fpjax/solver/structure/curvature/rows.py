"""The rows √W·J of one part of M."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.layout import cut, join

if TYPE_CHECKING:
    from fpjax.solver.structure.curvature.amplitudes import Amplitudes
    from fpjax.solver.structure.curvature.blocks import Part

Operator = Callable[[Array], Array]

OWN_ROWS = 4
"""A block may differ from its team in so many rows of each family, or in one group."""


def _root(weights: Array) -> Array:
    """R [..., d, d] with Rᵀ·R = ±weights if they are semidefinite, and a bounded stand-in if not.

    It is Cholesky's elimination with the pivots of Gill and Murray, Math. Program. 7 (1974).
    """
    if weights.shape[-1] == 1:
        return jnp.sqrt(jnp.abs(weights))
    size = jnp.abs(weights).max((-2, -1), keepdims=True)
    size = jnp.where(size > 0, size, 1)

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rest, index, -2, keepdims=False)
        own = lax.dynamic_index_in_dim(row, index, -1)
        pivot = jnp.maximum(jnp.abs(own), (row * row).max(-1, keepdims=True))
        row *= lax.rsqrt(jnp.maximum(pivot, 16 * jnp.finfo(row.dtype).eps))
        return rest - (jnp.sign(own) * row)[..., :, None] * row[..., None, :], row

    rows = lax.scan(eliminate, weights / size, jnp.arange(weights.shape[-1], dtype=jnp.int32))[1]
    return jnp.moveaxis(rows, 0, -2) * jnp.sqrt(size)


def weighted(roots: list[Array], rows: Array) -> Array:
    """√W times [team, row, column]."""
    ends, found = np.cumsum([root.shape[1] * root.shape[2] for root in roots]), []
    for root, own in zip(roots, jnp.split(rows, ends[:-1], 1), strict=True):
        groups = own.reshape(*root.shape[:3], rows.shape[-1])
        found.append((root * groups if root.shape[-1] == 1 else root @ groups).reshape(own.shape))
    return jnp.concatenate(found, 1)


class Rows(NamedTuple):
    """A team weighs each amplitude as the block does that it harms most.

    What is interference from all other beams is signal to one, which the model holds far less tightly. So
    each block gives back most of the weight of a few rows.
    """

    roots: list[Array]
    """√W [team, group, member, member] for each family."""
    matrix: Array
    """[team, row, column]."""
    harmful: list[Array]
    """[team, block, group] for each family: whether it is interference."""
    eased: Array
    """[team, block, few]: the rows whose weight a block gives back."""
    kept: Array
    """The share of their weight that stays."""


class Blocks:
    """Where the groups of amplitudes, and the coordinates of x, lie in one part."""

    def __init__(self, amplitudes: "Amplitudes", part: "Part", places: list[Array]) -> None:
        self.amplitudes, self.part, self.places = amplitudes, part, places
        self.shape = part.columns.shape[:2]
        self.whole = np.array_equal(part.columns, np.arange(amplitudes.flat.layout.size)[None, None])
        self.owners = [
            jnp.full(np.prod(self.shape) * capacity, place.size, jnp.int32)
            .at[place]
            .set(jnp.arange(place.size, dtype=jnp.int32), mode="drop")
            .reshape(*self.shape, capacity)
            for place, capacity in zip(places, part.capacities, strict=True)
        ]
        self._first, self._count = int(part.columns.min()), part.columns.size

    def gather(self, vector: Array) -> Array:
        """[team, block, column]."""
        return self.part.arranged(vector[self._first : self._first + self._count])

    def scatter(self, blocks: Array, elsewhere: Array) -> Array:
        ends = [self._first, self._count, elsewhere.size - self._first - self._count]
        before, own, after = cut(elsewhere, ends)
        parts = before, jax.linear_transpose(self.part.arranged, own)(blocks)[0], after
        return join([part for part in parts if part.size])

    def values(self, x: Array) -> Array:
        """[team, block, row]."""
        pairs = zip(self.amplitudes.values(x), self.owners, strict=True)
        taken = [each.at[owners].get(mode="fill", fill_value=0) for each, owners in pairs if owners.size]
        return jnp.concatenate([each.reshape(*self.shape, -1) for each in taken], 2)

    def jacobian(self, x: Array, tangent: Operator = lambda vector: vector) -> Array:
        """J [team, row, column] along the range of the projector `tangent`. In one pass each block gives a
        row, or a column, of its team's."""
        rows, (teams, together, columns) = self.part.rows, self.part.columns.shape
        push = jax.linearize(lambda point: self.values(point), x)[1]

        def row(units: Array) -> Array:
            return self.gather(tangent(jax.linear_transpose(push, x)(jnp.tile(units, (teams, 1, 1)))[0]))

        def column(units: Array) -> Array:
            return push(tangent(self.scatter(jnp.tile(units, (teams, 1, 1)), jnp.zeros_like(x))))

        wanted, one = (rows, row) if rows <= columns else (columns, column)
        passes = -(-wanted // together)
        units = jnp.eye(passes * together, wanted, dtype=x.dtype).reshape(passes, together, wanted)
        found = lax.map(one, units)
        found = jnp.moveaxis(found, 1, 0).reshape(teams, passes * together, -1)[:, :wanted]
        return found if rows <= columns else found.mT

    def rows(self, jacobian: Array, weights: list[Array]) -> Rows:
        roots, harmful, eased, kept, first = [], [], [], [], 0
        for each, place, owners in zip(weights, self.places, self.owners, strict=True):
            if not owners.size:
                continue
            each = jax.ops.segment_sum(each, place, owners.size).reshape(*owners.shape, *each.shape[1:])
            capacity, width = each.shape[2:4]
            traces = jnp.diagonal(each, axis1=-2, axis2=-1).sum(-1)
            harmful.append(traces > 0)
            heaviest = traces.argmax(1)[:, None, :, None, None]
            roots.append(_root(jnp.take_along_axis(each, heaviest, 1)[:, 0]))
            shares = jnp.fmin(jnp.abs(traces / traces.max(1, keepdims=True)), 1)
            for _ in range(min(-(-OWN_ROWS // width), capacity) if self.shape[1] > 1 else 0):
                group = shares.argmin(2, keepdims=True).astype(jnp.int32)
                eased.append(first + group * width + np.arange(width, dtype=np.int32)[None, None])
                kept.append(jnp.broadcast_to(shares.min(2, keepdims=True), eased[-1].shape))
                shares = jnp.where(np.arange(capacity)[None, None] == group, 1, shares)
            first += capacity * width
        none = jnp.zeros((*self.shape, 0), weights[0].dtype)
        few = jnp.concatenate([none.astype(jnp.int32), *eased], 2), jnp.concatenate([none, *kept], 2)
        return Rows(roots, weighted(roots, jacobian), harmful, *few)
