"""Solves in one kernel agree with those that XLA compiles."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fpjax as fp
from fpjax.runtime.backends.xla import XlaOnCpu

RNG = np.random.default_rng(0)


def test_the_pool_of_lanes_and_one_kernel_agree(use_backend):
    gain = RNG.exponential(size=(300, 4, 4)) * (0.1 + np.eye(4))
    gain[7] = np.nan

    def solve():
        def rate(p, gain):
            signal = jnp.diagonal(gain) * p
            return fp.log1p(fp.ratio(signal, gain @ p - signal + 0.1))

        return fp.maximize_batch(rate, np.ones(4), gain, over=fp.Box(0, 1), history=True, max_iter=400)

    in_turn = solve()
    use_backend(XlaOnCpu())
    in_lanes = solve()
    assert np.flatnonzero(~in_turn.converged).tolist() == np.flatnonzero(~in_lanes.converged).tolist() == [7]
    np.testing.assert_allclose(in_turn.value, in_lanes.value, rtol=1e-9)
    np.testing.assert_allclose(in_turn.history[:, :5], in_lanes.history[:, :5], rtol=1e-9)


def fit(x, samples):
    """Greatest where x is the mean of the samples."""
    errors = samples - x
    return fp.ratio(1.0, 1 + errors @ errors / len(samples))


def mean_of(samples):
    return fp.maximize(fit, 0.1, samples, over=fp.Box(0, 1)).x


SAMPLES = RNG.random((3, 4096))
CALLERS = {
    "alone": lambda: (mean_of(SAMPLES[0]), SAMPLES[0].mean()),
    "batch": lambda: (fp.maximize_batch(fit, 0.1, SAMPLES, over=fp.Box(0, 1)).x, SAMPLES.mean(1)),
    "pieces": lambda: (
        fp.maximize_batch(fit, 0.1, SAMPLES[[0, 1] * 3], over=fp.Box(0, 1)).x[:2],
        SAMPLES[:2].mean(1),
    ),
    "jit": lambda: (jax.jit(lambda: mean_of(SAMPLES[0]))(), SAMPLES[0].mean()),
    "jit of vmap of grad": lambda: (jax.jit(jax.vmap(jax.grad(mean_of)))(SAMPLES) * 4096, 1),
}


@pytest.mark.parametrize("caller", CALLERS)
def test_a_long_inner_product_is_solved(caller):
    np.testing.assert_allclose(*CALLERS[caller](), atol=1e-5)


def test_an_operation_outside_the_kernel_with_several_starts():
    def rate(p, gain):  # The kernel has no Fourier transform of this length.
        modes = jnp.linalg.eigvalsh(jnp.fft.ifft(jnp.fft.fft(gain @ gain.T, 257)).real[:, :3])
        return fp.log1p(fp.ratio(modes * p, 1.0)) - p

    gain = RNG.normal(size=(9, 3, 3))
    found = fp.maximize_batch(rate, np.ones(3), gain, over=fp.Box(0, 1), starts=4)
    np.testing.assert_allclose(found.x, np.maximum(1 - 1 / np.linalg.eigvalsh(gain @ gain.mT), 0), atol=1e-5)


def test_a_solve_and_its_gradient_hold_no_empty_slice(use_backend):
    """After one at the end of a concatenation, XLA may no longer find LAPACK."""

    def loss(gain):
        def rate(p, gain):
            return fp.log1p(fp.ratio(jnp.linalg.eigvalsh(gain) * p, 1.0)) - p

        return fp.maximize(rate, np.ones(3), gain, over=fp.Box(0, 1), starts=4).x.sum()

    use_backend(XlaOnCpu())
    text = jax.jit(jax.vmap(jax.grad(loss))).lower(np.ones((5, 3, 3))).as_text()
    slices = re.findall(r"stablehlo.slice \S+ (\[.*?\])", text)
    assert slices and not [each for each in slices if re.search(r"\b(\d+):\1\b", each)]


def random_model(seed):
    """A concave model, its data for three draws, and a start."""
    rng = np.random.default_rng(seed)
    size, rows = rng.choice([1, 3, 17, 130, 600]), [2, 31, 129, 4095, 4096, 9000][seed % 6]
    size = min(size, 300_000 // rows)
    dtype = [np.float64, np.float32][seed // 6 % 2]
    fixed = rng.random(rows).astype(dtype)
    costs = [
        lambda x, m: (lambda e: e @ e)(m @ x - fixed) / rows,
        lambda x, m: ((m * x[None]).sum(1) ** 2).mean(),
        lambda x, m: jnp.exp(fixed @ m / rows * x).sum(),
        lambda x, m: (m[:1] @ x)[0] + (fixed[None] @ (m @ x))[0] ** 2 / rows**2,
        lambda x, m: (jnp.cumsum(x) ** 2).mean() / size + m[0] @ x,
        lambda x, m: lax.scan(lambda total, row: (total + (row @ x) ** 2, None), 0 * x[0], m[:5])[0],
        lambda x, m: jnp.concatenate([m @ x, x, jnp.tanh(fixed)])[::-1].mean(),
    ]
    chosen = [costs[index] for index in rng.choice(len(costs), 2, replace=False)]

    def model(x, m):
        return fp.log1p(fp.ratio(5 * x, 1 + m[-1] * x)) - sum(cost(x, m) for cost in chosen)

    return model, (rng.random((3, rows, size)) / size).astype(dtype), np.full(size, 0.5, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_kernel_and_pool_agree_on_a_spread_of_models_and_shapes(use_backend, seed):
    model, data, start = random_model(seed)

    def solve(data):
        return fp.maximize(model, start, data, over=fp.Box(0, 4))

    def optimised(function, data):
        return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})(data)

    by_default = [
        lambda: fp.maximize_batch(model, start, data, over=fp.Box(0, 4)),
        lambda: optimised(jax.vmap(solve), data),
        lambda: optimised(solve, data[0]),
        lambda: solve(data[0]),
    ][(seed + seed // 4) % 4]()
    use_backend(XlaOnCpu())
    in_lanes = optimised(jax.vmap(solve), data)
    assert by_default.converged.all()
    expected = in_lanes.value if by_default.value.ndim else in_lanes.value[0]
    tolerance = 1e-9 if start.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(by_default.value, expected, rtol=tolerance, atol=tolerance)
