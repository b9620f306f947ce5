"""M = D + Jᵀ·W·J at a point, and its inverse."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.layout import cut, join
from fpjax.model.numerics import floor_of
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.structure import dependence
from fpjax.solver.structure.curvature.factor import Factor
from fpjax.solver.structure.curvature.rows import Blocks, Operator, Rows, weighted

if TYPE_CHECKING:
    from fpjax.solver.structure.curvature.amplitudes import Amplitudes

FEWEST_VARIABLES, MANY_VARIABLES = 12, 64
"""Between these a model needs M only if it is complex. Under constraints its amplitudes must also be curved,
since otherwise plain Newton steps do well."""
WEAKEST = 1e-3
"""The least price of power for an array as a whole, as a share of the objective's scale."""
DROPPED = 1e-6
"""A part of an array with this share of the mean power is off."""
MOST_PROBED = 6
"""So many arrays of x get probes of their own."""


class Inverse(NamedTuple):
    unit: Array
    """1/√D."""
    factors: list[Factor]


class Curvature:
    """What M needs that does not change during a solve."""

    def __init__(self, amplitudes: "Amplitudes", parts: list[Blocks]) -> None:
        self.amplitudes, self.parts, self.flat = amplitudes, parts, amplitudes.flat
        self.large = self.flat.layout.size >= MANY_VARIABLES
        self.in_one_block = len(parts) == 1 and parts[0].whole

    @cached_property
    def is_curved(self) -> bool:
        """Whether the amplitudes are more than affine in x."""
        x = jax.ShapeDtypeStruct((self.flat.layout.size,), self.flat.dtype)
        return max(dependence.degrees(self.amplitudes.values, x)) > dependence.AFFINE

    @classmethod
    def read(cls, flat: FlatProblem, x: Array, teams: bool = True) -> "Curvature | None":
        """None for a model that has no amplitudes, or no need of them. x is any point of the set. Without
        `teams`, each block may have a D of its own."""
        small = x.size < MANY_VARIABLES
        if x.size < FEWEST_VARIABLES or (small and not any(flat.layout.is_complex)):
            return None
        # SciPy's sparse matrices take a third of a second to import.
        from fpjax.solver.structure.curvature import amplitudes, blocks

        if not (found := amplitudes.Amplitudes(flat)).families:
            return None
        degree = max(dependence.degrees(found.values, x))
        if small and flat.dual_count and degree <= dependence.AFFINE:
            return None
        # Bounded real variables are powers, with better steps of their own, unless they are angles or places.
        turning = degree < dependence.STEEP and found.is_complex
        bounded = any(region.outline().lo is not None for region in flat.region.regions)
        if bounded and not (turning or any(flat.layout.is_complex)):
            return None
        if not found.have_second_derivatives(x):
            return None
        generic, parts = lax.stop_gradient(flat.elsewhere(x)), blocks.partition(found, teams)
        places = lax.stop_gradient([blocks.places(found, part, generic) for part in parts])
        return (
            cls(found, [Blocks(found, *pair) for pair in zip(parts, places, strict=True)]) if parts else None
        )

    def of_alike(self, flat: FlatProblem) -> "Curvature":
        """For a model that differs only in its data, as a surrogate does from one anchor to the next."""
        found = type(self.amplitudes)(flat)
        return Curvature(found, [Blocks(found, each.part, each.places) for each in self.parts])

    def weigh(self, x: Array, multipliers: Array, unit: Any = 1.0) -> tuple[list[Array], Array]:
        """W, and D per `unit` of each coordinate.

        A set that holds x at a distance from zero curves the model by its force over that distance. The rest
        of D is measured on each array of x, twice; where the two disagree, the array gets its mean.
        """
        found, sizes = self.amplitudes.weigh(x, multipliers), [n for n in self.flat.layout.sizes if n]

        def averaged(values: Array) -> Array:
            return join([jnp.full_like(part, part.mean()) for part in cut(values, sizes)])

        arrays = (
            np.repeat(np.eye(len(sizes)), sizes, 1) if len(sizes) <= MOST_PROBED else np.ones((1, x.size))
        )
        probes = (np.random.default_rng(0).choice([-1, 1], (2, 1, x.size)) * arrays).astype(x.dtype)
        # A power is probed as its root would be. One that is nearly off would otherwise drown all the others.
        lo, hi = self.flat.region.bounds(x.dtype)
        powers, room = lo == 0, jnp.minimum(x, hi - x) / unit
        shy = jnp.where(powers & (room > 0), jnp.sqrt(jnp.minimum(room, 1)), 1)
        bent = jax.vmap(jax.vmap(lambda probe: found.remainder(probe * unit * shy) * unit / shy))
        seen = (bent(probes) * probes).sum(1)
        own = jnp.abs(seen).mean(0)
        # Beams of very different power still share the price of power, so the mean is also taken in x itself.
        mean = jnp.minimum(averaged(own), averaged(own / unit**2) * unit**2)
        agreed = join(
            [jnp.full(p.shape, p.mean() < 0.1) for p in cut(jnp.abs(seen[0] - seen[1]) / mean, sizes)]
        )
        # A power that is nearly off curves far more than the others, but not in proportion to its size. The
        # same holds for what a share leaves over, as in √(1 − β).
        relative = averaged(own * room**2) / room
        mean = jnp.where(powers, jnp.fmin(mean, relative), mean)
        bending, pooled = (
            jnp.where(agreed | powers, jnp.maximum(own, 0.1 * mean), mean),
            self.flat.region.pooled,
        )
        # What a kink holds at zero is far from its limit, and has only noise for a force.
        distance = jnp.where(
            powers, pooled(x * x), jnp.maximum(pooled(x * x), DROPPED * averaged(pooled(x * x)))
        )
        pressing = jnp.abs(pooled(found.gradient * x)) / distance * unit**2
        return found.weights, jnp.fmax(bending, 0) + jnp.fmax(pressing, 0)

    def fixed_jacobians(self, x: Array) -> list[Array] | None:
        """J of each part, if it is the same at every x."""
        return None if self.in_one_block or self.is_curved else [part.jacobian(x) for part in self.parts]

    def rows(
        self, x: Array, weights: list[Array], tangent: Operator, fixed: list[Array] | None = None
    ) -> list[Rows]:
        """J is taken along the range of the projector `tangent`, unless a ball would mix its blocks."""
        jacobians = fixed or [
            part.jacobian(x, tangent) if self.in_one_block else part.jacobian(x) for part in self.parts
        ]
        return [part.rows(jacobian, weights) for part, jacobian in zip(self.parts, jacobians, strict=True)]

    def inverse(self, rows: list[Rows], diagonal: Array) -> Inverse:
        """The blocks of a team get the mean of their D."""
        factors, diagonal = [], jnp.maximum(diagonal, floor_of(diagonal.dtype))
        for part, each in zip(self.parts, rows, strict=True):
            mean = (own := part.gather(diagonal)).mean(1, keepdims=True)
            factors.append(Factor.of(each, lax.rsqrt(mean)))
            diagonal = part.scatter(jnp.broadcast_to(mean, own.shape), diagonal)
        return Inverse(lax.rsqrt(diagonal), factors)

    def solve(self, inverse: Inverse, right: Array) -> Array:
        right *= inverse.unit
        for part, factor in zip(self.parts, inverse.factors, strict=True):
            right = part.scatter(factor.solve(part.gather(right)), right)
        return right * inverse.unit

    def cause(self, inverse: Inverse, change: Array) -> Array:
        """The move that gives the first part's weighted amplitudes this change, as nearly as it is worth."""
        return self.parts[0].scatter(inverse.factors[0].cause(change), 0 * inverse.unit) * inverse.unit

    def straying(self, rows: list[Rows], x: Array, move: Array) -> Callable[[Array, Array], Array]:
        """(a point, a share of the move) → by how much the weighted amplitudes there miss their linear
        prediction, as [team, block, row]. M must have one part."""
        here, change = jax.jvp(self.parts[0].values, (x,), (move,))

        def error(point: Array, share: Array) -> Array:
            return weighted(rows[0].roots, (self.parts[0].values(point) - here - share * change).mT).mT

        return error
