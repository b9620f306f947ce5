"""Eigenvalues, LU, QR, singular values and large Cholesky factors, for which a kernel calls LAPACK.

Every function takes a stack of matrices [..., rows, columns], and one call works through the stack. The sizes
of the work arrays are at least those that LAPACK's manual asks for.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fpjax.runtime.backends.cpu import cholesky, jacobi
from fpjax.runtime.backends.kernel import arrays, flow, matrices
from fpjax.runtime.backends.kernel.arithmetic import Parts
from fpjax.runtime.backends.kernel.arrays import View, apply, constant, iota, where
from fpjax.runtime.backends.kernel.flow import Room
from fpjax.runtime.backends.kernel.indexing import paired, unpaired
from fpjax.runtime.backends.kernel.matrices import permutation, swapped
from fpjax.runtime.ir.graph import Operation

PREFIX = "fpjax_lapack_"
"""Before a routine's name in the kernel, which keeps it apart from any other LAPACK in the process."""
BLOCK = 32
"""Columns that LAPACK's blocked algorithms take at once, if they are given the room."""
_INTEGER = np.dtype(np.int32)


class _Routines:
    """LAPACK for matrices of this one's type and stack. It keeps a matrix by columns, and a complex number as
    a pair."""

    def __init__(self, matrix: Parts) -> None:
        self.stack, self.real, self.parts = matrix[0].shape[:-2], matrix[0].dtype, len(matrix)

    def __call__(self, name: str, *arguments: View | Room | int | str) -> tuple[list[View], View]:
        """What each argument holds after the call, and where the routine succeeded."""

        def passed(argument: View | Room | int | str) -> View | Room:
            if isinstance(argument, str):
                return constant(ord(argument), np.uint8)
            return constant(argument, _INTEGER) if isinstance(argument, int) else argument

        letter = ("sd", "cz")[self.parts - 1][self.real.itemsize == 8]
        given = [*map(passed, arguments), self.integers()]
        *found, fault = flow.call(f"{PREFIX}{letter}{name}", math.prod(self.stack), given)
        return found, apply("eq", fault, 0)

    def numbers(self, *shape: int) -> Room:
        return Room((*self.stack, *shape, self.parts), self.real)

    def reals(self, *shape: int) -> Room:
        return Room((*self.stack, *shape), self.real)

    def integers(self, *shape: int) -> Room:
        return Room((*self.stack, *shape), _INTEGER)

    def work(self, size: int) -> tuple[Room, int]:
        return Room((size, self.parts), self.real, shared=True), size


def _by_columns(matrix: Parts) -> View:
    return paired(tuple(map(swapped, matrix)))


def _by_rows(columns: View) -> Parts:
    return tuple(map(swapped, unpaired(columns)))


def _corner(matrix: Parts, rows: int, columns: int) -> Parts:
    return tuple(part.sliced([0] * len(part.shape), (*part.shape[:-2], rows, columns)) for part in matrix)


def _triangle(matrix: Parts, lower: bool) -> Parts:
    shape = matrix[0].shape
    rows, columns = iota(shape, len(shape) - 2), iota(shape, len(shape) - 1)
    return tuple(where(rows >= columns if lower else rows <= columns, part, 0) for part in matrix)


def _where(wanted: View, values: Parts, other: float) -> Parts:
    return tuple(where(wanted.spread(part.shape), part, other) for part in values)


def _finite(matrix: Parts) -> View:
    """LAPACK's iterations may print errors, or never end, on other matrices."""
    rank, sizes = len(matrix[0].shape), [apply("fabs", part) for part in matrix]
    return arrays.reduce("and", (sizes[0] < np.inf) & (sizes[-1] < np.inf), [rank - 2, rank - 1])


def eigh(matrix: Parts, *, lower: bool, **_: Any) -> list[Parts]:
    """The eigenvectors and the rising eigenvalues, from one triangle. Both are NaN if that is not finite."""
    if (size := matrix[0].shape[-1]) <= jacobi.LARGEST_ORDER:
        return jacobi.eigh(matrix, lower)
    lapack, matrix = _Routines(matrix), _triangle(matrix, lower)
    usable, length = _finite(matrix), 1 + (6 + BLOCK) * size + 2 * size**2
    work: list[Any] = [*lapack.work(length), Room((3 + 5 * size,), _INTEGER, shared=True), 3 + 5 * size]
    if len(matrix) == 2:
        work[2:2] = Room((length,), lapack.real, shared=True), length
    found, solved = lapack(
        "heevd" if len(matrix) == 2 else "syevd",
        *("V", "L" if lower else "U", size, _by_columns(_where(usable, matrix, 0)), size, lapack.reals(size)),
        *work,
    )
    return [_where(usable & solved, each, np.nan) for each in (_by_rows(found[3]), (found[5],))]


