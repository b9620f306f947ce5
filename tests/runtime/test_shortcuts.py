"""A call of `jax.numpy` that takes a shortcut has the type and the value that it has in JAX."""

import itertools
import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import pjit

from fpjax.runtime.ir import shortcuts

pytestmark = pytest.mark.skipif(not shortcuts.IS_KNOWN, reason="no shortcut is taken with this JAX")

MATRIX = np.array([[1.5, -2.0], [0.0, np.nan]])
ARRAYS = [MATRIX, MATRIX[0], MATRIX[:1], MATRIX[0, :0], MATRIX[0, 0], MATRIX[0].astype("f4"), MATRIX[0] * 1j,
          np.int32([3, -1]), MATRIX[0] > 0, 2.5, 3, np.uint32([5, 0]), MATRIX[:, :1]]  # fmt: skip
"""They are traced, Python's numbers as weak types."""
FIXED = [2, -3, 0.1, -0.0, 1e30, True, 1j, 2**40, np.float32(3), np.array([4.0, 5.0])]
UNARY = [
    jnp.abs, jnp.negative, jnp.sqrt, jnp.exp, jnp.log, jnp.log1p, jnp.real, jnp.conj, jnp.isfinite, jnp.isnan,
    jnp.invert, jnp.ravel, jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, partial(jnp.sum, axis=-1),
    partial(jnp.max, axis=0, keepdims=True), partial(jnp.min, initial=0), partial(jnp.sum, dtype="c8"),
    partial(jnp.clip, min=0, max=1), jnp.sign, jnp.expm1,
    partial(jnp.sum, axis=(1, 0), keepdims=True, initial=2),
    partial(jnp.max, axis=(0, 0)), partial(jnp.any, axis=-1, keepdims=True), partial(jnp.max, initial=0.5),
]  # fmt: skip
BINARY = {
    name: getattr(jnp, name)
    for name in (
        "add",
        "multiply",
        "divide",
        "minimum",
        "fmax",
        "less",
        "not_equal",
        "bitwise_and",
        "bitwise_xor",
        "right_shift",
        "matmul",
    )
} | {
    "where": partial(jnp.where, np.array([True, False])),
    "either": partial(jnp.where, np.True_),
    "rows": partial(jnp.where, np.array([[True], [False]])),
}


def outcomes(calls):
    """Each call is made twice, since the second copies the first one's step."""
    found = []

    def program(arrays):
        results = []
        for function, places in calls * 2:
            try:
                results.append(function(*([*arrays, *FIXED][place] for place in places)))
                found.append(jax.typeof(results[-1]))
            except (TypeError, ValueError, OverflowError):
                found.append(None)
        return results

    return found, jax.jit(program).trace(ARRAYS)


def assert_as_in_jax(calls):
    expected, own = outcomes(calls)
    with shortcuts.taken():
        found, quick = outcomes(calls)
    assert found == expected
    for ours, theirs in zip(quick.lower().compile()(ARRAYS), own.lower().compile()(ARRAYS), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_functions_of_one_array():
    assert_as_in_jax([(function, [place]) for function in UNARY for place in (0, 3, 6, 7, 8, 9)])


@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two(name):
    traced, fixed = range(len(ARRAYS)), range(len(ARRAYS), len(ARRAYS) + len(FIXED))
    pairs = [*itertools.product((0, 2, 8, 9), traced), *itertools.product((5, 7, 8, 9, 11, 13, 15), fixed)]
    assert_as_in_jax([(BINARY[name], pair) for pair in pairs])


def test_derivatives_and_batches():
    def cost(x):
        return jnp.where(x > 0, jnp.sqrt(jnp.maximum(x, 0.1)), 0.5).sum() * (x @ x)

    def program():
        return jax.jit(jax.vmap(jax.grad(cost)))(np.array([[4.0, -1.0]]))

    with shortcuts.taken():
        np.testing.assert_allclose(program(), [[17 / 4 + 2.5 * 8, -5]])


def test_other_threads_and_later_calls_take_no_shortcut():
    def steps():
        found.append(
            {each.primitive.name for each in jax.make_jaxpr(lambda x: jnp.where(x, x, x))(True).eqns}
        )

    found, before = [], pjit._infer_params
    with shortcuts.taken():
        steps()
        (other := threading.Thread(target=steps)).start()
        other.join()
    steps()
    assert found[0] == {"select_n"}
    assert found[1] == found[2]
    assert pjit._infer_params is before
