"""Absolute values, moduli and Euclidean norms, rounded off to √(‖v‖² + δ²)."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import norm
from fpjax.solver.kinks.base import STIFFNESS, Kink, State

STEADY = 10
"""A cusp's blunting is part of the model, so its size changes only when it is off by this factor."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Norm(Kink):
    """√(Σ left·right), for v = [..., left or right, term]. The two differ under weights, or in wᴴ(Rw).
    Otherwise v has one side, which stands for both.

    `State.extra` is a typical direction of v, of length one.
    """

    cusp: bool = field(default=False, metadata={"static": True})
    """Whether its value may come under a root."""
    depth = 2

    @property
    def barriers(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        return super().rank // self.v.shape[-2]

    def covector(self, slope: Array) -> Array:
        """With one side too it is a new array, so a norm's terms are not taken for amplitudes."""
        return slope[..., ::-1, :] / self.v.shape[-2]

    def _length(self, v: Array) -> Array:
        return norm(jnp.maximum(self.pair(v, v), 0))

    def _over(self, v: Array, length: Array) -> Array:
        return v * self.each(jnp.where(length > self.tiny, 1 / jnp.maximum(length, self.tiny), 0))

    def blank(self) -> State:
        blank = super().blank()
        return blank._replace(extra=blank.slope, steady=blank.size if self.cusp else None)

    def smoothed(self, radius: Array) -> Array:
        return norm(self.pair(self.v, self.v) + radius**2)

    def centre(self, radius: Array) -> Array:
        return self._over(self.v, self.smoothed(radius))

    def room(self, slope: Array) -> Array:
        return jnp.sqrt(jnp.maximum(1 - self.pair(slope, slope), 0))

    def admissible(self, slope: Array) -> Array:
        return slope / self.each(jnp.maximum(self._length(slope), 1))

    def sized(self, state: State, change: Array, first: Array) -> tuple[Kink, State]:
        moved = self._length(change)
        size = jnp.maximum(moved, self.distance())
        if self.cusp:
            stale = (size > STEADY * state.steady) | (jnp.maximum(size, state.size) * STEADY < state.steady)
            state = state._replace(steady=jnp.where(stale, size, state.steady))
        return self, state._replace(size=size, extra=self._over(change, moved))

    def distance(self) -> Array:
        return self._length(self.v)

    def rounded(self, state: State) -> Array:
        """A norm that is wanted large keeps its own curvature, since no kink is near."""
        radius = jnp.where(state.worth < 0, state.radius, 1)
        return jnp.where(state.worth < 0, self.smoothed(radius), super().rounded(state))

    def blunted(self, value: Array, state: State, reach: Array | float) -> Array:
        """The value, kept a little above zero, where a root's slope would be infinite or a p-norm's
        undefined. Beyond `reach` of its size, nothing changes."""
        width = jnp.minimum(jnp.finfo(value.dtype).eps ** -STIFFNESS, reach) * state.steady
        return value + jnp.maximum(width - value, 0) ** 2 / (4 * jnp.maximum(width, self.tiny))

    def exact(self) -> Array:
        return norm(self.pair(self.v, self.v))

    def _holds(self, state: State) -> Array:
        return (1 - self._length(state.slope)) * state.size > self.distance()

    def newton(self, state: State, change: Array) -> Array:
        """The exact equation is not symmetric. What turns the slope is taken at the predicted step."""
        length, smoothed, centre = self.distance(), self.smoothed(state.radius), self.centre(state.radius)
        way = self._over(self.v, length)
        along = self.pair(state.slope, way)
        shrinks = jnp.clip((length - state.radius * along / self.room(state.slope)) / smoothed, 0, 1)
        turned = self.each(jnp.where(self._holds(state), shrinks, 0)) * (state.slope - self.each(along) * way)
        radial = self.each(self.pair(state.wanted, centre) * self.pair(way, change)) * way
        return centre + jnp.where(
            self.each(state.worth >= 0), turned + self._over(change - radial, smoothed), 0
        )

    def subgradient(self, state: State, reach: Array) -> tuple[Array, Array]:
        near = self.each(self.distance() <= reach)
        slope = jnp.where(near, state.slope, self.centre(0 * reach))
        return slope, slope + jnp.where(near, state.extra, 0)

    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        there, change = replace(self, v=anchor), self.change(anchor)
        holds = (there.distance() <= reach) & there._holds(state) & (state.worth > 0)
        spring = self.pair(state.slope + self.each(self.stiffness(state) / 2) * change, change)
        # The root's higher derivatives at next to zero would be infinite, even where they are not taken.
        free = self.smoothed(jnp.where(holds, state.size, 0))
        return jnp.where(holds, lax.stop_gradient(there.distance()) + spring, free)
