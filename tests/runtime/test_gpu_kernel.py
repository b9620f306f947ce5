"""The GPU kernel's code, run on the CPU, computes what the CPU kernel, NumPy and SciPy compute."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from runtime.kernel_programs import LARGE, PROGRAMS, random_matrices, random_program
from runtime.simulated_gpu import SimulatedGpu

from fpjax.runtime.backends.cpu import Kernel
from fpjax.runtime.backends.cuda import elementary, function, launch
from fpjax.runtime.backends.kernel import code, indexing

slow = pytest.mark.slow


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def in_threads(program, *rows, count=None, gpu=None):
    """The leaves of `program(*row)` for each row."""

    def launched(*rows):
        wanted = len(rows[0]) if count is None else count
        return (gpu or SimulatedGpu()).in_threads(lambda *row: jax.tree.leaves(program(*row)), rows, wanted)

    return jax.device_get(jax.jit(launched)(*rows))


def assert_as_on_the_cpu(program, *rows):
    on_cpu = jax.jit(lambda *rows: Kernel().kernel(lambda _: lax.map(lambda row: program(*row), rows)))
    pairs = zip(in_threads(program, *rows), jax.tree.leaves(on_cpu(*rows)), strict=True)
    for index, (found, expected) in enumerate(pairs):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        eps = np.finfo(found.dtype).eps if found.dtype.kind in "fc" else 0
        assert_allclose(found, expected, 100 * eps, 30 * eps, err_msg=f"result {index}")


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 5), pytest.param(np.float32, 37, marks=slow)])
def test_operations(name, dtype, size, rng, monkeypatch):
    """The larger arrays lie in the workspace. 35 draws are more than a warp."""
    monkeypatch.setattr(lax, "platform_dependent", lambda *given, cpu=None, default, **_: default(*given))
    monkeypatch.setattr(function, "MOST_WRITTEN_OUT", 3000)
    matrices, vectors = rng.random((35, size, size)), rng.random((35, size))
    assert_as_on_the_cpu(PROGRAMS[name], matrices.astype(dtype), vectors.astype(dtype))


def test_a_choice_by_platform_takes_the_gpus():
    (found,) = in_threads(partial(lax.platform_dependent, cpu=jnp.abs, cuda=jnp.negative), LARGE[0])
    assert_array_equal(found, -LARGE[0])


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=slow) for seed in (0, 3, 4))])
def test_random_programs(seed, rng, monkeypatch):
    monkeypatch.setattr(function, "MOST_WRITTEN_OUT", 3000)
    program, *arrays = random_program(seed)
    assert_as_on_the_cpu(program, *(rng.integers(-99, 99, (3, *each.shape)) for each in arrays))


def test_few_threads_share_out_the_draws_in_use(rng):
    gpu, shared, rows = SimulatedGpu(memory=1), LARGE[0, :40] + 1j * LARGE[1, :40], rng.normal(size=(300, 40))
    outputs = jax.jit(
        lambda shared, rows, count: gpu.in_threads(
            lambda row: [jnp.cumsum(row * shared)[::-1], row > 0, row[:0]], [rows], count
        )
    )(shared, rows, 201)
    assert_allclose(outputs[0][:201], np.cumsum(rows * shared, 1)[:201, ::-1], 1e-12)
    assert_array_equal(outputs[1][:201], rows[:201] > 0)
    assert not any(np.any(each[201:]) for each in outputs)
    assert gpu.launches == [(201, launch.BLOCK)]


def forget_to_clamp(monkeypatch):
    monkeypatch.setattr(indexing, "clip", lambda index, least, most: index)


def share_a_lane(monkeypatch):
    monkeypatch.setattr(launch, "_THREAD", launch._THREAD.replace("%thread, %lane", "%thread, %thread"))


def overrun_the_draws(monkeypatch):
    monkeypatch.setattr(launch, "_NEXT_DRAW", launch._NEXT_DRAW.replace("slt", "sle"))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [(forget_to_clamp, "its array"), (share_a_lane, "another thread"), (overrun_the_draws, "its buffer")],
)
def test_the_simulation_catches_a_bad_access(mistake, message, monkeypatch):
    mistake(monkeypatch)
    with pytest.raises(jax.errors.JaxRuntimeError, match=message):
        in_threads(lambda row, at: jnp.cumsum(row)[at], LARGE[:64, :40], np.full(64, 40))


EXACT = {
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("cos", "cosh", "sin", "sinh", "tan", "tanh", "tan2")
    },
    **{name: getattr(np, name) for name in ("cbrt", "cos", "cosh", "expm1", "sin", "sinh", "tan", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "log1p")},
    "erf": lambda x: scipy.special.erf(x.astype(float)),
    "erfc": np.vectorize(math.erfc),
    "pow": np.power,
    "rem": np.fmod,
}
TWO_OPERANDS = "atan2", "pow", "rem"


def test_every_function_of_the_library_is_supplied_and_tested():
    assert code.LIBRARY < set(elementary.FUNCTIONS) <= set(EXACT)


def arguments(dtype, rng):
    """Pairs of special numbers, of numbers of any size, of ordinary ones, and of those near 1."""
    info, size = np.finfo(dtype), 2000
    special = [0, 0.5, 1, 2, 3, 2.5, 1e9, info.max, info.tiny, 5 * info.smallest_subnormal, np.inf, np.nan]
    pairs = np.array(list(itertools.product([*special, *(-each for each in special)], repeat=2))).T
    wide = rng.choice([-1, 1], (2, size)) * 2 ** rng.uniform(info.minexp, info.maxexp - 1, (2, size))
    ordinary = rng.normal(size=(2, 3 * size)) * rng.choice([0.3, 1, 10, 300], (2, 3 * size))
    near = 1 + rng.normal(size=size) * 10 ** rng.uniform(-7, 0, size), 1000 * rng.normal(size=size)
    turns = np.pi / 2 * rng.integers(10**6, size=(2, size))
    return np.concatenate([pairs, wide, ordinary, near, turns], 1).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_are_right_to_the_last_places(dtype, rng):
    x, y = arguments(dtype, rng)
    found = in_threads(lambda x, y: [getattr(lax, n)(x, *[y] * (n in TWO_OPERANDS)) for n in EXACT], x, y)
    for (name, exact), ours in zip(EXACT.items(), found, strict=True):
        with np.errstate(all="ignore"):
            right = exact(*(each.astype(np.longdouble) for each in (x, y)[: 1 + (name in TWO_OPERANDS)]))
            right = right.astype(dtype)
        if name in ("sin", "cos", "tan"):
            right[abs(x) > elementary.LARGEST_ANGLE] = np.nan
        places, info = {"rem": 0, "pow": 8, "erfc": 8}.get(name, 4), np.finfo(dtype)
        assert_allclose(ours, right, places * info.eps, places * info.smallest_subnormal, err_msg=name)
        assert_array_equal(np.signbit(ours[right == 0]), np.signbit(right[right == 0]), name)


def awkward_matrices(dtype, shape):
    """Random ones; then tiny, huge, of rank one, zero, diagonal with ties, and graded."""
    stack, info = random_matrices(dtype, (40, *shape)), np.finfo(dtype)
    stack[1] *= info.tiny**0.75
    stack[2] *= info.max**0.75
    stack[3] = stack[3, ..., :1] * stack[3, ..., :1, :]
    stack[4], stack[5] = 0, np.eye(*shape[-2:])
    stack[6] *= np.geomspace(1, info.eps**2, shape[-1])
    return stack


MATRICES = [
    ("c16", (4, 3)),
    *(pytest.param(*case, marks=slow) for case in [("f8", (1, 1)), ("f4", (2, 3, 7)), ("c8", (12, 12))]),
]


@pytest.mark.parametrize(("dtype", "shape"), MATRICES)
def test_factorisations(dtype, shape, monkeypatch):
    monkeypatch.setattr(function, "MOST_WRITTEN_OUT", 0)
    short, stack = min(shape[-2:]), awkward_matrices(dtype, shape)
    full = shape[-2] > shape[-1]

    def program(m):
        square = m[..., :short, :short]
        return (
            lax.linalg.eigh(square, lower=full, symmetrize_input=False),
            lax.linalg.svd(m, full_matrices=full),
            lax.linalg.qr(m, full_matrices=full),
            lax.linalg.lu(m),
        )

    vectors, values, left, singular, right, q, r, packed, pivots, order = in_threads(program, stack)
    unit = np.maximum(abs(stack).max((-2, -1), keepdims=True), np.finfo(dtype).tiny)

    def assert_close(found, expected, unit=unit):
        assert_allclose((found - expected) / unit, 0, atol=30 * shape[-1] * np.finfo(dtype).eps)

    triangle = (np.tril if full else np.triu)(stack[..., :short, :short])
    hermitian = triangle + triangle.conj().mT - np.eye(short) * triangle.real
    assert_close(vectors * values[..., None, :] @ vectors.conj().mT, hermitian)
    assert_close(left[..., :short] * singular[..., None, :] @ right[..., :short, :], stack)
    assert_close(q @ r, stack)
    lower = np.tril(packed[..., :short], -1) + np.eye(shape[-2], short)
    assert_close(lower @ np.triu(packed[..., :short, :]), np.take_along_axis(stack, order[..., None], -2))
    for basis in (vectors, left, right.mT, q):
        assert_close(basis.conj().mT @ basis, np.eye(basis.shape[-1]), 1)
    assert (np.diff(values) >= 0).all() and (np.diff(singular) <= 0).all() and (singular >= 0).all()
    assert_close(r[7:], lax.linalg.qr(stack[7:], full_matrices=full)[1], 10)
    assert_array_equal(pivots[7:], lax.linalg.lu(stack[7:])[1])


def test_a_matrix_that_is_not_finite_spoils_only_its_own_factors():
    stack = np.tile(np.diag([3.0, 1, 2]), (4, 1, 1))
    stack[1, 2, 0], stack[2, 1, 1], stack[3, 0, 2] = np.nan, np.inf, np.nan
    values, singular = in_threads(
        lambda m: (lax.linalg.eigh(m, symmetrize_input=False)[1], jnp.linalg.svd(m, compute_uv=False)), stack
    )
    assert_array_equal(values, [[1, 2, 3], [np.nan] * 3, [np.nan] * 3, [1, 2, 3]])
    assert_array_equal(singular, [[3, 2, 1], *[[np.nan] * 3] * 3])
