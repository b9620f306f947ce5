"""A nest of loops over one space, with its last axis in vector registers.

The axes that are reduced run innermost, so the totals stay in registers.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from fpjax.runtime.backends.kernel.arrays import BOOL, Node, View
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.folding import neutral
from fpjax.runtime.backends.kernel.values import Running, Value, literal

VECTOR_BYTES = 64
"""A vector is split for a processor with narrower ones, so sums have the same order everywhere."""
UNROLLED, UNROLLED_SUM = 12, 32
"""The most operations that an innermost loop is written out to, and one that reduces."""
TOTALS, MOST_WRITTEN = 8, 64
"""A nest keeps so many sums going together, as each alone would have to wait, unless that takes more than the
second number of operations. One of more than `LARGE` elements keeps twice as many, if registers allow."""
SMALL, LARGE = 2**9, 2**14
IN_TURN = 2
"""With enough registers, the operations on so many vectors take turns. A processor looks too few instructions
ahead to start on the second while a long chain on the first is waiting."""


class Place(NamedTuple):
    """Memory, with a stride in elements for each axis of the space."""

    pointer: Value
    strides: tuple[int, ...]


class _Point(NamedTuple):
    """A position in the space: for each loop so far an axis, a variable or None, and a number to add."""

    indices: tuple[tuple[int, Value | None, int], ...]
    totals: dict[Node, list[Running]]
    width: int = 1
    way: int = 0
    """Which of a node's totals it adds to."""


def _merged(shape: Sequence[int], reduced: Sequence[int], places: list[Place]) -> list[tuple[int, int]]:
    """An axis and a length for each loop. Neighbours that are one run in every place share a loop."""
    loops: list[tuple[int, int]] = []
    for axis, size in enumerate(shape):
        if size > 1:
            alike = loops and (loops[-1][0] in reduced) == (axis in reduced)
            joins = alike and all(p.strides[loops[-1][0]] == p.strides[axis] * size for p in places)
            loops.append((axis, size * loops.pop()[1] if joins else size))
    return loops


