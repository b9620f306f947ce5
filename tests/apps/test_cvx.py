"""The CVXPY loops against the paper's curves, and against optima computed with SciPy."""

import subprocess
import sys

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fpjax.apps import cvx

GAIN = np.array([[1, 0.1], [0.09, 0.87]])
EVE_GAIN = np.array([[0.5, 0.11], [0.13, 0.39]])
POWERS = {"noise": 0.1, "eve_noise": 1.0, "p_max": 10.0}
PAPER_RADARS = {"n_tx": (4, 2, 2, 2, 2), "n_rx": (6, 4, 4, 4, 4), "samples": 4, "noise": 10.0}
PAPER_ANGLES = np.pi * np.array([1 / 6, 1 / 3, 1 / 4, 2 / 5, 3 / 7])
SMALL_RADARS = {"n_tx": (2, 1), "n_rx": (3, 2), "samples": 2, "p_max": (4.0, 9.0), "noise": (1.0, 2.0)}


def test_direct_method_follows_the_published_curve():
    result = cvx.secrecy(GAIN, EVE_GAIN, **POWERS, tol=1e-10)
    published = [3.4249, 3.5310, 3.6472, 3.7688, 3.8881, 3.9949, 4.0808, 4.1428, 4.1834, 4.2081, 4.2223]
    assert_allclose(result.history[:11], published, atol=5e-4)
    assert_allclose(result.value, 4.240368, atol=1e-6)
    assert_allclose(result.x, [1.58326, 1.95629], rtol=2e-3)
    assert result.settled and not result.failed
    assert result.elapsed.shape == (result.iterations + 1,) and np.all(np.diff(result.elapsed) > 0)


def test_dual_method_follows_the_computed_curve():
    result = cvx.secrecy(GAIN, EVE_GAIN, **POWERS, method="dual", max_iter=50)
    computed = [3.4537, 3.4831, 3.5738, 3.7285, 4.0019, 4.2335]
    assert_allclose(result.history[[1, 2, 5, 10, 20, 50]], computed, atol=5e-4)
    assert result.iterations == 50 and not result.settled


def test_units_do_not_matter_and_a_bad_draw_spoils_no_other():
    scale = np.array([1e-13, 1e9, np.nan, 1.0])[:, None]
    gains = (GAIN * scale[..., None], EVE_GAIN * scale[..., None])
    result = cvx.secrecy(*gains, noise=0.1 * scale, eve_noise=scale, p_max=10.0, tol=1e-9)
    assert_allclose(result.value, [4.240368, 4.240368, np.nan, 4.240368], atol=1e-6)
    assert_array_equal(result.failed, [0, 0, 1, 0])
    assert_array_equal(result.settled, [True, True, False, True])
    assert_array_equal(result.history[:, -1], result.value)


@pytest.mark.parametrize("method", ["direct", "dual"])
def test_weighted_optimum_matches_a_grid_search(method):
    weights = np.array([1.0, 0.8])
    p = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 401)]), axis=-1)

    def rates(gain, noise):
        return np.log2((p @ gain.T + noise) / (p @ gain.T + noise - p * gain.diagonal()))

    best = np.max((rates(GAIN, 0.3) - rates(EVE_GAIN, 0.8)) @ weights)
    result = cvx.secrecy(GAIN, EVE_GAIN, noise=0.3, eve_noise=0.8, p_max=1, weights=weights, method=method)
    assert_allclose(result.value, best, atol=1e-4)


def test_links_switch_on_and_off():
    from_zero = cvx.sum_rate(np.eye(2), noise=1.0, p_max=1.0, x0=[0.0, 0.0])
    assert_allclose(from_zero.x, [1, 1], atol=1e-5)
    unweighted = cvx.secrecy(GAIN, 0 * EVE_GAIN, **POWERS, weights=[1.0, 0.0])
    assert_allclose(unweighted.value, np.log2(101), atol=1e-4)
    overheard = cvx.secrecy([[0.1]], [[1.0]], noise=1.0, eve_noise=1.0, p_max=1.0)
    assert_allclose([overheard.value, *overheard.x], 0, atol=1e-5)
    assert overheard.settled


def test_a_complex_gain_is_a_channel():
    result = cvx.secrecy(1j * np.sqrt(GAIN), EVE_GAIN, **POWERS, max_iter=0)
    assert_allclose(result.value, 3.424905, atol=1e-6)


def test_solver_failures_are_counted_and_the_last_good_iterate_is_kept(monkeypatch):
    good = cvx.secrecy(GAIN, EVE_GAIN, **POWERS, max_iter=3)
    solve, calls = cvxpy.Problem.solve, iter(range(100))

    def breaks_after_three(*args, **kwargs):
        if next(calls) >= 3:
            raise cvxpy.SolverError
        return solve(*args, **kwargs)

    monkeypatch.setattr(cvxpy.Problem, "solve", breaks_after_three)
    result = cvx.secrecy(GAIN, EVE_GAIN, **POWERS)
    assert (result.iterations, result.failed, result.settled) == (3, 2, False)
    assert_array_equal(result.x, good.x)


