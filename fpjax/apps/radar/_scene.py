"""One draw, reduced to what the bounds depend on.

A waveform matters only through two rows of `samples` numbers: its beam u, the part along the steering
vector, and its slope v, the part along that vector's derivative about the array's centre. The solver's
variable is these *modes* [M, 2, samples], with ‖u‖² + ‖v‖² ≤ 1 for each radar.

Every echo reaches a radar from the target's direction. So the part of ĠS across the receive steering vector
is free of interference, and the part along it, w = centre·u + spread·v, meets the other radars' beams:

    J = strength·(across·‖u‖² + wᴴ·(I + Σⱼ couplingⱼ²·uⱼuⱼᴴ)⁻¹·w)
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.apps.radar import _nulling
from fpjax.apps.radar._geometry import steering
from fpjax.apps.radar._nulling import Pair
from fpjax.model.expression import Expression
from fpjax.model.functions import inverse, matrix_ratio, ratio, trace
from fpjax.model.numerics import identity_like, norm


@dataclass(frozen=True)
class Arrays:
    """The sizes and the steering convention, which are fixed at compile time."""

    n_tx: tuple[int, ...]
    n_rx: tuple[int, ...]
    samples: int
    conjugate_tx: bool


def _variance(antennas: np.ndarray) -> np.ndarray:
    """Of the element positions."""
    return (antennas**2 - 1) / 12


def others(rows: Array) -> Array:
    """[M, M − 1, ·] from [M, ·]: for each radar m, the rows m + 1, m + 2, … (cyclically)."""
    count, twice = len(rows), jnp.concatenate([rows, rows])[:, None]
    return jnp.concatenate(
        [twice[shift : shift + count] for shift in range(1, count)] or [twice[:count, :0]], 1
    )


def outgoing(coupling: Array) -> Array:
    """The coupling from each radar to its `others`, given that to each radar from its `others`."""
    count = len(coupling)
    shifts = np.arange(1, count)[None]
    return coupling[(np.arange(count)[:, None] + shifts) % count, count - 1 - shifts]


class Scene:
    def __init__(self, arrays: Arrays, angles: Array, p_max: Array, noise: Array, reflection: Array) -> None:
        self.arrays, self.radars, self.dtype = arrays, len(angles), angles.dtype
        n_tx, n_rx = np.array(arrays.n_tx, self.dtype), np.array(arrays.n_rx, self.dtype)
        sign = -1 if arrays.conjugate_tx else 1
        self.angles, self.p_max = sign * angles, jnp.broadcast_to(p_max, angles.shape)
        self.centre = (n_rx - 1) / 2 + sign * (n_tx - 1) / 2
        self.spread, self.across = sign * np.sqrt(_variance(n_tx)), _variance(n_rx)

        gain = jnp.broadcast_to(reflection.real**2 + reflection.imag**2, (self.radars,) * 2)
        heard = (
            gain * (self.p_max * n_tx)[None] / jnp.broadcast_to(noise, angles.shape)[:, None] * n_rx[:, None]
        )
        self.strength = 2 * (math.pi * jnp.cos(angles)) ** 2 * jnp.diagonal(heard)
        index = np.arange(self.radars)[:, None]
        self.coupling = norm(heard[index, (index + np.arange(1, self.radars)[None]) % self.radars])
        """[M, M − 1], to each radar from its `others`."""

    def _bases(self) -> list[Array]:
        """For each radar the orthonormal rows [2, n_tx] that give its modes; one antenna has no slope."""
        bases = []
        for angle, antennas in zip(self.angles, self.arrays.n_tx, strict=True):
            offset = np.arange(antennas) - (antennas - 1) / 2
            tapers = np.stack([np.full(antennas, antennas**-0.5), offset / (np.linalg.norm(offset) or 1)])
            bases.append(tapers.astype(self.dtype) * steering(angle, antennas)[None])
        return bases

    def modes(self, waveforms: Sequence[Array], within_limit: bool = True) -> Array:
        """The modes of waveforms [n_tx, samples], which are first scaled down if above their limit."""
        rows = []
        for basis, waveform, limit in zip(self._bases(), waveforms, self.p_max, strict=True):
            power = jnp.maximum(limit, (abs(waveform) ** 2).sum()) if within_limit else limit
            rows.append((basis[:, :, None] * waveform[None]).sum(1) / jnp.sqrt(power))
        return jnp.stack(rows)

    def waveforms(self, modes: Array) -> list[Array]:
        """The waveforms of least power with these modes, a rounding error inside their limits."""
        amplitudes = jnp.sqrt(self.p_max) * (1 - 8 * jnp.finfo(self.dtype).eps)
        parts = zip(self._bases(), modes, amplitudes, strict=True)
        return [size * (basis.conj()[:, :, None] * rows[:, None]).sum(0) for basis, rows, size in parts]

    def echoes(self, modes: Pair, coupling: Array) -> tuple[Pair, Pair]:
        """Each radar's signal w [M, samples] and interferers [M, M − 1, samples]."""

        def signal(part: Array) -> Array:
            return self.centre[:, None] * part[:, 0] + self.spread[:, None] * part[:, 1]

        real, imag = (coupling[..., None] * others(part[:, 0]) for part in modes)
        return (signal(modes[0]), signal(modes[1])), (real, imag)

    def information(self, modes: Pair, coupling: Any = None) -> Array:
        """The Fisher information [M], with the true coupling or another."""
        along = _nulling.surviving(*self.echoes(modes, self.coupling if coupling is None else coupling))
        return self.strength * (along + self.across * _nulling.energy((modes[0][:, 0], modes[1][:, 0])))

    def reward(self, modes: Array) -> tuple[Array, Array]:
        """The receive filters [M, samples], and the direction in which each radar's modes serve it best."""
        filters = lax.complex(*_nulling.filters(*self.echoes((modes.real, modes.imag), self.coupling)))
        beam = self.centre[:, None] * filters + self.across[:, None] * modes[:, 0]
        return filters, jnp.stack([beam, self.spread[:, None] * filters], 1)

    def bounds(self, modes: Array) -> Array:
        return 1 / self.information((modes.real, modes.imag))

    def objective(self, modes: Array) -> Expression:
        return ratio(jnp.ones_like(self.strength), self.information((modes.real, modes.imag)))

    def as_matrix_ratios(self, modes: Array) -> Expression:
        """The same objective in the form whose quadratic transform is the paper's lifted step."""
        signal, clutter = (
            lax.complex(*pair) for pair in self.echoes((modes.real, modes.imag), self.coupling)
        )
        covariance = (clutter[..., :, None] * clutter.conj()[..., None, :]).sum(1)
        identity = identity_like(covariance)
        along = trace(matrix_ratio(signal[..., None], identity + covariance))
        across = trace(matrix_ratio(np.sqrt(self.across)[:, None, None] * modes[:, 0, :, None], identity))
        return 1 / self.strength * inverse(along + across)

    def alone(self) -> tuple[np.ndarray, Array]:
        """Without interference: the best split [M, 2] between beam and slope, and the bounds it gives."""
        direction = np.stack([self.centre, self.spread], 1)
        forms = direction[:, :, None] * direction[:, None] + self.across[:, None, None] * np.diag([1, 0])
        values, vectors = np.linalg.eigh(forms)
        return vectors[:, :, 1].astype(self.dtype), 1 / (self.strength * values[:, 1].astype(self.dtype))
