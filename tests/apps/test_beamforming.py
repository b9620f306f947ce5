"""Beamforming against closed forms, a NumPy WMMSE and finite differences."""

import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from benchmarks import workloads
from benchmarks.peers import wmmse as peer
from fpjax.apps import beamforming

DRAWS = 100
ONE_CELL = workloads.beamforming(DRAWS)
SERVING = np.array([0, 0, 1, 1])


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def water_filling(gains, power):
    """The capacity of parallel channels."""
    gains = np.sort(gains)[::-1]
    levels = (power + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)
    return np.log2(np.maximum(levels.min() * gains, 1)).sum()


def power(x):
    return (x.real**2 + x.imag**2).sum((-1, -2))


def solve_one_cell(channel, noise=1.0, p_max=10.0, weights=None):
    """Every call has the same shapes, and so one compilation."""
    weights = np.ones((DRAWS, 4)) * (1 if weights is None else weights)
    return jax.device_get(beamforming.solve(channel, noise=noise, p_max=p_max, weights=weights))


def test_one_cell_is_stationary_feasible_and_better_than_wmmse():
    result = solve_one_cell(ONE_CELL.channel)
    assert result.converged.all() and result.x.shape == (DRAWS, 4, 4, 1)
    assert_allclose(result.value, ONE_CELL.objective(result.x), rtol=1e-12)
    assert_allclose(result.rates.sum(1), result.value, rtol=1e-12)
    assert ONE_CELL.residual(result.x).max() < 1e-6
    assert (power(result.x).sum(1) <= 10).all()
    assert result.value.mean() > ONE_CELL.objective(peer.solve(ONE_CELL, search=peer.newton).x).mean()
    assert result.iterations.mean() < 25


@pytest.mark.parametrize("p_max", [1e-9, 1.0, 1e8])
def test_orthogonal_users_get_water_filling(p_max):
    gains = np.random.default_rng(1).exponential(size=(DRAWS, 4))
    channel = np.sqrt(gains)[..., None] * np.linalg.qr(normal(1, DRAWS, 4, 4))[0]
    result = solve_one_cell(channel[:, :, None, None], p_max=p_max)
    assert result.converged.all()
    assert_allclose(result.value, [water_filling(each, p_max) for each in gains], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-13, 1e9])
def test_units_do_not_matter(unit):
    scaled = solve_one_cell(ONE_CELL.channel * unit**0.5, noise=1e-3 * unit, p_max=1e-2)
    assert scaled.converged.all()
    assert_allclose(scaled.value, solve_one_cell(ONE_CELL.channel).value, rtol=1e-9)


def test_awkward_draws_are_solved_and_a_nan_spoils_only_its_own():
    channel, weights = ONE_CELL.channel.copy(), np.ones((DRAWS, 4))
    channel[0, 1, 0, 0, 2] = np.nan
    channel[1] = channel[2, 1:] = 0
    weights[3, 1:] = weights[4] = 0
    channel[5] = channel[5, 0]
    result = solve_one_cell(channel, weights=weights)
    assert result.status[0] == "invalid_input" and np.isnan(result.rates[0]).all()
    assert result.converged[1:].all()
    alone = np.log2(1 + 10 * power(channel[:6, 0, 0]))
    assert_allclose(result.value[1:6], [0, alone[2], alone[3], 0, alone[5]], rtol=1e-9)
    assert power(result.x[2:4, 1:]).max() < 1e-12
    assert_allclose(result.value[6:], solve_one_cell(ONE_CELL.channel).value[6:], rtol=1e-12)


