"""Cholesky's factorisation and triangular solves, for matrices too small to need a library."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fpjax.runtime.backends.kernel import arrays, dialect, flow
from fpjax.runtime.backends.kernel.arithmetic import Parts, conjugate, like, over, times
from fpjax.runtime.backends.kernel.arrays import View, apply, iota, where
from fpjax.runtime.backends.kernel.indexing import row, with_row
from fpjax.runtime.backends.kernel.products import product

PANEL = 32
"""Columns of a factor, or rows of a solution, that one loop makes. What the earlier ones add to them is one
product of matrices."""
LARGEST_TURNED = 24
"""A matrix of up to this order is transposed, if a solve for one vector is the quicker for it."""


def first_axis(x: View, axis: int) -> View:
    axes = [*range(len(x.shape))]
    return x.picked([axes.pop(axis), *axes])


def swapped(x: View) -> View:
    *stack, rows, columns = range(len(x.shape))
    return x.picked([*stack, columns, rows])


def _less_combination(start: Parts, weights: Parts, rows: Sequence[View]) -> Parts:
    """start [..., k] − Σ weights [n, ...] · rows [n, ..., k]."""
    terms = times(tuple(part.spread(rows[0].shape) for part in weights), tuple(rows))
    return tuple(part - arrays.reduce("add", term, [0]) for part, term in zip(start, terms, strict=True))


def _rows(parts: Sequence[View], first: int, stop: int, skipped: int = 0) -> Parts:
    """Those from `first` to `stop`, without the first few elements of the last axis."""
    *rest, length = parts[0].shape[1:]
    corner, shape = [first, *[0] * len(rest), skipped], (stop - first, *rest, length - skipped)
    return tuple(part.sliced(corner, shape) for part in parts)


def _less_product(start: Parts, weights: Parts, rows: Parts) -> Parts:
    """start [m, ..., k] − Σ weights [n, ..., m] · rows [n, ..., k]."""
    count, *stack, length = start[0].shape
    shared = tuple(range(1, 1 + len(stack)))
    terms = product(weights, rows, (((0,), (0,)), (shared, shared)), (*stack, count, length))
    return tuple(part - first_axis(term, -2) for part, term in zip(start, terms, strict=True))


def cholesky(matrix: Parts) -> Parts:
    """The lower factor, from the lower triangle. It is all NaN unless the matrix is positive definite."""
    shape = matrix[0].shape
    *stack, size = shape[:-1]
    given = [first_axis(part, -1) for part in matrix]

    def add_column(own: Parts, done: View, carried: list[View]) -> list[View]:
        """The next column of a panel, from the panel's first row down."""
        positive, *panel = carried
        weights = conjugate(tuple(row(first_axis(part, -1), done) for part in panel))
        left = _less_combination(tuple(row(part, done) for part in own), weights, panel)
        pivot, places = row(first_axis(left[0], -1), done), iota(left[0].shape, len(stack))
        scale, below = (1 / apply("sqrt", pivot)).spread(places.shape), (places >= done, places > done)
        new = [where(kept, part * scale, 0) for part, kept in zip(left, below, strict=False)]
        return [positive & (pivot > 0), *map(with_row, panel, [done] * 2, new)]

    positive, columns = arrays.constant(True, bool).spread(stack), [like(part, 0) for part in given]
    for first in range(0, size, PANEL):
        stop = min(first + PANEL, size)
        own = _rows(given, first, stop, first)
        if first:
            earlier = _rows(columns, 0, first, first)
            beside = tuple(part.sliced([0] * len(shape), (first, *stack, stop - first)) for part in earlier)
            own = _less_product(own, conjugate(beside), earlier)
        state = [positive, *(like(part, 0) for part in own)]
        positive, *panel = flow.short_count(stop - first, partial(add_column, own), state)
        corner = arrays.constant(first * (arrays.row_major(columns[0].shape)[0] + 1), arrays.INDEX)
        columns = [arrays.update(whole, part, corner) for whole, part in zip(columns, panel, strict=True)]
    order = [*range(1, len(shape)), 0]
    return tuple(where(positive.spread(shape), part.picked(order), np.nan) for part in columns)


def _by_rows(equations: Parts, given: Parts, lower: bool, unit_diagonal: bool) -> Parts:
    """Substitution in equations [n, ..., n] with the right-hand sides [n, ..., k]."""
    size = given[0].shape[0]
    places = iota(equations[0].shape[1:], len(given[0].shape) - 2)

    def add_row(done: View, found: list[View]) -> list[View]:
        index = done if lower else size - 1 - done
        weights = [row(part, index) for part in equations]
        known = tuple(
            first_axis(where(places < index if lower else places > index, part, 0), -1) for part in weights
        )
        new = _less_combination(tuple(row(part, index) for part in given), known, found)
        if not unit_diagonal:
            new = over(new, tuple(row(first_axis(part, -1), index).spread(new[0].shape) for part in weights))
        return [*map(with_row, found, [index] * 2, new)]

    return tuple(flow.short_count(size, add_row, [like(part, 0) for part in given]))


