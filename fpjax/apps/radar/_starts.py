"""Where the search begins. Equal waveforms are a saddle point, so no start is symmetric."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.apps.radar._scene import Scene, others

AUTO_RANDOM = 7


def full_power(modes: Array) -> Array:
    return modes / jnp.sqrt((modes.real**2 + modes.imag**2).sum((1, 2), keepdims=True))


def scattered(scene: Scene) -> Array:
    """Fixed pseudo-random modes at full power."""
    parts = np.random.default_rng(0).normal(size=(2, scene.radars, 2, scene.arrays.samples))
    return full_power(lax.complex(*parts.astype(scene.dtype)))


def _sharing(scene: Scene, together: Array) -> Array:
    """The bounds when each radar sends in one sample, the same as those of its `others` that are marked."""
    split = scene.alone()[0]
    beam = split[:, :1] ** 2
    clutter = (together * scene.coupling**2 * others(beam)[..., 0]).sum(1)
    along = (scene.centre * split[:, 0] + scene.spread * split[:, 1]) ** 2
    return 1 / (scene.strength * (scene.across * beam[:, 0] + along / (1 + clutter)))


def _turns(scene: Scene) -> Array:
    """Each radar's sample. Those that lose most by sharing one get their own, and the rest share the last."""
    if scene.radars <= scene.arrays.samples:
        return jnp.arange(scene.radars)
    loss = _sharing(scene, jnp.ones_like(scene.coupling)) - scene.alone()[1]
    return jnp.minimum(jnp.argsort(jnp.argsort(-loss)), scene.arrays.samples - 1)


def taking_turns(scene: Scene) -> Array:
    """Each radar sends in one sample. With no more radars than samples, this is the global optimum."""
    turn = jax.nn.one_hot(_turns(scene), scene.arrays.samples, dtype=scene.dtype)
    # Shared turns can be a saddle point. The nudge is too small to lift the leakage above the noise.
    nudge = 0.05 / scene.coupling.max(initial=1.0) if scene.radars > scene.arrays.samples else 0.0
    return full_power(scene.alone()[0][:, :, None] * turn[:, None] + nudge * scattered(scene))


def bound_in_turns(scene: Scene) -> Array:
    """The sum of bounds when the radars take turns."""
    turns = _turns(scene)[:, None]
    return _sharing(scene, (others(turns)[..., 0] == turns).astype(scene.dtype)).sum()
