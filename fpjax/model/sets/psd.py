"""Covariance matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.model.layout import Layout
from fpjax.model.numerics import adjoint
from fpjax.model.sets import base
from fpjax.model.sets.base import Face, Local, Region, Set
from fpjax.model.sets.matrix_maps import hermitian, semidefinite
from fpjax.model.sets.product import ProductRegion


class Psd(Set):
    """Hermitian positive semidefinite matrices [..., n, n], each with a trace of at most `trace`.

    `trace` is a number, one for each matrix, or None for no limit. With `shared=True` it limits the sum of
    the traces of one array. The matrices are complex if `x0` or an array in `args` is, and otherwise real.

    >>> import numpy as np, fpjax as fp
    >>> print(fp.Psd(trace=1.0).project(np.diag([3.0, -1.0])).diagonal())
    [1. 0.]
    """

    parameters = ("trace",)
    settings = ("shared",)

    def __init__(self, trace: Any = None, *, shared: bool = False) -> None:
        self.trace, self.shared = base.parameter(trace), shared
        if trace is not None:
            base.require_nonnegative(self.trace, "fp.Psd: trace")

    def variable(self, x: Any, complex_data: bool) -> Any:
        return base.as_complex(x) if complex_data else x

    def bind(self, layout: Layout) -> Region:
        if self.shared and len(layout.shapes) > 1:
            raise ValueError("fp.Psd: shared=True needs x to be one array; stack the matrices.")
        regions: list[Region] = []
        for shape, two in zip(layout.shapes, layout.is_complex, strict=True):
            if len(shape) < 2 or shape[-1] != shape[-2]:
                raise ValueError(f"fp.Psd needs square matrices [..., n, n], and x0 has shape {shape}.")
            limit = jnp.inf if self.trace is None else self.trace
            limit = base.spread(limit, () if self.shared else shape[:-2], layout.dtype, "fp.Psd: trace")
            regions.append(PsdRegion(Layout(jax.tree.structure(0), (shape,), (two,), layout.dtype), limit))
        return regions[0] if len(regions) == 1 else ProductRegion(regions, layout.sizes)


class PsdRegion(Region):
    """The cone's faces turn with x, so the slope is that of a short projected step, which is continuous.

    A pool is the matrices that share a limit. Each has its own size, and one metric.
    """

    sized = False

    def __init__(self, layout: Layout, limit: Array) -> None:
        self.layout, self.limit = layout, limit.ravel()
        self.valid = (limit >= 0).all()
        *stack, order, _ = layout.shapes[0]
        self.shape = (limit.size, math.prod(stack) // limit.size, order, order)

    def _matrices(self, vector: Array) -> Array:
        return self.layout.unflatten(vector).reshape(self.shape)

    def _pools(self, vector: Array) -> Array:
        return vector.reshape(1 + self.layout.is_complex[0], self.limit.size, -1)

    def _spread(self, values: Array, like: Array) -> Array:
        return jnp.broadcast_to(values[None, :, None], self._pools(like).shape).ravel()

    def _largest(self, vector: Array) -> Array:
        return self._spread(jnp.abs(self._pools(vector)).max((0, 2)), vector)

    def _size(self, x: Array, unit: Array) -> Array:
        limit = self._spread(jnp.where(self.limit > 0, self.limit, jnp.inf), x)
        return jnp.minimum(jnp.maximum(self._largest(x), unit), limit)

    def _probe(self, x: Array, unit: Array) -> Array:
        own, size = self._largest(x), self._size(x, unit)
        return jnp.where(own > 1e-6 * size, own, size)

    def project(self, point: Array, metric: Array) -> Array:
        return self.layout.flatten(semidefinite(hermitian(self._matrices(point)), self.limit)[0])

    def widest_metric(self, x: Array, gradient: Array, scale: Array, unit: Array) -> Array:
        probe, size = self._probe(x, unit), self._size(x, unit)
        return probe / jnp.maximum(self._largest(gradient) / scale, probe / size / size)

    def fit_metric(self, x: Array, wanted: Array) -> Array:
        return jnp.maximum(self._spread(self._pools(wanted).min((0, 2)), x), self._largest(x) ** 2)

    def local(self, x: Array, gradient: Array, scale: Array, unit: Array) -> Local:
        gradient = self.layout.flatten(hermitian(self._matrices(gradient)))
        probe, step = self._probe(x, unit), 0.1 * self.widest_metric(x, gradient, scale, unit) / scale
        slope = (self.project(x + step * gradient, step) - x) / step
        pull = jnp.maximum(self._largest(gradient) * probe / scale, 1)
        return Local(probe**2 / pull, slope, (jnp.abs(slope) * self._size(x, unit)).max() / scale)

    def face(self, x: Array, target: Array, metric: Array) -> Face:
        return Face(lambda vector: vector, lambda vector: vector)

    def sample(self, uniform: Array, x: Array, unit: Array) -> Array:
        root = self._matrices(jax.scipy.special.ndtri(uniform))
        share = root @ adjoint(root) / (jnp.abs(root) ** 2).sum((1, 2, 3), keepdims=True)
        limit = self._spread(self.limit, x)
        return self.layout.flatten(share) * jnp.where(limit < jnp.inf, limit, self._size(x, unit))
