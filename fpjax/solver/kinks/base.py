"""What the solver asks of a kink.

Each kink is the greatest of many linear functions of an operand v: φ(v) = max u·v, with the slope u in a ball
or a simplex. The interior-point method rounds it off over a radius δ that falls with μ, to
max u·v + δ·room(u), and keeps u as a dual variable. Newton's steps on both u and v are far longer than those
on the rounded function alone: see Chan, Golub and Mulet, "A nonlinear primal-dual method for total
variation-based image restoration", SIAM J. Sci. Comput. 20 (1999). At the end, u is the subgradient that
makes the point stationary.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import floor_of, scrambled

STIFFNESS = -0.42
"""For derivatives, a kink that holds is a spring. Its stiffness is this power of the rounding error."""


class State(NamedTuple):
    """Of an array of kinks. The first five have its shape, and the slopes that of the operand."""

    radius: Array
    size: Array
    """How much the operand changes when x does by its own size."""
    worth: Array
    """The rise of the Lagrangian's cost per unit of φ. Only where it is positive can a kink hold x."""
    gap: Array
    """By how much the rounded value exceeds slope·v."""
    lifted: Array
    """Whether a clip is left out."""
    slope: Array
    """u, brought near enough to be almost a subgradient."""
    wanted: Array
    """u as the last step left it, which sets the curvature."""
    extra: Array
    """Each kind's own."""
    steady: Any = None
    """For a cusp, a size that does not follow every step."""
    known: Any = None
    """What was costly to find out about the operand. A state that has it holds at one point only."""


@dataclass(frozen=True, eq=False)
class Kink(ABC):
    v: Array
    depth: ClassVar[int]
    """How many of the operand's last axes belong to one kink."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.v.shape[: -self.depth]

    @property
    def tiny(self) -> float:
        return floor_of(self.v.dtype)

    def each(self, values: Array) -> Array:
        """One number for each kink, against the operand."""
        return values.reshape(values.shape + (1,) * self.depth)

    @property
    def barriers(self) -> int:
        """About how many times μ their rounding costs in all."""
        return math.prod(self.shape) * self.v.shape[-1]

    @property
    def rank(self) -> int:
        """In how many directions they can all be stiff."""
        return math.prod(self.v.shape)

    def covector(self, slope: Array) -> Array:
        """The gradient of slope·v."""
        return slope

    def pair(self, slope: Array, v: Array) -> Array:
        return (self.covector(slope) * v).sum(tuple(range(-self.depth, 0)))

    def change(self, anchor: Array | None = None) -> Array:
        """v less the anchor. Without one it is zero, and carries derivatives."""
        anchor = lax.stop_gradient(self.v) if anchor is None else anchor
        return jnp.where(jnp.isfinite(anchor), self.v - anchor, 0)

    def blank(self) -> State:
        zero, none = jnp.zeros(self.shape, self.v.dtype), jnp.zeros(self.v.shape, self.v.dtype)
        return State(zero, zero, zero, zero, zero > 0, none, none, zero)

    @abstractmethod
    def smoothed(self, radius: Array) -> Array:
        """The rounded value. It is at least the true one."""

    @abstractmethod
    def centre(self, radius: Array) -> Array:
        """The rounded function's own slope."""

    @abstractmethod
    def room(self, slope: Array) -> Array:
        """How far a slope is from the edge of those that φ can have."""

    @abstractmethod
    def admissible(self, slope: Array) -> Array:
        """A slope that φ can have, near this one."""

    @abstractmethod
    def sized(self, state: State, change: Array, first: Array) -> tuple["Kink", State]:
        """With the size that this typical change of v shows."""

    @abstractmethod
    def distance(self) -> Array:
        """From v to where the slope jumps."""

    @abstractmethod
    def newton(self, state: State, change: Array) -> Array:
        """The slope after v has changed. It is the gradient of a convex quadratic in the change."""

    @abstractmethod
    def subgradient(self, state: State, reach: Array) -> tuple[Array, Array]:
        """The state's slope on whatever is within reach of a jump, else the true one; and its size."""

    @abstractmethod
    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        """A smooth φ, under which a solution at the anchor responds to the data as the true one does."""

    def felt(self, state: State) -> Array:
        """The size of the slope, by which the distance that x may move is judged."""
        return self.subgradient(state, jnp.full_like(state.size, jnp.inf))[1]

    def noted(self, state: State) -> State:
        """For evaluating the model again at this very point."""
        return state

    def knowing(self, state: State) -> Self:
        """The same kink, spared what the state knows."""
        return self

    def hedged(self, state: State) -> State:
        """With a slope that also weighs what a step might bring into play."""
        return state

    def least_radius(self, state: State) -> Array:
        return jnp.finfo(self.v.dtype).eps ** 0.75 * state.size

    def stiffness(self, state: State) -> Array:
        return jnp.where(state.size > 0, jnp.finfo(self.v.dtype).eps ** STIFFNESS / state.size, 0)

    def _held(self) -> Self:
        return lax.stop_gradient(self)

    def rounded(self, state: State) -> Array:
        """The rounded value, with the state's slope and no curvature."""
        return self._held().smoothed(state.radius) + self.pair(state.slope, self.change())

    def exact(self) -> Array:
        held, zero = self._held(), jnp.zeros(self.shape, self.v.dtype)
        return held.smoothed(zero) + self.pair(held.centre(zero), self.change())

    def gap(self, slope: Array, radius: Array) -> Array:
        return self.smoothed(radius) - self.pair(slope, self.v)

    def disturbed(self, state: State, reach: Array, amount: Array, key: Array) -> Array:
        """For the judge: the true value, with a subgradient whose elements are disturbed by that amount."""
        held = lax.stop_gradient(self)
        slope, size = held.subgradient(state, reach)
        slope += amount.astype(slope.dtype) * scrambled(slope.shape, key, slope.dtype) * size
        return held.smoothed(0 * state.radius) + self.pair(slope, self.change())