@pytest.mark.parametrize(("sources", "optimum"), [(3, 14.660370), (10, 131.735241)])
def test_aoi_reaches_the_optimum_at_any_service_rate(sources, optimum):
    rate = np.array([1.0, 1e6])
    result = cvx.aoi(sources, service_rate=rate, tol=1e-9)
    assert_allclose(result.value * rate, optimum, rtol=1e-6)
    assert np.all(result.x <= rate[:, None]) and result.settled.all()


def test_aoi_at_the_maximum_rate_is_the_published_value():
    assert_allclose(cvx.aoi(10, x0=1.0, max_iter=0).value, 447.0710, rtol=1e-6)


@pytest.mark.slow
def test_radar_approaches_the_best_known_bound():
    result = cvx.radar(PAPER_ANGLES, **PAPER_RADARS, p_max=10.0, max_iter=15)
    assert 4.837986e-2 * (1 - 1e-6) <= result.value <= 4.837986e-2 * 1.02
    assert [block.shape for block in result.x] == [(n, 4) for n in PAPER_RADARS["n_tx"]]
    assert max(np.linalg.norm(block) ** 2 for block in result.x) <= 10.0 * (1 + 1e-14)
    assert not result.failed


@pytest.mark.parametrize("conjugate", [False, True])
def test_one_radar_step_is_the_optimum_of_the_unlifted_surrogate(conjugate):
    rng = np.random.default_rng(0)
    angles, reflection = np.array([0.3, -0.7]), rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
    n_tx, n_rx, _, p_max, noise = SMALL_RADARS.values()
    x0 = [0.7 * np.exp(2j * np.pi * rng.random((n, 2))) for n in n_tx]

    def response(m, j, shift=0.0):
        receive = np.exp(-1j * np.pi * np.arange(n_rx[m]) * np.sin(angles[m] + shift))
        send = np.exp(-1j * np.pi * np.arange(n_tx[j]) * np.sin(angles[j] + shift))
        return np.kron(np.eye(2), reflection[m, j] * np.outer(receive, send.conj() if conjugate else send))

    s, surrogate = [cvxpy.Variable(2 * n, complex=True) for n in n_tx], 0
    for m, j in [(0, 1), (1, 0)]:
        slope = (response(m, m, 1e-6) - response(m, m, -1e-6)) / 2e-6
        echo = response(m, j) @ x0[j].ravel("F")
        covariance = np.outer(echo, echo.conj()) + noise[m] * np.eye(len(echo))
        y = np.linalg.solve(covariance, slope @ x0[m].ravel("F")).conj()
        harm = cvxpy.square(cvxpy.abs(y @ response(m, j) @ s[j])) + noise[m] * np.linalg.norm(y) ** 2
        surrogate += 0.5 * cvxpy.inv_pos(2 * cvxpy.real(y @ slope @ s[m]) - harm)
    limits = [cvxpy.norm(s[m]) <= np.sqrt(p_max[m]) for m in range(2)]
    cvxpy.Problem(cvxpy.Minimize(100 * surrogate), limits).solve("CLARABEL")

    step = cvx.radar(angles, **SMALL_RADARS, reflection=reflection, conjugate_tx=conjugate, x0=x0, max_iter=1)
    for block, expected in zip(step.x, s, strict=True):
        assert_allclose(block.ravel("F"), expected.value, atol=5e-3)


def test_radar_flags_bad_draws_in_a_batch():
    result = cvx.radar([[0.3, np.nan], [0.3, np.pi / 2], [0.3, -0.7]], **SMALL_RADARS, max_iter=2)
    assert_array_equal(result.failed, [1, 1, 0])
    assert_allclose(result.value[2], cvx.radar([0.3, -0.7], **SMALL_RADARS, max_iter=2).value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cvx.sum_rate(-GAIN, noise=1, p_max=1), "gain must be zero or more.*decibels"),
        (lambda: cvx.sum_rate(GAIN, noise=0, p_max=1), "noise must be positive"),
        (lambda: cvx.sum_rate(GAIN, noise=1, p_max=[1, 2, 3]), r"p_max has shape \(3,\)"),
        (lambda: cvx.sum_rate(GAIN[:1], noise=1, p_max=1), "gain has shape"),
        (lambda: cvx.sum_rate(GAIN, noise=1, p_max=1, method="accelerated"), "method must be"),
        (lambda: cvx.secrecy(GAIN, np.ones((3, 2)), **POWERS), "eve_gain has shape"),
        (lambda: cvx.aoi(0), "sources must be"),
        (lambda: cvx.aoi(3, x0=0.0), "x0 must be positive"),
        (lambda: cvx.radar([0.3, np.pi / 2], **SMALL_RADARS), "end-fire"),
        (lambda: cvx.radar([0.1, 0.2, 0.3], **SMALL_RADARS), "n_tx must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_cvxpy_the_import_works_and_a_call_names_the_extra():
    script = "import sys; sys.modules['cvxpy'] = None; from fpjax.apps import cvx; cvx.aoi(2)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install "fpjax[cvxpy]"' in done.stderr.splitlines()[-1]
