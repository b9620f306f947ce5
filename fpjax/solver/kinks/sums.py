"""The sum of the k greatest of several numbers.

Its slopes u lie between 0 and 1, and add up to k. It is rounded off to the least k·t + Σ h(v − t) over the
level t, where h(a) = (a + √(a² + δ²))/2 stands for the positive part. The room of a slope is Σ √(u·(1 − u)).
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.solver.kinks.base import State
from fpjax.solver.kinks.maxima import Largest, Response, pairs

NEWTON_STEPS = 10


def _excess(offsets: Array) -> Array:
    """√(a² + 1) − a, without cancellation."""
    length = jnp.sqrt(offsets**2 + 1)
    return jnp.where(offsets > 0, 1 / (length + offsets), length - offsets)


def _level(ordered: Array, top: Any, edge: Array) -> Array:
    """The t, in radii, at which the slopes of the rest make up for what those at the `top` lack of one.

    The reciprocal root of each side is nearly linear in t. The edge between them lies at ±`edge`.
    """

    def step(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        level, low, high = state
        inside = jnp.where(top, ordered - level, level - ordered)
        inverse = lax.rsqrt(inside**2 + 1)
        (lack, rest), (of_lack, of_rest) = (
            [jnp.where(side, each, 0).sum(-1, keepdims=True) for side in (top, ~top)]
            for each in (_excess(inside) * inverse, inverse**3)
        )
        lack, rest = lax.rsqrt(lack), lax.rsqrt(rest)
        low, high = jnp.where(rest < lack, level, low), jnp.where(rest > lack, level, high)
        level -= 2 * (rest - lack) / (of_lack * lack**3 + of_rest * rest**3)
        return jnp.where((level >= low) & (level <= high), level, (low + high) / 2), low, high

    reach = edge + ordered.shape[-1] ** 0.5
    return lax.fori_loop(0, NEWTON_STEPS, step, (0 * reach, -reach, reach))[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SumOfLargest(Largest):
    """For v = [..., sum, element], with one of `counts` for each sum. None is zero or all."""

    counts: tuple[int, ...] = field(default=(), metadata={"static": True})

    @property
    def count(self) -> Any:
        return np.reshape(self.counts, (1,) * (self.v.ndim - 2) + (-1, 1)).astype(self.v.dtype)

    def _among_top(self, places: Any) -> Any:
        """For places in rising order."""
        return places >= (self.v.shape[-1] - self.count).astype(int)

    @property
    def _places(self) -> np.ndarray:
        return np.arange(self.v.shape[-1]).reshape((1,) * (self.v.ndim - 1) + (-1,))

    def _top(self) -> Array:
        return self._among_top(jnp.argsort(jnp.argsort(self.v, -1), -1))

    def _edge(self) -> tuple[Array, Array, Array]:
        """The rising elements; the middle between the last of the sum and the next; and half their gap."""
        ordered, top = jnp.sort(self.v, -1), self._among_top(self._places)
        last = jnp.where(top, ordered, jnp.inf).min(-1, keepdims=True)
        half = (last - jnp.where(top, -jnp.inf, ordered).max(-1, keepdims=True)) / 2
        return ordered, last - half, half

    def _offsets(self, radius: Array) -> tuple[Array, Array]:
        """v − t in radii, and by how much the rounded value exceeds the true one."""
        ordered, middle, half = self._edge()
        top, far = self._among_top(self._places), 1 / jnp.finfo(self.v.dtype).eps
        unit = self.each(jnp.maximum(radius, self.tiny))
        ordered, own, half = (
            jnp.clip(a / unit, -far, far) for a in (ordered - middle, self.v - middle, half)
        )
        level = _level(ordered, top, half)
        return own - level, radius * _excess(jnp.where(top, ordered - level, level - ordered)).sum(-1) / 2

    def exact(self) -> Array:
        return jnp.where(self._top(), self.v, 0).sum(-1)

    def smoothed(self, radius: Array) -> Array:
        return jnp.where(self._among_top(self._places), self._edge()[0], 0).sum(-1) + self._offsets(radius)[1]

    def gap(self, slope: Array, radius: Array) -> Array:
        above = self.v - self._edge()[1]
        missed = jnp.where(jnp.isfinite(above), jnp.maximum(above, 0) - slope * above, 0)
        return missed.sum(-1) + self._offsets(radius)[1]

    def centre(self, radius: Array) -> Array:
        offsets = self._offsets(radius)[0]
        return self.admissible(_excess(-offsets) * lax.rsqrt(offsets**2 + 1) / 2)

    def room(self, slope: Array) -> Array:
        return jnp.sqrt(jnp.maximum(slope * (1 - slope), 0)).sum(-1)

    def admissible(self, slope: Array) -> Array:
        slope = jnp.clip(slope, 0, 1)
        total, order = slope.sum(-1, keepdims=True), self.v.shape[-1]
        raised = slope + (1 - slope) * ((self.count - total) / (order - total))
        return jnp.where(total > self.count, slope * (self.count / total), raised)

    def distance(self) -> Array:
        return 2 * self._edge()[2][..., 0]

    def _stiffness(self, wanted: Array, offsets: Array, radius: Array) -> tuple[Array, Array]:
        """Of each element's slope, and its share of their sum."""
        inverse, lesser = lax.rsqrt(offsets**2 + 1), jnp.where(offsets > 0, 1 - wanted, wanted)
        each = inverse**2 * (_excess(jnp.abs(offsets)) / 2 + jnp.maximum(lesser, 0) * jnp.abs(offsets))
        return each / self.each(jnp.maximum(radius, self.tiny)), each / each.sum(-1, keepdims=True)

    def linearised(self, state: State) -> tuple[Array, Array]:
        return self._stiffness(state.wanted, self._offsets(state.radius)[0], state.radius)

    def response(self, state: State, wanted: Array, shares: Array) -> Response:
        offsets, radius = self._offsets(state.radius)[0], self.each(jnp.maximum(state.radius, self.tiny))
        lengths, signed = jnp.sqrt(offsets**2 + 1), 2 * jnp.clip(wanted, 0, 1) - 1
        both, rise = pairs(lengths, jnp.add), pairs(offsets, jnp.add)
        # On each pair's side: the lengths' excess over the offsets, and the slopes' room to their limits.
        spare, free = (
            jnp.where(rise > 0, pairs(one, jnp.add), pairs(other, jnp.add))
            for one, other in ((_excess(offsets), _excess(-offsets)), (1 - signed, 1 + signed))
        )
        weights = (spare + free * jnp.abs(rise) / 2) / both**2 / radius[..., None]
        lesser = jnp.maximum(jnp.minimum(shares, 1 - shares), self.tiny)
        return Response(
            weights,
            self._stiffness(wanted, offsets, state.radius)[1],
            lesser * self.each(state.size) > jnp.abs(offsets) * radius,
            pairs(lax.rsqrt(lesser * (1 - lesser)) / 2, jnp.add) / both,
            -offsets / lengths**2 / radius,
        )

    def sides(self, reach: Array) -> tuple[Array, Array]:
        _, middle, half = self._edge()
        near = jnp.abs(self.v - middle) + half <= self.each(reach)
        return ~near & (self.v > middle), near

    def holding(self, slope: Array, state: State, reach: Array) -> tuple[Array, Array]:
        apart = jnp.abs(self.v - self._edge()[1])
        held = self.sides(reach)[1] & (jnp.minimum(slope, 1 - slope) * self.each(state.size) > apart)
        held &= self.each(state.worth > 0)
        return self._top() & ~held, held
