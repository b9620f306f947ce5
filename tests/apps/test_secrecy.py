"""Secure rate and sum rate against the paper's figures, SciPy and published global optima."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from benchmarks import stress, workloads
from fpjax.apps import secrecy, sum_rate

TWO_LINKS = {
    "gain": np.array([[1, 0.1], [0.09, 0.87]]),
    "eve_gain": np.array([[0.5, 0.11], [0.13, 0.39]]),
    "noise": 0.1,
    "eve_noise": 1.0,
    "p_max": 10.0,
}
DIRECT = [3.4249, 3.5310, 3.6472, 3.7688, 3.8881, 3.9949, 4.0808, 4.1428, 4.1834, 4.2081, 4.2223]
CURVES = {
    "direct": {**dict(enumerate(DIRECT)), 20: 4.2400},
    "dual": {1: 3.4537, 2: 3.4831, 5: 3.5738, 10: 3.7285, 20: 4.0019, 50: 4.2335},
}


@pytest.mark.parametrize(("method", "inner"), [("direct", "projected_gradient"), ("dual", "jaxopt")])
def test_the_papers_algorithms_follow_their_curves(method, inner):
    result = secrecy.solve(**TWO_LINKS, method=method, inner=inner, starts=1, history=True)
    curve = CURVES[method]
    np.testing.assert_allclose(np.asarray(result.history)[list(curve)], list(curve.values()), atol=5e-4)
    assert np.diff(result.history).min() >= 0
    assert result.converged
    assert float(result.value) == pytest.approx(4.240368, abs=1e-6)


def test_the_baselines_give_the_papers_values():
    assert float(secrecy.max_power(**TWO_LINKS).value) == pytest.approx(3.424905, abs=1e-6)
    assert float(secrecy.linear_search(**TWO_LINKS).value) == pytest.approx(4.16665, abs=1e-5)
    best = secrecy.exhaustive(**TWO_LINKS)
    assert float(best.value) == pytest.approx(4.240368, abs=1e-6)
    np.testing.assert_allclose(best.x, [1.58326, 1.95629], atol=1e-4)


def test_the_five_link_trade_off_reaches_the_best_known_values():
    gain = np.where(np.eye(5), np.diag([1, 0.74, 0.85, 0.93, 0.61]), 0.1)
    eve_gain = np.where(np.eye(2, 5), np.array([[0.5], [0.15]]), 0.1)
    weights = [[1, 1, eta, eta, eta] for eta in (0.3, 0.6, 0.8, 1, 2)]
    result = secrecy.solve(gain, eve_gain, noise=0.1, eve_noise=1, p_max=10, weights=weights)
    np.testing.assert_allclose(result.value, [4.90689, 4.94085, 5.85912, 7.00985, 13.48985], atol=1e-5)
    np.testing.assert_allclose((result.rates * np.array(weights)).sum(1), result.value, rtol=1e-13)


@pytest.fixture(scope="module")
def monte_carlo():
    work = workloads.secure_rate(1000, 5, 2)
    return work, secrecy.solve(**work.kwargs, starts=1)


def test_random_networks_are_stationary_and_as_good_as_scipys(monte_carlo):
    work, result = monte_carlo
    assert result.converged.all()
    assert work.residual(result.x).max() <= 1e-6
    np.testing.assert_allclose(result.value, work.objective(result.x), rtol=1e-12)
    theirs = []
    for draw in (work.take(slice(i, i + 1)) for i in range(150)):
        found = optimize.minimize(
            lambda q, d=draw: -d.objective(10 * q[None])[0], np.ones(5), bounds=[(0, 1)] * 5
        )
        theirs.append(-found.fun)
    assert result.value[:150].mean() >= 0.998 * np.mean(theirs)


def test_clipped_rates_drop_the_negative_ones(monte_carlo):
    work, _ = monte_carlo
    result = secrecy.solve(**{**work.kwargs, "eve_noise": 0.001}, starts=1)
    assert result.rates.min() < 0
    np.testing.assert_array_equal(result.clipped_rates, np.maximum(result.rates, 0))
    np.testing.assert_allclose(result.clipped_value, result.clipped_rates.sum(1))


def test_a_draw_does_not_depend_on_its_neighbours(monte_carlo):
    work, result = monte_carlo
    order = np.random.default_rng(0).permutation(1000)
    shuffled = secrecy.solve(**work.take(order).kwargs, starts=1)
    np.testing.assert_allclose(shuffled.x, result.x[order], atol=1e-9)


@pytest.mark.parametrize("spoiler", [np.nan, np.inf, -3.0])
def test_one_bad_draw_is_flagged_and_the_others_are_unchanged(monte_carlo, spoiler):
    work, result = monte_carlo
    gain = work.gain.copy()
    gain[17, 1, 3] = spoiler
    spoilt = secrecy.solve(**{**work.kwargs, "gain": gain}, starts=1)
    others = np.arange(1000) != 17
    assert spoilt.status[17] == "invalid_input"
    assert np.isnan(spoilt.value[17])
    np.testing.assert_array_equal(spoilt.converged, others)
    np.testing.assert_allclose(spoilt.x[others], result.x[others], atol=1e-9)


def test_complex_channels_and_several_batch_axes_broadcast():
    phase = np.exp(1j * np.arange(12).reshape(3, 1, 2, 2))
    p_max = np.array([[10.0], [20.0]])
    result = secrecy.solve(
        **{**TWO_LINKS, "gain": np.sqrt(TWO_LINKS["gain"]) * phase, "p_max": p_max}, starts=4
    )
    assert result.status.shape == (3, 2)
    np.testing.assert_allclose(result.x, np.broadcast_to([1.58326, 1.95629], (3, 2, 2)), atol=1e-4)


def test_a_slice_of_the_stress_cases_has_no_fault():
    found = stress.judge(stress.hard_cases(3000), starts=1, history=True, max_iter=600)
    assert found["NaN"] == found["infeasible"] == found["falling"] == found["false converged"] == 0
    assert found["share converged"] >= 0.999


def test_default_starts_find_the_optimum_of_an_exhaustive_search():
    gain = np.random.default_rng(3).exponential(size=(100, 3, 3))
    ours = sum_rate.solve(gain, noise=0.01, p_max=1)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 21) ** 3] * 3), -1).reshape(-1, 3)
    heard = np.einsum("dij,gj->dgi", gain, grid) + 0.01
    best = np.log2(heard / (heard - np.einsum("dii,gi->dgi", gain, grid))).sum(-1).max(-1)
    assert np.mean(ours.value >= best - 0.01) >= 0.99


@pytest.mark.skipif("FPJAX_TEST_DATA" not in os.environ, reason="needs the published optima")
def test_default_starts_reach_published_global_optima():
    data = np.load(Path(os.environ["FPJAX_TEST_DATA"]) / "global_optima.npz")
    sizes = range(2, 21)
    # Links beyond a case's size get no power, so that all sizes share one compilation.
    p_max = np.array([np.arange(20) < size for size in sizes], float)[:, None]
    result = sum_rate.solve(data["channels"][:, :20, :20], noise=0.01, p_max=p_max)
    assert np.mean(result.value >= np.array([data[f"sumrate_opt_K{size}"] for size in sizes]) - 0.01) >= 0.99
