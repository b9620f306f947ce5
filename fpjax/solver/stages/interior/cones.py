"""Matrix inequalities in a Newton step.

The eigenvalues are rows like any other, so their elastic barrier is that of the semidefinite cone. The
multiplier is a matrix, whose diagonal in their basis is the rows' own. Its step is that of Helmberg, Rendl,
Vanderbei and Wolkowicz, "An interior-point method for semidefinite programming", SIAM J. Optim. 6 (1996),
with the correction of Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J.
Optim. 2 (1992).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.numerics import adjoint, hermitian
from fpjax.solver.kinks import State
from fpjax.solver.kinks.maxima import pairs
from fpjax.solver.kinks.spectra import diagonal_of
from fpjax.solver.stages.interior.barrier import Barrier


def _held_back(speed: Array) -> Array:
    """The inverse of a step's length, from that of the length at which it would leave the cone. One that is
    cut short stays further off the edge, as in Toh, Todd and Tütüncü's SDPT3 (1999)."""
    return speed / (0.9 + 0.09 / jnp.maximum(speed, 1))


def loads(kink: Any, state: State) -> Array:
    """The multiplier of each eigenvalue. Rounding may hide the least beside the greatest."""
    found = diagonal_of(kink.spectrum.into(state.slope))
    return jnp.maximum(found, jnp.finfo(found.dtype).eps * found.max(-1, keepdims=True))


class Cone:
    """The multiplier after a Newton step is `pull`, plus `turn` of the change of the matrix."""

    worth = 1

    def __init__(
        self, kink: Any, state: State, places: np.ndarray, barrier: Barrier, rows: Array, multipliers: Array
    ) -> None:
        self.state, self.own, eps = state, kink.spectrum, jnp.finfo(kink.v.dtype).eps
        own = Barrier(barrier.mu, *(each[places] for each in barrier[1:]))
        rows, prices = rows[places], multipliers[places]
        (over, self.under), (give, miss) = own.split(rows), own.linearise(rows, prices)
        self.aim, self.highest, self.met = prices + miss / give, own.highest, rows < 0
        self.prices, self.pull = prices, self.own.back(self.own.diagonal(self.aim))
        relative = self.own.into(state.slope) * pairs(lax.rsqrt(loads(kink, state)))
        self.correlation = relative + self.own.diagonal(1 + 4 * eps - diagonal_of(relative))
        # Where the inequality is missed, most of a change goes into the part that pays the penalty.
        firm = pairs(self.under, jnp.add) / pairs(prices, jnp.add)
        self.share = jnp.sqrt(firm / (firm + pairs(over, jnp.add) / pairs(own.highest - prices, jnp.add)))
        self.multiplier = self.correlation * pairs(jnp.sqrt(prices))
        self.correction: Any = 0
        """What the multiplier gains besides, in the basis of the eigenvectors."""

    def _turned(self, change: Array, multiplier: Array | None = None) -> Array:
        multiplier = self.multiplier if multiplier is None else multiplier
        return self.share * hermitian(
            multiplier @ (self.share * self.own.into(change)) / self.under[..., None, :]
        )

    def left_out(self, change: Array) -> Array:
        """The product of the changes of the matrix and of its multiplier, which Newton's equations lack."""
        return self._turned(change, self.own.diagonal(self.aim) + self._turned(change) - self.multiplier)

    def turn(self, change: Array) -> Array:
        return self.own.back(self._turned(change))

    def speed(self, change: Array) -> Array:
        blocks = self.met & (self.aim + diagonal_of(self._turned(change)) < self.highest)
        relative = self.own.into(change) * pairs(jnp.where(blocks, lax.rsqrt(self.under), 0))
        return _held_back(jnp.linalg.eigvalsh(relative))

    def after(self, change: Array, length: Array, keep: Array) -> tuple[State, Array]:
        """In no direction does the multiplier fall below the share `keep` of what it was. Also gives the
        share of its step that it takes."""
        scale = pairs(jnp.sqrt(self.prices))
        wanted = (self.own.diagonal(self.aim) + self.correction + self._turned(change)) / scale
        values, basis = jnp.linalg.eigh(self.correlation)
        whiten = basis * lax.rsqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps))[..., None, :]
        fall = 1 - jnp.linalg.eigvalsh(adjoint(whiten) @ wanted @ whiten)[..., :1, None]
        taken = jnp.minimum(length, 1 / _held_back(jnp.maximum(fall, keep)))
        step = taken * (wanted - self.correlation)
        moved = scale * (self.correlation + jnp.where(length > 0, step, 0))
        most = self.highest - keep * (self.highest - self.prices)
        return self.state._replace(
            slope=self.own.back(moved * pairs(jnp.sqrt(jnp.minimum(most / diagonal_of(moved), 1))))
        ), taken.min()
