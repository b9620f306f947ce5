"""A kernel for the CPU: where its arrays lie, and what it does beside its loops."""

import math
from abc import abstractmethod

import numpy as np

from fpjax.runtime.backends.cpu import polling
from fpjax.runtime.backends.cpu.routines import Routines
from fpjax.runtime.backends.kernel.arrays import Block, Node, View, row_major
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.emission import Buffer, Function
from fpjax.runtime.backends.kernel.llvm import ATTRIBUTES, LlvmCode, Moved
from fpjax.runtime.backends.kernel.nests import VECTOR_BYTES, Place
from fpjax.runtime.backends.kernel.values import Value, stored

REGISTER_BYTES = 128
"""Arrays up to this size are variables. Larger ones lie in the workspace."""


class CpuFunction(Function):
    """The last of its `arguments`, after the inputs and outputs, points to `workspace` bytes."""

    longest_own_copy: int
    """More bytes than this go to `copy_bytes`."""

    def __init__(self, root: Block, arguments: list[str], code: Code) -> None:
        super().__init__(root, code)
        self.arguments, self.routines, self.workspace = arguments, Routines(code, self.steps, root), 0
        self._starts: dict[Buffer, int] = {}
        self.write()

    def on_stack(self, dtype: np.dtype, count: int) -> Buffer:
        return Buffer(self.code.variable(dtype, count))

    @abstractmethod
    def in_workspace(self, start: int, size: int) -> Value:
        """The pointer to an array of so many bytes, which is padded to whole vectors."""

    @abstractmethod
    def copy_bytes(self, target: Value, source: Value, size: int) -> None:
        """The two do not overlap."""

    @abstractmethod
    def count(self, elements: int) -> None:
        """Count so much work, and look for Ctrl-C if it is time. See `polling`."""

    @abstractmethod
    def text(self) -> str:
        """For LLVM: `@kernel`, which takes a table of the pointers and tells whether it was stopped."""

    def allocate(self, like: Node | View) -> Buffer:
        count = math.prod(like.shape)
        if (size := count * like.dtype.itemsize) <= REGISTER_BYTES:
            return self.on_stack(stored(like.dtype), count)
        padded = -(-size // VECTOR_BYTES) * VECTOR_BYTES
        if self.spare.get(padded):
            start = self._starts.pop(self.spare[padded].pop())
        else:
            start, self.workspace = self.workspace, self.workspace + padded
        self._starts[buffer := Buffer(self.in_workspace(start, size), padded)] = start
        return buffer

    def nest(self, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]) -> None:
        self.routines.write(nodes, sources, targets)

    def copy(self, view: View, source: Place | None, pointer: Value, strides: tuple[int, ...] = ()) -> None:
        size, in_order = view.size * view.dtype.itemsize, row_major(view.shape)
        pairs = zip(view.shape, view.strides, strides or in_order, in_order, strict=True)
        if source and size > self.longest_own_copy and all(n == 1 or a == b == c for n, a, b, c in pairs):
            self.copy_bytes(pointer, source.pointer, size)
        else:
            super().copy(view, source, pointer, strides)

    def begin_pass(self, body: Block) -> None:
        if (elements := self.schedule.elements(body)) >= polling.LEAST_COUNTED:
            self.count(elements)


class LlvmFunction(CpuFunction):
    """For LLVM to compile, on any processor."""

    code: LlvmCode
    longest_own_copy = 128

    def __init__(self, root: Block, arguments: list[str], registers: int) -> None:
        code = LlvmCode()
        code.registers, self._work = registers, code.argument(arguments[-1])
        super().__init__(root, arguments, code)

    def in_workspace(self, start: int, size: int) -> Value:
        return Moved(self._work, start)

    def copy_bytes(self, target: Value, source: Value, size: int) -> None:
        self.code.outside["declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"] = None
        self.code.invoke("llvm.memcpy.p0.p0.i64", [target, source], f", i64 {size}, i1 false")

    def count(self, elements: int) -> None:
        self.code.write(polling.count(self.code.label(), elements))

    def text(self) -> str:
        code, names = self.code, self.arguments
        head = (
            f"define private i1 @body({', '.join(f'ptr noalias %{name}' for name in names)}) {ATTRIBUTES} {{"
        )
        body = [polling.START, *code.entry, *code.lines[0], "ret i1 false\nstopped:\nret i1 true\n}"]
        entry = ["define private i1 @kernel(ptr %table) nounwind {"]
        for position, name in enumerate(names):
            entry.append(f"%at{position} = getelementptr ptr, ptr %table, i64 {position}")
            entry.append(f"%{name} = load ptr, ptr %at{position}")
        entry.append(
            f"%stopped = call i1 @body({', '.join(f'ptr %{name}' for name in names)})\nret i1 %stopped\n}}"
        )
        return "\n".join([*code.outside, head, *body, *entry])
