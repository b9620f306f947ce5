"""Letting the receive filters turn, where receivers have several antennas.

M holds each receiver's filter still, and charges for any interference that comes through it. But if all
the interference at a receiver turns together, the filter follows, and nothing is lost. At high SNR the way
to aligned interference leads along just these directions, which M makes far too stiff: that is why WMMSE
crawls there.

So each receiver gets a free matrix E, and an interferer's amplitudes u are charged for δu − E·u. Eliminating
E leaves a Schur complement. Its blocks for single receivers are enough for a preconditioner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model import numerics
from fpjax.solver.structure.curvature.matrix import Curvature, Inverse
from fpjax.solver.structure.curvature.rows import Rows

MOST_ANTENNAS = 8
"""Of a receiver. The work grows with their sixth power."""
STIFFNESS, LEAST_STIFFNESS = 5.0, 5e-3
"""What it costs in signal and noise to turn a filter by a radian, in the objective's scale; and to change E
where the filter is deaf."""
WORTH_HOLDING = 0.25
"""The share of a step's promise for which the filters need not turn."""


def _complex(vectors: Array) -> Array:
    return lax.complex(*jnp.split(vectors, 2, -1))


def _hermitian(forms: Array) -> Array:
    """The complex matrices that come nearest to these real quadratic forms."""
    top, bottom = jnp.split(_complex(forms), 2, -2)
    return (top - 1j * bottom).conj() / 2


def _receivers(sizes: Array) -> Array:
    """A number for each group, from the sizes of their weights. Those of one receiver weigh the same."""
    first = (jnp.abs(sizes[:, None] - sizes[None]) <= 1e-9 * sizes[None]).argmax(1)
    return (jnp.cumsum(first == jnp.arange(sizes.size)) - 1)[first]


def can_turn(curvature: Curvature) -> bool:
    """The Schur complement is a small difference of large terms, which takes double precision."""
    (family, *more), antennas = curvature.amplitudes.families, curvature.amplitudes.widths[0] // 2
    alone = not more and len(curvature.parts) == 1 and all(each.grouping.is_complex for each in family)
    return alone and 2 <= antennas <= MOST_ANTENNAS and curvature.flat.dtype == jnp.float64


class Filters:
    def __init__(self, curvature: Curvature, x: Array, rows: Rows, inverse: Inverse, scale: Array) -> None:
        self.curvature, self.x, self.inverse, self.blocks = curvature, x, inverse, curvature.parts[0]
        (self.roots,), self.harmful = rows.roots, rows.harmful[0][..., None]
        antennas, found = self.roots.shape[-1] // 2, curvature.amplitudes
        weights = _hermitian(self.roots.mT @ self.roots)
        sizes = jnp.trace(weights, axis1=-2, axis2=-1).real.ravel()
        self.count = min(sum(found.graph.types[n].size for n in found.marked) // antennas**2 + 1, sizes.size)
        self.owners = _receivers(sizes).reshape(weights.shape[:2])
        self.heard = _complex(self._groups(self.blocks.values(x)))

        rigid = _hermitian(self.roots.mT @ inverse.factors[0].left_over(2 * antennas) @ self.roots)
        covariances = jnp.einsum("tbgi,tbgj->tgij", self.heard, self.heard.conj())
        schur = self._by_receiver(jnp.einsum("tgik,tglj->tgijkl", rigid, covariances))
        weights, eye = self._by_receiver(weights), jnp.eye(antennas, dtype=x.dtype)
        total = jnp.trace(weights, axis1=-2, axis2=-1).real[:, None, None]
        total = jnp.where(total > 0, total, 1)
        self.interference = self._by_receiver(covariances) + STIFFNESS * scale / total * eye[None]
        """With what stands for the noise."""
        own = STIFFNESS * weights / total + LEAST_STIFFNESS * eye[None]
        schur = (schur + scale * jnp.einsum("rik,jl->rijkl", own, eye)).reshape(-1, *[antennas**2] * 2)
        compliance = numerics.solve_positive(
            schur, jnp.broadcast_to(numerics.identity_like(schur), schur.shape)
        )
        self.compliance = jnp.where(jnp.isfinite(compliance).all((1, 2), keepdims=True), compliance, 0)

    def _groups(self, rows: Array) -> Array:
        """[team, block, group, member], with zeros for the signals."""
        return jnp.where(self.harmful, rows.reshape(*self.harmful.shape[:3], -1), 0)

    def _by_receiver(self, of_groups: Array) -> Array:
        return jax.ops.segment_sum(
            of_groups.reshape(-1, *of_groups.shape[2:]), self.owners.ravel(), self.count
        )

    def _turned(self, turns: Array, amplitudes: Array) -> Array:
        """E·u, as real groups."""
        turned = jnp.einsum(
            "tgij,tbgj->tbgi", turns.at[self.owners].get(mode="fill", fill_value=0), amplitudes
        )
        return jnp.concatenate([turned.real, turned.imag], -1)

    def are_best_held(self, slope: Array) -> Array:
        """Whether much is to be gained with the filters as they are. Interference that gets through them
        gives the model a curvature which is gone once it has been nulled."""
        still = self.curvature.solve(self.inverse, slope)
        return slope @ still > WORTH_HOLDING * slope @ (still + self._by_turning(still))

    def solve(self, right: Array, held: Array) -> Array:
        """As M's inverse, but with the filters free unless they are held."""
        still = self.curvature.solve(self.inverse, right)
        return still + lax.cond(held, jnp.zeros_like, self._by_turning, still)

    def _by_turning(self, still: Array) -> Array:
        """What free filters add to a step."""
        curvature, inverse, rows = self.curvature, self.inverse, self.inverse.factors[0].rows
        through = self._groups(self.blocks.gather(still / inverse.unit) @ rows.mT)
        forces = _complex(jnp.einsum("tgij,tbgi->tbgj", self.roots, through))
        torques = self._by_receiver(jnp.einsum("tbgi,tbgj->tgij", forces, self.heard.conj()))
        turns = (self.compliance @ torques.reshape(self.count, -1, 1)).reshape(torques.shape)
        allowed = jnp.einsum("tgij,tbgj->tbgi", self.roots, self._turned(turns, self.heard))
        pull = self.blocks.scatter(allowed.reshape(*allowed.shape[:2], -1) @ rows, jnp.zeros_like(still))
        return curvature.solve(inverse, pull / inverse.unit)

    def straying(self, move: Array) -> Callable[[Array, Array], Array]:
        """As `Curvature.straying`, through filters that have turned with the move."""
        here, change = jax.jvp(self.blocks.values, (self.x,), (move,))
        change = self._groups(change)
        drift = self._by_receiver(jnp.einsum("tbgi,tbgj->tgij", self.heard, _complex(change).conj()))
        turns = numerics.adjoint(numerics.solve_positive(self.interference, drift))

        def error(point: Array, share: Array) -> Array:
            moved = self._groups(self.blocks.values(point) - here)
            missed = moved - share * (change + self._turned(turns, _complex(moved)))
            return jnp.einsum("tgij,tbgj->tbgi", self.roots, missed).reshape(here.shape)

        return error
