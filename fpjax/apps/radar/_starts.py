"""Where the search begins. Equal waveforms are a saddle point, so no start is symmetric."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.apps.radar._scene import Scene

AUTO_RANDOM = 7


def full_power(modes: Array) -> Array:
    return modes / jnp.sqrt((modes.real**2 + modes.imag**2).sum((1, 2), keepdims=True))


def scattered(scene: Scene) -> Array:
    """Fixed pseudo-random modes at full power."""
    parts = np.random.default_rng(0).normal(size=(2, scene.radars, 2, scene.arrays.samples))
    return full_power(lax.complex(*parts.astype(scene.dtype)))


def taking_turns(scene: Scene) -> Array:
    """Each radar sends in one sample: those with the largest bounds alone, and the rest in the last one.

    With no more radars than samples nothing interferes, and this is the global optimum.
    """
    split, bounds = scene.alone()
    samples = scene.arrays.samples
    crowded = scene.radars > samples
    rank = jnp.argsort(jnp.argsort(-bounds)) if crowded else np.arange(scene.radars)
    turn = jax.nn.one_hot(jnp.minimum(rank, samples - 1), samples, dtype=scene.dtype)
    return full_power(split[:, :, None] * turn[:, None] + (1e-2 if crowded else 0) * scattered(scene))
