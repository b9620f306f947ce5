"""Floors, antenna limits, max-min and least power against duality, an SOCP, SLSQP and finite differences."""

import jax
import numpy as np
import pytest
from apps.test_beamforming import normal, power, water_filling
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, minimize

from fpjax.apps import beamforming

SERVING = np.array([0, 0, 1])
TWO_CELLS = normal(0, 8, 3, 2, 1, 4) * np.where(SERVING[:, None] == np.arange(2), 1, 0.4)[..., None, None]
ANTENNAS = np.array([[1.0, 2.0, 0.5, 0.0], [0.3, 0.3, 0.3, 0.3]])


def rates_of(beams, channel, serving, noise=1.0):
    heard = np.einsum("kjrt,jts->kjrs", channel[:, serving], beams)
    each = heard @ heard.conj().swapaxes(-1, -2)
    everything = each.sum(1) + noise * np.eye(channel.shape[2])
    unwanted = everything - np.einsum("kkab->kab", each)
    return (np.linalg.slogdet(everything)[1] - np.linalg.slogdet(unwanted)[1]) / np.log(2)


def per_antenna(beams, serving):
    """[..., cell, tx]"""
    return np.einsum("ck,...kts->...ct", serving == np.arange(serving.max() + 1)[:, None], abs(beams) ** 2)


def dual_uplink(channel, serving, targets):
    """The uplink powers that meet the targets, for noise of one. Their sum is the downlink's least power."""
    rows, powers = channel[:, :, 0].swapaxes(0, 1), np.zeros(len(serving))
    for _ in range(3000):
        covariance = np.eye(rows.shape[2]) + np.einsum("k,cka,ckb->cab", powers, rows.conj(), rows)
        gains = np.einsum("cka,cab,ckb->ck", rows, np.linalg.inv(covariance), rows.conj()).real
        gains = gains[serving, np.arange(len(serving))]
        before, powers = powers, targets * (1 - powers * gains) / gains
        if np.allclose(powers, before, rtol=1e-11, atol=0) or powers.max() > 1e7:
            break
    return powers


def socp(channel, serving, targets, p_max, antenna_p_max, stretch=False):
    """The least power for noise of one, or inf; or the least multiple of the limits that is enough."""
    cp = pytest.importorskip("cvxpy")
    beams = cp.Variable((len(serving), channel.shape[-1]), complex=True)
    constraints, room = [], cp.Variable() if stretch else 1
    for k, target in enumerate(targets):
        heard = [channel[k, cell, 0] @ beams[j] for j, cell in enumerate(serving)]
        others = cp.hstack([*heard[:k], *heard[k + 1 :], 1])
        constraints.append(np.sqrt(target) * cp.norm(others) <= cp.real(heard[k]))
    for cell, limits in enumerate(antenna_p_max):
        own = beams[np.flatnonzero(serving == cell)]
        constraints += [cp.norm(own[:, t]) <= room * np.sqrt(limit) for t, limit in enumerate(limits)]
        constraints.append(cp.norm(own, "fro") <= room * np.sqrt(p_max))
    return (
        cp.Problem(cp.Minimize(room if stretch else cp.norm(beams, "fro")), constraints).solve(
            solver="CLARABEL"
        )
        ** 2
    )


