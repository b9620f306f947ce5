import os
from pathlib import Path

import numpy as np
import pytest

from fpjax.apps import energy

GAIN = np.random.default_rng(0).exponential(size=(6, 2, 2)) * [[1, 0.3], [0.3, 1]]
SETTINGS = {"noise": 0.05, "circuit_power": [0.2, 0.5], "inefficiency": 4.0, "weights": [1.0, 2.0]}


def efficiency(p, gain, metric):
    signal = p * np.diagonal(gain)
    rates, consumed = np.log2(1 + signal / (p @ gain.T - signal + 0.05)) * [1, 2], 4 * p + [0.2, 0.5]
    if metric == "global":
        return rates.sum(-1) / consumed.sum(-1)
    return getattr(rates / consumed, metric)(-1)


def test_one_link_in_watts():
    found = energy.solve([[1e-12]], noise=1e-13, p_max=10**-0.9, circuit_power=10**-2.5)
    assert found.converged and found.value == pytest.approx(11.43344, abs=5e-6)
    assert found.x[0] == pytest.approx(0.026182, abs=5e-7)
    assert found.efficiencies[0] == pytest.approx(found.value)


@pytest.mark.parametrize("metric", ["global", "sum", "min"])
def test_no_point_of_a_grid_is_better(metric):
    found = energy.solve(GAIN, p_max=1, metric=metric, **SETTINGS)
    full = energy.max_power(GAIN, p_max=1, metric=metric, **SETTINGS)
    assert found.converged.all()
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 300) ** 2] * 2), axis=-1)
    for index, gain in enumerate(GAIN):
        assert found.value[index] == pytest.approx(efficiency(np.asarray(found.x[index]), gain, metric))
        assert found.value[index] >= efficiency(grid, gain, metric).max() - 1e-9
        assert full.value[index] == pytest.approx(efficiency(np.ones(2), gain, metric))


def test_a_link_of_no_weight_is_left_out_of_the_minimum():
    found = energy.solve(GAIN, p_max=1, metric="min", **SETTINGS | {"weights": [1.0, 0.0]})
    assert found.converged.all() and (found.x[:, 1] == 0).all()
    np.testing.assert_allclose(found.value, found.efficiencies[:, 0])


@pytest.mark.parametrize(("metric", "each"), [("global", 0.5), ("sum", 1.0)])
def test_a_scalar_circuit_power(metric, each):
    found = energy.evaluate_powers([0.1, 0.2], GAIN[0], noise=1, circuit_power=1, metric=metric)
    np.testing.assert_allclose(found.consumed, [0.1 + each, 0.2 + each])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="metric must be one of"):
        energy.solve(GAIN, noise=1, p_max=1, circuit_power=1, metric="mean")
    with pytest.raises(ValueError, match="circuit_power must be a finite linear power above 0"):
        energy.solve(GAIN, noise=1, p_max=1, circuit_power=0)


@pytest.mark.skipif("FPJAX_TEST_DATA" not in os.environ, reason="FPJAX_TEST_DATA is not set")
def test_published_global_optima():
    """The optima of Matthiesen, Hellings, Jorswieck and Utschick, for 2 to 10 links."""
    sizes = np.arange(2, 11)
    with np.load(Path(os.environ["FPJAX_TEST_DATA"]) / "global_optima.npz") as data:
        channels, best = data["channels"][:, :10, :10], np.stack([data[f"gee_opt_K{k}"] for k in sizes])
    present = np.arange(10) < sizes[:, None, None, None]  # A link with no gain stays off.
    gain = channels * present * present.swapaxes(-1, -2)
    found = energy.solve(gain, noise=1, p_max=1, circuit_power=1, inefficiency=15)
    assert (found.value >= best - 1e-4).mean() >= 0.99
