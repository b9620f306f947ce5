"""A kernel for the CPU: where its arrays lie, and what it does beside its loops."""

import math

from fpjax.runtime.backends.cpu import polling
from fpjax.runtime.backends.cpu.routines import Routines
from fpjax.runtime.backends.kernel.arrays import Block, Node, View, row_major
from fpjax.runtime.backends.kernel.emission import Buffer, Function
from fpjax.runtime.backends.kernel.instructions import Code, Moved, Value, stored
from fpjax.runtime.backends.kernel.nests import VECTOR_BYTES, Place

REGISTER_BYTES = 128
"""Arrays up to this size are variables. Larger ones lie in the workspace."""
SHORT_COPY = 128
"""LLVM is left to write a copy of more bytes."""
_WORK = Value("%work")
_MEMCPY = "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"


class CpuFunction(Function):
    """Beside its inputs and outputs it takes `%work`, which points to `workspace` bytes."""

    def __init__(self, root: Block, registers: int) -> None:
        super().__init__(root, Code(registers))
        self.routines = Routines(self.code, self.steps, root)
        self.workspace = 0
        self.write()

    def allocate(self, like: Node | View) -> Buffer:
        count = math.prod(like.shape)
        if count * like.dtype.itemsize <= REGISTER_BYTES:
            return Buffer(self.code.variable(stored(like.dtype), count))
        size = -(-count * like.dtype.itemsize // VECTOR_BYTES) * VECTOR_BYTES
        if self.spare.get(size):
            return self.spare[size].pop()
        self.workspace += size
        return Buffer(Moved(_WORK, self.workspace - size), size)

    def nest(self, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]) -> None:
        self.routines.write(nodes, sources, targets)

    def copy(self, view: View, source: Place | None, pointer: Value, strides: tuple[int, ...] = ()) -> None:
        size, in_order = view.size * view.dtype.itemsize, row_major(view.shape)
        pairs = zip(view.shape, view.strides, strides or in_order, in_order, strict=True)
        if source and size > SHORT_COPY and all(n == 1 or a == b == c for n, a, b, c in pairs):
            self.code.outside[_MEMCPY] = None
            self.code.invoke("llvm.memcpy.p0.p0.i64", [pointer, source.pointer], f", i64 {size}, i1 false")
        else:
            super().copy(view, source, pointer, strides)

    def begin_pass(self, name: str, body: Block) -> None:
        if (elements := self.schedule.elements(body)) >= polling.LEAST_COUNTED:
            self.code.write(polling.count(name, elements))