def slsqp(objective, constraints, start):
    """The greatest value that SLSQP finds from `start`."""

    def on_reals(function):
        return lambda z: function(np.ascontiguousarray(z).view(complex).reshape(start.shape))

    found = minimize(
        on_reals(lambda beams: -objective(beams)),
        start.ravel().view(float),
        method="SLSQP",
        constraints={"type": "ineq", "fun": on_reals(constraints)},
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert on_reals(constraints)(found.x).min() > -1e-5
    return -found.fun


def test_least_power_is_that_of_the_dual_uplink_in_any_unit_and_bad_draws_say_so():
    channel = TWO_CELLS * 10 ** np.random.default_rng(1).uniform(-1.5, 1.5, (8, 3, 1, 1, 1))
    targets = np.tile([10.0, 2.0, 100.0], (8, 1))
    channel[0, 1] = channel[0, 0]  # Two users with one channel cannot both have an SINR above one.
    channel[1, 2] = 0
    channel[2, 0, 0, 0, 0] = np.nan
    targets[3, 1] = 0
    for amplitude, noise in ((1.0, 1.0), (1e-6, 1e-13)):
        result = jax.device_get(
            beamforming.least_power(amplitude * channel, noise=noise, min_sinr=targets, serving=SERVING)
        )
        assert_array_equal(result.status.name, ["infeasible"] * 2 + ["invalid_input"] + ["converged"] * 5)
        assert result.violations[0][0, :2].max() > 1 and result.violations[0][1, 2] == 100
        uplink = np.array([dual_uplink(channel[i], SERVING, targets[i]) for i in range(3, 8)])
        assert_allclose(result.value[3:], uplink.sum(1) * noise / amplitude**2, rtol=1e-5)
        assert_allclose(result.sinr[3:], targets[3:], rtol=1e-3)
        assert (result.sinr[3:] >= targets[3:] * (1 - 1e-6)).all()
        assert_allclose(result.powers[3:], power(result.x[3:]), rtol=1e-12)
        assert_allclose(result.rates[4], rates_of(result.x[4], amplitude * channel[4], SERVING, noise))


def test_max_min_under_both_limits_is_the_edge_of_the_socp():
    weights = np.array([1.0, 2.0, 1.0])
    limits = {"p_max": 3.0, "antenna_p_max": ANTENNAS}
    result = jax.device_get(
        beamforming.solve(TWO_CELLS, noise=1.0, serving=SERVING, weights=weights, metric="min", **limits)
    )
    assert result.converged.all()
    used = per_antenna(result.x, SERVING)
    assert (used <= ANTENNAS).all() and (used.sum(-1) <= 3).all()
    for channel, beams, value in zip(TWO_CELLS[:3], result.x, result.value, strict=False):
        assert (weights * rates_of(beams, channel, SERVING)).min() == pytest.approx(value, rel=1e-12)
        needed = socp(channel, SERVING, 2 ** (value / weights) - 1, **limits, stretch=True)
        assert needed == pytest.approx(1, rel=1e-4)


def test_sum_rate_with_floors_and_antenna_limits_is_a_maximum_for_slsqp():
    channel, serving = normal(2, 8, 3, 1, 1, 3), np.zeros(3, int)
    weights, floors = np.array([1.0, 0.3, 0.0]), np.tile([-np.inf, 1.0, 0.7], (8, 1))
    floors[0, 1] = 20
    result = jax.device_get(
        beamforming.solve(channel, noise=1.0, antenna_p_max=3.0, weights=weights, min_rate=floors)
    )
    assert_array_equal(result.status.name, ["infeasible"] + ["converged"] * 7)
    assert result.violations[0][0, 1] == pytest.approx(20 - result.rates[0, 1])
    assert (per_antenna(result.x, serving) <= 3).all() and (result.rates[1:] >= floors[1:] - 1e-6).all()
    for h, beams, value in zip(channel[1:4], result.x[1:], result.value[1:], strict=False):
        best = slsqp(
            lambda v, h=h: weights @ rates_of(v, h, serving),
            lambda v, h=h: np.append(
                rates_of(v, h, serving)[1:] - floors[1, 1:], 3 - per_antenna(v, serving)
            ),
            beams + 0.02 * normal(3, *beams.shape),
        )
        assert value == pytest.approx(best, rel=1e-5)


def test_baselines_keep_antenna_limits_and_follow_the_metric():
    keywords = {"noise": 1.0, "serving": SERVING, "antenna_p_max": ANTENNAS, "metric": "min"}
    found = jax.device_get(beamforming.zero_forcing(TWO_CELLS, **keywords))
    used = per_antenna(found.x, SERVING)
    assert (used <= ANTENNAS).all()
    assert_allclose((used / np.maximum(ANTENNAS, 1e-9)).max(-1), 1)
    assert_allclose(found.value[0], rates_of(found.x[0], TWO_CELLS[0], SERVING).min())
    assert abs(TWO_CELLS[0, 1, 0, 0] @ found.x[0, 0]) < 1e-8


@pytest.mark.parametrize(
    ("function", "keywords", "error", "says"),
    [
        ("solve", {}, TypeError, "p_max, or antenna_p_max"),
        ("solve", {"p_max": 1, "metric": "worst"}, ValueError, "metric must be one of sum, min"),
        ("solve", {"antenna_p_max": np.ones(3)}, ValueError, r"scalar or \[\.\.\., 1, 2\]"),
        ("solve", {"antenna_p_max": -3}, ValueError, "dB"),
        ("least_power", {}, TypeError, "min_sinr, or min_rate"),
        ("least_power", {"min_sinr": -3}, ValueError, "dB"),
        ("least_power", {"min_sinr": 1, "streams": 2}, ValueError, "no one SINR. Give min_rate"),
    ],
)
def test_what_has_no_meaning_is_refused(function, keywords, error, says):
    with pytest.raises(error, match=says):
        getattr(beamforming, function)(np.ones((3, 1, 2, 2)), noise=1.0, **keywords)


@pytest.mark.slow
def test_least_power_under_both_limits_is_that_of_the_socp():
    limits, targets = {"p_max": 3.0, "antenna_p_max": ANTENNAS}, np.array([1.5, 1.0, 1.5])
    result = beamforming.least_power(TWO_CELLS, noise=1.0, min_sinr=targets, serving=SERVING, **limits)
    truth = np.array([socp(channel, SERVING, targets, **limits) for channel in TWO_CELLS])
    assert 0 < np.isinf(truth).sum() < len(truth)
    assert_array_equal(result.status.name, np.where(np.isinf(truth), "infeasible", "converged"))
    assert_allclose(np.where(result.converged, result.value, np.inf), truth, rtol=1e-4)
    assert (per_antenna(np.asarray(result.x), SERVING) <= ANTENNAS).all()


@pytest.mark.slow
def test_max_min_on_a_large_array_spends_what_duality_asks_and_leaves_out_who_does_not_count():
    channel, weights, serving = normal(4, 4, 3, 1, 1, 64), np.ones((4, 3)), np.zeros(3, int)
    channel[2, 2], weights[3, 2] = 0, 0
    result = jax.device_get(beamforming.solve(channel, noise=1.0, p_max=2.0, weights=weights, metric="min"))
    assert result.converged.all() and result.value[2] == 0 and not result.x[2:, 2].any()
    for h, rates, users in zip(channel, result.rates, (3, 3, 2, 2), strict=True):
        needed = dual_uplink(h[:users], serving[:users], 2 ** rates[:users].min() - 1).sum()
        assert needed == pytest.approx(2.0, rel=1e-4)


@pytest.mark.slow
def test_one_user_with_two_streams_needs_the_power_of_water_filling():
    channel = normal(5, 4, 1, 1, 2, 3)
    result = beamforming.least_power(channel, noise=1.0, min_rate=4.0, streams=2)
    gains = np.linalg.svd(channel[:, 0, 0], compute_uv=False) ** 2
    truth = [brentq(lambda p, g=g: water_filling(g, p) - 4, 0, 1e3) for g in gains]
    assert result.converged.all() and result.sinr is None
    assert_allclose(result.value, truth, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", "direct"])
def test_least_power_with_two_rx_antennas_is_a_minimum_for_slsqp(method):
    channel = normal(6, 3, 2, 2, 2)
    result = beamforming.least_power(channel, noise=1.0, min_sinr=3.0, serving=SERVING, method=method)
    best = slsqp(
        lambda v: -power(v).sum(), lambda v: rates_of(v, channel, SERVING) - 2, 1.1 * np.array(result.x)
    )
    assert result.converged and result.value == pytest.approx(-best, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "point", "fixed"),
    [
        ("least_power", {"min_sinr": 2.0, "noise": 0.7}, {}),
        ("solve", {"p_max": 3.0, "antenna_p_max": 0.9, "noise": 0.7}, {"metric": "min"}),
        ("solve", {"p_max": 3.0, "min_rate": 1.6, "noise": 0.7}, {"starts": 1, "weights": [1, 0.2, 1]}),
    ],
)
def test_derivatives_match_finite_differences(function, point, fixed):
    point = point | {"channel": TWO_CELLS[0]}
    along = {name: 0.3 * (i + 1) for i, name in enumerate(point)} | {"channel": normal(7, 3, 2, 1, 4)}

    def measures(at):
        result = getattr(beamforming, function)(**at, **fixed, serving=SERVING, tol=1e-9)
        # Nothing settles the rate of a user who is above the least.
        rates = jax.numpy.minimum(result.rates, result.value + 1e-3) if "metric" in fixed else result.rates
        return jax.numpy.concatenate([result.value[None], rates, abs(result.x[0, :, 0]) ** 2])

    with_slope = jax.jit(lambda at: jax.jvp(measures, (at,), (along,)))
    up, down = (with_slope({k: point[k] + step * along[k] for k in point})[0] for step in (1e-4, -1e-4))
    assert_allclose(with_slope(point)[1], (up - down) / 2e-4, rtol=2e-3, atol=2e-4)
