"""A program that is one kernel, called on NumPy's arrays without XLA.

XLA would copy the inputs and allocate the outputs of each call, and may queue the calls of several threads.
Called directly, threads share nothing, and each writes its results where they are wanted.
"""

import ctypes
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np

from fpjax.runtime import interrupts
from fpjax.runtime.ir import extension, graph

_FLUSHING = {
    "x86_64": (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        "%old = alloca i32\n%new = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %old)\n"
        "%mode = load i32, ptr %old\n%flush = or i32 %mode, u0x8040\nstore i32 %flush, ptr %new\n"
        "call void @llvm.x86.sse.ldmxcsr(ptr %new)",
        "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    ),
    "aarch64": (
        "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
        "%mode = call i64 @llvm.aarch64.get.fpcr()\n%flush = or i64 %mode, u0x1000000\n"
        "call void @llvm.aarch64.set.fpcr(i64 %flush)",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}
"""XLA runs with subnormal numbers flushed to zero. For each processor: declarations, and how to turn that on
and back."""
SUFFIX = "_direct"


def entry(triple: str) -> str:
    """A function of a table of the kernel's pointers, which returns whether it was stopped."""
    if (flushing := _FLUSHING.get(triple.partition("-")[0].replace("arm64", "aarch64"))) is None:
        return ""
    call = "%stopped = call i1 @kernel(ptr %table)"
    head, end = f"define i32 @handler{SUFFIX}(ptr %table) nounwind {{", "%code = zext i1 %stopped to i32"
    return "\n".join([flushing[0], head, flushing[1], call, flushing[2], end, "ret i32 %code\n}"])


class Direct(NamedTuple):
    """Attributes:
    reads: for each of the kernel's inputs, its place among the program's, and its dtype.
    writes: the shape and dtype of each output, and then of the workspace.
    """

    name: str
    reads: list[tuple[int, np.dtype]]
    writes: list[tuple[tuple[int, ...], np.dtype]]

    @classmethod
    def read(cls, jaxpr: Any) -> "Direct | None":
        """None unless the program does nothing but call one kernel."""
        program = graph.read(jaxpr, graph.WHOLE)
        if [step.operation.name for step in program.steps] != [extension.FOREIGN]:
            return None
        operation, inputs, outputs = program.steps[0]
        if list(outputs[:-1]) != program.outputs or not set(inputs) <= set(program.inputs):
            return None
        reads = [(program.inputs.index(number), program.types[number].dtype) for number in inputs]
        return cls(operation.params["handler"], reads, [(t.shape, t.dtype) for t in operation.out_types])

    @classmethod
    def of(cls, jaxpr: Any) -> "Direct | None":
        """The same, and None too on a processor for which kernels have no such entry."""
        if not (found := cls.read(jaxpr)):
            return None
        from fpjax.runtime.backends.cpu import machine

        return found if machine.direct_entries.get(found.name) else None

    def among_operations(self, arguments: Sequence[Any]) -> list[Any]:
        """The program's outputs, as one of JAX's operations. It must be called under `jit`."""
        types = [jax.ShapeDtypeStruct(*each) for each in self.writes]
        return extension.call_foreign(self.name, [arguments[place] for place, _ in self.reads], types)[:-1]

    def __call__(self, arguments: Sequence[Any], outputs: Sequence[np.ndarray]) -> None:
        """The outputs must be contiguous, and as `writes` says."""
        from fpjax.runtime.backends.cpu import machine

        arrays = [*(np.asarray(arguments[place], dtype, "C") for place, dtype in self.reads), *outputs]
        table = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        while interrupts.is_wanted():
            if not machine.direct_entries[self.name](table):
                return
        raise CancelledError
