"""Problems with published or independently computed answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from solver import links

import fpjax as fp


def test_hock_schittkowski_62():
    weights = np.array([8204.37, 9008.72, 9330.46])
    top, bottom = np.triu(np.ones((3, 3))), np.array([[0.09, 1, 1], [0, 0.07, 1], [0, 0, 0.13]])
    found = fp.maximize(
        lambda x, _: weights * fp.log(fp.ratio(top @ x + 0.03, bottom @ x + 0.03)),
        [0.7, 0.2, 0.1],
        over=fp.Simplex(1),
    )
    assert found.converged and found.value == pytest.approx(26272.514, abs=5e-4)


def test_hock_schittkowski_64_from_its_infeasible_start():
    found = fp.minimize(
        lambda x, _: np.array([5.0, 20, 10]) * x + fp.ratio(np.array([50e3, 72e3, 144e3]), x),
        np.ones(3),
        over=fp.Box(1e-5),
        subject_to=lambda x, _: [fp.total(fp.ratio(np.array([4.0, 32, 120]), x)) <= 1],
    )
    assert found.converged and found.value == pytest.approx(6299.842428, abs=5e-7)


def test_shekel_5_from_several_starts():
    centres = np.array([[4.0] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]])
    offsets = np.array([0.1, 0.2, 0.2, 0.4, 0.4])
    found = fp.maximize(
        lambda x, _: fp.ratio(1, ((x[None] - centres) ** 2).sum(1) + offsets),
        np.full(4, 9.0),
        over=fp.Box(0, 10),
        starts=16,
    )
    assert found.converged and found.value == pytest.approx(10.1531997, abs=5e-8)


def test_root_over_exponential_from_its_infinitely_steep_end():
    found = fp.maximize(lambda x, _: fp.ratio(jnp.sqrt(x), jnp.exp(x)), 0.0, over=fp.Box(0))
    assert found.converged and found.x == pytest.approx(0.5, abs=1e-5)
    assert found.value == pytest.approx((2 * np.e) ** -0.5, rel=1e-10)


def test_least_power_at_physical_gains():
    gain = 1e-13 * np.array([[1, 0.1], [0.09, 0.87]])
    found = fp.minimize_batch(
        lambda p, _: p,
        np.ones(2),
        np.array([2.0, 100.0]),
        over=fp.Box(0),
        subject_to=lambda p, target: [links.sinr(p, (gain, 1e-14)) >= target],
    )
    assert list(found.status.name) == ["converged", "infeasible"]
    np.testing.assert_allclose(found.x[0], [0.256595, 0.282974], atol=5e-7)


def test_the_trade_off_point_that_no_weights_reach():
    gain, eve_gain = np.full((5, 5), 0.1), np.full((2, 5), 0.1)
    np.fill_diagonal(gain, [1, 0.74, 0.85, 0.93, 0.61])
    np.fill_diagonal(eve_gain, [0.5, 0.15])

    def rates(p, matrix, noise, rows):
        signal = np.diagonal(matrix)[rows] * p[rows]
        return fp.log1p(fp.ratio(signal, matrix[rows] @ p - signal + noise)) / np.log(2)

    overheard, others = np.arange(2), np.arange(2, 5)
    found = fp.maximize(
        lambda p, _: rates(p, gain, 0.1, others),
        np.full(5, 10.0),
        over=fp.Box(0, 10),
        subject_to=lambda p, _: [
            fp.total(rates(p, gain, 0.1, overheard) - rates(p, eve_gain, 1.0, overheard)) >= 3.4
        ],
        starts=16,
    )
    assert found.converged and found.value == pytest.approx(2.47315, abs=5e-6)
