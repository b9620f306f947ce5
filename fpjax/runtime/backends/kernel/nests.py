"""A nest of loops over one space, with its last axis in vector registers.

The axes that are reduced run innermost, so the totals stay in registers.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from fpjax.runtime.backends.kernel.arrays import BOOL, Node, View, neutral
from fpjax.runtime.backends.kernel.instructions import Code, Value, literal

VECTOR_BYTES = 64
"""LLVM splits a vector for a processor with narrower ones, so sums have the same order everywhere."""
UNROLLED, UNROLLED_SUM = 12, 32
"""The most operations that an innermost loop is written out to, and one that reduces."""
TOTALS, MOST_WRITTEN = 8, 64
"""A nest keeps so many sums going together, as each alone would have to wait, unless that takes more than the
second number of operations. One of more than `LARGE` elements keeps twice as many, if registers allow."""
SMALL, LARGE = 2**9, 2**14


class Place(NamedTuple):
    """Memory, with a stride in elements for each axis of the space."""

    pointer: Value
    strides: tuple[int, ...]


class _Point(NamedTuple):
    """A position in the space: for each loop so far an axis, a variable or None, and a number to add."""

    indices: tuple[tuple[int, Value | None, int], ...]
    totals: dict[Node, list[Value]]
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

        widest = max(view.dtype.itemsize for node in nodes for view in (node.whole, *node.operands))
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
        code, sums = self.code, [(p, node) for p in points for node in self.sums if level == self.kept]
        for point, node in sums:
            ways = range(self.steps[self.inner] // self.lanes if self.across else 1)
            point.totals[node] = [code.variable(node.dtype, self._total_width(point)) for _ in ways]
            for variable in point.totals[node]:
                code.write(f"store {self._neutral(node, self._total_width(point))}, {variable}")
        if level < len(self.loops):
            self._loop(level, points)
        else:
            for point in points:
                self._body(point)
        for point, node in sums:
            totals = [code.read(each, node.dtype, self._total_width(point)) for each in point.totals[node]]
            total = reduce(partial(code.apply, node.detail[0], node.dtype), totals)
            self._store(node, self._across(node, total) if self.across else total, point)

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

        def advance(variable: Value | None, first: int, size: int) -> None:
            further = []
            for point, at in product(points, range(0, size, lanes)):
                point = point._replace(
                    indices=(*point.indices, (axis, variable, first + at)), totals={**point.totals}
                )
                if axis == self.inner:
                    point = point._replace(width=min(lanes, size - at), way=at // lanes * self.across)
                further.append(point)
            self._descend(level + 1, further)

        if stop == step or self._written_out(level, len(points) * stop):
            for first in range(0, stop, step):
                advance(None, first, step)
        else:
            with self.code.loop(stop, step) as variable:
                advance(variable, 0, step)
        if stop < length:
            advance(None, stop, length - stop)

    def _pointers(self, place: Place, dtype: np.dtype, point: _Point, width: int) -> list[Value]:
        """One for each lane, or one in all if the elements lie side by side."""
        pointer, offset = place.pointer, 0
        for axis, variable, number in point.indices:
            pointer = self.code.further(pointer, variable or 0, place.strides[axis] * dtype.itemsize)
            offset += number * place.strides[axis]
        stride = 1 if width == 1 else place.strides[self.inner]
        lanes = range(1 if stride == 1 else width)
        return [self.code.further(pointer, offset + lane * stride, dtype.itemsize) for lane in lanes]

    def _fetch(self, place: Place, dtype: np.dtype, point: _Point, width: int) -> Value:
        pointers = self._pointers(place, dtype, point, width)
        return self.code.vector([self.code.load(each, dtype, width // len(pointers)) for each in pointers])

    def _store(self, node: Node, value: Value, point: _Point) -> None:
        pointers = self._pointers(self.targets[node], node.dtype, point, value.width)
        for lane, pointer in enumerate(pointers):
            self.code.store(pointer, value if len(pointers) == 1 else self.code.element(value, lane))

    def _body(self, point: _Point) -> None:
        """Everything is read before anything is written, so a node may take the place of an operand."""
        code, width = self.code, point.width
        values: dict[Node, Value] = {}

        def operand(view: View) -> Value:
            if view in self.sources:
                return self._fetch(self.sources[view], view.dtype, point, width)
            return values.get(view.node) or literal(view.literal, view.dtype, width)

        for node in self.nodes:
            if node.kind == "reduce":
                variable = point.totals[node][point.way]
                total = code.read(variable, node.dtype, self._total_width(point))
                term = self._padded(node, operand(node.operands[0]), total.width)
                code.write(f"store {code.apply(node.detail[0], node.dtype, term, total)}, {variable}")
            elif node.detail == "lookup":
                values[node] = self._lookup(node, operand(node.operands[1]), point)
            else:
                values[node] = code.apply(node.detail, node.dtype, *map(operand, node.operands))
        for node, value in values.items():
            if node in self.targets:
                self._store(node, value, point)

    def _lookup(self, node: Node, distances: Value, point: _Point) -> Value:
        code, size, origin = self.code, node.dtype.itemsize, self.sources[node.operands[0]]
        if distances.width == 1 or not node.operands[1].strides[self.inner]:
            moved = code.further(origin.pointer, code.element(distances, 0), size)
            return self._fetch(Place(moved, origin.strides), node.dtype, point, distances.width)
        (first,), lanes = self._pointers(origin, node.dtype, point, 1), range(distances.width)
        pointers = [code.further(first, lane * origin.strides[self.inner], size) for lane in lanes]
        pointers = [code.further(pointers[lane], code.element(distances, lane), size) for lane in lanes]
        return code.vector([code.load(pointer, node.dtype, 1) for pointer in pointers])

    def _neutral(self, node: Node, width: int) -> Value:
        return literal(neutral(node.detail[0], node.dtype), node.dtype, width)

    def _padded(self, node: Node, value: Value, width: int) -> Value:
        if value.width == width:
            return value
        lanes = [min(lane, value.width) for lane in range(width)]
        return self.code.shuffle(value, self._neutral(node, value.width), lanes)

    def _across(self, node: Node, total: Value) -> Value:
        """The reduction of a vector's own lanes, by halves."""
        if node.dtype == BOOL and total.width > 1:
            return self.code.intrinsic(f"vector.reduce.{node.detail[0]}", 1, total)
        total = self._padded(node, total, 1 << (total.width - 1).bit_length())
        while half := total.width // 2:
            halves = (self.code.shuffle(total, total, range(first, first + half)) for first in (0, half))
            total = self.code.apply(node.detail[0], node.dtype, *halves)
        return total
