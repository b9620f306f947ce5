"""Tracing the work that is to be one kernel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpjax.runtime.backends.base import Obstacle
from fpjax.runtime.backends.xla import XlaOnCpu
from fpjax.runtime.ir import shortcuts
from fpjax.runtime.ir.graph import Graph, Operation
from fpjax.runtime.ir.tracing import hoist, is_traced

LARGEST_BUILT_IN = 2**14
"""A larger constant is an argument of the kernel."""


@dataclass(frozen=True)
class InKernel(XlaOnCpu):
    """The back end of work that is already part of a kernel."""

    in_kernel = True

    def obstacles(self, operations: Iterable[Operation]) -> list[Obstacle]:
        return []


def trace(function: Callable[..., Any], *types: Any) -> tuple[Graph, list[Any], Any]:
    """The function's graph, the arrays that come before its own arguments, and the tree of its results."""
    with shortcuts.taken():
        traced, constants, _ = hoist(function, *types)
    small = {k: c for k, c in enumerate(constants) if not is_traced(c) and np.size(c) <= LARGEST_BUILT_IN}
    given = [constant for k, constant in enumerate(constants) if k not in small]
    return Graph(traced.closed(small)), given, traced.outputs
