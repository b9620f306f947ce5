"""Inputs that break CVX, CVXPY or textbook WMMSE code."""

import jax
import numpy as np
import pytest

from fpjax.apps import secrecy, sum_rate

GAIN, EVE_GAIN = np.array([[1, 0.1], [0.09, 0.87]]), np.array([[0.5, 0.11], [0.13, 0.39]])
OPTIMUM = np.array([1.58326, 1.95629])


@pytest.mark.parametrize(
    ("dtype", "method"), [(np.float64, "accelerated"), (np.float32, "accelerated"), (np.float32, "direct")]
)
def test_units_do_not_matter(dtype, method):
    scale, watts = np.array([[1e-13], [1e9], [1]]), np.array([[1], [1], [1e-3]])
    result = secrecy.solve(
        (scale[..., None] * GAIN).astype(dtype),
        (scale[..., None] * EVE_GAIN).astype(dtype),
        noise=0.1 * scale * watts,
        eve_noise=scale * watts,
        p_max=10 * watts,
        method=method,
        starts=1,
    )
    assert result.x.dtype == dtype
    assert result.converged.all()
    np.testing.assert_allclose(result.value, 4.240368, atol=2e-6)
    np.testing.assert_allclose(result.x / watts, [OPTIMUM] * 3, rtol=1e-5 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize("method", ["accelerated", "direct", "dual"])
def test_a_slow_or_silent_start_is_no_reason_to_stop(method):
    # Rows: one link at 60 dB from 1% power; then two separate links from starts with zeros.
    gain = np.array([np.diag([1.0, 0]), *[np.eye(2)] * 4])
    noise = np.array([[1e-6], [1], [1], [1e-17], [1e-17]])
    x0 = np.array([[0.01, 0], [0, 1], [0, 0], [0, 1], [0, 0]])
    result = sum_rate.solve(gain, noise=noise, p_max=1, x0=x0, method=method)
    assert result.converged.all()
    assert float(result.value[0]) == pytest.approx(19.9316, abs=1e-4)
    np.testing.assert_allclose(result.x[1:], 1, atol=1e-6)


@pytest.fixture(scope="module")
def degenerate():
    coupled, silent = np.array([[1, 0.5], [0.5, 1]]), np.zeros((2, 2))
    cases = {
        "symmetric": (coupled, silent, 0.01, [1, 1]),
        "stronger eavesdropper": (0.1 * np.eye(2), np.eye(2), 1.0, [1, 1]),
        "no own gain": ([[0, 0.1], [0.09, 0.87]], silent, 0.1, [1, 1]),
        "no gain at all": ([[0, 0], [0, 0.87]], silent, 0.1, [1, 1]),
        "zero weight": (GAIN, silent, 0.1, [0, 1]),
    }
    gain, eve_gain, noise, weights = (np.array(column, float) for column in zip(*cases.values(), strict=True))
    result = secrecy.solve(
        gain, eve_gain, noise=noise[:, None], eve_noise=noise[:, None], p_max=1, weights=weights
    )
    assert result.converged.all()
    return {name: jax.tree.map(lambda leaf, i=i: leaf[i], result) for i, name in enumerate(cases)}


def test_strong_symmetric_coupling_switches_one_link_off(degenerate):
    assert float(degenerate["symmetric"].value) == pytest.approx(6.6582, abs=1e-4)
    assert sorted(degenerate["symmetric"].x) == [0, 1]


def test_a_stronger_eavesdropper_means_silence(degenerate):
    np.testing.assert_array_equal(degenerate["stronger eavesdropper"].x, 0)
    assert degenerate["stronger eavesdropper"].value == 0


@pytest.mark.parametrize("name", ["no own gain", "no gain at all", "zero weight"])
def test_a_link_that_is_worth_nothing_is_off(degenerate, name):
    np.testing.assert_array_equal(degenerate[name].x, [0, 1])
    assert float(degenerate[name].value) == pytest.approx(np.log2(1 + 8.7))


@pytest.mark.parametrize("eve_gain", [None, np.zeros((0, 2)), []])
def test_no_eavesdropper_gives_the_sum_rate(eve_gain):
    result = secrecy.solve([[1, 0.5], [0.5, 1]], eve_gain, noise=0.01, eve_noise=1, p_max=1)
    assert float(result.value) == pytest.approx(6.6582, abs=1e-4)


def test_one_link_with_a_stronger_eavesdropper_stays_silent():
    result = secrecy.solve([[0.1]], [[1.0]], noise=1, eve_noise=1, p_max=1)
    assert (float(result.x[0]), float(result.value), bool(result.converged)) == (0, 0, True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"gain": 10 * np.log10(GAIN)}, r"^gain .*dB.*10 \*\*"),
        ({"eve_gain": 10 * np.log10([EVE_GAIN] * 9)}, r"^eve_gain .*dB"),
        ({"gain": GAIN * np.nan}, "^gain .*nan"),
        ({"noise": 0}, "^noise .*above 0"),
        ({"eve_noise": -90}, "^eve_noise .*dBm"),
        ({"p_max": -10}, "^p_max .*dBm"),
        ({"weights": [1, -1]}, "^weights"),
        ({"gain": np.ones((2, 2, 7))}, r"^gain .*\(2, 2, 7\).*moveaxis"),
        ({"eve_gain": np.ones((1, 3))}, r"^eve_gain .*\(1, 3\)"),
        ({"noise": np.ones(3)}, r"^noise .*2 links"),
        ({"gain": np.ones((4, 2, 2)), "eve_gain": np.ones((5, 2, 2))}, r"gain \(4,\), eve_gain \(5,\)"),
        ({"gain": np.broadcast_to(1.0, (5000, 5000))}, "limit of 4096.*GiB"),
    ],
)
def test_bad_input_names_the_argument_and_the_remedy(changes, cause):
    arguments = {"gain": GAIN, "eve_gain": EVE_GAIN, "noise": 0.1, "eve_noise": 1, "p_max": 10}
    with pytest.raises(ValueError, match=cause):
        secrecy.solve(**{**arguments, **changes})


def test_under_jit_bad_input_is_a_status_and_powers_stay_within_their_limits():
    p_max = np.array([0.1, 0.7 / 3])
    solve = jax.jit(lambda gain, noise: sum_rate.solve(gain, noise=noise, p_max=p_max, x0=[5.0, -1.0]))
    assert solve(-GAIN, 0.1).status == "invalid_input"
    assert solve(GAIN, 0.0).status == "invalid_input"
    np.testing.assert_array_equal(solve(GAIN, 10.0).x, p_max)
