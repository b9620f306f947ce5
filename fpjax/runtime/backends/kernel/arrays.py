"""The language of a kernel: real arrays made by a few kinds of node, and strided views of them.

Slicing, broadcasting and transposing only make views. A node is made once for equal operands, on no more
elements than differ, and outside every loop that does not change it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fpjax.runtime.backends.kernel import folding
from fpjax.runtime.backends.kernel.folding import COMPARISONS, neutral

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
LARGEST_FOLDED = 2**11
"""Indices and masks of up to so many elements are worked out while compiling."""
_PLAIN = {()}, {(1,)}, {(0,), (1,)}
"""The strides of operands that need no layout: scalars, or vectors in order beside single numbers."""
_orders = itertools.count()
_open: ContextVar[tuple["Block", ...]] = ContextVar("open", default=())
_in_given_order: ContextVar[bool] = ContextVar("in_given_order", default=False)


@dataclass(eq=False)
class Block:
    """The whole kernel, the body of a loop, or a branch."""

    depth: int
    repeats: bool
    owner: Any = None
    """The node of that loop or choice."""
    carried: list["Node"] = field(default_factory=list)
    results: list["View"] = field(default_factory=list)
    made: dict[Any, Any] = field(default_factory=dict)


@dataclass(eq=False, slots=True)
class Node:
    """An array in row-major order.

    | kind     | operands                           | detail                                    |
    | input    |                                    | its position                              |
    | constant |                                    | its values, or None if any will do        |
    | map      | views of the node's shape          | the operation                             |
    | reduce   | one view                           | the operation and the axes                |
    | update   | the base, a part, and its position | the part's strides                        |
    | while    | what the body carries at first     | the body; the first thing carried: go on? |
    | cond     | the number of the branch           | the branches                              |
    | call     | what each argument holds at first  | the routine, how often, and the arguments |
    | carried  |                                    | its position in the body                  |
    | result   |                                    | its `while`, `cond` or `call`; a position |
    """

    kind: str
    dtype: np.dtype
    shape: tuple[int, ...]
    block: Block
    operands: tuple["View", ...] = ()
    detail: Any = None
    order: int = field(default_factory=_orders.__next__)

    @property
    def whole(self) -> "View":
        return View(self, self.shape, _row_major(self.shape))


def row_major(shape: Sequence[int]) -> tuple[int, ...]:
    """Strides in elements. An axis of length one has stride zero."""
    return _row_major(tuple(shape))


@lru_cache(maxsize=4096)
def _row_major(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape))


def _binary(name: str, swapped: bool = False) -> Callable[["View", Any], "View"]:
    return lambda left, right: apply(name, right, left) if swapped else apply(name, left, right)


@dataclass(unsafe_hash=True, slots=True)
class View:
    """Elements of a node. `shift` is a scalar that is added to `offset` when the kernel runs.

    A view never changes. It is not frozen only because that makes each several times slower to create.
    """

    node: Node
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    shift: "View | None" = None

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_binary(n, True) for n in ("add", "sub", "mul", "div"))
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("lt", "le", "gt", "ge"))
    __and__, __or__ = map(_binary, ("and", "or"))

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def literal(self) -> Any:
        """The one value of all elements, if it is known now."""
        return self.node.detail if self.node.kind == "constant" and not self.node.shape else None

    @property
    def known(self) -> np.ndarray | None:
        """Its elements, if they are known now and are few enough to work on."""
        node = self.node
        if (
            node.kind != "constant"
            or node.detail is None
            or self.shift
            or not 0 < self.size <= LARGEST_FOLDED
        ):
            return None
        size, data = node.dtype.itemsize, np.ascontiguousarray(node.detail)
        return np.ndarray(
            self.shape, node.dtype, data, self.offset * size, [each * size for each in self.strides]
        )

    @property
    def is_whole(self) -> bool:
        """Whether it is all of its node, in order."""
        shape, own = self.shape, self.node.shape
        return self.strides == _row_major(shape) and (shape == own or math.prod(shape) == math.prod(own))

    @property
    def depth(self) -> int:
        return max(self.node.block.depth, self.shift.depth) if self.shift else self.node.block.depth

    @property
    def is_invariant(self) -> bool:
        """Whether work on it alone is done before the loop that is open."""
        return _open.get()[-1].repeats and self.depth < _open.get()[-1].depth

    def laid(self, shape: Sequence[int], strides: Sequence[int], offset: int = 0) -> "View":
        strides = tuple([stride * (size > 1) for size, stride in zip(shape, strides, strict=True)])
        return View(self.node, tuple(shape), strides, self.offset + offset, self.shift)

    def picked(self, axes: Sequence[int]) -> "View":
        """These axes in this order, at index zero of the others."""
        return self.laid([self.shape[axis] for axis in axes], [self.strides[axis] for axis in axes])

    def spread(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "View":
        """Broadcast, with its own axes in these places, or else first."""
        if shape == self.shape and (axes is None or axes == [*range(len(shape))]):
            return self
        if not self.shape:
            return View(self.node, tuple(shape), (0,) * len(shape), self.offset, self.shift)
        strides = dict(zip(range(len(self.shape)) if axes is None else axes, self.strides, strict=True))
        return self.laid(shape, [strides.get(axis, 0) for axis in range(len(shape))])

    def sliced(
        self, starts: Sequence[int], shape: Sequence[int], steps: Sequence[int] | None = None
    ) -> "View":
        strides = [
            stride * step for stride, step in zip(self.strides, steps or itertools.repeat(1), strict=False)
        ]
        return self.laid(shape, strides, sum(a * b for a, b in zip(starts, self.strides, strict=True)))

    def shifted(self, by: "View") -> "View":
        """The same view, so many elements further on. The caller keeps it inside the node."""
        if by.literal is not None:
            return self.laid(self.shape, self.strides, int(by.literal))
        view = View(self.node, self.shape, self.strides, self.offset, self.shift + by if self.shift else by)
        # A view that is read late would keep its node from being updated in place.
        changeable = self.node.block is _open.get()[-1] and self.node.kind not in ("input", "constant")
        return view.copied() if changeable else view

    def copied(self) -> "View":
        """The same elements in row-major order."""
        packed = self.picked([axis for axis, size in enumerate(self.shape) if size > 1])
        node = made("map", self.dtype, packed.shape, (packed,), "copy")
        return View(node, self.shape, row_major(self.shape))

    def compacted(self) -> "View":
        """A copy in row-major order, of no more elements than differ."""
        axes = [axis for axis, stride in enumerate(self.strides) if stride]
        return self.picked(axes).copied().spread(self.shape, axes)

    def packed(self) -> "View":
        """Scattered elements that an open loop will read again and again are put in order before it."""
        return self.compacted() if any(block.repeats for block in _open.get()[self.depth + 1 :]) else self

    def reshaped(self, shape: Sequence[int]) -> "View":
        old, strides = [pair for pair in zip(self.shape, self.strides, strict=True) if pair[0] > 1], []
        left, stride = 1, 0
        for size in reversed(shape):
            while left % size:
                length, step = old.pop()
                if left > 1 and step != left * stride:
                    return self.copied().reshaped(shape)
                left, stride = left * length, stride if left > 1 else step
            strides.append(stride)
            left, stride = left // size, stride * size
        return self.laid(shape, strides[::-1])


def open_blocks() -> tuple[Block, ...]:
    """The outermost comes first."""
    return _open.get()


@contextmanager
def opened(repeats: bool = False) -> Iterator[Block]:
    """A new block, inside those that are open."""
    block = Block(len(_open.get()), repeats)
    token = _open.set((*_open.get(), block))
    try:
        yield block
    finally:
        _open.reset(token)


@contextmanager
def in_given_order() -> Iterator[None]:
    """Element-wise work keeps the order of its axes, and not the one that its operands have in memory."""
    token = _in_given_order.set(True)
    try:
        yield
    finally:
        _in_given_order.reset(token)


def made(kind: str, dtype: np.dtype, shape: tuple[int, ...], operands: tuple[View, ...], detail: Any) -> Node:
    """Such a node, in the outermost block that it may lie in, unless there is one already."""
    # A plain tuple hashes and compares without a call of Python's.
    blocks, parts, depth = _open.get(), [kind, dtype, shape, detail], 0
    for view in operands:
        parts += view.node, view.shape, view.strides, view.offset, view.shift
        own = view.depth if view.shift else view.node.block.depth
        depth = own if own > depth else depth
    key = tuple(parts)
    for block in blocks[depth:]:
        if found := block.made.get(key):
            return found
    while depth + 1 < len(blocks) and not blocks[depth + 1].repeats:
        depth += 1  # Work leaves a branch only to leave a loop.
    node = blocks[depth].made[key] = Node(kind, dtype, shape, blocks[depth], operands, detail)
    return node


def constant(values: Any, dtype: Any) -> View:
    """A constant array. None stands for a scalar of any value."""
    root, dtype = _open.get()[0], np.dtype(dtype)
    if values is None:
        return Node("constant", dtype, (), root).whole
    if known := root.made.get(given := (id(values), dtype)):
        return known[0]
    root.made[given] = _constant(root, np.asarray(values).astype(dtype)), values  # It keeps its identity.
    return root.made[given][0]


def _constant(root: Block, values: np.ndarray) -> View:
    dtype = values.dtype
    if not values.shape and (node := root.made.get((dtype, (), values.tobytes()))):
        return View(node, (), ())
    shape, data = values.shape, values.tobytes()
    if uniform := data == data[: dtype.itemsize] * values.size:
        data = data[: dtype.itemsize] or bytes(dtype.itemsize)
    if not (node := root.made.get(key := (dtype, () if uniform else shape, data))):
        detail = np.frombuffer(data, dtype)[0] if uniform else values
        node = root.made[key] = Node("constant", dtype, detail.shape, root, detail=detail)
    return View(node, shape, (0,) * len(shape)) if uniform else node.whole


def iota(shape: Sequence[int], axis: int, dtype: Any = INDEX, step: int = 1) -> View:
    return constant(step * np.arange(shape[axis]), dtype).spread(shape, [axis])


def _simplified(name: str, views: Sequence[View], dtype: np.dtype) -> View | None:
    if name == "select" and views[1].node is views[2].node and views[1] == views[2]:
        return views[1]
    numbers = [view.literal for view in views]
    if (number := folding.of_numbers(name, numbers)) is not None:
        return constant(number, dtype).spread(views[0].shape)
    position = folding.passed_on(name, numbers, dtype)
    return None if position is None else views[position]


def _of_one_shape(operands: Sequence[Any]) -> tuple[View, ...]:
    given = [each for each in operands if type(each) is View]
    shape, own = given[0].shape, given[-1].node.dtype
    for view in given[1:]:
        if (len(view.shape), view.size) > (len(shape), math.prod(shape)):
            shape = view.shape
    return tuple([(each if type(each) is View else constant(each, own)).spread(shape) for each in operands])


def apply(name: str, *operands: Any, dtype: Any = None) -> View:
    """An operation of `code.Code`, element by element. Numbers take the type of the other operands."""
    views: Sequence[View] = operands
    for each in operands:
        if type(each) is not View or each.shape != operands[0].shape:
            views = _of_one_shape(operands)
            break
    shape, layouts, may_simplify = views[0].shape, set(), name == "select"
    dtype = BOOL if name in COMPARISONS else views[-1].node.dtype if dtype is None else np.dtype(dtype)
    for view in views:
        layouts.add(view.strides)
        may_simplify = may_simplify or view.node.kind == "constant"
    if may_simplify and (simple := _simplified(name, views, dtype)):
        return simple
    if layouts in _PLAIN and views[0].node.kind != "constant":
        return made("map", dtype, shape, tuple(views), name).whole
    varying = map(any, zip(*[view.strides for view in views], strict=True))
    axes = list(itertools.compress(range(len(shape)), varying))
    if len(axes) > 1 and not _in_given_order.get():  # The order that the operands have in memory.
        full = [view for view in views if all(view.strides[axis] for axis in axes)]
        full = [max(full, key=lambda view: (view.depth, view.dtype.itemsize))] if full else [*views]
        axes.sort(key=lambda axis: -max(abs(view.strides[axis]) for view in full))
    if axes != list(range(len(shape))):
        views = [view.picked(axes) for view in views]
    if views[0].node.kind == "constant" and views[-1].dtype.kind != "f":
        folded = folding.of_arrays(name, [view.known for view in views])
        if folded is not None:
            return constant(folded, dtype).spread(shape, axes)
    if axes and name != "lookup" and max([view.strides[-1] for view in views]) > 1:
        deepest = max([view.depth for view in views])
        views = [view if view.strides[-1] <= 1 else _side_by_side(view, deepest) for view in views]
    return made("map", dtype, views[0].shape, tuple(views), name).whole.spread(shape, axes)


def _side_by_side(view: View, deepest: int) -> View:
    """A scattered operand in order, if that is cheap. What comes from rows and columns alone, as a triangle's
    mask does, is quicker to make again than to transpose."""
    node = view.node
    own = _row_major(node.shape)
    outer = node.kind == "map" and node.detail != "lookup" and all(0 in v.strides for v in node.operands)
    pairs = zip(view.strides, view.shape, strict=True)
    if outer and not view.shift and sorted(pairs, reverse=True) == [*zip(own, node.shape, strict=True)]:
        operands = tuple(each.picked([*map(own.index, view.strides)]) for each in node.operands)
        if max(each.strides[-1] for each in operands) <= 1:
            return made("map", node.dtype, view.shape, operands, node.detail).whole
    return view.packed() if view.depth < deepest else view


def where(condition: View, chosen: Any, other: Any) -> View:
    """At least one of the two choices is a view."""
    return apply("select", condition, chosen, other)


def lookup(origin: View, distance: View) -> View:
    """Each element of the view, from so much further on. The caller keeps that inside the node."""
    if not origin.node.shape:
        return origin
    if not any(distance.strides):
        return origin.shifted(distance.picked([]))
    if (known := distance.known) is not None:  # A diagonal, for one, is evenly spaced.
        first = int(known.flat[0])
        steps = [int(np.diff(known, axis=axis).flat[0]) if n > 1 else 0 for axis, n in enumerate(known.shape)]
        if (known == first + np.tensordot(steps, np.indices(known.shape), 1)).all():
            strides = [own + step for own, step in zip(origin.strides, steps, strict=True)]
            return origin.laid(origin.shape, strides, first).compacted()
    return apply("lookup", origin, distance, dtype=origin.dtype)


def reduce(name: str, view: View, axes: Sequence[int]) -> View:
    """By add, mul, max, min, and or or."""
    name = {"max": "or", "min": "and"}.get(name, name) if view.dtype == BOOL else name
    kept = [axis for axis in range(len(view.shape)) if axis not in axes]
    shape = tuple(view.shape[axis] for axis in kept)
    if not view.size:
        return constant(neutral(name, view.dtype), view.dtype).spread(shape)
    matter = [a for a, size in enumerate(view.shape) if view.strides[a] or (size > 1 and a in axes)]
    matter.sort(key=lambda axis: -abs(view.strides[axis]) or -math.inf)
    inner = tuple(place for place, axis in enumerate(matter) if axis in axes)
    if not inner:
        return view.picked(kept)
    left = [axis for axis in matter if axis not in axes]
    node = made("reduce", view.dtype, view.picked(left).shape, (view.picked(matter),), (name, inner))
    return node.whole.spread(shape, [kept.index(axis) for axis in left])


def update(base: View, part: View, position: View, steps: Sequence[int] | None = None) -> View:
    """The base with the part written from this row-major position on. The caller keeps it inside."""
    if not part.size or part.shape == base.shape:
        return part if part.size else base
    strides = View(base.node, base.shape, row_major(base.shape)).sliced(
        [0] * len(part.shape), part.shape, steps
    )
    return made("update", base.dtype, base.shape, (base, part, position), strides.strides).whole
