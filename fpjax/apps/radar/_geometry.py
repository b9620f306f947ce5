"""Steering vectors, beam patterns and random scenes."""

import math
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.apps import channels
from fpjax.model.numerics import as_inexact, times


class Scenario(NamedTuple):
    """`angles` [M] in radians, and complex `reflection` [receiving radar, transmitting radar]."""

    angles: Array
    reflection: Array


def steering(angles: Any, antennas: int) -> Array:
    """exp(−jπ·n·sin θ) for n = 0, …, antennas − 1, on a new last axis. θ is in radians from broadside."""
    sine = jnp.sin(as_inexact(angles))[..., None]
    return jnp.exp(-1j * times(sine, math.pi * np.arange(antennas, dtype=sine.dtype)))


def beam_pattern(waveform: Any, directions: Any, *, conjugate_tx: bool = False) -> Array:
    """The power ‖a_T(θ)ᵀS‖² that a waveform [..., n_tx, samples] sends in each of the `directions` [D].

    The result is [..., D]. One antenna would give the waveform's own power in every direction.
    """
    waveform, directions = as_inexact(waveform), jnp.atleast_1d(as_inexact(directions))
    if waveform.ndim < 2 or directions.ndim != 1:
        raise ValueError(
            f"beam_pattern takes one radar's waveform [..., n_tx, samples] and a list of directions; got "
            f"shapes {waveform.shape} and {directions.shape}."
        )
    vectors = steering(-directions if conjugate_tx else directions, waveform.shape[-2])
    sent = jnp.einsum("dn,...nl->...dl", vectors, waveform, precision="highest")
    return (sent.real**2 + sent.imag**2).sum(-1)


def scenario(
    key: Array,
    radars: int,
    *,
    max_angle: Any = math.pi / 3,
    direct: Any = 1.0,
    cross: Any = 1.0,
    k_factor: Any = 10.0,
) -> Scenario:
    """One random scene: angles uniform within ±`max_angle` radians, and Rician reflections of random phase.

    The mean of |β|² is `direct` for a radar's own echo and `cross` for the others. `k_factor` is as in
    `channels.rician`; at 0 (Rayleigh) deep fades make the mean bound infinite, so compare medians.

    >>> channels.sample(scenario, 100, radars=3).reflection.shape
    (100, 3, 3)
    """
    if isinstance(max_angle, Real) and not 0 <= float(max_angle) < math.pi / 2:
        raise ValueError(f"max_angle must be in radians, from 0 to below π/2 (end-fire); got {max_angle}.")
    if not isinstance(radars, int | np.integer) or radars < 1:
        raise ValueError(f"radars must be a whole number of at least 1, not {radars!r}.")
    for_angles, for_gains, for_phases = jax.random.split(key, 3)
    gain = channels.rician(for_gains, radars, k_factor=k_factor, direct=direct, cross=cross)
    phase = jax.random.uniform(for_phases, gain.shape, gain.dtype, 0, 2 * math.pi)
    angles = max_angle * jax.random.uniform(for_angles, (radars,), gain.dtype, -1, 1)
    return Scenario(angles, jnp.sqrt(gain) * jnp.exp(1j * phase))
