"""Fourier transforms and convolutions as products of matrices, written in JAX for the kernel to translate."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime.ir.graph import Operation

LONGEST_DIRECT = 32
"""A longer transform is split in two, if its length has factors."""
LARGEST_PRIME, MOST_WINDOWS = 256, 2**22
"""XLA is left a transform with a larger factor, and a convolution whose windows have more elements in all."""


def _factor(length: int) -> int:
    """The greatest up to its root."""
    return next(each for each in range(math.isqrt(length), 0, -1) if length % each == 0)


def _largest_prime(length: int) -> int:
    first = _factor(length)
    return length if first == 1 else max(map(_largest_prime, (first, length // first)))


def _turns(rows: int, columns: int, length: int, sign: int, dtype: Any) -> np.ndarray:
    return np.exp(sign * 2j * np.pi * (np.outer(range(rows), range(columns)) % length) / length).astype(dtype)


def _transformed(x: Array, sign: int) -> Array:
    """Along the first axis, by the method of Cooley and Tukey (1965)."""
    length, rest = len(x), x.shape[1:]
    if length <= LONGEST_DIRECT or (first := _factor(length)) == 1:
        return jnp.tensordot(_turns(length, length, length, sign, x.dtype), x, 1)
    halfway = _transformed(x.reshape(first, length // first, *rest), sign)
    halfway *= _turns(first, length // first, length, sign, x.dtype).reshape(first, -1, *(1,) * len(rest))
    return _transformed(halfway.swapaxes(0, 1), sign).reshape(x.shape)


def fourier(x: Array, *, fft_type: Any, fft_lengths: Sequence[int]) -> Array:
    """`lax.fft`."""
    inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    x, last = x.astype(np.promote_types(x.dtype, np.complex64)), fft_lengths[-1]
    for axis in range(-len(fft_lengths), 0):
        if axis == -1 and fft_type == lax.FftType.IRFFT:
            x = jnp.concatenate([x, jnp.conj(x[..., 1 : (last + 1) // 2][..., ::-1])], -1)
        x = jnp.moveaxis(_transformed(jnp.moveaxis(x, axis, 0), 1 if inverse else -1), 0, axis)
    if not inverse:
        return x[..., : last // 2 + 1] if fft_type == lax.FftType.RFFT else x
    return (x.real if fft_type == lax.FftType.IRFFT else x) / math.prod(fft_lengths)


def convolution(x: Array, taps: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    """`lax.conv_general_dilated`."""
    of_x, of_taps, of_result = dimension_numbers
    x, taps = x.transpose(of_x), taps.transpose(of_taps)
    margins = [(*ends, gap - 1) for ends, gap in zip(params["padding"], params["lhs_dilation"], strict=True)]
    x = lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * 2 + margins)
    x, places = jnp.moveaxis(x, (0, 1), (-2, -1)), []
    steps = zip(taps.shape[2:], params["window_strides"], params["rhs_dilation"], strict=True)
    for axis, (width, stride, gap) in enumerate(steps):
        places.append(starts := np.arange(0, x.shape[2 * axis] - gap * (width - 1), stride))
        x = x[(slice(None),) * 2 * axis + (starts[:, None] + gap * np.arange(width),)]
    rank, batches, groups = len(places), params["batch_group_count"], params["feature_group_count"]
    x = x.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2), -2, -1)
    windows = x.reshape(
        math.prod(map(len, places)), -1, batches, x.shape[-2] // batches, groups, taps.shape[1]
    )
    taps = taps.reshape(batches, groups, -1, taps.shape[1], windows.shape[1])
    found = jnp.einsum(
        "pwbngi,bgoiw->nbgop", windows, taps, preferred_element_type=params["preferred_element_type"]
    )
    return found.reshape(len(found), -1, *map(len, places)).transpose(tuple(np.argsort(of_result)))


RULES: dict[str, Callable[..., Array]] = {"fft": fourier, "conv_general_dilated": convolution}


def fits(operation: Operation) -> bool:
    types = operation.in_types + operation.out_types
    if not all(each.size for each in types):
        return False
    if operation.name == "fft":
        return max(map(_largest_prime, operation.params["fft_lengths"])) <= LARGEST_PRIME
    filters = types[1].shape[operation.params["dimension_numbers"][1][0]]
    return types[2].size * types[1].size // filters**2 <= MOST_WINDOWS
