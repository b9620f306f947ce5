"""The greatest of several numbers.

It is rounded off to t − δ, where Σ δ/(t − λ) = 1. Then the room of a slope u is (Σ√u)² − 1, and an element
that lies s below the greatest adds only about δ²/s.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.solver.kinks.base import Kink, State

NEWTON_STEPS = 7
IDLE = 0.1


def _level(below: Array) -> Array:
    """The τ ≥ 1 with Σ 1/(τ + below) = 1. The reciprocal of that sum is concave, so Newton's steps rise."""
    if below.shape[-1] == 2:
        apart = below.sum(-1, keepdims=True)
        return 1 + 2 / (jnp.sqrt(apart**2 + 4) + apart)

    def step(_: Any, level: Array) -> Array:
        shares = 1 / (level + below)
        total = shares.sum(-1, keepdims=True)
        return level + total * (total - 1) / (shares**2).sum(-1, keepdims=True)

    return lax.fori_loop(0, NEWTON_STEPS, step, jnp.ones_like(below[..., :1]))


def _summing_to_one(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Largest(Kink):
    """The greatest along the last axis. Of a `clip`, the second of two is a constant."""

    clip: bool = field(default=False, metadata={"static": True})
    depth = 1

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

    def newton(self, state: State, change: Array) -> Array:
        (slacks, radius), centre = self.slacks(state.radius), self.centre(state.radius)
        resists = self.each((state.worth >= 0) & (state.size > 0))
        pushed = jnp.where(resists, (state.wanted + centre) / (slacks * radius), 0)
        pushed *= change - self.each(self.pair(centre, change))
        return centre + pushed - centre * pushed.sum(-1, keepdims=True)

    def subgradient(self, state: State, reach: Array) -> tuple[Array, Array]:
        near = self.below() <= self.each(reach)
        slope = _summing_to_one(jnp.where(near, jnp.maximum(state.slope, self.tiny), 0))
        return slope, slope

    def felt(self, state: State) -> Array:
        """An element that is not the greatest has no slope, but must not move far past the greatest."""
        return super().felt(state) + IDLE / self.v.shape[-1]

    def holding(self, slope: Array, state: State, reach: Array) -> Array:
        """The greatest element, and those that the solution keeps level with it."""
        below, wanted_small = self.below(), self.each(state.worth > 0)
        level = (below <= self.each(reach)) & (slope * self.each(state.size) > below) & wanted_small
        return level | (self._top() & ~level.any(-1, keepdims=True))

    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        held, change = replace(self, v=anchor).holding(state.slope, state, reach), self.change(anchor)
        slope = _summing_to_one(jnp.where(held, jnp.maximum(state.slope, self.tiny), 0))
        split = jnp.where(held, change - self.each(self.pair(slope, change)), 0)
        return anchor.max(-1) + self.pair(slope, change) + self.stiffness(state) / 2 * self.pair(split, split)
