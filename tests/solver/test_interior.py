"""Equalities, poor starts, steep edges, infeasibility, and each way to solve Newton's equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from solver import links

import fpjax as fp
from examples import cell_free_downlink

GAINS = np.array([10.0, 5.0, 1.0])


@pytest.mark.slow
def test_hock_schittkowski_71_with_its_multipliers_and_derivative():
    def solve(squares):
        return fp.minimize(
            lambda x, _: x[0] * x[3] * x[:3].sum() + x[2],
            np.array([1.0, 5, 5, 1]),
            squares,
            over=fp.Box(1, 5),
            subject_to=lambda x, squares: [fp.plain(x.prod()) >= 25, fp.total(x**2) == squares],
        )

    found, change = jax.jvp(solve, (40.0,), (1.0,))
    assert found.converged and found.value == pytest.approx(17.0140173, rel=1e-8)
    assert found.x[0] == 1
    np.testing.assert_allclose(found.x, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-6)
    np.testing.assert_allclose(found.multipliers, [0.55229366, 0.16146857], rtol=1e-5)
    assert change.value == pytest.approx(-0.16146857, rel=1e-5)
    assert 2 * found.x @ change.x == pytest.approx(1, rel=1e-6)


def test_a_nonlinear_equality_from_any_start():
    # The last start is the minimum, which is stationary too.
    starts = np.array([[0, 0], [-1, -1], [1e6, 3], [1e-6, 0], [-(0.5**0.5)] * 2])
    found = fp.maximize_batch(
        lambda x, _: x, starts, x0_axis=0, args_axis=None, subject_to=lambda x, _: [fp.total(x**2) == 1]
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.x, 0.5**0.5, rtol=1e-6)


def test_limits_at_any_distance_with_no_room_or_with_no_point():
    least = np.array([1e-9, 0, 1e9, -1e9, 1e15, 2, 2])
    most = np.array([np.inf, np.inf, np.inf, 0, np.inf, 2, 1.5])
    found = fp.minimize_batch(
        lambda x, _: x,
        np.ones(2),
        (least, most),
        subject_to=lambda x, limits: [fp.plain(x) >= limits[0], fp.plain(x[0]) <= limits[1]],
    )
    assert list(found.status.name) == ["converged"] * 6 + ["infeasible"]
    np.testing.assert_allclose(found.x[:-1].T, [least[:-1]] * 2, rtol=1e-7, atol=1e-14)
    below, above = (np.asarray(each[-1]) for each in found.violations)
    assert below[0] + above == pytest.approx(0.5) and below[1] == 0


@pytest.mark.slow
def test_running_out_of_iterations_is_not_infeasible():
    gain, noise = (each[0] for each in links.draw(1, 4))
    found = fp.minimize(
        lambda p, _: p,
        np.full(4, 1e-12),
        (gain, noise),
        over=fp.Box(0, 1),
        subject_to=lambda p, args: [links.sinr(p, args) >= 0.5],
        max_iter=2,
    )
    assert found.status == "max_iter"
    np.testing.assert_allclose(found.violations[0], 0.5 - fp.evaluate(links.sinr(found.x, (gain, noise))))


@pytest.mark.slow
def test_a_feasible_start_is_never_given_up_for_a_worse_optimum():
    # The barrier draws x from the narrow peak near the bound towards the wide, lower one.
    def peaks(x, _):
        return fp.ratio(2.0, 1 + ((x - 0.02) / 0.002) ** 2) + fp.ratio(1.0, 1 + ((x - 0.4) / 0.3) ** 2)

    found = fp.maximize(
        peaks, 0.0205, over=fp.Box(0, 1), subject_to=lambda x, _: [fp.plain(x) <= 0.9], history=True
    )
    assert found.converged and found.x == pytest.approx(0.02, abs=1e-5)
    assert (np.diff(found.history) >= -1e-8).all()


def bandwidth(x, gain):
    return x[0] * fp.log2(1 + fp.ratio(x[1] * gain, x[0]))


@pytest.mark.parametrize("method", ["accelerated", pytest.param("dual", marks=pytest.mark.slow)])
def test_the_best_user_gets_exactly_all_bandwidth_and_power(method):
    found = fp.maximize(bandwidth, np.full((2, 3), 1 / 3), GAINS, over=fp.Budget(1, axis=1), method=method)
    assert found.converged and found.value == pytest.approx(np.log2(11), rel=1e-12)
    np.testing.assert_array_equal(found.x, [[1, 0, 0]] * 2)
    assert fp.evaluate(fp.total(bandwidth(found.x, GAINS))) == pytest.approx(np.log2(11), rel=1e-12)


@pytest.mark.slow
def test_a_steep_edge_in_plain_jax_under_constraints_and_its_derivative():
    def solve(gain):
        return fp.maximize(
            lambda x, gain: x[0] * jnp.log(1 + x[1] * gain / x[0]),
            np.zeros((2, 3)),
            gain,
            over=fp.Box(0),
            subject_to=lambda x, _: [fp.plain(x.sum(1)) <= 1],
        )

    found, change = jax.jvp(solve, (GAINS,), (np.ones(3),))
    assert found.converged and (found.x[:, 1:] == 0).all()
    np.testing.assert_allclose([found.value, change.value], [np.log(11), 1 / 11], rtol=1e-7)
    np.testing.assert_allclose(change.x, 0, atol=1e-7)


@pytest.mark.slow
def test_cube_roots_reach_zero_and_next_to_zero():
    weights = np.array([[1, 0, -1], [1, 2, 1e-6], [0, 0, -1]])
    found = fp.maximize_batch(lambda p, w: w * p ** (1 / 3), np.zeros(3), weights, over=fp.Budget(8))
    assert found.converged.all()
    np.testing.assert_array_equal(found.x[0], [8, 0, 0])
    shares = weights[1] ** 1.5 / (weights[1] ** 1.5).sum()
    np.testing.assert_allclose(found.value, [2, weights[1] @ np.cbrt(8 * shares), 0], rtol=1e-8, atol=1e-20)


@pytest.mark.slow
def test_a_minimum_that_is_wanted_small_keeps_its_kink():
    found = fp.maximize(
        lambda x, _: fp.largest(fp.ratio(x, 1 + x * x * np.array([1, 4]))), [0.7, 0.1], over=fp.Box(0, 3)
    )
    assert found.converged and found.value == pytest.approx(0.5, rel=1e-9)


@pytest.mark.slow
def test_a_function_of_a_minimum_gives_multipliers_in_its_own_unit():
    # Both SINRs are budget/3, so the rate 3·log₂(1 + budget/3) has the slope 1/(2 ln 2) at 3.
    found = fp.maximize(
        lambda x, _: 3 * fp.log2(1 + fp.smallest(fp.ratio(x, np.array([1, 2])))),
        np.zeros(2),
        over=fp.Box(0),
        subject_to=lambda x, _: [fp.total(x) <= 3],
    )
    assert found.converged
    np.testing.assert_allclose([found.value, found.multipliers[0]], [3, 1 / np.log(4)], rtol=1e-6)


@pytest.mark.slow
def test_max_min_over_a_set_known_by_its_projection():
    gain, noise = links.draw(20, 5)
    clip = fp.Projection(lambda p: jnp.clip(p, 0, 1))
    found = fp.maximize_batch(
        lambda p, a: fp.smallest(links.sinr(p, a)), np.ones(5), (gain, noise), over=clip
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.value, links.best_common_sinr(gain, noise), rtol=1e-6)


@pytest.mark.slow
def test_linear_programs_over_a_polytope_end_on_scipys_vertex():
    rng = np.random.default_rng(0)
    rows, cost = rng.normal(size=(20, 4, 6)), rng.normal(size=6)
    found = fp.minimize_batch(
        lambda x, _: cost * x,
        np.zeros(6),
        over=fp.Polytope(rows, 1.0, lo=0, hi=3, A_eq=np.ones((20, 1, 6)), b_eq=2.0),
        over_axis=0,
        args_axis=None,
        subject_to=lambda x, _: [fp.plain(x[0] - x[1]) == 0.1],
    )
    assert found.converged.all()
    for x, each in zip(found.x, rows, strict=True):
        vertex = linprog(cost, each, np.ones(4), [np.ones(6), [1, -1, 0, 0, 0, 0]], [2, 0.1], (0, 3)).x
        np.testing.assert_allclose(x, vertex, atol=1e-7)
        np.testing.assert_array_equal(x == 0, vertex == 0)


@pytest.mark.parametrize("points", [pytest.param(40, marks=pytest.mark.slow), 600])
def test_a_hanging_chain_in_two_leaves_is_a_catenary(points):
    # Each link of a chain at rest has a slope in proportion to its distance from the middle.
    def links_of(chain, _):
        east, up = (jnp.diff(jnp.pad(chain[name], 1)) for name in ("east", "up"))
        return [fp.plain((east + 1 / (points + 1)) ** 2 + up**2) <= (2 / (points + 1)) ** 2]

    start = {"east": np.zeros(points), "up": np.zeros(points)}
    found = fp.minimize(lambda chain, _: chain["up"], start, subject_to=links_of)
    assert found.converged
    east, up = (np.diff(np.pad(found.x[name], 1)) for name in ("east", "up"))
    slopes, place = up / (east + 1 / (points + 1)), np.arange(points + 1) - points / 2
    np.testing.assert_allclose(slopes, slopes[-1] * place / place[-1], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(np.hypot(east + 1 / (points + 1), up), 2 / (points + 1), rtol=1e-6)


@pytest.mark.slow
def test_thousands_of_roots_under_a_budget_each():
    # Four users have the same channel, so every access point shares its power in proportion to their noise.
    gain = 10 ** np.random.default_rng(0).uniform(-9, -4, 500)
    weights = np.array([1.0, 2.0, 3.0, 4.0])
    found = fp.maximize(
        lambda p, gain: fp.smallest(fp.ratio((gain @ jnp.sqrt(p)) ** 2, 1e-10 * weights)),
        np.zeros((500, 4)),
        gain,
        over=fp.Budget(200, axis=1),
    )
    assert found.converged and found.value == pytest.approx(20 * gain.sum() ** 2 / 1e-10, rel=1e-6)


@pytest.mark.slow
def test_the_derivative_of_powers_beside_others_that_roots_hold_at_zero():
    net = cell_free_downlink.draw(0, access_points=16, users=8, pilots=4)
    change = np.random.default_rng(0).random(net["gain"].shape)

    def powers(t):
        varied = {**net, "gain": net["gain"] * (1 + t * change)}
        start, limits = cell_free_downlink.start(net), cell_free_downlink.limits(net)
        return fp.maximize(cell_free_downlink.objective, start, varied, over=limits).x

    both = jax.jit(lambda t: jax.jvp(powers, (t,), (1.0,)))
    with jax.numpy_rank_promotion("allow"):
        (x, ours), above, below = both(0.0), both(1e-3)[0], both(-1e-3)[0]
    assert (x == 0).sum() > 30 and not ((x > 0) & (x < 1e-9)).any()
    np.testing.assert_allclose(ours, (above - below) / 2e-3, atol=1e-4 * np.abs(ours).max())
