"""The greatest eigenvalues of a Hermitian matrix, and the constraint that none is positive."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import adjoint, hermitian, identity_like
from fpjax.solver.kinks.base import Kink, State
from fpjax.solver.kinks.maxima import Largest, pairs
from fpjax.solver.kinks.sums import SumOfLargest

LIGHTEST, HEAVIEST = 0.03, 10
"""A row and column of a matrix inequality are scaled anew once their diagonal's size leaves this range."""


def as_parts(matrix: Array) -> Array:
    """Matrices [..., n, n] as the real array [..., real or imaginary, n, n]."""
    return jnp.stack([matrix.real, matrix.imag] if jnp.iscomplexobj(matrix) else [matrix], -3)


def as_matrix(parts: Array) -> Array:
    return lax.complex(*jnp.unstack(parts, axis=-3)) if parts.shape[-3] == 2 else parts[..., 0, :, :]


def diagonal_of(matrix: Array) -> Array:
    return jnp.real(matrix * identity_like(matrix)).sum(-1)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A Hermitian matrix, and other matrices in the basis of its eigenvectors."""

    values: Largest
    basis: Array

    def into(self, parts: Array) -> Array:
        return adjoint(self.basis) @ as_matrix(parts) @ self.basis

    def back(self, matrix: Array) -> Array:
        return as_parts(hermitian(self.basis @ matrix @ adjoint(self.basis)))

    def diagonal(self, values: Array) -> Array:
        return values[..., None] * identity_like(self.basis)

    def mix(self, slope: Array, chosen: Array) -> Array:
        """The slope on the chosen eigenvectors alone, with a trace of one."""
        inside = jnp.where(pairs(chosen, jnp.logical_and), self.into(slope), 0)
        inside += self.diagonal(jnp.where(chosen, self.values.tiny, 0).astype(self.values.v.dtype))
        return inside / jnp.maximum(diagonal_of(inside).sum(-1), self.values.tiny)[..., None, None]

    def filled(self, mix: Array, above: Array) -> Array:
        """The whole slope."""
        return self.values.left(above)[..., None] * mix + self.diagonal(above.astype(self.values.v.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LargestEigenvalue(Kink):
    """Of Hermitian matrices, `as_parts`. With `counts` it is a sum of the greatest, as in `SumOfLargest`."""

    counts: tuple[int, ...] = field(default=(), metadata={"static": True})
    depth = 3

    @property
    def rank(self) -> int:
        parts, order = self.v.shape[-3:-1]
        return math.prod(self.shape) * (order**2 if parts == 2 else order * (order + 1) // 2)

    def scaled(self, factors: Array) -> Self:
        return replace(self, v=self.v * pairs(factors)[..., None, :, :])

    def _spectrum_of(self, parts: Array) -> Spectrum:
        values, basis = jnp.linalg.eigh(as_matrix(lax.stop_gradient(parts)), symmetrize_input=False)
        return Spectrum(SumOfLargest(values, counts=self.counts) if self.counts else Largest(values), basis)

    @cached_property
    def spectrum(self) -> Spectrum:
        return self._spectrum_of(self.v)

    def noted(self, state: State) -> State:
        return state._replace(known=(self.spectrum.values, self.spectrum.basis))

    def knowing(self, state: State) -> Self:
        if state.known:
            vars(self)["spectrum"] = Spectrum(*state.known)
        return self

    def _held(self) -> Self:
        return self  # Its spectrum has no derivatives.

    def smoothed(self, radius: Array) -> Array:
        return self.spectrum.values.smoothed(radius)

    def centre(self, radius: Array) -> Array:
        own = self.spectrum
        return own.back(own.diagonal(own.values.centre(radius)))

    def room(self, slope: Array) -> Array:
        own = self.spectrum
        return own.values.room(diagonal_of(own.into(slope)))

    def admissible(self, slope: Array) -> Array:
        own = self._spectrum_of(slope)
        return own.back(own.diagonal(own.values.admissible(own.values.v)))

    def sized(self, state: State, change: Array, first: Array) -> tuple[Kink, State]:
        return self, state._replace(size=jnp.maximum(jnp.abs(change), jnp.abs(self.v)).max((-3, -2, -1)))

    def distance(self) -> Array:
        return self.spectrum.values.distance()

    def newton(self, state: State, change: Array) -> Array:
        """The Hessian of a function of eigenvalues weighs each entry in their basis: see Lewis and Sendov,
        "Twice differentiable spectral functions", SIAM J. Matrix Anal. Appl. 23 (2001)."""
        own = self.spectrum
        slope, change = own.into(state.slope), own.into(change)
        shares = diagonal_of(slope)
        weights, share, holds, kept, leverage = own.values.response(
            state, diagonal_of(own.into(state.wanted)), shares
        )
        pushed = weights * (change - own.diagonal((share * diagonal_of(change)).sum(-1, keepdims=True)))
        pushed -= own.diagonal(share * diagonal_of(pushed).sum(-1, keepdims=True))
        # Among the eigenvalues that the step will bring level, the slope need not turn.
        skew = jnp.where(pairs(holds, jnp.logical_and), slope - own.diagonal(shares), 0)
        turned = jnp.maximum(1 - kept, 0) * skew
        turned += 2 * hermitian(skew @ change * jnp.where(holds, 0, leverage)[..., None, :])
        centre = own.values.centre(state.radius)
        resists = ((state.worth >= 0) & (state.size > 0))[..., None, None]
        return own.back(own.diagonal(centre) + jnp.where(resists, pushed + turned, 0))

    def subgradient(self, state: State, reach: Array) -> tuple[Array, Array]:
        own = self.spectrum
        above, near = own.values.sides(reach)
        slope = own.back(own.filled(own.mix(state.slope, near), above))
        sizes = jnp.sqrt(jnp.abs(diagonal_of(as_matrix(slope))))
        return slope, replace(self, v=jnp.ones_like(slope)).scaled(sizes).v

    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        """A turn of the basis parts the eigenvalues that hold from those above and below, to third order in
        the change: see Schrieffer and Wolff, Phys. Rev. 149 (1966)."""
        own = self._spectrum_of(anchor)
        above, held = own.values.holding(diagonal_of(own.into(state.slope)), state, reach)
        mix, change = own.mix(state.slope, held), own.into(self.change(anchor))
        gaps = -pairs(own.values.v, jnp.subtract)
        apart = pairs(2 * above + held, jnp.not_equal) & (jnp.abs(gaps) > self.tiny)
        across = jnp.where(apart, change, 0)
        turn = across / jnp.where(apart, gaps, 1)

        def turned(matrix: Array) -> Array:
            return 2 * hermitian(matrix @ turn)

        blocks = change + turned(change - across / 2 + turned(change / 2 - across / 6))
        mean = diagonal_of(mix @ blocks).sum(-1, keepdims=True)
        split = as_parts(jnp.where(pairs(held, jnp.logical_and), blocks - own.diagonal(mean), 0))
        moved = diagonal_of(own.filled(mix, above) @ blocks).sum(-1)
        return own.values.exact() + moved + self.stiffness(state) / 2 * self.pair(split, split)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixInequality(LargestEigenvalue):
    """Matrices that may have no positive eigenvalue. Each eigenvalue is a row of the constraint.

    Only the signs matter, so rows and columns are scaled to suit their units. `State.extra` holds those
    factors, v is the scaled matrix, and `State.slope` is its multiplier. The interior-point method does not
    round it off, but has a barrier for it. Elsewhere the greatest eigenvalue bears the whole multiplier.
    """

    @property
    def barriers(self) -> int:
        return 0

    def blank(self) -> State:
        blank, ones = super().blank(), jnp.ones((*self.shape, self.v.shape[-1]), self.v.dtype)
        matrices = as_matrix(blank.slope)
        return blank._replace(extra=ones, slope=as_parts(identity_like(matrices)))

    def sized(self, state: State, change: Array, first: Array) -> tuple[Kink, State]:
        sizes = sum(jnp.abs(diagonal_of(as_matrix(each))) for each in (self.v, change))
        factors = jnp.where(
            first | (sizes > HEAVIEST), lax.rsqrt(sizes), jnp.where(sizes < LIGHTEST, 2**0.5, 1)
        )
        factors = jnp.where(sizes > 0, factors, 1)
        slope = jnp.where(first, state.slope, replace(self, v=state.slope).scaled(1 / factors).v)
        kink, state = self.scaled(factors), state._replace(extra=state.extra * factors, slope=slope)
        return LargestEigenvalue.sized(kink, state, replace(self, v=change).scaled(factors).v, first)

    def felt(self, state: State) -> Array:
        return state.slope

    def rounded(self, state: State) -> Array:
        """The eigenvalues. Their slopes, weighted by the multiplier's diagonal, add up to the multiplier."""
        own = self.spectrum
        weighted = as_matrix(state.slope) @ own.basis
        loads = jnp.real(jnp.conj(own.basis) * weighted).sum(-2, keepdims=True)
        moved = jnp.conj(own.basis) * (as_matrix(self.change()) @ (weighted / jnp.maximum(loads, self.tiny)))
        return own.values.v + jnp.real(moved).sum(-2)

    def exact(self) -> Array:
        own = self.spectrum
        return own.values.v + diagonal_of(own.into(self.change()))

    def _alone(self, greatest: Array, state: State) -> Array:
        order = self.v.shape[-1]
        return jnp.where(
            jnp.broadcast_to(jnp.arange(order) == order - 1, state.extra.shape), greatest[..., None], -1
        )

    def disturbed(self, state: State, reach: Array, amount: Array, key: Array) -> Array:
        return self._alone(super().disturbed(state, reach, amount, key), state)

    def sprung(self, state: State, anchor: Array, reach: Array) -> Array:
        return self._alone(
            super().sprung(state._replace(worth=jnp.ones_like(state.worth)), anchor, reach), state
        )