@pytest.mark.skipif("FPJAX_TEST_DATA" not in os.environ, reason="FPJAX_TEST_DATA is not set")
@pytest.mark.parametrize(("decibels", "nats"), [(0, 0.583229), (5, 1.060772), (10, 1.701480)])
def test_reaches_converged_wmmse_on_the_channels_of_guo_liang_chen_and_larsson(decibels, nats):
    data = loadmat(Path(os.environ["FPJAX_TEST_DATA"]) / "guo_user_channel.mat")
    channel, loss = data["pd"] * np.moveaxis(data["Hd_w"], -1, 0), data["path_d"][0]
    result = solve_one_cell(
        channel[:, :, None, None], 1.0, 10 ** (decibels / 10), 1 / loss / (1 / loss).sum()
    )
    assert result.converged.all() and result.value.mean() * np.log(2) >= nats


def two_cells(n_tx, streams, draws=8):
    cross = np.where(SERVING[:, None] == np.arange(2), 1, 0.3)[None, :, :, None, None]
    channel, weights = normal(2, draws, 4, 2, 2, n_tx) * cross, np.array([1, 0.5, 2, 1])
    return workloads.downlink("", channel, SERVING, noise=0.5, p_max=4.0, streams=streams, weights=weights)


CELLS = two_cells(n_tx=3, streams=2)


def solve_cells(channel=CELLS.channel, p_max=(4.0, 4.0), x0=CELLS.x0):
    options = {"noise": 0.5, "streams": 2, "weights": CELLS.weights, "history": True, "max_iter": 500}
    return jax.device_get(beamforming.solve(channel, p_max=np.array(p_max), x0=x0, **options))


def test_several_cells_and_streams_climb_to_a_stationary_point():
    result = solve_cells()
    assert result.converged.all()
    assert_array_equal(result.serving, np.tile(SERVING, (8, 1)))
    assert_allclose(result.value, CELLS.objective(result.x), rtol=1e-12)
    assert_allclose(result.history[:, 0], CELLS.objective(CELLS.x0), rtol=1e-12)
    assert (np.diff(result.history) >= 0).all()
    assert CELLS.residual(result.x).max() < 1e-6


def test_a_solution_is_a_good_start_and_silence_is_no_trap():
    result = solve_cells()
    again = solve_cells(x0=result.x)
    assert again.converged.all()
    assert_allclose(again.x, result.x, atol=1e-12)
    for x0 in (0 * CELLS.x0, 0 * CELLS.x0 + 1):
        restarted = solve_cells(x0=x0)
        assert restarted.converged.all() and (restarted.value > 0.8 * result.value).all()


def test_each_base_station_keeps_its_own_limit():
    for limits in ((0.1, 30.0), (0.0, 1.0)):
        result = solve_cells(p_max=limits)
        spent = power(result.x).reshape(8, 2, 2).sum(2)
        assert result.converged.all() and (spent <= limits).all()
        assert_allclose(spent[:, 1], limits[1])


def test_one_user_and_an_idle_base_station_give_the_mimo_capacity():
    channel = np.zeros_like(CELLS.channel)
    channel[:, 0] = CELLS.channel[:, 0]
    result = solve_cells(channel)
    gains = np.linalg.svd(channel[:, 0, 0], compute_uv=False) ** 2 / 0.5
    assert result.converged.all() and not result.serving.any()
    assert_allclose(result.value, [water_filling(each, 4.0) for each in gains], rtol=1e-9)


@pytest.mark.parametrize(("n_tx", "streams"), [(3, 1), (9, 2)])
def test_wmmse_takes_the_steps_of_an_independent_implementation(n_tx, streams):
    work = two_cells(n_tx, streams)
    found = beamforming.wmmse(**work.kwargs, iterations=5)
    assert_allclose(found.value, work.objective(peer.solve(work, max_iter=5).x), rtol=1e-7)


def test_the_dual_method_is_the_closed_form_step():
    work = workloads.beamforming(1, users=2, n_tx=2)
    result = beamforming.solve(work.channel[0], noise=1, p_max=10, x0=work.x0[0], method="dual", history=True)
    expected = [work.objective(peer.solve(work, max_iter=count).x)[0] for count in range(6)]
    assert_allclose(result.history[:6], expected, rtol=1e-7)
    assert result.converged and work.residual(result.x[None])[0] < 1e-6


