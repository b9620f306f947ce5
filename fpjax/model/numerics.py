"""Fragile arithmetic, kept in one place. Each guard protects the operand, so gradients stay finite."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from fpjax.runtime.ir import extension

SMALL_ORDER = 5
"""Beyond this order, derivatives avoid that of a Cholesky factor, which costs as much as the factor."""


def as_inexact(value: Any) -> Array:
    """The value as a floating or complex array. A Python number stays weakly typed."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array * 1.0


def broadcast(*values: Any) -> list[Array]:
    """NumPy broadcasting, spelled out so that it also works with rank promotion forbidden."""
    return jnp.broadcast_arrays(*(jnp.asarray(value) for value in values))


def times(left: Any, right: Any) -> Array:
    """The broadcast product."""
    return jnp.multiply(*broadcast(left, right))


def scrambled(shape: tuple[int, ...], key: Array, dtype: Any) -> Array:
    """Numbers in (−1, 1) from a multiplicative hash, which costs less than the operation that it disturbs."""
    bits = (lax.iota(jnp.int32, math.prod(shape)) + key) * jnp.int32(0x2C1B3C6D)
    bits = (bits ^ (bits >> 15)) * jnp.int32(0x297A2D39)
    return (bits.astype(dtype) * 2.0**-31).reshape(shape)


def floor_of(dtype: Any) -> float:
    """A positive number that is negligible, yet can be squared and divided by."""
    return math.sqrt(float(jnp.finfo(dtype).tiny))


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """A/B, and NaN unless B > 0, so that no step crosses a pole.

    The derivative never squares B, which would underflow for gains of 1e-20 in float32.
    """
    return numerator * jnp.where(denominator > 0, 1 / denominator, jnp.nan)


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    numerator, denominator = primals
    quotient = divide(numerator, denominator)
    return quotient, (tangents[0] - quotient * tangents[1]) * (1 / denominator)


def log1p(r: Array) -> Array:
    """log(1 + r), to two units in the last place."""
    return _log1p(r) if r.dtype == jnp.float64 else jnp.log1p(r)


def _log1p_series(r: Array) -> Array:
    """XLA's own float64 log1p is not vectorised on a CPU, and is a hundred units off near −0.41.

    With 1 + r = 2ᵉ·m and m in [√½, √2), log m = 2·atanh((m − 1)/(m + 1)).
    """
    whole = 1 + r
    bits = lax.bitcast_convert_type(whole, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, r, mantissa - 1)
    argument = excess / (2 + excess)
    series: Any = 2 / 21
    for odd in range(19, 0, -2):
        series = series * (argument * argument) + 2 / odd
    # XLA may compute 1 + r again here and round it otherwise, and so land across √2. The exponent is
    # therefore recovered from `argument`, and from the bits read as log₂(1 + r) to within 0.09.
    rough = (bits >> 32).astype(jnp.int32).astype(r.dtype) * 2.0**-20 - 1023
    result = jnp.floor(rough - argument * (2 / math.log(2)) + 0.5) * math.log(2) + argument * series
    edge = jnp.where(whole == 0, -jnp.inf, jnp.where(whole > 0, whole, jnp.nan))
    return jnp.where((whole > 0) & (whole < jnp.inf), result, edge)


# A kernel knows it by this name, and has a shorter series of its own.
_log1p = extension.elementwise("log1p", _log1p_series, lambda change, r: change / (1 + r))


