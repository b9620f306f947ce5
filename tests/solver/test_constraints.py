import numpy as np
import pytest
from scipy.optimize import minimize
from solver import links

import fpjax as fp
from fpjax.apps import secrecy, sum_rate

SHARES = np.resize([0.01, 0.3, 0.95, 0.999, 1.02, 2], 24)
"""Targets, as shares of the best common SINR: those above one cannot be met."""


def power(p, _):
    return p


def targets(p, args):
    return [links.sinr(p, args) >= args[2]]


@pytest.mark.parametrize(("size", "count", "method"), [(20, 6, "accelerated"), (3, 6, "direct")])
def test_least_power_for_sinr_targets(size, count, method):
    gain, noise = links.draw(count, size)
    target, possible = SHARES[:count] * links.best_common_sinr(gain, noise), SHARES[:count] < 1
    found = fp.minimize_batch(
        power, np.ones(size), (gain, noise, target), over=fp.Box(0, 1), subject_to=targets, method=method
    )
    assert list(found.status.name) == list(np.where(possible, "converged", "infeasible"))
    np.testing.assert_allclose(
        found.x[possible], links.least_powers(gain, noise, target)[possible], rtol=1e-4
    )
    above, below = (links.least_powers(gain, noise, target * (1 + h)).sum(1) for h in (1e-7, -1e-7))
    price = (above - below) / (2e-7 * target)
    np.testing.assert_allclose(found.multipliers[0].sum(1)[possible], price[possible], rtol=1e-3)


@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_min_rate_is_met_or_reported_infeasible(dtype, slack):
    gain, noise = links.draw(len(SHARES), 5)
    shares = SHARES if dtype == np.float64 else np.where(SHARES == 0.999, 0.7, SHARES)
    least, possible = np.log2(1 + shares * links.best_common_sinr(gain, noise))[:, None], SHARES < 1
    gain[-1, 0, 0] = np.nan
    found = sum_rate.solve(gain.astype(dtype), noise=noise[:, None], p_max=1, min_rate=least, starts=1)
    assert found.status[-1] == "invalid_input"
    np.testing.assert_array_equal((found.status == "infeasible")[:-1], ~possible[:-1])
    assert (found.rates >= least * (1 - slack))[possible].all()
    assert found.converged[possible].mean() >= (1 if dtype == np.float64 else 0.8)


def secrecy_rates(p, gain, eve_gain):
    def rate(g, noise):
        own = np.diagonal(g) * p[: len(g)]
        return np.log2(1 + own / (g @ p - own + noise))

    return rate(gain, 0.1) - np.pad(rate(eve_gain, 1), (0, len(p) - len(eve_gain)))


def test_slsqp_cannot_improve_a_secrecy_solution():
    rng = np.random.default_rng(2)
    gain = rng.uniform(0.5, 1, (12, 5, 5)) * np.where(np.eye(5), 1, 0.1)
    eve_gain = rng.uniform(0, 0.3, (12, 2, 5))
    found = secrecy.solve(gain, eve_gain, noise=0.1, eve_noise=1, p_max=10, min_rate=1.2, starts=1)
    assert found.converged.all() and (found.rates >= 1.2 - 1e-7).all()
    assert (found.multipliers[0] > 0).any()
    for x, value, *data in zip(np.asarray(found.x), found.value, gain, eve_gain, strict=True):
        peer = minimize(
            lambda p, *data: -secrecy_rates(p, *data).sum(),
            x,
            args=tuple(data),
            method="SLSQP",
            bounds=[(0, 10)] * 5,
            constraints={"type": "ineq", "fun": lambda p, *data: secrecy_rates(p, *data) - 1.2, "args": data},
            tol=1e-10,
        )
        assert value == pytest.approx(-peer.fun, rel=1e-6)


@pytest.mark.slow
def test_history_is_monotone_from_a_feasible_start():
    gain, noise = links.draw(8, 3)
    target = 0.5 * links.best_common_sinr(gain, noise)
    found = fp.maximize_batch(
        lambda p, args: fp.log1p(links.sinr(p, args)),
        links.least_powers(gain, noise, 1.5 * target),
        (gain, noise, target),
        x0_axis=0,
        over=fp.Box(0, 1),
        subject_to=targets,
        method="dual",
        history=True,
    )
    assert found.converged.all() and (found.value > found.history[:, 0]).all()
    assert (np.diff(found.history) >= -1e-7 * np.asarray(found.value)[:, None]).all()


def test_many_variables_under_a_convex_constraint():
    # min Σ c/x with Σx² ≤ 1 has x ∝ ∛c.
    cost = np.linspace(1, 5, 300)
    found = fp.minimize(
        lambda x, _: fp.ratio(cost, x),
        np.ones(300),
        over=fp.Box(0, 1),
        subject_to=lambda x, _: [fp.total(x**2) <= 1],
    )
    assert found.converged
    np.testing.assert_allclose(found.x, np.cbrt(cost) / np.linalg.norm(np.cbrt(cost)), rtol=1e-4)


def test_a_bare_comparison_of_arrays_names_the_remedy():
    with pytest.raises(TypeError, match=r"fp\.plain"):
        fp.minimize(power, np.ones(2), subject_to=lambda x, _: [x >= 1])
