"""What is left of a signal in interference: wᴴ·(I + Σⱼ aⱼaⱼᴴ)⁻¹·w, without forming the covariance.

It equals the least value of ‖w − Σ αⱼaⱼ‖² + ‖α‖², and the residual of that fit is the receive filter. An
orthogonalisation finds both, and keeps its accuracy when the interference is far above the noise.

Complex vectors are pairs of real arrays, for which XLA's CPU code is faster.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Pair = tuple[Array, Array]
"""Real and imaginary parts."""


def energy(vectors: Pair) -> Array:
    """‖·‖² along the last axis."""
    return (vectors[0] ** 2 + vectors[1] ** 2).sum(-1)


def _sweep(rows: Array, _: None) -> tuple[Array, None]:
    """One step of Gram–Schmidt: take the first row out of the others, and move it to the end."""
    rows = jnp.roll(rows, -1, 2)
    (real, imag), (p, q) = rows, rows[:, :, -1:]
    size = energy((p, q))[..., None]
    a = (p * real + q * imag).sum(-1, keepdims=True) / size
    b = (p * imag - q * real).sum(-1, keepdims=True) / size
    return jnp.stack([real - (a * p - b * q), imag - (a * q + b * p)]), None


def _residual(signal: Pair, interferers: Pair) -> Pair:
    """[filter, −α] of shape [M, L + J], for signals [M, L] and interferers [M, J, L]."""
    radars, count, _ = interferers[0].shape
    rows = jnp.concatenate([jnp.stack(interferers), jnp.stack(signal)[:, :, None]], 2)
    ridge = np.zeros((2, radars, count + 1, count), rows.dtype)
    ridge[0] = np.eye(count + 1, count)
    real, imag = lax.scan(_sweep, jnp.concatenate([rows, ridge], 3), length=count)[0][:, :, 0]
    return real, imag


def filters(signal: Pair, interferers: Pair) -> Pair:
    """(I + Σⱼ aⱼaⱼᴴ)⁻¹·w, of shape [M, L]."""
    real, imag = _residual(signal, interferers)
    return real[:, : signal[0].shape[1]], imag[:, : signal[0].shape[1]]


@jax.custom_jvp
def surviving(signal: Pair, interferers: Pair) -> Array:
    """wᴴ·(I + Σⱼ aⱼaⱼᴴ)⁻¹·w, of shape [M]."""
    return energy(_residual(signal, interferers))


@surviving.defjvp
def _surviving_jvp(primals: tuple[Pair, Pair], tangents: tuple[Pair, Pair]) -> tuple[Array, Array]:
    # The quadratic transform touches the ratio, so the filter's own change adds nothing.
    real, imag = _residual(*primals)
    samples = primals[0][0].shape[1]
    a, b = real[:, samples:, None], imag[:, samples:, None]
    signal, (p, q) = tangents
    change = signal[0] + (a * p - b * q).sum(1), signal[1] + (a * q + b * p).sum(1)
    return energy((real, imag)), 2 * (real[:, :samples] * change[0] + imag[:, :samples] * change[1]).sum(1)
