"""A whole program, loops included, as one CPU function.

XLA dispatches each fused operation on its own, and takes long to compile many small ones. For a problem of a
few variables both cost far more than the arithmetic. So a graph of the operations in `kernel.translation` is
written out as explicit vector loops, which LLVM compiles, or with AVX-512 only assembles.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from fpjax.runtime.backends.base import Backend, Obstacle
from fpjax.runtime.backends.cpu import health
from fpjax.runtime.backends.cpu.calling import DIALECT, Unusable, call_compiled
from fpjax.runtime.backends.kernel import inside, translation
from fpjax.runtime.backends.xla import XlaOnCpu
from fpjax.runtime.ir.graph import Operation
from fpjax.runtime.ir.tracing import unhindered


@dataclass(frozen=True)
class Kernel(XlaOnCpu):
    """What does not fit runs in XLA."""

    name = "the CPU kernel"
    has_kernel = True
    keeps: bool = False

    def keeping(self) -> Backend:
        return replace(self, keeps=True)

    def obstacles(self, operations: Iterable[Operation]) -> list[Obstacle]:
        return translation.obstacles(operations, DIALECT)

    @unhindered
    def kernel(self, work: Callable[[Backend], Any]) -> Any:
        traced, given, results = inside.trace(lambda: work(DIALECT.inside))
        try:
            return results.unflatten(call_compiled(traced, given, self.keeps))
        except translation.UnknownOperation:
            pass
        except Unusable as fault:
            health.give_up(str(fault))
        return work(XlaOnCpu())
