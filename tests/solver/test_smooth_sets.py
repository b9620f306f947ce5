"""Phases, covariances, orthonormal matrices and the non-negative ball, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize

import fpjax as fp


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def water_filling(gains, power):
    level = optimize.brentq(
        lambda level: np.maximum(level - 1 / gains, 0).sum() - power,
        0,
        2 * power + 2 / gains.max(),
        xtol=1e-30,
    )
    return np.log(np.maximum(level * gains, 1)).sum()


def capacity(covariance, channel):
    heard = channel @ covariance @ channel.conj().mT
    return fp.plain(jnp.linalg.slogdet(jnp.broadcast_to(jnp.eye(heard.shape[-1]), heard.shape) + heard)[1])


def gains_of(channel):
    return np.linalg.svd(channel, compute_uv=False).ravel() ** 2


def test_psd_gives_water_filling_in_any_units_from_a_real_start():
    power = np.repeat([1e-2, 1.0, 1e2, 1e4, 1e-9, 1e9], 3)
    channel = gaussian(0, len(power), 3, 4) * np.repeat([1, 1, 1, 1, 1e5, 1e-4], 3)[:, None, None]
    start = np.tile([0, 0.25, 1e-6], 6)[:, None, None] * power[:, None, None] * np.eye(4)
    found = fp.maximize_batch(capacity, start, channel, over=fp.Psd(power), over_axis=0, x0_axis=0)
    assert found.converged.all()
    truth = [water_filling(gains_of(h), p) for h, p in zip(channel, power, strict=True)]
    np.testing.assert_allclose(found.value, truth, rtol=1e-8)
    assert (np.linalg.eigvalsh(found.x).min(1) > -1e-12 * power).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_stack_of_covariances_has_a_limit_each_or_one_for_all(shared):
    channel, power = gaussian(1, 2, 3, 3), 2.0 if shared else np.array([1e-2, 50])
    found = fp.maximize(capacity, np.zeros((2, 3, 3)), channel, over=fp.Psd(power, shared=shared))
    pools = [(channel, power)] if shared else zip(channel, power, strict=True)
    assert found.converged
    assert found.value == pytest.approx(sum(water_filling(gains_of(h), p) for h, p in pools), rel=1e-8)


def trace_ratio(x, pair):
    return fp.ratio(*(jnp.trace(x.conj().T @ matrix @ x).real for matrix in pair))


def best_trace_ratio(top, bottom, columns):
    return optimize.brentq(lambda r: np.linalg.eigvalsh(top - r * bottom)[-columns:].sum(), 0, 1e6)


def test_orthonormal_gives_the_trace_ratio_optimum():
    roots = gaussian(2, 2, 12, 6, 8)
    pair = roots @ roots.conj().mT
    pair[:, 0] = np.diag(np.arange(1.0, 7)), np.eye(6)  # The start is this draw's minimum.
    found = fp.maximize_batch(trace_ratio, np.eye(6, 2), tuple(pair), over=fp.Orthonormal())
    assert found.converged.all()
    np.testing.assert_allclose(
        found.value, [best_trace_ratio(*each, 2) for each in zip(*pair, strict=True)], rtol=1e-8
    )
    np.testing.assert_allclose(found.x.conj().mT @ found.x, np.tile(np.eye(2), (12, 1, 1)), atol=1e-12)


def aligned(x, paths):
    return fp.log1p(
        fp.ratio(jnp.abs(1 + paths @ x["phase"]) ** 2, 1 + ((x["amplitude"] - paths.real) ** 2).sum())
    )


BOTH = {"phase": fp.Phases(), "amplitude": fp.Ball(5.0, nonneg=True)}
START = {"phase": np.ones(5), "amplitude": np.ones(5)}


def test_phases_align_from_a_real_start_beside_amplitudes():
    paths = gaussian(3, 8, 5)
    paths[0] = [1, 2, -0.1, 1, 1]  # Real data, for which real phases are a saddle.
    found = fp.maximize_batch(aligned, START, paths, over=BOTH)
    assert found.converged.all()
    np.testing.assert_allclose(np.abs(found.x["phase"]), 1, atol=1e-14)
    best = np.log1p((1 + np.abs(paths).sum(1)) ** 2 / (1 + (np.minimum(paths.real, 0) ** 2).sum(1)))
    np.testing.assert_allclose(found.value, best, rtol=1e-9)


def test_the_nonnegative_ball_drops_what_would_subtract():
    weights = np.random.default_rng(4).normal(size=(8, 2, 5)) + np.eye(2, 5) * 3
    over = fp.Ball([1.0, 3.0], axis=1, nonneg=True)
    found = fp.maximize_batch(lambda x, w: fp.plain(w * x), np.ones((2, 5)), weights, over=over)
    assert found.converged.all()
    np.testing.assert_allclose(
        found.value, np.linalg.norm(np.maximum(weights, 0), axis=2) @ [1, 3], rtol=1e-9
    )
    assert (found.x[weights < 0] == 0).all()


@pytest.mark.parametrize(
    ("over", "point"),
    [
        (fp.Psd(2.0), np.diag([3.0, 3, -1, -1]) + 0j),
        (fp.Orthonormal(), np.eye(4, 3) + 0j),
        pytest.param(fp.Psd(), np.eye(3), marks=pytest.mark.slow),
    ],
)
def test_projections_have_derivatives_at_repeated_eigenvalues(over, point):
    check_grads(jax.jit(over.project), (point,), order=2, modes=["rev"], eps=1e-5)


DERIVATIVES = {
    "psd": (capacity, np.eye(3), gaussian(5, 2, 3), fp.Psd(1.0), lambda x: x),
    "orthonormal": (
        lambda x, h: trace_ratio(x, (h @ h.conj().T, jnp.diag(jnp.arange(1.0, 5)))),
        np.eye(4, 2),
        gaussian(6, 4, 4),
        fp.Orthonormal(),
        lambda x: x @ x.conj().T,
    ),
    "phases": (aligned, START, gaussian(7, 5), BOTH, lambda x: x["phase"] + x["amplitude"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DERIVATIVES)
def test_a_solution_has_the_derivative_of_finite_differences(name):
    fn, start, data, over, unique = DERIVATIVES[name]

    def measure(data):
        found = fp.maximize(fn, start, data, over=over, tol=1e-10)
        point = unique(found.x)
        return found.value + (gaussian(8, *point.shape) * point).real.sum()

    check_grads(measure, (data,), order=1, modes=["rev"], eps=1e-4, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("over", "x", "words"),
    [
        (fp.Psd(), np.ones((2, 3)), "square"),
        (fp.Psd([1.0, 2.0]), np.eye(2), "trace has shape"),
        (fp.Psd(1.0, shared=True), [np.eye(2), np.eye(2)], "stack"),
        (fp.Orthonormal(), np.ones((2, 3)), "n ≥ k"),
        (fp.Ball(nonneg=True), np.ones(2) + 0j, "real variables"),
    ],
)
def test_a_variable_that_does_not_fit_is_refused(over, x, words):
    with pytest.raises((TypeError, ValueError), match=words):
        over.project(x)
