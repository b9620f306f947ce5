"""Float32 arithmetic for searches that only compare points, in forms that XLA vectorises on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def log1p(ratio: Array) -> Array:
    """log(1 + ratio) to six digits, for a ratio ≥ 0."""
    series = ratio * (1 + ratio * (-1 / 2 + ratio * (1 / 3 - ratio * (1 / 4))))
    return jnp.where(ratio < 0.04, series, jnp.log(1 + ratio))


def first_best(values: Array) -> tuple[Array, Array]:
    """The index of the first largest finite value, and that value; or 0 and -inf if there is none."""
    values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
    bits = lax.bitcast_convert_type(values, np.int32)
    ranks = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)  # Integers in the order of the values.
    index = jnp.where(ranks == ranks.max(), np.arange(len(ranks), dtype=np.int32), len(ranks)).min()
    return index, lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)
