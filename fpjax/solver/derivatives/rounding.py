"""The rounding error of any function, estimated from its own operations.

Each result that depends on x is given a relative error of up to half a unit in the last place, and
forward differentiation carries these errors to the output. That follows cancellation wherever it happens,
as in `gain @ p - signal`, and also sees where an error cancels against itself, which bounds do not. The
errors are a fixed pseudo-random sequence, so the estimate is the same in every run.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from fpjax.runtime.replay import Replay

SAMPLES = 8

_EXACT = frozenset({
    "abs", "broadcast_in_dim", "clamp", "complex", "concatenate", "conj", "convert_element_type", "copy",
    "dynamic_slice", "dynamic_update_slice", "gather", "imag", "max", "min", "neg", "pad", "real",
    "reduce_max", "reduce_min", "reshape", "rev", "select_n", "slice", "sort", "split", "squeeze", "stack",
    "stop_gradient", "tile", "transpose", "unstack",
})  # fmt: skip
_ACCUMULATING = frozenset({
    "cholesky", "conv_general_dilated", "cumsum", "custom_linear_solve", "dot_general", "eigh", "fft", "lu",
    "qr", "reduce_sum", "scatter-add", "svd", "triangular_solve", "while",
})  # fmt: skip
"""These round on the way, which is as if their operands had been rounded."""


def _uniform(shape: tuple[int, ...], key: Array, dtype: Any) -> Array:
    """Numbers in (−1, 1) from a multiplicative hash, which costs less than the operation it disturbs."""
    bits = (lax.iota(jnp.int32, math.prod(shape)) + key) * jnp.int32(0x2C1B3C6D)
    bits = (bits ^ (bits >> 15)) * jnp.int32(0x297A2D39)
    return (bits.astype(dtype) * 2.0**-31).reshape(shape)


@jax.custom_jvp
def _disturbed(value: Array, key: Array) -> Array:
    return value


@_disturbed.defjvp
def _disturbed_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    """Tangents are errors in units of eps/2. JAX calls this only for values that depend on x."""
    value, key = primals
    real = jnp.finfo(value.dtype).dtype
    share = _uniform(value.shape, key, real)
    if real != value.dtype:
        share = lax.complex(share, _uniform(value.shape, ~key, real))
    # An error as large as the value itself would absorb the new one, and might then cancel without trace.
    size = jnp.abs(value) + 16 * jnp.finfo(real).eps * jnp.abs(tangents[0])
    return value, tangents[0] + size.astype(value.dtype) * share


class _Rounded(Replay):
    def __init__(self, sample: Array) -> None:
        self.key, self.count = sample * jnp.int32(0x3C6EF372), 0

    def _disturb(self, atom: Any, value: Any) -> Any:
        if isinstance(atom, core.Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return value
        self.count += 1
        return _disturbed(jnp.asarray(value), self.key + jnp.int32(self.count * 0x61C88647 % 2**31))

    def operation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _ACCUMULATING:
            inputs = list(map(self._disturb, equation.invars, inputs))
        outputs = super().operation(equation, inputs)
        return outputs if name in _EXACT else list(map(self._disturb, equation.outvars, outputs))


def spread(function: Callable[[Array], Array], x: Array) -> Array:
    """The root mean square of the rounding error in each element of `function(x)`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)

    def add(sample: Array, total: Array) -> Array:
        error = jax.jvp(lambda at: _Rounded(sample).call(closed, shapes, at), (x,), (jnp.zeros_like(x),))[1]
        return jnp.hypot(total, error)

    total = lax.fori_loop(jnp.int32(0), jnp.int32(SAMPLES), add, jnp.zeros(shapes.shape, shapes.dtype))
    return total * (float(jnp.finfo(x.dtype).eps) / 2 / SAMPLES**0.5)
