"""Power control with levels, its baseline, the SNR gap, and device-to-device layouts."""

import itertools

import jax
import numpy as np
import pytest

from benchmarks import scheduling
from benchmarks.scheduling import GAP, NOISE, POWER, megabits
from fpjax.apps import channels, energy, secrecy, sum_rate
from fpjax.experiments import sweep

RADIO = {"noise": NOISE, "p_max": POWER, "snr_gap": GAP}


@pytest.fixture(scope="module")
def layouts():
    return np.asarray(channels.sample(channels.device_to_device, 200, links=50).gain)


def test_fplinq_is_the_numpy_one_and_has_the_known_mean(layouts):
    found = sum_rate.fplinq(layouts, **RADIO)
    np.testing.assert_array_equal(found.x, POWER * scheduling.fplinq(layouts))
    np.testing.assert_allclose(5 * found.value, megabits(np.asarray(found.x) > 0, layouts), rtol=1e-9)
    assert 5 * float(found.value.mean()) == pytest.approx(375.7, rel=0.025)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_schedule_beats_fplinq_and_no_flip_improves_it(layouts, dtype):
    gain = layouts.astype(dtype)
    gain[-1, 0, 1] = np.nan
    found = sum_rate.solve(gain, levels=2, **RADIO)
    assert found.status.name.tolist() == ["converged"] * 199 + ["invalid_input"]
    assert np.isin(found.x, [0, POWER]).all()
    on, sound, rounding = np.asarray(found.x[:-1]) > 0, layouts[:-1], 100 * np.finfo(dtype).eps
    rates = megabits(on, sound)
    np.testing.assert_allclose(5 * found.value[:-1], rates, rtol=rounding)
    assert rates.mean() > 1.045 * megabits(scheduling.fplinq(sound), sound).mean()
    assert all(
        (megabits(on ^ flip, sound) <= rates * (1 + rounding)).all() for flip in np.eye(50, dtype=bool)
    )


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["secrecy", "floors", "global", "min"])
def test_three_levels_reach_the_best_of_all_settings(problem):
    gain, eve_gain = channels.sample(channels.wiretap, 20, links=4, eavesdroppers=2)
    module, arrays, more = {
        "secrecy": (secrecy, (gain, eve_gain), {"eve_noise": 1}),
        "floors": (sum_rate, (gain,), {}),
    }.get(problem, (energy, (gain,), {"circuit_power": 5.0, "metric": problem}))
    more |= {"noise": 0.1, "snr_gap": 2.0}
    floor = 0.3 if problem == "floors" else None
    found = module.solve(*arrays, p_max=10, levels=3, min_rate=floor, **more)
    settings = np.array(list(itertools.product([0.0, 5, 10], repeat=4)))
    every = module.evaluate_powers(settings[:, None], *arrays, **more)
    best = np.where((every.rates >= (floor or -np.inf)).all(2), every.value, -np.inf).max(0)
    assert found.status.name.tolist() == np.where(best > -np.inf, "converged", "infeasible").tolist()
    np.testing.assert_allclose(found.value[best > -np.inf], best[best > -np.inf], rtol=1e-9)


def test_the_loss_has_its_two_slopes():
    wavelength = 299_792_458 / 2.4e9
    at_break = abs(20 * np.log10(wavelength**2 / (18 * np.pi))) + 6 - 2.5
    for share, more in ((0.1, -20), (10, 40)):
        length = share * 9 / wavelength
        gain = channels.device_to_device(jax.random.key(0), 2, shortest=length, longest=length).gain
        np.testing.assert_allclose(-10 * np.log10(np.diagonal(gain)), at_break + more)


@pytest.mark.slow
def test_a_sweep_with_levels_has_fplinq_beside_it(layouts):
    result = sweep("sum-rate", draws=8, settings={"channel": "d2d", "levels": 2, "snr_gap": "6dB"})
    mean = {row["output"]: row["mean"] for row in result.rows()}
    assert 5 * mean["fplinq"] == pytest.approx(megabits(scheduling.fplinq(layouts[:8]), layouts[:8]).mean())
    assert mean["value"] > mean["fplinq"] > mean["max_power"]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="levels must be a whole number of at least 2"):
        sum_rate.solve(np.eye(2), noise=1, p_max=1, levels=1)
    with pytest.raises(ValueError, match="snr_gap must be"):
        sum_rate.solve(np.eye(2), noise=1, p_max=1, snr_gap=0)
    with pytest.raises(ValueError, match="longest must be"):
        channels.device_to_device(jax.random.key(0), longest=1)