def test_maximum_ratio_and_zero_forcing_are_the_textbook_beams():
    rows, shared = ONE_CELL.channel[:, :, 0, 0], {"noise": 1.0, "p_max": 10.0}
    regularised = rows.conj().mT @ np.linalg.inv(rows @ rows.conj().mT + 0.4 * np.eye(4))
    for found, columns in (
        (beamforming.maximum_ratio(ONE_CELL.channel, **shared), rows.conj().mT),
        (beamforming.zero_forcing(ONE_CELL.channel, **shared), np.linalg.inv(rows)),
        (beamforming.zero_forcing(ONE_CELL.channel, **shared, regularised=True), regularised),
    ):
        beams = (np.sqrt(2.5) * columns / np.linalg.norm(columns, axis=1, keepdims=True)).mT[..., None]
        assert_allclose(found.x, beams, atol=1e-7)
        assert_allclose(found.value, ONE_CELL.objective(beams), rtol=1e-7)


def test_given_beams_are_evaluated_whatever_their_power():
    work = replace(CELLS, x0=10 * normal(3, *CELLS.x0.shape))
    found = beamforming.evaluate_beams(
        work.x0, work.channel, noise=0.5, serving=SERVING, weights=work.weights
    )
    assert_allclose(found.value, work.objective(work.x0), rtol=1e-12)


def test_float32_at_real_path_loss():
    work = workloads.beamforming(1, users=2, n_tx=2)
    channel = (work.channel[0] * 1e-13**0.5).astype(np.complex64)
    result = beamforming.solve(channel, noise=1e-13, p_max=10, x0=work.x0[0])
    assert result.converged and result.x.dtype == np.complex64 and result.rates.dtype == np.float32
    assert_allclose(result.value, work.objective(peer.solve(work).x)[0], rtol=1e-5)


def test_derivatives_agree_with_central_differences():
    channel = normal(4, 3, 2, 1, 3) * np.array([[1, 0.3], [1, 0.3], [0.3, 1]])[:, :, None, None]
    point = channel, np.array([1, 0.8, 1.2]), np.array([4.0, 2.0])

    def outputs(channel, weights, p_max):
        options = {"noise": 0.5, "serving": [0, 0, 1], "starts": 1, "tol": 1e-10}
        result = beamforming.solve(channel, p_max=p_max, weights=weights, **options)
        return jax.numpy.append(result.rates, result.value)

    with_slope = jax.jit(lambda point, direction: jax.jvp(outputs, point, direction))
    for index, change in enumerate(
        (normal(5, *channel.shape), np.array([1, -1, 0.5]), np.array([1.0, -2.0]))
    ):
        direction = tuple(change if each == index else 0 * part for each, part in enumerate(point))
        ahead, behind = (
            with_slope(tuple(p + step * d for p, d in zip(point, direction, strict=True)), direction)[0]
            for step in (1e-4, -1e-4)
        )
        slope = with_slope(point, direction)[1]
        assert np.abs(slope).max() > 0.01
        assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": np.ones((4, 4))}, r"H\[\.\.\., None, None, :\]"),
        ({"streams": 3}, "streams must be a Python integer from 1 to 2"),
        ({"streams": 0}, "streams must be"),
        ({"serving": [1, 1, 2, 2]}, "serving must hold whole numbers from 0 to 1"),
        ({"serving": [0, 1]}, "there are 4 users"),
        ({"p_max": [1, 1, 1, 1]}, "there are 2 base stations"),
        ({"noise": -100}, "noise must be a finite linear power"),
        ({"weights": -1}, "weights must be"),
        ({"x0": np.ones((4, 3))}, "x0 must have shape"),
        ({"starts": np.ones((4, 3, 2))}, "starts must have shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        beamforming.solve(**CELLS.kwargs | change)