def svd(matrix: Parts, *, full_matrices: bool, compute_uv: bool, **_: Any) -> list[Parts]:
    """The falling singular values, and U and Vᴴ if asked for. All are NaN if the matrix is not finite."""
    lapack, (rows, columns), usable = _Routines(matrix), matrix[0].shape[-2:], _finite(matrix)
    short, long = sorted((rows, columns))
    left, right = ((rows, columns) if full_matrices else (short, short)) if compute_uv else (1, 1)
    work: list[Any] = [*lapack.work(7 * short**2 + 10 * short + (1 + BLOCK) * (short + long))]
    if len(matrix) == 2:
        work.append(Room((short * (5 * short + 2 * long + 7),), lapack.real, shared=True))
    found, solved = lapack(
        "gesdd",
        ("A" if full_matrices else "S") if compute_uv else "N",
        *(rows, columns, _by_columns(_where(usable, matrix, 0)), rows, lapack.reals(short)),
        *(lapack.numbers(left, rows), rows, lapack.numbers(columns, right), right),
        *(*work, Room((8 * short,), _INTEGER, shared=True)),
    )
    results = [(found[5],), _by_rows(found[6]), _by_rows(found[8])][: 3 if compute_uv else 1]
    return [_where(usable & solved, each, np.nan) for each in results]


def lower_factor(matrix: Parts, **_: Any) -> list[Parts]:
    """Cholesky's, from the lower triangle. It is NaN unless the matrix is positive definite. JAX clears what
    lies above the diagonal."""
    lapack, size = _Routines(matrix), matrix[0].shape[-1]
    if size in cholesky.ORDERS and len(matrix) == 1:
        return [(cholesky.factor(matrix[0]),)]
    if size < cholesky.ORDERS.stop:
        return [matrices.cholesky(matrix)]
    found, positive = lapack("potrf", "L", size, _by_columns(matrix), size)
    factor = _by_rows(found[2])
    # Not every LAPACK takes a NaN for a fault. Any NaN reaches the last entry.
    last = factor[0].sliced([*[0] * len(lapack.stack), size - 1, size - 1], (*lapack.stack, 1, 1))
    return [_where(positive & (last.reshaped(lapack.stack) > 0), factor, np.nan)]


def lu(matrix: Parts, **_: Any) -> list[Parts]:
    """L and U in one matrix, the pivots, and the order of the rows."""
    lapack, (rows, columns) = _Routines(matrix), matrix[0].shape[-2:]
    found, _singular = lapack(
        "getrf", rows, columns, _by_columns(matrix), rows, lapack.integers(min(rows, columns))
    )
    pivots = (found[4] - 1,)
    return [_by_rows(found[2]), pivots, *permutation(pivots, permutation_size=rows)]


def reflectors(matrix: Parts, **_: Any) -> list[Parts]:
    """R with Householder's vectors below it, and their scales."""
    lapack, (rows, columns) = _Routines(matrix), matrix[0].shape[-2:]
    scales, work = lapack.numbers(min(rows, columns)), lapack.work(BLOCK * columns)
    found = lapack("geqrf", rows, columns, _by_columns(matrix), rows, scales, *work)[0]
    return [_by_rows(found[2]), unpaired(found[4])]


def reflected(matrix: Parts, scales: Parts, **_: Any) -> list[Parts]:
    """The first columns of the product of those reflectors."""
    lapack, (rows, columns) = _Routines(matrix), matrix[0].shape[-2:]
    found = lapack(
        "ungqr" if len(matrix) == 2 else "orgqr",
        *(rows, columns, scales[0].shape[-1], _by_columns(matrix), rows, paired(scales)),
        *lapack.work(BLOCK * columns),
    )[0]
    return [_by_rows(found[3])]


def qr(matrix: Parts, *, full_matrices: bool, **_: Any) -> list[Parts]:
    (rows, columns), (packed, scales) = matrix[0].shape[-2:], reflectors(matrix)
    kept = rows if full_matrices else min(rows, columns)
    if kept > columns:
        zeros = constant(0, matrix[0].dtype).spread((*matrix[0].shape[:-1], kept))
        start = tuple(arrays.update(zeros, part, constant(0, arrays.INDEX)) for part in packed)
    else:
        start = _corner(packed, rows, kept)
    return [*reflected(start, scales), _triangle(_corner(packed, kept, columns), lower=False)]


_RULES: dict[str, Callable[..., list[Parts]]] = {
    "cholesky": lower_factor,
    "eigh": eigh,
    "geqrf": reflectors,
    "householder_product": reflected,
    "lu": lu,
    "qr": qr,
    "svd": svd,
}
"""For each of JAX's operations, a function of its operands and parameters."""


def factorise(operation: Operation, *operands: Parts) -> list[Parts]:
    return _RULES[operation.name](*operands, **operation.params)