def _share(count: int, most: int) -> int:
    """How many to take in each pass, so that the passes are as few as can be, and alike."""
    return -(-count // -(-count // most))


def _total_type(node: Node) -> np.dtype:
    """Floats compete as integers in the same order. One instruction then compares them, where NaN and the
    signs of zero would take several."""
    competes = node.dtype.kind == "f" and node.detail[0] in ("max", "min")
    return np.dtype(f"i{node.dtype.itemsize}") if competes else node.dtype


def _is_largest_size(node: Node) -> bool:
    """The bits of absolute values are in order as they are, with NaN last."""
    operand = node.operands[0].node
    return node.detail[0] == "max" and operand.kind == "map" and operand.detail == "fabs"


def _neutral(node: Node, width: int) -> Value:
    return literal(neutral(node.detail[0], _total_type(node)), _total_type(node), width)


class Nest:
    """The nodes, which read `sources` and each other. Those in `targets` are written there."""

    vector_bytes = VECTOR_BYTES

    def __init__(
        self, code: Code, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]
    ) -> None:
        self.code, self.nodes, self.sources, self.targets = code, nodes, sources, targets
        self.sums = [node for node in nodes if node.kind == "reduce"]
        self.reduced = self.sums[0].detail[1] if self.sums else ()
        places = [*sources.values(), *targets.values()]
        loops = _merged(nodes[0].operands[0].shape, self.reduced, places)
        self.inner, length = loops[-1] if loops else (-1, 1)
        self.loops = sorted(loops, key=lambda loop: loop[0] in self.reduced)
        self.kept = sum(axis not in self.reduced for axis, _ in loops)

        dtypes = {node.dtype for node in nodes}.union(
            [view.node.dtype for node in nodes for view in node.operands]
        )
        widest = max([dtype.itemsize for dtype in dtypes])
        self.lanes = max(1, min(length, self.vector_bytes // max(widest, 4)))
        scattered = loops and any(place.strides[self.inner] not in (0, 1) for place in places)
        if scattered and all(node.detail == "copy" for node in nodes):
            self.lanes = 1
        self.across = self.inner in self.reduced
        self.steps = {self.inner: self.lanes}
        """How far a pass of each axis's loop goes, if not one element."""
        if self.sums:
            self._take_together(loops[:-1], length)

    def _take_together(self, outer: list[tuple[int, int]], length: int) -> None:
        """Keep several totals going: for rows, which also share their loads, or for vectors of one row."""
        elements, vectors = length * math.prod(size for _, size in outer), -(-length // self.lanes)
        rows = [(axis, size) for axis, size in outer if axis not in self.reduced]
        room = min(TOTALS // len(self.sums), MOST_WRITTEN // len(self.nodes) // (1 + (elements < SMALL)))
        if room < 2:
            return
        together = math.prod(size for _, size in rows[-2:])
        if self.across and together < 8 and vectors >= 8:  # This sets the order of the sums.
            self.steps[self.inner] *= (ways := min(room, 4 if together == 1 else 2))
            room //= ways
        room *= 1 + (elements >= LARGE and self.code.registers >= 4 * TOTALS)
        for axis, size in rows[::-1][: 1 + self.across]:
            self.steps[axis] = _share(size, min(room, 4 if self.across or vectors > 1 else 8))
            room //= self.steps[axis]
        if not self.across:
            self.steps[self.inner] = min(length, _share(vectors, room) * self.lanes)

    def write(self) -> None:
        self.code.forget()
        self._descend(0, [_Point((), {})])
        self.code.forget()

    def _descend(self, level: int, points: list[_Point]) -> None:
        """The loops from this level on, for all the points in each pass."""
        sums = [(point, node) for point in points for node in self.sums] if level == self.kept else []
        for point, node in sums:
            ways = range(self.steps[self.inner] // self.lanes if self.across else 1)
            point.totals[node] = [Running(_neutral(node, self._total_width(point))) for _ in ways]
        if level < len(self.loops):
            self._loop(level, points)
        else:
            count = IN_TURN if self.code.registers >= 4 * TOTALS else 1
            for first in range(0, len(points), count):
                self._body(points[first : first + count])
        for node in self.sums if sums else ():
            for rows in self._side_by_side(node, points):
                totals = [self._total(node, point) for point in rows]
                if len(rows) > 1:
                    found = self._result(node, self.code.across_each(node.detail[0], totals))
                    self.code.store(self._pointers(self.targets[node], node.dtype, rows[0], 1)[0], found)
                else:
                    total = self.code.across(node.detail[0], totals[0]) if self.across else totals[0]
                    self._store(node, self._result(node, total), rows[0])

    def _total(self, node: Node, point: _Point) -> Value:
        ways = [each.value for each in point.totals[node]]
        return reduce(partial(self.code.apply, node.detail[0], ways[0].dtype), ways)

    def _side_by_side(self, node: Node, points: list[_Point]) -> list[list[_Point]]:
        """The points in runs whose totals across the lanes lie next to each other, and fit in a vector."""
        strides, runs, following = self.targets[node].strides, list[list[_Point]](), None
        for point in points:
            offset = sum(number * strides[axis] for axis, _, number in point.indices)
            if self.across and node.dtype != BOOL and offset == following and len(runs[-1]) < self.lanes:
                runs[-1].append(point)
            else:
                runs.append([point])
            following = offset + 1
        return runs

    def _total_width(self, point: _Point) -> int:
        return self.lanes if self.across else point.width

    def _written_out(self, level: int, elements: int) -> bool:
        """Whether to write out all passes of the loop at this level, which cover so many elements."""
        axis = self.loops[level][0]
        limit = UNROLLED_SUM if axis in self.reduced or self.lanes == 1 else UNROLLED
        lanes = self.lanes if axis == self.inner else 1
        return level + 1 == len(self.loops) and len(self.nodes) * elements <= limit * lanes

    def _loop(self, level: int, points: list[_Point]) -> None:
        axis, length = self.loops[level]
        step, lanes = self.steps.get(axis, 1), self.lanes if axis == self.inner else 1
        stop = length - length % step

        def moved(variable: Value | None, first: int, size: int) -> list[_Point]:
            further = []
            for point, at in product(points, range(0, size, lanes)):
                indices, (width, way) = (*point.indices, (axis, variable, first + at)), point[2:]
                if axis == self.inner:
                    width, way = min(lanes, size - at), at // lanes * self.across
                further.append(_Point(indices, {**point.totals}, width, way))
            return further

        passes = []
        if stop == step or self._written_out(level, len(points) * stop):
            passes = [moved(None, first, step) for first in range(0, stop, step)]
        else:
            totals = {id(each): each for point in points for ways in point.totals.values() for each in ways}
            with self.code.loop(stop, step, list(totals.values())) as variable:
                self._descend(level + 1, moved(variable, 0, step))
        passes += [moved(None, stop, length - stop)] if stop < length else []
        for each in [[*chain(*passes)]] if level + 1 == len(self.loops) else passes:
            self._descend(level + 1, each)

    def _pointers(self, place: Place, dtype: np.dtype, point: _Point, width: int) -> list[Value]:
        """One for each lane, or one in all if the elements lie side by side."""
        (pointer, strides), offset, further, size = place, 0, self.code.further, dtype.itemsize
        for axis, variable, number in point.indices:
            if stride := strides[axis]:
                pointer = further(pointer, variable, stride * size) if variable else pointer
                offset += number * stride
        if width == 1 or (stride := strides[self.inner]) in (0, 1):
            return [further(pointer, offset, size) if offset else pointer]
        return [further(pointer, offset + lane * stride, size) for lane in range(width)]

    def _fetch(self, place: Place, dtype: np.dtype, point: _Point, width: int) -> Value:
        code, pointers = self.code, self._pointers(place, dtype, point, width)
        if width == 1 or place.strides[self.inner] == 1:
            return code.load(pointers[0], dtype, width)
        if len(pointers) == 1:
            return code.spread(code.load(pointers[0], dtype, 1), width)
        return code.vector([code.load(each, dtype, 1) for each in pointers])

    def _store(self, node: Node, value: Value, point: _Point) -> None:
        pointers = self._pointers(self.targets[node], node.dtype, point, value.width)
        for lane, pointer in enumerate(pointers):
            self.code.store(pointer, value if len(pointers) == 1 else self.code.element(value, lane))

    def _body(self, points: list[_Point]) -> None:
        """Everything is read before anything is written, so a node may take the place of an operand."""
        apply, states = self.code.apply, [(point, dict[Node | View, Value]()) for point in points]
        for node in self.nodes:
            name = node.detail
            views = node.operands[1:] if name == "lookup" else node.operands
            for point, values in states:
                operands = []
                for view in views:
                    operands.append(values.get(view.node) or self._operand(view, point, values))
                if node.kind == "reduce":
                    self._add(node, self._term(node, operands[0]), point.totals[node][point.way])
                elif name == "lookup":
                    values[node] = self._lookup(node, operands[0], point)
                else:
                    values[node] = apply(name, node.dtype, *operands)
        for point, values in states:
            for node in self.targets:
                if node.kind == "map":
                    self._store(node, values[node], point)

    def _operand(self, view: View, point: _Point, fetched: dict[Node | View, Value]) -> Value:
        """One that the nest does not make itself."""
        node = view.node
        if node.kind == "constant" and not node.shape:
            return literal(node.detail, node.dtype, point.width)
        if not (found := fetched.get(view)):
            found = fetched[view] = self._fetch(self.sources[view], node.dtype, point, point.width)
        return found

    def _add(self, node: Node, term: Value, total: Running) -> None:
        """A sum of floats begins at +0, so that it is never −0. Others begin at their first term."""
        term = self.code.padded(node.detail[0], term, total.value.width)
        is_first = term.dtype.kind != "f" and total.value is _neutral(node, term.width)
        total.value = term if is_first else self.code.apply(node.detail[0], term.dtype, term, total.value)

    def _lookup(self, node: Node, distances: Value, point: _Point) -> Value:
        code, size, origin = self.code, node.dtype.itemsize, self.sources[node.operands[0]]
        if distances.width == 1 or not node.operands[1].strides[self.inner]:
            moved = code.further(origin.pointer, code.element(distances, 0), size)
            return self._fetch(Place(moved, origin.strides), node.dtype, point, distances.width)
        (first,), lanes = self._pointers(origin, node.dtype, point, 1), range(distances.width)
        pointers = [code.further(first, lane * origin.strides[self.inner], size) for lane in lanes]
        pointers = [code.further(pointers[lane], code.element(distances, lane), size) for lane in lanes]
        return code.vector([code.load(pointer, node.dtype, 1) for pointer in pointers])

    def _term(self, node: Node, value: Value) -> Value:
        """What an element adds to a total. A NaN must win a maximum or a minimum."""
        code, kind = self.code, _total_type(node)
        if kind == node.dtype:
            return value
        if _is_largest_size(node):
            return code.apply("bitcast", kind, value)
        winner = literal(getattr(np.iinfo(kind), node.detail[0]), kind, value.width)
        return code.apply(
            "select", kind, code.apply("ne", BOOL, value, value), winner, code.ordered(value, kind)
        )

    def _result(self, node: Node, total: Value) -> Value:
        if total.dtype == node.dtype:
            return total
        if _is_largest_size(node):
            return self.code.apply("bitcast", node.dtype, total)
        return self.code.ordered(total, node.dtype)
