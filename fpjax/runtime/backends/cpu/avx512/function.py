"""A whole kernel, as a module of LLVM's that holds only its assembly language."""

from collections.abc import Iterator

import numpy as np

from fpjax.runtime.backends.cpu import polling
from fpjax.runtime.backends.cpu.avx512.code import WORK, Avx512Code
from fpjax.runtime.backends.cpu.avx512.memory import within_reach
from fpjax.runtime.backends.cpu.avx512.program import Address, room_for
from fpjax.runtime.backends.cpu.function import CpuFunction
from fpjax.runtime.backends.kernel.arrays import Block
from fpjax.runtime.backends.kernel.emission import Buffer
from fpjax.runtime.backends.kernel.values import Value

FEATURES = "avx512f", "avx512dq", "avx512bw", "avx512vl", "bmi2"
_KEPT = "rbx", "r12", "r13", "r14", "r15"
"""A C function leaves these as it found them."""
_BUDGET = "qword ptr [rbp-8]"


def _numbers(data: bytes) -> str:
    size = 16 if len(data) > 8 else 8
    digits = data.ljust(-(-len(data) // size) * size, b"\0")[::-1].hex(" ", size).split()
    return f".{'octa' if size == 16 else 'quad'} 0x{',0x'.join(reversed(digits))}"


class Avx512Function(CpuFunction):
    code: Avx512Code
    longest_own_copy = 512

    def __init__(self, root: Block, arguments: list[str]) -> None:
        super().__init__(root, arguments, Avx512Code(arguments))

    def on_stack(self, dtype: np.dtype, count: int) -> Buffer:
        size = count * dtype.itemsize
        kind = "variable", room_for(size)
        if self.spare.get(kind):
            return Buffer(self.code.variable_in(self.spare[kind].pop().pointer, size), kind)
        return Buffer(self.code.variable(dtype, count), kind)

    def in_workspace(self, start: int, size: int) -> Value:
        return Address(WORK, start, end=within_reach(start + size))

    def copy_bytes(self, target: Value, source: Value, size: int) -> None:
        self.code.invoke_library("memcpy", [target, source, size])

    def count(self, elements: int) -> None:
        name, most = f".L{self.code.label()}", polling.ELEMENTS
        self.code.line(
            f"sub {_BUDGET},{min(elements, most + 1)}\njns {name}\nmov {_BUDGET},{most}\nvzeroupper\n"
            f"movabs rax,offset must_stop\ncall rax\ntest al,1\njnz .Lend\n{name}:"
        )

    def _assembly(self) -> Iterator[str]:
        code, count = self.code, len(self.arguments)
        yield ".intel_syntax noprefix\n.text\nkernel:"
        yield from (f"push {name}" for name in _KEPT)
        yield from (f"push qword ptr [rdi+{8 * position}]" for position in reversed(range(count)))
        yield f"mov {WORK},qword ptr [rdi+{8 * count - 8}]\ncall .Lbody\nvzeroupper\nadd rsp,{8 * count}"
        yield from (f"pop {name}" for name in reversed(_KEPT))
        yield "ret"
        code.line("xor eax,eax\n.Lend:")
        yield code.text(".Lbody", [f"mov {_BUDGET},{polling.ELEMENTS}"])
        yield from code.functions
        for table in code.tables:
            yield f".p2align 6\n{table.name}:\n{_numbers(table.data)}"
        yield ".p2align 6"
        for data, name in sorted(code.constants.items(), key=lambda pair: -len(pair[0])):
            yield f"{name}:\n{_numbers(data)}"
        yield ".zero 64\n.att_syntax"  # An instruction may read more lanes than a constant has.

    def text(self) -> str:
        return 'module asm "{}"\ndeclare hidden i1 @kernel(ptr)'.format("\n".join(self._assembly()))
