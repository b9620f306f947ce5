"""Cholesky's factor of a real matrix of moderate order, as one routine that works in tiles of 8 × 8.

It makes U = Lᵀ in place, a row of tiles at a time. A tile stays in registers while the rows above are taken
out of it. The routine's length, and so its time to compile, does not depend on the order.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpjax.runtime.backends.kernel import arrays, flow
from fpjax.runtime.backends.kernel.arrays import BOOL, INDEX, View, constant, where
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.indexing import blank
from fpjax.runtime.backends.kernel.matrices import swapped
from fpjax.runtime.backends.kernel.values import Running, Value, literal

TILE = 8
ORDERS = range(12, 641)
"""A smaller matrix is left to `matrices.cholesky`, and a larger one to LAPACK."""


def factor(matrix: View) -> View:
    """Its lower triangle is the factor, from that of the matrix; or NaN unless that is positive definite."""
    *stack, order, _ = matrix.shape
    tiles = -(-order // TILE)
    routine = _Routine(tiles, TILE * (tiles | 1), matrix.dtype)
    # Whatever lies beyond the order, or below U's diagonal, has no part in the rest.
    room = blank((*stack, 1 + TILE * tiles, routine.length), matrix.dtype)
    (found,) = flow.call(
        routine, math.prod(stack), [arrays.update(room, swapped(matrix), constant(routine.length, INDEX))]
    )
    upper = found.sliced([*[0] * len(stack), 1, 0], matrix.shape)
    diagonal = upper.laid((*stack, order), (*upper.strides[:-2], routine.length + 1))
    return swapped(where(arrays.reduce("and", diagonal > 0, [len(stack)]).spread(upper.shape), upper, np.nan))


@dataclass(frozen=True)
class _Routine:
    """It takes a spare row and then the matrix. With zeros in that row, no sum over earlier rows is empty."""

    tiles: int
    length: int
    """Of a row. With an odd number of tiles in it, a column is spread over the whole cache."""
    dtype: np.dtype

    def __call__(self, code: Code, pointers: Sequence[Value]) -> None:
        (spare,), dtype = pointers, self.dtype
        across, down = TILE * dtype.itemsize, self.length * dtype.itemsize

        def spread(pointer: Value, column: int) -> Value:
            return code.vector([code.load(code.further(pointer, column, dtype.itemsize), dtype, 1)] * TILE)

        def less(row: Value, weight: Value, other: Value) -> Value:
            return code.apply("sub", dtype, row, code.apply("mul", dtype, weight, other))

        def remainder(column: Value) -> tuple[list[Value], list[Value]]:
            """Where the rows of this column's tile lie, and what the rows above leave of them."""
            places = [code.further(code.further(column, band, TILE * down), 1 + k, down) for k in range(TILE)]
            rows = [Running(code.load(place, dtype, TILE)) for place in places]
            with code.loop(above, 1, rows) as earlier:
                own = code.load(code.further(column, earlier, down), dtype, TILE)
                for k, row in enumerate(rows):
                    row.value = less(row.value, spread(code.further(first, earlier, down), k), own)
            return places, [row.value for row in rows]

        with code.loop(self.tiles, 1) as tile:
            code.store(code.further(spare, tile, across), literal(0, dtype, TILE))
        with code.loop(self.tiles, 1) as band:
            first, one, scales = code.address(code.further(spare, band, across)), literal(1, INDEX), []
            above = code.apply("add", INDEX, code.apply("mul", INDEX, band, literal(TILE, INDEX)), one)
            corner, rows = remainder(first)
            for k in range(TILE):
                root = code.apply("sqrt", dtype, code.element(rows[k], k))
                scales.append(code.vector([code.apply("div", dtype, literal(1, dtype), root)] * TILE))
                code.store(corner[k], new := code.apply("mul", dtype, rows[k], scales[k]))
                for later in range(k + 1, TILE):
                    rows[later] = less(rows[later], code.shuffle(new, new, [later] * TILE), new)
            others = code.apply("sub", INDEX, literal(self.tiles - 1, INDEX), band)
            with (
                code.only_if(code.apply("gt", BOOL, others, literal(0, INDEX))),
                code.loop(others, 1) as tile,
            ):
                places, rows = remainder(
                    code.address(code.further(code.further(first, tile, across), 1, across))
                )
                for k in range(TILE):
                    code.store(places[k], new := code.apply("mul", dtype, rows[k], scales[k]))
                    for later in range(k + 1, TILE):
                        rows[later] = less(rows[later], spread(corner[k], later), new)