def norm(squared: Array) -> Array:
    """The root of a sum of squares, with slope zero at zero."""
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def hermitian(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def identity_like(matrix: Array) -> Array:
    """Identity matrices with the shape and dtype of a stack of square matrices."""
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def real_trace(matrix: Array) -> Array:
    """The trace of Hermitian matrices."""
    return jnp.real(jnp.trace(matrix, axis1=-2, axis2=-1))


def whiten(positive: Array, right: Array) -> Array:
    """C⁻¹·right, with C the Cholesky factor of a positive definite matrix; NaN if it is not one."""
    if positive.shape[-1] == 1:
        return right * lax.rsqrt(jnp.real(positive))
    return solve_triangular(jnp.linalg.cholesky(positive), right, lower=True)


def solve_positive(positive: Array, right: Array) -> Array:
    """positive⁻¹·right for positive definite matrices; NaN for others."""
    if positive.shape[-1] == 1:
        return right * divide(jnp.ones(positive.shape, jnp.real(positive).dtype), jnp.real(positive))
    return _by_factor(jnp.linalg.cholesky(positive), right)


def inverse_form(positive: Array, right: Array) -> Array:
    """rightᴴ·positive⁻¹·right for positive definite matrices; NaN for others."""
    if positive.shape[-1] <= SMALL_ORDER:
        return _whitened_gram(positive, right)
    return _inverse_form(hermitian(positive), right)


def _whitened_gram(positive: Array, right: Array) -> Array:
    whitened = whiten(positive, right)
    return adjoint(whitened) @ whitened


_inverse_form = jax.custom_jvp(_whitened_gram)


@_inverse_form.defjvp
def _inverse_form_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solved = _solved(*primals)
    return _inverse_form(*primals), hermitian(adjoint(solved) @ (2 * tangents[1] - tangents[0] @ solved))


def _by_factor(factor: Array, right: Array) -> Array:
    return solve_triangular(adjoint(factor), solve_triangular(factor, right, lower=True), lower=False)


@jax.custom_jvp
def _solved(positive: Array, right: Array) -> Array:
    return _by_factor(jnp.linalg.cholesky(positive), right)


@_solved.defjvp
def _solved_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solved = _solved(*primals)
    return solved, _by_factor(jnp.linalg.cholesky(primals[0]), tangents[1] - tangents[0] @ solved)


def inverse_factor(positive: Array) -> Array:
    """The inverse of one positive definite matrix's lower Cholesky factor; NaN for another."""
    factor = lax.linalg.cholesky(positive, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(positive), dtype=positive.dtype), lower=True)


def logdet1p(matrix: Array) -> Array:
    """log det(I + R) for Hermitian R, accurate also when R is far below rounding against I."""
    if matrix.shape[-1] == 1:
        return log1p(jnp.real(matrix[..., 0, 0]))
    below = jnp.tril(jnp.linalg.cholesky(identity_like(matrix) + matrix), -1)
    pivots_less_one = jnp.real(jnp.diagonal(matrix, axis1=-2, axis2=-1) - (below * jnp.conj(below)).sum(-1))
    return log1p(pivots_less_one).sum(-1)


def project_simplex(point: Array, total: Array, metric: Array) -> Array:
    """The nearest point with x ≥ 0 and Σx = total along the last axis, in the norm Σ (·)²/metric.

    `total` has a last axis of length one. The answer is max(point − metric·level, 0) for one level.
    """
    exit_level = lax.stop_gradient(point / metric)
    order = jnp.argsort(-exit_level, axis=-1)

    def ranked(values: Array) -> Array:
        return jnp.take_along_axis(lax.stop_gradient(values), order, axis=-1)

    levels = (jnp.cumsum(ranked(point), -1) - total) / jnp.cumsum(ranked(metric), -1)
    last_kept = jnp.where(ranked(exit_level) > levels, ranked(exit_level), jnp.inf).min(-1, keepdims=True)
    kept = exit_level >= jnp.minimum(last_kept, exit_level.max(-1, keepdims=True))

    def kept_sum(values: Array) -> Array:
        return jnp.where(kept, values, 0).sum(-1, keepdims=True)

    x = point - metric * (kept_sum(point) - total) / kept_sum(metric)
    x = jnp.where(kept & (x > 0), x, 0)
    # Far from the set the subtraction above cancels; rescaling restores the sum.
    reached = x.sum(-1, keepdims=True)
    share = jnp.where(reached > 0, x / jnp.where(reached > 0, reached, 1), kept / kept_sum(jnp.ones_like(x)))
    return share * total
