"""A whole solve in each thread of an NVIDIA GPU, so that a batch is one launch. It has not run on a device.

XLA launches a kernel for each fused operation, and waits for the device at each test of a loop. For small
problems both cost far more than the arithmetic. Here the graph of one draw goes through the same translation
as on the CPU, and LLVM compiles it to PTX, which the driver then compiles for the card at hand.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fpjax.runtime.backends.base import Obstacle
from fpjax.runtime.backends.cuda import elementary, factorisations, ptx
from fpjax.runtime.backends.cuda.launch import BLOCK, Launch
from fpjax.runtime.backends.gpu import WORKING_SHARE, Accelerator
from fpjax.runtime.backends.kernel import inside, translation
from fpjax.runtime.backends.kernel.dialect import Dialect
from fpjax.runtime.ir import extension, graph
from fpjax.runtime.ir.graph import Operation
from fpjax.runtime.ir.tracing import unhindered

SWITCH = "FPJAX_GPU_KERNEL"
LARGEST_ARRAY = 2**12
"""A draw with a larger array has work for many threads, which XLA gives it. The limit is a guess."""


def is_wanted() -> bool:
    if (value := os.environ.get(SWITCH, "")) not in ("", "0", "1"):
        raise ValueError(f"{SWITCH} must be 1 to use the GPU kernel, or 0 not to, but it is {value!r}.")
    return value == "1"


@dataclass(frozen=True)
class _InThread(inside.InKernel):
    has_vectors = False


def _too_large(operation: Operation) -> str | None:
    fits = graph.largest([operation]) <= LARGEST_ARRAY
    return None if fits else f"a GPU thread takes arrays of up to {LARGEST_ARRAY:,} elements"


DIALECT = Dialect(
    "cuda",
    _InThread(),
    factorisations.factorise,
    elementary.FUNCTIONS,
    _too_large,
    written_out=256,
    has_subnormals=True,
)


@dataclass(frozen=True)
class GpuKernel(Accelerator):
    """What does not fit runs in XLA."""

    name = "the GPU kernel"
    threaded = True

    def obstacles(self, operations: Iterable[Operation]) -> list[Obstacle]:
        return translation.obstacles(operations, DIALECT)

    @unhindered
    def in_threads(self, one: Callable[..., Sequence[Any]], rows: Sequence[Any], count: Any) -> list[Any]:
        types = [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in rows]
        traced, shared, _ = inside.trace(lambda *row: list(one(*row)), *types)
        root = translation.translate(traced, DIALECT)
        launch = Launch(root, traced, len(shared), int(WORKING_SHARE * self.memory))
        return launch(partial(self._start, launch), list(map(jnp.asarray, shared)), rows, count)

    def _start(self, launch: Launch, blocks: int, operands: list[Any], types: list[Any]) -> list[Any]:
        """XLA's own way to start PTX. The kernel's parameters are the operands, and then the results."""
        sizes = {"grid_x": blocks, "block_x": BLOCK, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
        settings = {
            "name": launch.name,
            "kernel_type": "ptx",
            "kernel_data": ptx.compiled(launch.name, launch.text),
            "output_indices": tuple(np.arange(len(types), dtype=np.int32) + len(operands)),
            **{key: np.int32(size) for key, size in sizes.items()},
        }
        return extension.call_foreign("__gpu$xla.gpu.ptx", operands, types, settings)
