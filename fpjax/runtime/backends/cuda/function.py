"""The code of one thread, and where its arrays lie.

A GPU has no vector registers to fill, and cannot index its scalar ones. So a small array is a variable, and a
small nest is written out in full, which lets LLVM keep each element in a register. A larger array lies in a
workspace. There, as in the inputs and outputs, the 32 threads of a warp keep each element side by side, so
that they read it in one transaction.
"""

import math
from typing import NamedTuple

from fpjax.runtime.backends.kernel.arrays import Block, Node, View
from fpjax.runtime.backends.kernel.emission import Buffer, Function
from fpjax.runtime.backends.kernel.llvm import LlvmCode
from fpjax.runtime.backends.kernel.nests import Nest, Place
from fpjax.runtime.backends.kernel.values import Value, stored, type_of

WARP = 32
SMALL = 128, 64, 32, 24, 16, 12, 8, 4, 1
"""The most elements of a nest that is written out. A kernel takes the first that it can afford."""
MOST_WRITTEN_OUT = 30_000
"""Operations on elements in one kernel. The driver's time to compile grows faster than their number."""
LARGEST_VARIABLE = 30
"""In float64, so many elements take nearly a quarter of a thread's registers."""
INNER_OPERATIONS = 16
"""The innermost loop of a larger nest is written out if it has no more."""
_LIFETIME = "declare void @llvm.lifetime.start.p0(i64, ptr)\ndeclare void @llvm.lifetime.end.p0(i64, ptr)"


class Stretch(NamedTuple):
    """An array in the workspace. It starts after so many bytes of each thread."""

    start: int
    length: int
    itemsize: int


class _ThreadCode(LlvmCode):
    scales = range(-(2**62), 2**62)  # The driver's compiler chooses how to address.

    def __init__(self) -> None:
        super().__init__()
        self.interleaved: set[str] = set()
        """The pointers to arrays that have the other threads' elements between this one's."""

    def further(self, pointer: Value, index: Value | int, size: int) -> Value:
        if pointer.name not in self.interleaved:
            return super().further(pointer, index, size)
        moved = super().further(pointer, index, size * WARP)
        self.interleaved.add(moved.name)
        return moved


class _ScalarNest(Nest):
    vector_bytes = 0
    whole = False
    """Whether it is written without any loop."""

    def _take_together(self, outer: list[tuple[int, int]], length: int) -> None:
        """While one warp waits for a result, the GPU runs another."""

    def _written_out(self, level: int, elements: int) -> bool:
        innermost = level + 1 == len(self.loops)
        return self.whole or (innermost and len(self.nodes) * elements <= INNER_OPERATIONS)


class ThreadFunction(Function):
    """Attributes:
    stretches: the arrays in the workspace, by the name of their pointer, which the caller must define.
    workspace: their bytes for one thread.
    read: the positions of the inputs that it needs.
    """

    code: _ThreadCode

    def __init__(self, root: Block, interleaved: set[str]) -> None:
        """`interleaved` names the inputs and outputs that are not shared by all threads."""
        code = _ThreadCode()
        super().__init__(root, code)
        self._interleaved = code.interleaved = set(interleaved)
        self.stretches: dict[str, Stretch] = {}
        self.workspace, self.read = 0, set[int]()
        self._variables: dict[Buffer, int] = {}
        self.small = next((size for size in SMALL if self._operations(size) <= MOST_WRITTEN_OUT), 1)
        code.outside[_LIFETIME] = None
        self.write()

    def _operations(self, small: int) -> int:
        """How many the function has, if nests up to this size are written out."""
        nodes = (node for steps in self.steps.values() for step in steps for node in step.nodes)
        sizes = (node.operands[node.kind == "update"].size for node in nodes)
        return sum(size if size <= small else 1 for size in sizes)

    def allocate(self, like: Node | View) -> Buffer:
        count, itemsize = math.prod(like.shape), like.dtype.itemsize
        # Threads do not keep in step, so only an array with the same interleaving may use a stretch again.
        if self.spare.get(kind := (count, itemsize)):
            return self.spare[kind].pop()
        pointer = Value(f"%{self.code.label()}")
        if count > min(self.small, LARGEST_VARIABLE):
            self.stretches[pointer.name] = Stretch(self.workspace, count, itemsize)
            self.workspace += -(-count * itemsize // 8) * 8
            self._interleaved.add(pointer.name)
            return Buffer(pointer, kind)
        self.code.entry.append(f"{pointer.name} = alloca [{count} x {type_of(stored(like.dtype))}]")
        buffer = Buffer(pointer)
        if count > 1:  # It stays on the stack if a loop indexes it, and may then share its place.
            self._variables[buffer] = count * itemsize
            self._mark("start", buffer)
        return buffer

    def release(self, buffer: Buffer) -> None:
        super().release(buffer)
        if buffer in self._variables:
            self._mark("end", buffer)

    def _mark(self, event: str, buffer: Buffer) -> None:
        self.code.write(
            f"call void @llvm.lifetime.{event}.p0(i64 {self._variables[buffer]}, {buffer.pointer})"
        )

    def place(self, view: View) -> Place | None:
        if view.node.kind == "input":
            self.read.add(view.node.detail)
        return super().place(view)

    def nest(self, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]) -> None:
        nest = _ScalarNest(self.code, nodes, sources, targets)
        nest.whole = nodes[0].operands[0].size <= self.small
        nest.write()

    def begin_pass(self, body: Block) -> None:
        """A thread cannot look for Ctrl-C."""
