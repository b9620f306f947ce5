"""Surrogate steps against CVXPY's loop and SciPy's maximiser of the same surrogate, and their
extrapolation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import fpjax as fp
from benchmarks import workloads
from fpjax.apps import aoi, cvx, secrecy

slow = pytest.mark.slow
NETWORKS = workloads.secure_rate(200)


def solved(work, **options):
    return secrecy.solve(**work.kwargs, x0=work.x0, history=True, **options)


def assert_climbs_to_a_stationary_point(work, found):
    assert found.converged.all() and np.diff(found.history).min() >= 0
    assert work.residual(found.x).max() <= 1e-5
    np.testing.assert_allclose(found.value, work.objective(found.x), rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "links"),
    [("direct", 5), pytest.param("dual", 20, marks=slow)],
)
def test_the_iterates_are_those_of_cvxpy(method, links):
    work = workloads.secure_rate(40, links, 2 * links // 5)
    found, few = solved(work, method=method), work.take(slice(3))
    reference = cvx.secrecy(**few.kwargs, x0=few.x0, method=method, tol=0, max_iter=15).history
    np.testing.assert_allclose(found.history[:3, :16], reference, rtol=2e-5)
    assert_climbs_to_a_stationary_point(work, found)


def test_extrapolation_needs_few_iterations_and_never_falls():
    found = solved(NETWORKS, method="extrapolated")
    assert_climbs_to_a_stationary_point(NETWORKS, found)
    assert found.iterations.mean() < 12


@slow
@pytest.mark.parametrize("method", ["direct", "extrapolated"])
def test_gains_that_span_many_decades(method):
    work = workloads.secure_rate_cells(100)
    found = solved(work, method=method)
    assert_climbs_to_a_stationary_point(work, found)


def every_kind_of_bound(x, data):
    """x has a free, a signed, a one-sided and a fixed coordinate, and two powers."""
    signal = jnp.stack([x[4] + data[0] * x[2], x[5]])
    rates = fp.log1p(fp.ratio(5 * signal, 1 + (x[:2] - data[1:3]) ** 2 + x[5:3:-1] * x[3]))
    return fp.total(rates) - fp.ratio(x[2] ** 2 + (x[0] + x[1]) ** 2 + 0.1, 1 + x[4]) - data[3] * x[5]


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_a_step_maximises_the_surrogate(dtype):
    rng = np.random.default_rng(0)
    lo, hi = np.array([-np.inf, -0.3, 0.2, 0.5, 0, 0]), np.array([np.inf, 0.3, np.inf, 0.5, 2, 3])
    data = (rng.uniform(0.1, 2, (12, 4)) * [1, 1, -1, 1]).astype(dtype)
    x0 = np.clip(rng.uniform(0.05, 1, (12, 6)), lo, hi).astype(dtype)
    found = fp.maximize_batch(
        every_kind_of_bound, x0, data, over=fp.Box(lo, hi), x0_axis=0, method="direct", max_iter=1
    )

    @jax.jit
    @jax.value_and_grad
    def loss(x, anchor, data):
        value = fp.transforms.surrogate(every_kind_of_bound(x, data), every_kind_of_bound(anchor, data))
        return jnp.minimum(-value, 1e3)

    for x, anchor, own in zip(found.x, x0.astype(float), data.astype(float), strict=True):
        bounds = optimize.Bounds(np.where(lo == 0, 1e-12, lo), hi)
        best = optimize.minimize(loss, anchor, (anchor, own), "SLSQP", True, bounds=bounds, tol=1e-14)
        np.testing.assert_allclose(x, best.x, atol=1e-5 if dtype == np.float64 else 1e-3)
    assert (found.iterations == 1).all()


def test_a_surrogate_that_is_not_concave_still_leads_to_an_optimum():
    def model(x, depth):
        return fp.ratio(x[0] ** 2 * x[1], 1 + x[2] ** 2) - depth * (x[0] ** 2 - 1) ** 2 - (x[1] - x[2]) ** 2

    depths = np.array([0.5, 2.0, 30.0, np.nan])
    found = fp.maximize_batch(
        model, np.full(3, 0.1), depths, over=fp.Box(0, 2), method="direct", history=True
    )
    assert found.status.name.tolist() == ["converged"] * 3 + ["non_finite"]
    assert np.diff(found.history[:3]).min() >= 0
    for x, value, depth in zip(np.asarray(found.x[:3]), np.asarray(found.value), depths, strict=False):

        def loss(x, depth=depth):
            return depth * (x[0] ** 2 - 1) ** 2 + (x[1] - x[2]) ** 2 - x[0] ** 2 * x[1] / (1 + x[2] ** 2)

        assert -optimize.minimize(loss, x + 0.01, bounds=[(0, 2)] * 3).fun == pytest.approx(value, abs=1e-7)


@slow
def test_extrapolation_stays_in_a_set_that_couples_the_coordinates():
    def rates(p, gain):
        own = jnp.diagonal(gain) * p
        return fp.log1p(fp.ratio(own, gain @ p - own + 0.1))

    gain, start, over = NETWORKS.gain[:20] ** 2, np.full(5, 0.2), fp.Budget(1.0)
    found = fp.maximize_batch(rates, start, gain, over=over, method="extrapolated", history=True)
    assert found.converged.all() and np.diff(found.history).min() >= 0 and found.iterations.mean() < 20
    np.testing.assert_allclose(jax.vmap(over.project)(found.x), found.x, atol=1e-14)
    polished = fp.maximize_batch(rates, found.x, gain, over=over, x0_axis=0, tol=1e-9)
    np.testing.assert_allclose(found.value, polished.value, atol=1e-5)


@slow
@pytest.mark.parametrize("method", ["accelerated", "direct"])
def test_ages_from_a_start_with_silent_sources(method):
    work = workloads.aoi(20)
    found = aoi.solve(**work.kwargs, x0=np.where(np.arange(10) % 3, 1.0, 0), method=method)
    assert found.converged.all() and work.residual(found.x).max() <= 1e-5


@pytest.mark.parametrize("sources", [10, pytest.param(100, marks=slow)])
def test_the_default_method_needs_few_sweeps_of_a_queue(sources):
    work = workloads.aoi(40, sources)
    found = aoi.solve(**work.kwargs)
    assert found.converged.all() and work.residual(found.x).max() <= 1e-5 and found.iterations.max() < 15


@slow
def test_a_crawling_iteration_is_finished_even_if_it_is_the_last():
    work = workloads.secure_rate(40)
    found = solved(work, method="dual", max_iter=101)
    crawled = np.asarray(found.history[:, 101] - found.history[:, 100]) > 1e-3
    assert (crawled & found.converged).any() and found.iterations.max() == 101
    assert set(found.status.name) <= {"converged", "max_iter"}
    assert work.residual(found.x)[np.asarray(found.converged)].max() <= 1e-5
