"""Where a model puts numbers in order, by `sort`, `top_k` or as eigenvalues or singular values.

The number of rank k is the sum of the k greatest less that of the k − 1 greatest, and those sums are kinks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.model import numerics
from fpjax.runtime.ir.graph import Graph, Step
from fpjax.solver.kinks.base import Kink
from fpjax.solver.kinks.maxima import Largest
from fpjax.solver.kinks.spectra import LargestEigenvalue, as_parts
from fpjax.solver.kinks.sums import SumOfLargest


class Ranked(NamedTuple):
    """An array whose elements along an axis are those of another in order, times a sign."""

    maker: Step
    axis: int
    ranks: np.ndarray
    """Of each element. The greatest has rank zero."""
    sign: int = 1
    side: int = 1
    """With −1, it is minus the numbers that are ranked."""

    def from_below(self) -> "Ranked":
        return self._replace(ranks=self.order - 1 - self.ranks, sign=-self.sign, side=-self.side)

    @property
    def is_spectrum(self) -> bool:
        return self.maker.operation.name in ("eigh", "svd")

    @property
    def order(self) -> int:
        """How many numbers there are. Singular values are eigenvalues of [[0, A], [Aᴴ, 0]]."""
        shape = self.maker.operation.in_types[0].shape
        return sum(shape[-2:]) if self.maker.operation.name == "svd" else shape[self.axis]

    def _operand(self, known: Mapping[int, Any]) -> Array:
        given = self.side * known[self.maker.inputs[0]]
        if not self.is_spectrum:
            return jnp.moveaxis(given, self.axis, -1)
        if self.maker.operation.name == "svd":
            rows, columns = given.shape[-2:]
            given = 2 * jnp.pad(given, [(0, 0)] * (given.ndim - 2) + [(0, columns), (rows, 0)])
        return as_parts(numerics.hermitian(given))

    def greatest(self, known: Mapping[int, Any]) -> Kink:
        return (LargestEigenvalue if self.is_spectrum else Largest)(self._operand(known))

    def proper(self, counts: Any) -> tuple[int, ...]:
        """Those counts whose sums have kinks."""
        return tuple(int(count) for count in np.unique(counts) if 0 < count < self.order)

    def sums(self, known: Mapping[int, Any], counts: Any) -> Kink:
        """The sum of the greatest, for each proper count along a last axis."""
        given, counts, depth = self._operand(known), self.proper(counts), 3 if self.is_spectrum else 1
        repeated = jnp.repeat(jnp.expand_dims(given, -1 - depth), len(counts), -1 - depth)
        return (LargestEigenvalue if self.is_spectrum else SumOfLargest)(repeated, counts=counts)

    def between(self, known: Mapping[int, Any], sums: Array, first: Any, last: Any) -> Array:
        """From the values of `sums` at all these counts, the sum from each first rank to before each last."""
        given, counts = self._operand(known), [0, *self.proper([first, last]), self.order]
        whole = jnp.trace(given[..., 0, :, :], axis1=-2, axis2=-1) if self.is_spectrum else given.sum(-1)
        every = jnp.concatenate([0 * sums[..., :1], sums, whole[..., None]], -1)
        before, after = (every[..., np.searchsorted(counts, each)] for each in (first, last))
        return jnp.moveaxis(self.sign * (after - before), -1, self.axis)


def _begun(step: Step) -> tuple[int, Ranked] | None:
    name, params, types = step.operation.name, step.operation.params, step.operation.out_types
    if name not in ("sort", "top_k", "eigh", "svd"):
        return None
    place = int(name == "eigh")
    axis = params.get("dimension", params.get("axis", -1)) % types[place].ndim
    ranks = np.arange(types[place].shape[axis])
    return step.outputs[place], Ranked(step, axis, ranks[::-1] if name in ("sort", "eigh") else ranks)


def _followed(step: Step, run: Ranked) -> Ranked | None:
    name, params, axis = step.operation.name, step.operation.params, run.axis
    if name == "neg":
        return run._replace(sign=-run.sign)
    if name == "rev" and tuple(params["dimensions"]) == (axis,):
        return run._replace(ranks=run.ranks[::-1])
    if name == "slice":
        before, after = (
            np.delete(t[0].shape, axis) for t in (step.operation.in_types, step.operation.out_types)
        )
        stride = params["strides"] and params["strides"][axis]
        part = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
        return run._replace(ranks=run.ranks[part]) if (before == after).all() else None
    return None


def read(traced: Graph) -> dict[int, Ranked]:
    """The variables that hold numbers in order."""
    found: dict[int, Ranked] = {}
    for step in traced.steps:
        if begun := _begun(step):
            found[begun[0]] = begun[1]
        elif step.inputs and step.inputs[0] in found and (run := _followed(step, found[step.inputs[0]])):
            found[step.outputs[0]] = run
    return found
