"""Whether two variables of a graph are computed from x in the same way."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import jax.numpy as jnp

from fpjax.runtime.ir.fingerprint import of_operation
from fpjax.runtime.ir.graph import Graph

Pairs = frozenset[tuple[int, int]]


class Likeness:
    def __init__(self, traced: Graph, varying: Collection[int]) -> None:
        self.graph, self.varying = traced, varying
        self.makers = {number: step for step in traced.steps for number in step.outputs}
        self.constants = cache(self._constants)

    def _constants(self, a: int, b: int) -> Pairs | None:
        """The pairs of constants in which they may differ, or None if they differ in more."""
        first, second = self.makers.get(a), self.makers.get(b)
        if a == b:
            return frozenset()
        if a not in self.varying and b not in self.varying:
            return frozenset([(a, b)]) if self.graph.types[a].shape == self.graph.types[b].shape else None
        if not (first and second and first.outputs.index(a) == second.outputs.index(b)):
            return None
        if of_operation(first.operation) != of_operation(second.operation):
            return None
        parts = list(map(self.constants, first.inputs, second.inputs))
        return None if None in parts else frozenset().union(*filter(None, parts))

    def __call__(self, a: int, b: int) -> bool:
        """Whether they are alike but for constants."""
        return self.constants(a, b) is not None

    def equal(self, a: int, b: int, values: Callable[[int], Any]) -> Any:
        """For two that are alike: whether those constants are equal too."""
        return jnp.array(
            [jnp.array_equal(values(c), values(d)) for c, d in self.constants(a, b) or ()], bool
        ).all()
