"""The greatest of several numbers.

It is rounded off to t − δ, where Σ δ/(t − λ) = 1. Then the room of a slope u is (Σ√u)² − 1, and an element
that lies s below the greatest adds only about δ²/s.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.solver.kinks.base import Kink, State

IDLE = 0.1


class Response(NamedTuple):
    """How the slope of a function of eigenvalues answers to a change of the matrix, in their basis."""

    weights: Array
    """Of each entry of the change."""
    share: Array
    """By how much each diagonal entry moves the level that the eigenvalues are held against."""
    holds: Array
    """Which eigenvalues the step will bring to that level."""
    kept: Array
    """For each pair of those, the share of their distance from it that is to remain."""
    leverage: Array
    """One over each eigenvalue's distance below the level."""


def pairs(values: Array, combine: Any = jnp.multiply) -> Array:
    return combine(values[..., :, None], values[..., None, :])


def _level(below: Array) -> Array:
    """The τ ≥ 1 with Σ 1/(τ + below) = 1. The reciprocal of that sum is concave, so Newton's steps rise."""
    if below.shape[-1] == 2:
        apart = below.sum(-1, keepdims=True)
        return 1 + 2 / (jnp.sqrt(apart**2 + 4) + apart)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = 1 / (state[1] + below)
        total = shares.sum(-1, keepdims=True)
        rise = total * (total - 1) / (shares**2).sum(-1, keepdims=True)
        return (rise > jnp.finfo(rise.dtype).eps ** 0.5 * state[1]).any(), state[1] + rise

    below = lax.stop_gradient(below)
    return lax.while_loop(lambda state: state[0], step, (jnp.array(True), jnp.ones_like(below[..., :1])))[1]


def _summing_to_one(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Largest(Kink):
    """The greatest along the last axis. Of a `clip`, the second of two is a constant."""

    clip: bool = field(default=False, metadata={"static": True})
    depth = 1

    @property
    def count(self) -> Any:
        """What the slopes add up to."""
        return 1

    @property
    def rank(self) -> int:
        return math.prod(self.shape) * (self.v.shape[-1] - 1)

    def below(self) -> Array:
        top = self.v.max(-1, keepdims=True)
        return jnp.where(self.v == top, 0, top - self.v)

    def _top(self) -> Array:
        return jax.nn.one_hot(self.v.argmax(-1), self.v.shape[-1], dtype=bool)

    def slacks(self, radius: Array) -> tuple[Array, Array]:
        """t − λ for each element, in radii; and the radius."""
        radius = jnp.maximum(radius, self.tiny)[..., None]
        below = jnp.minimum(self.below() / radius, self.tiny**-0.5)
        return _level(below) + below, radius

    def smoothed(self, radius: Array) -> Array:
        return self.v.max(-1) + radius * (self.slacks(radius)[0].min(-1) - 1)

    def exact(self) -> Array:
        return self.v.max(-1)

    def gap(self, slope: Array, radius: Array) -> Array:
        below = jnp.where(jnp.isfinite(self.v), self.below(), 0)
        return radius * (self.slacks(radius)[0].min(-1) - 1) + self.pair(slope, below)

    def centre(self, radius: Array) -> Array:
        return _summing_to_one(self.slacks(radius)[0] ** -2)

    def room(self, slope: Array) -> Array:
        return jnp.sqrt(jnp.maximum(slope, 0)).sum(-1) ** 2 - 1

    def admissible(self, slope: Array) -> Array:
        return _summing_to_one(jnp.maximum(slope, 0))

    def sized(self, state: State, change: Array, first: Array) -> tuple[Kink, State]:
        change = jnp.where(jnp.isfinite(change), change, 0)
        return self, state._replace(size=change.max(-1) - change.min(-1))

    def least_radius(self, state: State) -> Array:
        rounding = 16 * jnp.finfo(self.v.dtype).eps * jnp.abs(self.smoothed(0 * state.radius))
        return jnp.where(state.size > 0, super().least_radius(state) + rounding, 0)

    def distance(self) -> Array:
        return jnp.where(self._top(), jnp.inf, self.below()).min(-1)

    def linearised(self, state: State) -> tuple[Array, Array]:
        """The stiffness of each element's slope, and its share in the level."""
        slacks, radius = self.slacks(state.radius)
        centre = _summing_to_one(slacks**-2)
        return (state.wanted + centre) / (slacks * radius), centre

    def newton(self, state: State, change: Array) -> Array:
        stiffness, share = self.linearised(state)
        pushed = jnp.where(self.each((state.worth >= 0) & (state.size > 0)), stiffness, 0)
        pushed *= change - self.each(self.pair(share, change))
        return self.centre(state.radius) + pushed - share * pushed.sum(-1, keepdims=True)

    def response(self, state: State, wanted: Array, shares: Array) -> Response:
        """For v as eigenvalues, from the diagonals of the state's two slopes."""
        (slacks, radius), centre = self.slacks(state.radius), self.centre(state.radius)
        weights = pairs(jnp.maximum(wanted, 0), jnp.add) + 2 * pairs(jnp.sqrt(centre))
        shares, both = jnp.maximum(shares, self.tiny), pairs(slacks, jnp.add)
        aimed = jnp.sqrt(shares).sum(-1, keepdims=True) * lax.rsqrt(shares)
        holds = shares * self.each(state.size) > self.below()
        kept = pairs(aimed, jnp.add) / both
        return Response(weights / (both * radius[..., None]), centre, holds, kept, 1 / (slacks * radius))

    def sides(self, reach: Array) -> tuple[Array, Array]:
        """The elements that count in full, and those within reach of the edge between counting and not."""
        near = self.below() <= self.each(reach)
        return jnp.zeros_like(near), near

    def left(self, above: Array) -> Array:
        """What the slopes at the edge add up to."""
        return self.count - above.sum(-1, keepdims=True, dtype=self.v.dtype)

    def _mix(self, slope: Array, near: Array) -> Array:
        weights = jnp.where(near, jnp.maximum(slope, self.tiny), 0)
        return weights / jnp.maximum(weights.sum(-1, keepdims=True), self.tiny)

    def subgradient(self, state: State, reach: Array) -> tuple[Array, Array]:
        above, near = self.sides(reach)
        slope = jnp.where(above, 1, self.left(above) * self._mix(state.slope, near))
        return slope, slope

    def felt(self, state: State) -> Array:
        """An element that is not the greatest has no slope, but must not move far past the greatest."""
        return super().felt(state) + IDLE / self.v.shape[-1]

    def hedged(self, state: State) -> State:
        return state._replace(slope=jnp.maximum(state.slope, 1 / self.v.shape[-1]))

    def holding(self, slope: Array, state: State, reach: Array) -> tuple[Array, Array]:
        """Like `sides`, with only those at the edge that the solution keeps level."""
        (above, near), wanted_small = self.sides(reach), self.each(state.worth > 0)
        level = near & (slope * self.each(state.size) > self.below()) & wanted_small
        return above, level | (self._top() & ~level.any(-1, keepdims=True))

    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        there, change = replace(self, v=anchor), self.change(anchor)
        above, held = there.holding(state.slope, state, reach)
        mix = self._mix(state.slope, held)
        split = jnp.where(held, change - self.each(self.pair(mix, change)), 0)
        moved = self.pair(jnp.where(above, 1, self.left(above) * mix), change)
        return there.exact() + moved + self.stiffness(state) / 2 * self.pair(split, split)
