"""A kernel computes what XLA computes."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from runtime.kernel_programs import LARGE, PROGRAMS, mixed_program, random_matrices, random_program
from scipy.special import gammaln

from fpjax.runtime.backends.cpu import Kernel, routines
from fpjax.runtime.backends.cpu.avx512.code import Avx512Code
from fpjax.runtime.backends.cpu.calling import DIALECT
from fpjax.runtime.backends.kernel import translation
from fpjax.runtime.backends.kernel.llvm import LlvmCode
from fpjax.runtime.backends.kernel.schedule import Schedule
from fpjax.runtime.ir import graph, threefry

RNG = np.random.default_rng(1)


def fits(program, *arrays):
    return Kernel().fits(step.operation for step in graph.trace(program, *arrays)[0].steps)


def as_kernel(program):
    return jax.jit(lambda *arrays: Kernel().kernel(lambda _: program(*arrays)))


def in_kernel(program, *arrays):
    assert fits(program, *arrays)
    compiled = as_kernel(program).lower(*arrays).compile()
    assert 'custom_call_target="fpjax_' in compiled.as_text()
    return compiled(*arrays)


def assert_same(program, *arrays, floor=0):
    """To 100 units in the last place, or `floor` times the precision."""
    results = (jax.tree.leaves(each) for each in (in_kernel(program, *arrays), jax.jit(program)(*arrays)))
    for index, (found, expected) in enumerate(zip(*jax.device_get(list(results)), strict=True)):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if found.dtype.kind in "fc":
            eps = np.finfo(found.dtype).eps
            np.testing.assert_allclose(found, expected, 100 * eps, floor * eps, err_msg=f"result {index}")
        else:
            np.testing.assert_array_equal(found, expected, f"result {index}")


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 5), (np.float64, 67), (np.float32, 20)])
def test_operations(name, dtype, size):
    assert_same(PROGRAMS[name], LARGE[:size, :size].astype(dtype), LARGE[-1, :size].astype(dtype), floor=10)


@pytest.mark.parametrize(("shape", "dtype"), [((3, 7), "f8"), ((2, 90), "f4"), ((37, 2048), "f8")])
def test_fourier_transforms(shape, dtype):
    def program(xp, real, other):
        z = real + 1j * other
        half = z[:, : shape[1] // 2 + 1]
        return xp.fft.fft(z), xp.fft.ifft2(z), xp.fft.rfft2(real), xp.fft.irfft(half, shape[1])

    parts = np.random.default_rng(0).normal(size=(2, *shape)).astype(dtype)
    for found, expected in zip(in_kernel(partial(program, jnp), *parts), program(np, *parts), strict=True):
        np.testing.assert_allclose(found, expected, 0, 20 * np.finfo(dtype).eps * np.abs(expected).max())
    assert not fits(jnp.fft.fft, np.ones(257))


def test_convolutions_with_their_derivatives_and_batches():
    def program(a, b):
        def energy(x, taps):
            return (jnp.abs(jnp.correlate(x * (1 + 2j), taps + 1j, "full")) ** 2).sum()

        image, filters = a.reshape(2, 4, 3, 3), b.reshape(4, 2, 1, 2)
        return (
            jax.vmap(jax.grad(energy, (0, 1)))(a[:4], b),
            jax.scipy.signal.convolve2d(a, b, "same"),
            jax.grad(
                lambda *both: (
                    lax.conv_general_dilated(*both, (2, 1), [(1, -1), (2, 0)], (2, 1), (1, 2), None, 2) ** 2
                ).sum(),
                (0, 1),
            )(image, filters),
        )

    assert_same(program, LARGE[:8, :9], LARGE[-4:, :4], floor=1000)


def test_a_table_is_interpolated():
    arrays = LARGE[:8, :9], np.sort(LARGE[-1, :4]), LARGE[-2, :4]
    if "SearchSorted" in str(jax.make_jaxpr(jnp.interp)(*arrays)):
        pytest.skip("This JAX searches by an operation of its own, which is left to XLA.")
    assert_same(jnp.interp, *arrays, floor=100)


def test_arrays_that_are_joined_and_parted_again():
    def program(a, b):
        joined, stacked = jnp.concatenate([a.ravel(), b.T.ravel()]), jnp.stack([a, 2 * a, b], 1)
        halves = jnp.split(joined, 2)
        return halves[1].reshape(4, 3), joined[:12:2], joined[3:15], *jnp.unstack(stacked, axis=1), stacked[1]

    assert_same(program, LARGE[:3, :4], LARGE[-3:, :4])


@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
def test_products_in_every_layout(dtype):
    """Each is taken once, and in a loop with one factor held, since that changes which axes suit vectors."""
    rng, products = np.random.default_rng(2), []
    for spelling in ("ik,jk->ij", "ki,kj->ji", "bika,bkj->bjia", "ub,bua->a", "ukr,ukt->urt", "i,j->ij") * 3:
        sizes = dict(zip("ijkbaurt", rng.choice([1, 2, 3, 9, 21], 8), strict=True)) | {
            "k": rng.choice([4, 70])
        }
        parts = (
            rng.normal(size=(*map(sizes.get, side), 2)) @ [1, 1j]
            for side in spelling.split("-")[0].split(",")
        )
        products.append((spelling, [(each if dtype == "c16" else each.real).astype(dtype) for each in parts]))

    def program(*factors):
        def both(spelling, left, right):
            once = jnp.einsum(spelling, left, right)
            return lax.fori_loop(0, 2, lambda k, total: total + jnp.einsum(spelling, left, k * right), once)

        return [both(spelling, *pair) for (spelling, _), pair in zip(products, factors, strict=True)]

    found = in_kernel(program, *(pair for _, pair in products))
    for each, (spelling, pair) in zip(found, products, strict=True):
        np.testing.assert_allclose(each, 2 * np.einsum(spelling, *pair), atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("unit", "shape", "count"),
    [(1, (67, 67), 2), (1j, (2, 33, 33), 2), (1j, (5, 5), 1), (1, (40, 40), 1), (1, (2, 1, 1), 1)],
)
def test_factors_and_triangular_solves(unit, shape, count):
    root = RNG.random(shape) + unit * RNG.random(shape)
    positive = root @ root.conj().mT + 9 * np.eye(shape[-1])

    def program(positive, right):
        factors = [
            lax.linalg.cholesky(each, symmetrize_input=False) for each in (jnp.tril(positive), -positive)
        ]
        names = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
        ways = [dict(zip(names, way, strict=True)) for way in itertools.product([False, True], repeat=5)]
        solve = lax.linalg.triangular_solve
        return factors, [
            solve(positive / abs(positive).max(), right if way["left_side"] else right.mT, **way)
            for way in ways
        ]

    assert_same(program, positive, root[..., :count], floor=1000)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [("f8", (1, 1)), ("f8", (2, 3, 7, 4)), ("c16", (3, 5)), ("c16", (2, 90, 40)), ("f4", (2, 40, 90)),
     ("c8", (4, 4))],
)  # fmt: skip
def test_factorisations(dtype, shape):
    def program(m):
        square = m[..., : min(shape[-2:]), : min(shape[-2:])]
        return (
            [lax.linalg.eigh(square, lower=lower, symmetrize_input=False)[1] for lower in (False, True)],
            [lax.linalg.qr(m, full_matrices=full) for full in (False, True)],
            lax.linalg.lu(m),
            jnp.linalg.svd(m, compute_uv=False),
            jnp.linalg.qr(m, mode="raw"),
            [jnp.linalg.svd(m, full_matrices=full).S for full in (False, True)],
        )

    matrices = random_matrices(dtype, shape)
    assert_same(program, matrices, floor=3000)
    for full in (False, True):
        left, values, right = map(
            np.asarray, in_kernel(partial(jnp.linalg.svd, full_matrices=full), matrices)
        )
        rank, close = values.shape[-1], partial(np.allclose, atol=1000 * np.finfo(dtype).eps)
        assert close(left[..., :rank] * values[..., None, :] @ right[..., :rank, :], matrices)
        assert all(close(u.conj().mT @ u, np.eye(u.shape[-1])) for u in (left, right.mT))


@pytest.mark.parametrize("dtype", [pytest.param("f8", marks=pytest.mark.slow), "c16"])
def test_linear_algebra_has_two_derivatives_and_runs_in_loops(dtype):
    def measure(m):
        values, vectors = jnp.linalg.eigh(m @ m.conj().mT)
        left, singular, right = jnp.linalg.svd(m, full_matrices=False)
        terms = (
            jnp.linalg.solve(m, m[..., ::-1, :1] ** 2), jnp.linalg.inv(m), *jnp.linalg.slogdet(m),
            jnp.linalg.det(m), vectors * values[..., None, :] ** 0.5 @ vectors.conj().mT, left @ right,
            singular, *jnp.linalg.qr(m),
        )  # fmt: skip
        return sum(abs(term + 3).sum() for term in terms)

    def program(m):
        def step(_, carry):
            fixed = jnp.linalg.eigvalsh(m + m.conj().mT)[..., None]
            return jnp.linalg.qr(carry[0] + fixed)[0], carry[1] + jnp.linalg.slogdet(carry[0])[1]

        return jax.jvp(jax.grad(measure), [m], [m.mT]), lax.fori_loop(0, 3, step, (m, jnp.zeros(2)))

    matrices = random_matrices(dtype, (2, 4, 4)) + 3 * np.eye(4)
    found, expected = (jax.tree.leaves(r) for r in (in_kernel(program, matrices), jax.jit(program)(matrices)))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [("c16", (3, 5, 5)), ("f8", (2, 5, 8, 8)), ("c8", (11, 2, 2)), ("f4", (7, 7)), ("c16", (1, 1)),
     ("c16", (2, 9, 9))],
)  # fmt: skip
def test_eigenvectors_at_any_rank_and_scale(dtype, shape):
    root, info, lower = random_matrices(dtype, shape), np.finfo(dtype), len(shape) != 3
    full, thin = root + root.conj().mT, root[..., :1] @ root[..., :1].conj().mT
    eye = np.eye(shape[-1], dtype=dtype)
    decompose = as_kernel(partial(lax.linalg.eigh, lower=lower, symmetrize_input=False))
    cases = [full, thin, thin + eye, 0 * full, full * (1 - eye), full * info.max**0.9, full * info.tiny**0.7]
    for matrix in cases:
        vectors, values = map(np.asarray, decompose(np.tril(matrix) if lower else np.triu(matrix)))
        close = partial(np.testing.assert_allclose, rtol=0, atol=100 * info.eps * abs(matrix).max())
        close(values, np.linalg.eigvalsh(matrix))
        close(vectors * values[..., None, :] @ vectors.conj().mT, matrix)
        assert abs(vectors.conj().mT @ vectors - eye).max() < 50 * info.eps


def test_eigenvectors_do_not_depend_on_the_rest_of_a_stack():
    stack = random_matrices("c16", (3, 4, 4))
    stack[0] = np.diag([4, 1, 1, 2]) + 1e-9 * stack[0]
    together, alone = in_kernel(lambda m: (jnp.linalg.eigh(m), jnp.linalg.eigh(m[0])), stack)
    jax.tree.map(lambda all_, one: np.testing.assert_array_equal(all_[0], one), together, alone)


@pytest.mark.parametrize(("dtype", "order"), [("f8", 12), ("f8", 64), ("f4", 41), ("f8", 641), ("c16", 641)])
def test_cholesky_factors_in_tiles_and_by_lapack(dtype, order):
    root = random_matrices(dtype, (order, 3))
    positive = root @ root.conj().T + np.eye(order, dtype=dtype)
    stack = np.where(np.tri(order, dtype=bool), [positive, -positive, positive, positive], np.nan)
    stack[2, 5, 2], stack[3, -1] = np.nan, 0
    found = np.asarray(in_kernel(partial(lax.linalg.cholesky, symmetrize_input=False), stack))
    np.testing.assert_allclose(found[0], np.linalg.cholesky(positive), atol=1000 * np.finfo(dtype).eps)
    assert np.isnan(found[1:, np.tri(order, dtype=bool)]).all()


def test_a_matrix_that_is_not_finite_spoils_only_its_own_factors(capfd):
    stack = np.tile(np.diag([3.0, 1, 2]), (4, 1, 1))
    stack[1, 2, 0], stack[2, 1, 1], stack[3, 0, 2] = np.nan, np.inf, np.nan

    def program(m):
        return lax.linalg.eigh(m, symmetrize_input=False)[1], jnp.linalg.svd(m).S

    values, singular = in_kernel(program, stack)
    np.testing.assert_array_equal(values, [[1, 2, 3], [np.nan] * 3, [np.nan] * 3, [1, 2, 3]])
    np.testing.assert_array_equal(singular, [[3, 2, 1], *[[np.nan] * 3] * 3])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_floats(dtype):
    info = np.finfo(dtype)
    values = [0, 0.5, 1, 2.5, 3e9, 1e19, 1e30, info.max / 4, 4 * info.tiny, np.inf, np.nan]
    x, y = np.array(list(itertools.product([*values, *(-each for each in values)], repeat=2)), dtype).T

    def program(x, y):
        unary = (
            jnp.exp,
            jnp.log,
            jnp.log1p,
            jnp.sqrt,
            jnp.sign,
            jnp.isfinite,
            jnp.round,
            jnp.abs,
            lax.logistic,
        )
        binary = (jnp.maximum, jnp.minimum, lax.lt, lax.le, lax.eq, lax.ne, lax.div)
        pairs = jnp.stack([x, y])
        return (
            [f(x) for f in unary], [f(x, y) for f in binary], jnp.maximum(x, 1), jnp.minimum(np.nan, x),
            [x.astype(each) for each in (np.int8, np.int32, np.int64, np.uint32, bool, np.float32)],
            pairs.max(0), pairs.T.min(1), pairs.argmax(0), x.max(), x[:5].max(),
        )  # fmt: skip

    assert_same(program, x, y)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64])
def test_awkward_integers(dtype):
    info = np.iinfo(dtype)
    values = np.array([0, 1, 2, 7, info.bits - 1, info.bits, info.max, info.min], dtype)
    x, y = np.array(list(itertools.product([*values, *(~values)], repeat=2)), dtype).T
    binary = (
        lax.div, lax.rem, lax.mul, lax.sub, lax.max, lax.lt, lax.shift_left, lax.shift_right_logical,
        lax.shift_right_arithmetic, lax.bitwise_xor, jnp.floor_divide, jnp.mod,
    )  # fmt: skip
    unary = (jnp.abs, jnp.sign, jnp.invert, jnp.negative, lax.population_count, jnp.max, jnp.min, jnp.sum)
    casts = (np.int16, np.int64, np.uint64, np.float32, np.float64, bool)
    assert_same(
        lambda x, y: ([f(x, y) for f in binary], [f(x) for f in unary], [x.astype(t) for t in casts]), x, y
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logarithms_and_the_exponential_are_right_to_the_last_places(dtype):
    info = np.finfo(dtype)
    powers = np.linspace(np.log(info.tiny) + 1, np.log(info.max) - 0.01, 20_001).astype(dtype)
    near = np.concatenate([np.linspace(-0.999, 3, 20_001), np.geomspace(1e-20, 1, 999)]).astype(dtype)
    cases = [("exp", powers), ("exp", near), ("log", np.exp(powers)), ("log", 1 + near), ("log1p", near)]
    for name, x in [*cases, ("log1p", np.exp(powers[5:]))]:
        exact = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
        np.testing.assert_array_max_ulp(np.asarray(in_kernel(getattr(jnp, name), x)), exact, 3)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(s, marks=pytest.mark.slow) for s in range(10, 40))]
)
def test_random_programs(seed):
    assert_same(*random_program(seed))


def random_views(seed, xp, data):
    """Arithmetic on sliced, turned and broadcast arrays of any shape. Small whole numbers keep it exact."""
    rng, found = np.random.default_rng(seed), []
    shape = [int(size) for size in rng.choice([1, 2, 3, 5, 8, 9, 16, 21, 32, 70], rng.integers(1, 5))]
    while np.prod(shape) > 3000:
        shape[np.argmax(shape)] //= 2

    def operand():
        order, steps = rng.permutation(len(shape)), rng.choice([1, 1, 1, 1, -1, 2], len(shape))
        order = order if rng.random() < 0.3 else np.sort(order)
        sizes = np.where(rng.random(len(shape)) < 0.25, 1, shape)[order] * abs(steps)
        part = data[rng.integers(9) :][: sizes.prod()].reshape(sizes)
        part = part[tuple(slice(None, None, int(step)) for step in steps)]
        return xp.broadcast_to(part.transpose(np.argsort(order)), shape)

    x = operand()
    for _ in range(rng.integers(1, 7)):
        y, axes = operand(), tuple(np.flatnonzero(rng.random(len(shape)) < 0.5).tolist())
        x = [x + y, x * (y > 0), xp.where(x > y, y, x + 1), xp.maximum(x, y) - y][rng.integers(4)]
        reduced = getattr(x if rng.random() < 0.7 else x * y, rng.choice(["sum", "sum", "max", "min"]))(axes)
        whole = [x.ravel(), x.reshape(shape[::-1]), (x > 3).any(axes), xp.concatenate([x, y], len(axes) - 1)]
        found += [reduced, whole[rng.integers(4)]][: rng.integers(3)]
        if rng.random() < 0.2:
            x = x - x.max(axes, keepdims=True)
    return [*found, x.sum(-1)]


@pytest.mark.parametrize("seed", range(30))
def test_random_shapes_against_numpy(seed):
    data = RNG.integers(-4, 5, 50_000).astype([np.float64, np.float32, np.int32][seed % 3])
    ours = in_kernel(lambda data: random_views(seed, jnp, data), data)
    for found, expected in zip(ours, random_views(seed, np, data), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "program",
    [jnp.linalg.eigvals, lambda m: m @ m, lambda m: jnp.sort(m.ravel()), lambda m: jnp.sqrt(1j * m),
     lambda m: m.astype(np.float16), lambda m: jax.debug.print("{}", m), lambda m: m.at[0].apply(jnp.sin)],
)  # fmt: skip
def test_what_does_not_fit(program):
    assert not fits(lambda m: lax.map(program, m[None]), np.eye(900))


def test_an_unknown_operation_is_left_to_xla():
    np.testing.assert_allclose(as_kernel(lax.lgamma)(LARGE[0]), gammaln(LARGE[0]), rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_signed_zeros_and_nans_are_ordered_as_in_xla(dtype):
    values = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, -np.nan], dtype)
    x, y = np.array(list(itertools.product(values, repeat=2))).T

    def program(x, y):
        extremes = [f(x, each) for f in (jnp.maximum, jnp.minimum) for each in (y, 0.0, -0.0, 1.0, np.nan)]
        pairs = jnp.stack([x, y])
        return [1 / each for each in (*extremes, pairs.max(0), pairs.min(0))], lax.top_k(y[:16], 16)[1]

    assert_same(program, x, y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_of_two_and_their_logarithms_are_exact(dtype):
    powers = np.arange(np.finfo(dtype).minexp, np.finfo(dtype).maxexp).astype(dtype)
    np.testing.assert_array_equal(in_kernel(jnp.exp2, powers), 2**powers)
    np.testing.assert_array_equal(in_kernel(jnp.exp2, np.array([-np.inf, -3e3, 3e3], dtype)), [0, 0, np.inf])
    np.testing.assert_allclose(in_kernel(jnp.log2, 2**powers), powers, rtol=2 * np.finfo(dtype).eps)


def test_complex_edge_cases_are_numpys():
    z = np.array([800, 710 + 1.5j, 1 + 1e-9j, 1e-9 + 1j, 1e200 + 1e200j, 0, -np.inf, 1 + 1j, 1])
    found = in_kernel(
        lambda z, zero: (jnp.exp(z[:4]), jnp.log(z), abs(z / zero), 1 / z[6:]), z, np.zeros_like(z)
    )
    with np.errstate(all="ignore"):
        expected = np.exp(z[:4]), np.log(z), abs(z / np.zeros_like(z)), 1 / z[6:]
    for ours, theirs in zip(found, expected, strict=True):
        for part in (np.real, np.imag):
            np.testing.assert_allclose(part(ours), part(theirs), rtol=1e-14)


def test_long_sorts():
    values = np.round(RNG.normal(size=(300, 2)), 1)
    values[::37], values[5], values[9] = np.nan, np.inf, -0.0

    def program(m):
        ranked = jnp.argsort(m, 0), jnp.argsort(m[:, 0], descending=True), jnp.lexsort(m.T)
        return *ranked, lax.top_k(jnp.nan_to_num(m.T), 280)

    assert_same(program, values)


@pytest.mark.parametrize("seed", [np.uint32(7), np.int64(2**40 + 3)])
def test_random_starts_are_jaxs_own_numbers(seed):
    key = jax.random.fold_in(jax.random.key(seed), 5)
    found = in_kernel(lambda seed, index: threefry.uniform(seed, index, (3, 4), 0.1, 0.9), seed, 5)
    np.testing.assert_allclose(found, jax.random.uniform(key, (3, 4), jnp.float32, 0.1, 0.9), 2e-7)


def test_repeated_loops_share_their_code_unless_they_differ(monkeypatch):
    def program(m, v):
        found = []
        for factor, matrix in [(2.0, m), (2.0, m), (3.0, m), (2.0, m.T), (2.0, m), (-0.0, m), (0.0, m)]:
            v = lax.while_loop(
                lambda v: v.sum() < 0, jnp.abs, jnp.sin((factor * matrix * v[None]).sum(1)) - 1
            )
            found.append(v)
        return found

    made = []
    monkeypatch.setattr(routines, "FEWEST_NESTS", 0)
    for kind in (LlvmCode, Avx512Code):
        monkeypatch.setattr(kind, "function", lambda *given, own=kind.function: made.append(1) or own(*given))
    assert_same(program, LARGE[:20, :20] / 20, LARGE[0, :20], floor=100)
    assert 1 <= len(made) <= 3


@pytest.mark.parametrize(("dtype", "length"), [("f8", 3), ("f8", 70), ("f4", 19)])
def test_extremes_keep_nan_of_either_sign_and_tell_the_zeros_apart(dtype, length):
    pairs = np.array([*itertools.product([np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 2.0, -3.0], repeat=2)])
    rows = np.repeat(pairs[:, :1], length, 1).astype(dtype)
    rows[np.arange(len(rows)), RNG.integers(length, size=len(rows))] = pairs[:, 1]

    def program(rows, columns):
        sides = (rows, 1), (columns, 0)
        return [[m.max(axis), m.min(axis), abs(m).max(axis), abs(m).min(axis)] for m, axis in sides]

    def key(number):
        return number, np.copysign(1, number)

    expected = [
        [np.nan if np.isnan(pair).any() else extreme(pair, key=key) for pair in each]
        for each in (pairs, abs(pairs))
        for extreme in (max, min)
    ]
    for found in np.array(in_kernel(program, rows, rows.T.copy())):
        np.testing.assert_array_equal(found, expected)
        assert (np.signbit(found) == np.signbit(expected))[~np.isnan(found)].all()


def test_constant_indices_are_worked_out_and_even_ones_need_no_lookup():
    def even(m):
        rows = jnp.arange(6)
        return jnp.diagonal(m, 1), m[rows[::-1], rows], m[2 * rows[:3]], m.T[rows[:, None] * 0 + 2, rows]

    def uneven(m):
        rows = jnp.arange(6)
        return (
            m[rows * rows % 7, rows],
            m.at[3 * rows - 2].get(mode="fill"),
            m[jnp.append(rows, 0)],
            m * jnp.eye(7),
        )

    def has_lookup(program):
        root = translation.translate(graph.trace(program, matrix)[0], DIALECT)
        return any(node.detail == "lookup" for step in Schedule(root).steps(root) for node in step.nodes)

    matrix = RNG.normal(size=(7, 7))
    assert_same(lambda m: (even(m), uneven(m)), matrix)
    assert has_lookup(uneven) and not has_lookup(even)


@pytest.mark.parametrize(("count", "shared"), [(3, False), (8, True)])
def test_a_short_loop_calls_no_routine_for_a_small_nest(monkeypatch, count, shared):
    def program(m, v):
        def products(count, v):
            return v if not count else products(count - 1, m @ v)

        return lax.fori_loop(0, 2, lambda _, v: products(count, v), v), m.sum(0), m.max(1), v.sum(), v + 1

    made = []
    monkeypatch.setattr(routines, "FEWEST_NESTS", 7)
    for kind in (LlvmCode, Avx512Code):
        monkeypatch.setattr(kind, "function", lambda *given, own=kind.function: made.append(1) or own(*given))
    assert_same(program, LARGE[:8, :8] / 8, LARGE[0, :8], floor=100)
    assert bool(made) == shared


def test_long_copies_in_order_and_out_of_it():
    def program(m, v):
        wide = jnp.concatenate([m, m.T, m[:, ::-1], jnp.broadcast_to(v, m.shape)])
        return wide, jnp.concatenate([m, m], 1), jnp.concatenate([v[1:], v > 0.5]), m[2:], m[:, 2:] > 0.5

    assert_same(program, LARGE[:40, :40], LARGE[0, :40])


@pytest.mark.parametrize("length", [3, 11, 16, 70])
def test_reductions_of_known_integers(length):
    def program(n):
        twos = jnp.full((length, 2), 2) + 0 * n
        return jnp.full(length, 3).sum() + n, jnp.full((2, length), 1).prod(1) * n, twos.sum(0)

    assert_same(program, np.int64(5))


@pytest.mark.parametrize("seed", range(12))
def test_small_arrays_of_mixed_types(seed):
    assert_same(*mixed_program(seed))
