"""Covariance matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.layout import Layout
from fpjax.model.numerics import adjoint, hermitian, real_trace
from fpjax.model.sets import base
from fpjax.model.sets.ball import BallRegion
from fpjax.model.sets.base import Face, Local, Region, Set
from fpjax.model.sets.groups import Rows
from fpjax.model.sets.matrix_maps import semidefinite
from fpjax.model.sets.product import ProductRegion
from fpjax.model.sets.projection import FreeRegion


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
            own = Layout(jax.tree.structure(0), (shape,), (two,), layout.dtype)
            regions.append(PsdRegion(own, limit, self.trace is not None))
        return regions[0] if len(regions) == 1 else ProductRegion(regions, layout.sizes)


class PsdRegion(Region):
    """The cone's faces turn with x, so the slope is that of a short projected step, which is continuous.

    A pool is the matrices that share a limit. Each has its own size, and one metric.
    """

    sized = False

    def __init__(self, layout: Layout, limit: Array, limited: bool) -> None:
        self.layout, self.limit, self.limited = layout, limit.ravel(), limited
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

    def roots(self) -> "Roots":
        return Roots(self)

    def open_gain(self, x: Array, gradient: Array, unit: Array) -> Array:
        """The most that the gradient promises over traces up to twice x's, or the unit if x has vanished."""
        held, slopes = self._matrices(x), hermitian(self._matrices(gradient))
        trace = real_trace(held).sum(1).max()
        trace = jnp.where(trace > jnp.finfo(x.dtype).eps ** 0.75 * unit.max(), 2 * trace, unit.max())
        steepest = jnp.maximum(jnp.linalg.eigvalsh(slopes)[..., -1].max(1), 0)
        gains = jnp.minimum(trace, self.limit) * steepest - real_trace(slopes @ held).sum(1)
        return jnp.maximum(gains, 0).sum()


@jax.custom_jvp
def _square(root: Array) -> Array:
    """Of Hermitian matrices, for which the two products in the derivative are each other's adjoints."""
    return hermitian(root @ root)


@_square.defjvp
def _square_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _square(*primals), hermitian((2 * primals[0]) @ tangents[0])


class Roots:
    """The Hermitian F with F² in a region, as real numbers whose squares add up to that trace."""

    def __init__(self, of: PsdRegion) -> None:
        self.squares, (pools, members, order, _) = of, of.shape
        self.is_complex, self.upper = of.layout.is_complex[0], np.triu_indices(order)
        self.size = pools * members * (order**2 if self.is_complex else len(self.upper[0]))
        rows = Rows(
            1, Layout(of.layout.treedef, ((pools, self.size // pools),), (False,), of.layout.dtype), ""
        )
        self.region = BallRegion(rows, jnp.sqrt(of.limit)[:, None], None) if of.limited else FreeRegion()
        self._weights = np.where(np.eye(order), 1, 2**0.5).astype(of.layout.dtype)[None, None]
        self.identity = self._numbers(np.broadcast_to(np.eye(order, dtype=of.layout.dtype), of.shape))

    def _numbers(self, root: Any) -> Array:
        return (
            root.real + root.imag if self.is_complex else (root * self._weights)[..., *self.upper]
        ).ravel()

    def of(self, x: Array) -> Array:
        values, basis = jnp.linalg.eigh(self.squares._matrices(x))
        return self._numbers((basis * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]) @ adjoint(basis))

    def squared(self, numbers: Array) -> Array:
        shape = self.squares.shape
        if self.is_complex:
            mixed = numbers.reshape(shape) / 2
            root = lax.complex(mixed + mixed.mT, mixed - mixed.mT)
        else:
            places = np.zeros(shape[2:], np.int32)
            places[self.upper] = places.T[self.upper] = np.arange(len(self.upper[0]))
            root = numbers.reshape(*shape[:2], -1)[..., places] / self._weights
        return self.squares.layout.flatten(_square(root))
