"""Eigenvalues of small Hermitian matrices by Jacobi's rotations, with a stack of them in the vector lanes.

On such a matrix LAPACK spends most of its time on setting up. The routine here is written once for all the
places in a kernel that decompose the same kind of stack. A lane that needs no rotation is left as it is, so
no result depends on the rest of the stack.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fpjax.runtime.backends.kernel import flow
from fpjax.runtime.backends.kernel.arithmetic import Parts, conjugate
from fpjax.runtime.backends.kernel.arrays import BOOL, INDEX
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.flow import Room
from fpjax.runtime.backends.kernel.folding import COMPARISONS
from fpjax.runtime.backends.kernel.matrices import swapped
from fpjax.runtime.backends.kernel.values import Running, Value, literal

LARGEST_ORDER = 8
"""Beyond it, LAPACK is quicker for a single matrix."""
MOST_LANES = 8
MOST_SWEEPS = 60
"""Of rotations over all pairs. Ten are usually enough, and a matrix that needs more than this gives NaN."""


def eigh(matrix: Parts, lower: bool) -> list[Parts]:
    """The eigenvectors and the rising eigenvalues, from one triangle. Both are NaN if that is not finite."""
    shape, dtype = matrix[0].shape, matrix[0].dtype
    count = math.prod(shape[:-2])
    together = max(each for each in range(1, MOST_LANES + 1) if count % each == 0)
    given = matrix if lower else conjugate(tuple(map(swapped, matrix)))
    values, *vectors = flow.call(
        _Routine(shape[-1], together, dtype, len(matrix)),
        count // together,
        [Room(shape[:-1], dtype), *given],
    )
    return [tuple(vectors), (values,)]


@dataclass(frozen=True)
class _Routine:
    """It takes room for the eigenvalues, and the parts of `count` matrices, which become the eigenvectors."""

    order: int
    count: int
    dtype: np.dtype
    parts: int

    def __call__(self, code: Code, pointers: Sequence[Value]) -> None:
        values, *parts = pointers
        writer = _Writer(code, self)
        unit = writer.read(parts)
        if self.order > 1:
            writer.diagonalise()
            writer.sort()
        writer.deliver(values, parts, unit)


def _pairs(order: int) -> np.ndarray:
    """All of them, lower index first, in rounds of pairs that share no index and so need not wait."""
    pairs = [(p, q) for p in range(order) for q in range(p + 1, order)]
    return np.array(sorted(pairs, key=lambda pair: sum(pair) % order), INDEX)


class _Writer:
    """The diagonal lies apart from the rest of the matrix, whose own diagonal is never used. Row i of
    `vectors` is the conjugate of eigenvector i, so that it turns just as a row of the matrix does."""

    def __init__(self, code: Code, routine: _Routine) -> None:
        self.code, self.order, self.count, self.dtype = code, routine.order, routine.count, routine.dtype
        self.lanes = 1 << (self.count - 1).bit_length()
        self.diagonal = code.variable(self.dtype, self.lanes, self.order)
        self.rest, self.vectors = (
            [code.variable(self.dtype, self.lanes, self.order**2) for _ in range(routine.parts)]
            for _ in range(2)
        )

    def _apply(self, name: str, *operands: Value | float) -> Value:
        like = [each for each in operands if isinstance(each, Value)][-1]
        given = [
            each if isinstance(each, Value) else literal(each, like.dtype, like.width) for each in operands
        ]
        return self.code.apply(name, BOOL if name in COMPARISONS else like.dtype, *given)

    def _everywhere(self, scalar: Value) -> Value:
        return self.code.vector([scalar] * self.lanes)

    def _at(self, array: Value, *index: Value, lanes: int = 0) -> Value:
        size = self.dtype.itemsize * (lanes or self.lanes)
        for power, each in zip(range(len(index))[::-1], index, strict=True):
            array = self.code.further(array, each, size * self.order**power)
        return array

    def _get(self, array: Value, *index: Value) -> Value:
        return self.code.load(self._at(array, *index), self.dtype, self.lanes)

    def _set(self, array: Value, value: Value, *index: Value) -> None:
        self.code.store(self._at(array, *index), value)

    def _in_stack(self, array: Value, *index: Value) -> list[Value]:
        """Where each matrix of an argument has this element."""
        first, size = self._at(array, *index, lanes=1), self.dtype.itemsize * self.order ** len(index)
        return [self.code.further(first, matrix, size) for matrix in range(self.count)]

    def _pair(self, number: Value) -> list[Value]:
        first = self.code.further(self.code.data(_pairs(self.order)), number, 2 * INDEX.itemsize)
        return [self.code.load(self.code.further(first, k, INDEX.itemsize), INDEX, 1) for k in range(2)]

    def read(self, parts: Sequence[Value]) -> Value:
        """Each matrix over its unit, a power of two with which no square overflows. It is NaN for a matrix
        that is not finite, and then so is all that follows."""
        code, apply, info = self.code, self._apply, np.finfo(self.dtype)
        bits = np.dtype(f"i{self.dtype.itemsize}")
        least, most, infinite = np.array([info.tiny, 1 / info.tiny, np.inf], self.dtype).view(bits)
        largest = Running(literal(least, bits, self.lanes))
        with code.loop(self.order, 1, [largest]) as i, code.loop(self.order, 1, [largest]) as j:
            for imaginary, (part, rest) in enumerate(zip(parts, self.rest, strict=True)):
                places = self._in_stack(part, apply("max", i, j), apply("min", i, j))
                found = [code.load(each, self.dtype, 1) for each in places]
                entry = code.vector(found + found[-1:] * (self.lanes - self.count))
                exponent = apply("and", code.apply("bitcast", bits, entry), infinite)
                largest.value = apply("max", largest.value, exponent)
                mirrored = apply("select", self._everywhere(apply("lt", i, j)), apply("fneg", entry), entry)
                self._set(rest, mirrored if imaginary else entry, i, j)
        unit = code.apply("bitcast", self.dtype, apply("min", largest.value, most))
        unit = apply("select", apply("lt", largest.value, infinite), unit, np.nan)
        inverse, zero = apply("div", 1, unit), apply("mul", unit, 0)
        with code.loop(self.order, 1) as i:
            self._set(self.diagonal, apply("mul", self._get(self.rest[0], i, i), inverse), i)
            with code.loop(self.order, 1) as j:
                for rest, vectors in zip(self.rest, self.vectors, strict=True):
                    self._set(rest, apply("mul", self._get(rest, i, j), inverse), i, j)
                    self._set(vectors, zero, i, j)
            self._set(self.vectors[0], apply("add", zero, 1), i, i)
        return unit

    def diagonalise(self) -> None:
        code, apply, info = self.code, self._apply, np.finfo(self.dtype)
        with code.loop(MOST_SWEEPS, 1) as sweep:
            changed = Running(literal(0, BOOL))
            with code.loop(math.comb(self.order, 2), 1, [changed]) as number:
                p, q = self._pair(number)
                first, second = self._get(self.diagonal, p), self._get(self.diagonal, q)
                between = [self._get(rest, p, q) for rest in self.rest]
                square = reduce(lambda a, b: apply("add", a, b), [apply("mul", x, x) for x in between])
                # Beside its own diagonal, so that small eigenvalues keep their digits.
                rounding = apply("mul", apply("fabs", apply("mul", first, second)), info.eps**2)
                wanted = apply("gt", square, apply("add", rounding, info.tiny / info.eps))
                needed = code.across("or", wanted)
                changed.value = apply("or", changed.value, needed)
                with code.only_if(needed):
                    self._rotate(p, q, wanted, square, apply("eq", sweep, MOST_SWEEPS - 1))
            code.go_on_if(changed.value)

    def _rotate(self, p: Value, q: Value, wanted: Value, square: Value, too_late: Value) -> None:
        """By the least angle that clears the entry between p and q, whose squared modulus is given."""
        code, apply = self.code, self._apply
        first, second = self._get(self.diagonal, p), self._get(self.diagonal, q)
        between = [self._get(rest, p, q) for rest in self.rest]
        gap = apply("mul", apply("sub", second, first), 0.5)
        radius = apply("sqrt", apply("add", apply("mul", gap, gap), square))
        side = apply("add", apply("fabs", gap), radius)
        inverse = apply("div", 1, apply("sqrt", apply("add", apply("mul", side, side), square)))
        cosine = apply("select", wanted, apply("mul", side, inverse), 1)
        sine = [apply("mul", x, apply("select", wanted, apply("copysign", inverse, gap), 0)) for x in between]
        moved = apply("select", wanted, apply("copysign", apply("div", square, side), gap), 0)
        moved = apply("select", apply("and", wanted, self._everywhere(too_late)), np.nan, moved)
        self._set(self.diagonal, apply("sub", first, moved), p)
        self._set(self.diagonal, apply("add", second, moved), q)

        def turned(own: list[Value], other: list[Value], sign: int) -> list[Value]:
            """cosine·own − sine·other, or cosine·own + sine*·other."""
            found = [
                apply("add" if sign > 0 else "sub", apply("mul", cosine, x), apply("mul", sine[0], y))
                for x, y in zip(own, other, strict=True)
            ]
            if len(found) == 1:
                return found
            real, imaginary = (apply("mul", sine[1], y) for y in other[::-1])
            return [apply("add", found[0], real), apply("sub", found[1], imaginary)]

        with code.loop(self.order, 1) as k:
            for matrix in (self.rest, self.vectors):
                upper, lower = ([self._get(part, row, k) for part in matrix] for row in (p, q))
                for row, new in ((p, turned(upper, lower, -1)), (q, turned(lower, upper, 1))):
                    self._put(matrix, new, row, k)
        self._put(self.rest, [apply("select", wanted, 0, x) for x in between], p, q)

    def _put(self, matrix: list[Value], entry: list[Value], row: Value, column: Value) -> None:
        for imaginary, (part, value) in enumerate(zip(matrix, entry, strict=True)):
            self._set(part, value, row, column)
            if matrix is self.rest:
                self._set(part, self._apply("fneg", value) if imaginary else value, column, row)

    def sort(self) -> None:
        """By exchanges of neighbours, so that equal eigenvalues keep their order."""
        code, apply = self.code, self._apply
        with code.loop(self.order - 1, 1), code.loop(self.order - 1, 1) as p:
            q = apply("add", p, 1)
            falls = apply("gt", self._get(self.diagonal, p), self._get(self.diagonal, q))

            def exchange(array: Value, *column: Value) -> None:
                one, other = self._get(array, p, *column), self._get(array, q, *column)
                self._set(array, apply("select", falls, other, one), p, *column)
                self._set(array, apply("select", falls, one, other), q, *column)

            exchange(self.diagonal)
            with code.loop(self.order, 1) as k:
                for part in self.vectors:
                    exchange(part, k)

    def deliver(self, values: Value, parts: Sequence[Value], unit: Value) -> None:
        code = self.code

        def give(array: Value, value: Value, *index: Value) -> None:
            for lane, pointer in enumerate(self._in_stack(array, *index)):
                code.store(pointer, code.element(value, lane))

        with code.loop(self.order, 1) as i:
            give(values, self._apply("mul", self._get(self.diagonal, i), unit), i)
            with code.loop(self.order, 1) as j:
                for imaginary, (part, vectors) in enumerate(zip(parts, self.vectors, strict=True)):
                    entry = self._get(vectors, i, j)
                    give(part, self._apply("fneg", entry) if imaginary else entry, j, i)
