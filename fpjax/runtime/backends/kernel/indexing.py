"""JAX's operations that move elements about. Every index is clamped before it is used."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from fpjax.runtime.backends.kernel import arrays, flow
from fpjax.runtime.backends.kernel.arithmetic import Parts, clip, convert, times
from fpjax.runtime.backends.kernel.arrays import (
    BOOL,
    INDEX,
    View,
    apply,
    constant,
    iota,
    row_major,
    update,
    where,
)
from fpjax.runtime.backends.kernel.folding import neutral

LONGEST_BY_PAIRS = 256
"""Up to this length, a sort does best to compare every pair."""


def blank(shape: Sequence[int], dtype: Any) -> View:
    return constant(None, dtype).spread(shape)


def _others(rank: int, *axes: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def layer(x: View, axis: int, index: int) -> View:
    starts = [index * (each == axis) for each in range(len(x.shape))]
    return x.sliced(starts, x.shape).picked(_others(len(x.shape), axis))


def _in_rows(x: View) -> View:
    """For reading row by row, if it is transposed."""
    strides = [stride for stride in x.strides if stride]
    return x.packed() if strides and strides[-1] > min(strides) == 1 else x


def row(x: View, index: View) -> View:
    """The index must be in range."""
    x = _in_rows(x)
    return layer(x, 0, 0).shifted(index * x.strides[0]) if x.size else layer(x, 0, 0)


def with_row(x: View, index: View, new: View, first: int = 0) -> View:
    """The row is written from its element `first` on. The index must be in range."""
    return update(
        x, new.spread((1, *new.shape), range(1, len(x.shape))), index * row_major(x.shape)[0] + first
    )


def _position(starts: Sequence[View], whole: View, sizes: Sequence[int], strides: Sequence[int]) -> View:
    terms = zip(starts, whole.shape, sizes, strides, strict=True)
    moves = (
        clip(convert(at, INDEX), 0, n - size) * stride for at, n, size, stride in terms if n > size and stride
    )
    return sum(moves, constant(0, INDEX))


def dynamic_slice(x: View, *starts: View, slice_sizes: Sequence[int], **_: Any) -> View:
    x = _in_rows(x) if x.shape[-1:] == tuple(slice_sizes[-1:]) else x
    return x.laid(slice_sizes, x.strides).shifted(_position(starts, x, slice_sizes, x.strides))


def dynamic_update_slice(x: View, part: View, *starts: View, **_: Any) -> View:
    return update(x, part, _position(starts, x, part.shape, row_major(x.shape)))


def concatenate(*parts: View, dimension: int, **_: Any) -> View:
    if parts[0].dtype.kind != "f" and all(part.known is not None for part in parts):
        return constant(np.concatenate([part.known for part in parts], dimension), parts[0].dtype)
    shape = [*parts[0].shape]
    shape[dimension] = sum(part.shape[dimension] for part in parts)
    whole, done, offsets = blank(shape, parts[0].dtype), 0, []
    for part in parts:
        offsets.append(done * row_major(shape)[dimension])
        whole = update(whole, part, constant(offsets[-1], INDEX))
        done += part.shape[dimension]
    if whole.node.kind == "update" and whole.is_whole:
        for part, offset in zip(parts, offsets, strict=True):
            whole.node.block.made[_elements(whole.laid(part.shape, whole.strides, offset))] = part
    return whole


def _elements(view: View) -> Hashable:
    """Equal for views of the same elements in the same order, whatever their shapes."""
    runs: list[tuple[int, int]] = []
    for size, stride in zip(view.shape, view.strides, strict=True):
        if size > 1:
            runs.append((size * runs.pop()[0] if runs and runs[-1][1] == size * stride else size, stride))
    return view.node, view.offset, view.shift, *runs


def unjoined(view: View) -> View:
    """The array that was joined to others in this place, if there is one. The join may then never be made."""
    part = view.node.kind == "update" and view.size and view.node.block.made.get(_elements(view))
    return part.reshaped(view.shape) if isinstance(part, View) and part.size else view


def stack(*parts: View, axis: int, **_: Any) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenate(*(part.spread(shape, _others(len(shape), axis)) for part in parts), dimension=axis)


def paired(parts: Parts) -> View:
    """The parts of each number side by side, on a new last axis. They are not copied if they lie so."""
    first = parts[0]
    whole = first.laid((*first.shape, len(parts)), (*first.strides, 1))
    return whole if unpaired(whole) == parts else stack(*parts, axis=len(first.shape))


def unpaired(pairs: View) -> Parts:
    return tuple(layer(pairs, len(pairs.shape) - 1, part) for part in range(pairs.shape[-1]))


def split(x: View, *, sizes: Sequence[int], axis: int, **_: Any) -> list[View]:
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    return [
        unjoined(x.laid((*before, int(size), *after), x.strides, int(sum(sizes[:index])) * x.strides[axis]))
        for index, size in enumerate(sizes)
    ]


def tile(x: View, *, reps: Sequence[int], shape: Sequence[int], **_: Any) -> View:
    repeated = [size for pair in zip(reps, x.shape, strict=True) for size in pair]
    return x.spread(repeated, range(1, len(repeated), 2)).reshaped(shape)


def reverse(x: View, *, dimensions: Sequence[int], **_: Any) -> View:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(x.shape))]
    return x.sliced(
        [(size - 1) * (step < 0) for size, step in zip(x.shape, steps, strict=True)], x.shape, steps
    )


def pad(x: View, value: View, *, padding_config: Any, shape: Sequence[int], **_: Any) -> View:
    """A negative margin cuts elements off."""
    firsts, sizes, steps, position = [], [], [], 0
    for size, (low, high, gap), stride in zip(x.shape, padding_config, row_major(shape), strict=True):
        first, dropped = (max(0, -(int(margin) // (int(gap) + 1))) for margin in (low, high))
        firsts.append(first)
        sizes.append(max(0, size - first - dropped))
        steps.append(int(gap) + 1)
        position += (low + first * steps[-1]) * stride
    return update(value.spread(shape), x.sliced(firsts, sizes), constant(position, INDEX), steps)


def _windows(
    x: View, indices: View, shape: Sequence[int], numbers: Any, sizes: Sequence[int]
) -> tuple[View, View, View]:
    """For each element of a gather's result or a scatter's updates: the window at the origin of x, how far
    its own is from there, and whether that lies inside without clamping."""
    window, collapsed, indexed, batched, index_batched = numbers
    batch = _others(len(shape), *window)
    distance, inside = constant(0, INDEX), constant(True, BOOL)
    for column, axis in enumerate(indexed):
        start = convert(layer(indices, len(batch), column), INDEX).spread(shape, batch)
        last = x.shape[axis] - sizes[axis]
        distance += clip(start, 0, last) * x.strides[axis]
        inside &= (start >= 0) & (start <= last)
    for axis, own in zip(batched, index_batched, strict=True):
        distance += iota(shape, batch[own], step=x.strides[axis])
    origin = x.picked(_others(len(x.shape), *collapsed, *batched)).spread(shape, window)
    return origin, distance.spread(shape), inside.spread(shape)


def gather(
    x: View,
    indices: View,
    fill: View,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    shape: Any,
    **_: Any,
) -> View:
    origin, distance, inside = _windows(x, indices, shape, dimension_numbers, slice_sizes)
    found = arrays.lookup(origin, distance)
    return where(inside, found, fill) if mode == GatherScatterMode.FILL_OR_DROP else found


def scatter(
    combine: Callable[[View, View], View],
    x: View,
    indices: View,
    updates: View,
    *,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> View:
    """One element after another."""
    if not updates.size:
        return x
    window, collapsed, _indexed, batched, _own = dimension_numbers
    sizes = dict(zip(_others(len(x.shape), *collapsed, *batched), window, strict=True))
    extents = [updates.shape[sizes[axis]] if axis in sizes else 1 for axis in range(len(x.shape))]
    packed = View(x.node, x.shape, row_major(x.shape))
    origin, distance, inside = _windows(packed, indices, updates.shape, dimension_numbers, extents)
    offsets = sum((iota(origin.shape, axis, step=step) for axis, step in enumerate(origin.strides)), distance)
    listed = [each.reshaped([updates.size]) for each in (offsets, inside, updates)]

    def one(index: View, carried: list[View]) -> list[View]:
        at, wanted, given = (row(each, index) for each in listed)
        old = row(carried[0], at)
        new = combine(old, given)
        return [with_row(carried[0], at, new if mode == GatherScatterMode.CLIP else where(wanted, new, old))]

    return flow.short_count(updates.size, one, [x.reshaped([x.size])])[0].reshaped(x.shape)


def cumulative(name: str, x: View, *, axis: int, reverse: bool, **_: Any) -> View:
    order = [axis, *_others(len(x.shape), axis)]
    rows, length = x.picked(order), x.shape[axis]

    def one(done: View, carried: list[View]) -> list[View]:
        index = length - 1 - done if reverse else done
        total = apply(name, carried[0], row(rows, index))
        return [total, with_row(carried[1], index, total)]

    nothing = constant(neutral(name, x.dtype), x.dtype).spread(rows.shape[1:])
    return flow.short_count(length, one, [nothing, blank(rows.shape, x.dtype)])[1].spread(x.shape, order)


def running_product(z: Parts, *, axis: int, reverse: bool, **_: Any) -> Parts:
    """`lax.cumprod` of complex numbers."""
    order = [axis, *_others(len(z[0].shape), axis)]
    rows, length = [part.picked(order) for part in z], z[0].shape[axis]

    def one(done: View, carried: list[View]) -> list[View]:
        index = length - 1 - done if reverse else done
        total = times(tuple(carried[:2]), tuple(row(part, index) for part in rows))
        return [*total, *map(with_row, carried[2:], [index] * 2, total)]

    start = [constant(part, z[0].dtype).spread(rows[0].shape[1:]) for part in (1, 0)]
    found = flow.short_count(length, one, [*start, *(blank(part.shape, part.dtype) for part in rows)])
    return tuple(part.spread(z[0].shape, order) for part in found[2:])


def product_over(z: Parts, *, axes: Sequence[int], **_: Any) -> Parts:
    """`lax.reduce_prod` of complex numbers."""
    for axis in sorted(axes, reverse=True):
        z = tuple(layer(part, axis, 0) for part in running_product(z, axis=axis, reverse=True))
    return z


def first_extreme(name: str, x: View, *, axes: Sequence[int], index_dtype: Any, **_: Any) -> View:
    """A NaN counts as the extreme."""
    extreme = arrays.reduce(name, x, axes).spread(x.shape, _others(len(x.shape), *axes))
    hit = apply("eq", x, extreme) | apply("ne", x, x)
    return arrays.reduce("min", where(hit, iota(x.shape, axes[0], index_dtype), x.shape[axes[0]]), axes)


def _precedes(first: Sequence[View], second: Sequence[View], in_a_tie: View) -> View:
    """By one key after another, with NaN greatest."""
    ahead = in_a_tie
    for a, b in zip(reversed(first), reversed(second), strict=True):
        lost, other_lost = apply("ne", a, a), apply("ne", b, b)
        tie = apply("eq", a, b) | (lost & other_lost)
        ahead = (a < b) | (other_lost > lost) | (tie & ahead)
    return ahead


def _order_by_network(keys: Sequence[View], axis: int, descending: bool) -> View:
    """Batcher's bitonic sort, on a length that is filled up to a power of two."""
    own, length = keys[0].shape, keys[0].shape[axis]
    levels = (length - 1).bit_length()
    shape = (*own[:axis], 2**levels, *own[axis + 1 :])
    passes = [(2 << level, 1 << step) for level in range(levels) for step in range(level, -1, -1)]
    runs, distances = (constant(column, INDEX) for column in zip(*passes, strict=True))
    index = iota(shape, axis)

    def exchange(done: View, mine: list[View]) -> list[View]:
        run, distance = row(runs, done), row(distances, done)
        theirs = [along(each, apply("xor", index, distance), axis) for each in mine]
        first, second = (theirs[1:], mine[1:]) if descending else (mine[1:], theirs[1:])
        earlier = mine[0] < theirs[0]
        ahead = where(apply("max", mine[0], theirs[0]) < length, _precedes(first, second, earlier), earlier)
        stays = apply("eq", ahead, apply("eq", (index & distance) > 0, (index & run) > 0))
        return [where(stays, *pair) for pair in zip(mine, theirs, strict=True)]

    filled = [along(key, apply("min", index, length - 1), axis) for key in keys]
    return flow.count(len(passes), exchange, [index, *filled])[0].sliced([0] * len(own), own)


def order_by(keys: Sequence[View], axis: int, descending: bool = False) -> View:
    """The places of the elements in stable order, with NaN greatest."""
    own, length = keys[0].shape, keys[0].shape[axis]
    if length > LONGEST_BY_PAIRS:
        return _order_by_network(keys, axis, descending)
    pairs, rank = (length, *own), len(own)
    mine, theirs = range(1, rank + 1), [0 if each == axis else each + 1 for each in range(rank)]
    places = iota(own, axis)
    sides = (mine, theirs) if descending else (theirs, mine)
    first, second = ([key.spread(pairs, side) for key in keys] for side in sides)
    ahead = _precedes(first, second, places.spread(pairs, theirs) < places.spread(pairs, mine))
    ranks = arrays.reduce("add", convert(ahead, INDEX), [0])
    chosen = apply("eq", ranks.spread(pairs, theirs), places.spread(pairs, mine))
    return arrays.reduce("add", where(chosen, places.spread(pairs, theirs), 0), [0])


def along(x: View, places: View, axis: int) -> View:
    """The elements at these places of the axis, which must be in range."""
    origin = x.laid(places.shape, [stride * (each != axis) for each, stride in enumerate(x.strides)])
    return arrays.lookup(origin, places * x.strides[axis])
