"""Products of matrices, laid out so that vector registers are full.

In a model the last axis is often short, as that of the streams is. So the axes that run in the vectors are
chosen for each product, by a count of the cycles that its arithmetic and any copying would take.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fpjax.runtime.backends.kernel import arrays, dialect
from fpjax.runtime.backends.kernel.arithmetic import Parts, times
from fpjax.runtime.backends.kernel.arrays import View
from fpjax.runtime.backends.kernel.nests import VECTOR_BYTES

FEWEST_PLANNED = 512
"""A product with fewer multiplications follows the order that its operands have in memory."""
SHARED, UNSHARED, SUM_OF_LANES, COPY, HOISTED_COPY = 0.55, 1.0, 5.0, 1.0, 0.1
"""Cycles: to multiply and add a vector whose loads serve several results, and one whose loads do not; to add
up a vector's lanes; and to move a number, each time or once for all passes of a loop."""
IN_CACHE = 2**13


class _Space(NamedTuple):
    """The axes of a product, without those of length one."""

    shape: tuple[int, ...]
    shared: list[int]
    free: list[list[int]]
    """Those of each side."""
    summed: list[int]

    def size(self, axes: Sequence[int]) -> int:
        return math.prod(self.shape[axis] for axis in axes)


def _is_one_run(view: View, axes: Sequence[int]) -> bool:
    """Whether these axes lie side by side in memory, or the view does not vary along them."""
    strides = tuple(view.strides[axis] for axis in axes)
    return not any(strides) or strides == arrays.row_major([view.shape[axis] for axis in axes])


def _copying(count: int) -> float:
    """Cycles for each number. Beyond the nearest cache, a transposition takes far longer."""
    return COPY * (1 if count <= IN_CACHE else 3)


def _runs(space: _Space, sides: Sequence[Parts]) -> Iterator[list[int]]:
    """The axes that might be in the vectors: the last few of one kind, in the order that a side has them."""
    for axes in (*space.free[::-1], space.summed, space.shared):
        for parts in sides:
            ordered = sorted(axes, key=lambda axis: -parts[0].strides[axis])
            yield from (ordered[first:] for first in range(len(axes)))


def _cycles(space: _Space, sides: Sequence[Parts], run: list[int]) -> float:
    kept = sorted([*space.shared, *space.free[0], *space.free[1]])
    lanes, length = VECTOR_BYTES // max(sides[0][0].dtype.itemsize, 4), space.size(run)
    vectors = math.prod(space.shape) // length * -(-length // lanes) * len(sides[0]) * len(sides[1])
    results = space.size(kept) * len(sides[0])
    shares_loads = len(sides[0]) == 2 or all(space.free) or run[0] not in space.shared
    cycles = vectors * (SHARED if shares_loads else UNSHARED)
    if run[0] in space.summed:
        cycles += SUM_OF_LANES * results
    elif run != kept[-len(run) :]:  # Whatever reads the result is likely to want the usual order.
        cycles += _copying(results) * results
    for part in (part for parts in sides for part in parts if not _is_one_run(part, run)):
        count = math.prod(size for size, stride in zip(part.shape, part.strides, strict=True) if stride)
        cycles += count * (HOISTED_COPY if part.is_invariant else _copying(count))
    return cycles


def _loops(space: _Space, run: list[int]) -> list[int]:
    """The order of the axes. The free ones of the side without vectors come last, to share the loads."""
    first, last = space.free[::-1] if run[0] in space.free[1] else space.free
    return [axis for axis in (*space.shared, *first, *last, *space.summed) if axis not in run] + run


def product(left: Parts, right: Parts, numbers: Any, shape: Sequence[int]) -> Parts:
    """`lax.dot_general`."""
    summed, shared = numbers
    whole = (*shape, *(left[0].shape[axis] for axis in summed[0]))
    inner, free, sides = range(len(shape), len(whole)), iter(range(len(shared[0]), len(shape))), []
    own: list[list[int]] = []
    for side, parts in enumerate((left, right)):
        places = dict(zip((*shared[side], *summed[side]), (*range(len(shared[0])), *inner), strict=True))
        axes = [places[axis] if axis in places else next(free) for axis in range(len(parts[0].shape))]
        sides.append(tuple(part.spread(whole, axes) for part in parts))
        own.append([axis for axis in axes if axis not in places.values() and whole[axis] > 1])
    if math.prod(whole) * len(left) ** 2 < FEWEST_PLANNED or not dialect.current.get().inside.has_vectors:
        return tuple(arrays.reduce("add", part, inner) for part in times(*sides))

    of_both, added = ([a for a in axes if whole[a] > 1] for axes in (range(len(shared[0])), inner))
    space = _Space(whole, of_both, own, added)
    run = min(_runs(space, sides), key=lambda run: _cycles(space, sides, run))
    order = _loops(space, run)

    def laid_out(part: View) -> View:
        return part.picked(order) if _is_one_run(part, run) else part.picked(order).compacted()

    with arrays.in_given_order():
        terms = times(*(tuple(map(laid_out, parts)) for parts in sides))
    return tuple(arrays.reduce("add", part.spread(whole, order), inner) for part in terms)
