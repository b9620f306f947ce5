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

UNROLLED = 7
"""The most interferers for which Gram–Schmidt is unrolled."""


def energy(vectors: Pair) -> Array:
    """‖·‖² along the last axis."""
    return (vectors[0] ** 2 + vectors[1] ** 2).sum(-1)


def _residual(signal: Pair, interferers: Pair) -> Pair:
    """[filter, −α] of shape [M, L + J], for signals [M, L] and interferers [M, J, L]."""
    radars, count, _ = interferers[0].shape
    rows = [jnp.concatenate([a, w[:, None]], 1) for a, w in zip(interferers, signal, strict=True)]
    ridge = jnp.broadcast_to(np.eye(count + 1, count, dtype=rows[0].dtype), (radars, count + 1, count))
    real, imag = jnp.concatenate([rows[0], ridge], 2), jnp.concatenate([rows[1], jnp.zeros_like(ridge)], 2)
    if count > UNROLLED:
        whole = lax.complex(real, imag)
        basis = jnp.linalg.qr(whole[:, :-1].mT)[0]
        along = (basis.conj() * whole[:, -1, :, None]).sum(1, keepdims=True)
        rest = whole[:, -1] - (basis * along).sum(2)
        return rest.real, rest.imag
    for _ in range(count):
        p, q, real, imag = real[:, :1], imag[:, :1], real[:, 1:], imag[:, 1:]
        size = energy((p, q))[..., None]
        a = (p * real + q * imag).sum(-1, keepdims=True) / size
        b = (p * imag - q * real).sum(-1, keepdims=True) / size
        real, imag = real - (a * p - b * q), imag - (a * q + b * p)
    return real[:, 0], imag[:, 0]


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