def _by_panels(equations: Parts, given: Parts, lower: bool, unit_diagonal: bool) -> Parts:
    """The same for many equations."""
    size, *stack, _ = given[0].shape
    found = [like(part, 0) for part in given]

    def block(rows: range, columns: range) -> Parts:
        corner, shape = [rows.start, *[0] * len(stack), columns.start], (len(rows), *stack, len(columns))
        return tuple(part.sliced(corner, shape) for part in equations)

    for first in range(0, size, PANEL)[:: 1 if lower else -1]:
        panel = range(first, min(first + PANEL, size))
        own, known = _rows(given, first, panel.stop), range(first) if lower else range(panel.stop, size)
        if known:
            turned = [len(stack) + 1, *range(1, len(stack) + 1), 0]
            weights = tuple(part.picked(turned) for part in block(panel, known))
            own = _less_product(own, weights, _rows(found, known.start, known.stop))
        corner = arrays.constant(first * arrays.row_major(found[0].shape)[0], arrays.INDEX)
        pairs = zip(found, _by_rows(block(panel, panel), own, lower, unit_diagonal), strict=True)
        found = [arrays.update(whole, part, corner) for whole, part in pairs]
    return tuple(found)


def _by_columns(equations: Parts, given: Parts, lower: bool, unit_diagonal: bool) -> Parts:
    """The same for one matrix and one vector. Each unknown is taken out of all later equations at once, so
    the next does not have to wait for a sum and a division."""
    size = given[0].shape[0]
    places = iota((size,), 0)
    inverse: Parts = (like(given[0], 1).picked([0]),)
    if not unit_diagonal:
        diagonal = tuple(part.laid([size], [sum(part.strides)]) for part in equations)
        inverse = over((*inverse, like(inverse[0], 0))[: len(diagonal)], diagonal)

    def eliminate(done: View, rest: list[View]) -> list[View]:
        index = done if lower else size - 1 - done
        column = times(
            *(tuple(row(part, index) for part in each) for each in (inverse, map(swapped, equations)))
        )
        terms = times(tuple(row(part, index) for part in rest), column)
        later = places > index if lower else places < index
        return [where(later, part - term, part) for part, term in zip(rest, terms, strict=True)]

    rest = flow.count(size - 1, eliminate, [part.picked([0]) for part in given])
    return tuple(part.spread(given[0].shape) for part in times(inverse, tuple(rest)))


def triangular_solve(
    matrix: Parts,
    right: Parts,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Parts:
    """`lax.linalg.triangular_solve`, by substitution."""
    matrix = conjugate(matrix) if conjugate_a else matrix
    if transpose_a == left_side:
        matrix, lower = tuple(map(swapped, matrix)), not lower
    equations, given = (
        tuple(first_axis(part, -2) for part in each)
        for each in (matrix, right if left_side else map(swapped, right))
    )
    (size, *_), rank, solve = given[0].shape, len(given[0].shape), _by_rows
    if dialect.current.get().inside.has_vectors:
        if given[0].size > size > PANEL:
            solve = _by_panels
        elif given[0].shape == (size, 1) and (size <= LARGEST_TURNED or equations[0].strides[0] == 1):
            solve = _by_columns
    order = [*range(1, rank - 1), *((0, rank - 1) if left_side else (rank - 1, 0))]
    return tuple(part.picked(order) for part in solve(equations, given, lower, unit_diagonal))


def permutation(pivots: Parts, *, permutation_size: int, **_: Any) -> list[Parts]:
    """The order of the rows after row i was swapped with row `pivots[i]`, for each i in turn."""
    swaps, stack = first_axis(pivots[0], -1), pivots[0].shape[:-1]
    shape, last = (*stack, permutation_size), swaps.shape[0] - 1

    def undo(done: View, carried: list[View]) -> list[View]:
        """Follows each row back through one swap."""
        one, other = apply("convert", last - done, dtype=np.int32), row(swaps, last - done)
        (place,), other = carried, other.spread(shape)
        return [where(apply("eq", place, one), other, where(apply("eq", place, other), one, place))]

    return [tuple(flow.short_count(last + 1, undo, [iota(shape, len(stack), np.int32)]))]
