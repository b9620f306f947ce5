"""A status is true in any units, and says what is wrong. The right values are worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from benchmarks.generated import Family
from benchmarks.generated.wireless import WirelessFamily
from fpjax.solver.flat_problem import flatten_problem
from fpjax.solver.growth import Growth
from fpjax.solver.problem import Problem
from fpjax.solver.structure import smoothness

norm = jnp.linalg.norm
DECADES = 10.0 ** np.arange(-9, 13, 3)


def test_a_feasible_set_at_any_distance_is_reached():
    found = fp.minimize_batch(
        lambda x, _: fp.plain(x**2), np.ones(2), DECADES, subject_to=lambda x, least: [fp.total(x) >= least]
    )
    assert found.converged.all()
    assert_allclose(found.value, DECADES**2 / 2, rtol=1e-6)


@pytest.mark.parametrize("pack", [jnp.stack, list], ids=["one leaf", "two leaves"])
def test_a_band_in_any_unit_beside_a_power_in_watts(pack):
    def profit(x, unit):
        band, power = x[0] / unit, x[1]
        return fp.log1p(fp.ratio(10 * band, 1.0)) - band + fp.log1p(fp.ratio(power, 0.1)) - power

    found = fp.maximize_batch(profit, pack([1.0, 1.0]), DECADES, over=fp.Box(0, None))
    assert found.converged.all()
    assert_allclose(found.value, 2 * (np.log(10) - 0.9), rtol=1e-8)


def test_a_limit_in_any_unit_as_a_constraint():
    found = fp.maximize_batch(
        lambda x, most: fp.plain(10 * x[0] / most) + fp.log1p(fp.ratio(x[1], 0.1)),
        np.ones(2),
        DECADES,
        over=fp.Box(0, None),
        subject_to=lambda x, most: [fp.plain(x[0]) <= most, fp.plain(x[1]) <= 1],
    )
    assert found.converged.all()
    assert_allclose(found.value, 10 + np.log(11), rtol=1e-7)


def test_linear_sinr_targets_on_either_side_of_the_perron_limit():
    rng, links = np.random.default_rng(5), 4
    own = 10 ** rng.uniform(-12, -6, (40, links))
    cross = 10 ** rng.uniform(-14, -9, (40, links, links)) * (1 - np.eye(links))
    coupling, feasible = cross / own[..., None], np.arange(40) < 30
    target = np.where(feasible, 1 - 1e-4, 1.1) / abs(np.linalg.eigvals(coupling)).max(1)
    found = fp.minimize_batch(
        lambda p, _: p,
        np.zeros(links),
        (own, cross, target),
        over=fp.Box(0, None),
        subject_to=lambda p, net: [fp.plain(net[0] * p) >= net[2] * (net[1] @ p + 1e-13)],
    )
    assert list(found.status.name) == ["converged"] * 30 + ["infeasible"] * 10
    needed = (target[:, None] * 1e-13 / own)[..., None]
    least = np.linalg.solve(np.eye(links) - target[:, None, None] * coupling, needed).sum((1, 2))
    assert_allclose(found.value[:30], least[:30], rtol=1e-4)


@pytest.mark.parametrize("weight", [1e-4, 1e-7, 1e-12])
def test_a_term_with_a_tiny_weight_is_solved_and_has_its_derivative(weight):
    def terms(x, a):
        return np.array([1, weight]) * (fp.log1p(fp.ratio(x, 1.0)) - fp.plain(x / (1 + a)))

    x, slope = jax.jvp(lambda a: fp.maximize(terms, np.ones(2), a, over=fp.Box(0, 10)).x, (3.0,), (1.0,))
    assert_allclose(x, 3, rtol=1e-3)
    assert_allclose(slope, 1, rtol=1e-3)


def test_a_huge_multiplier_proves_nothing():
    found = fp.minimize_batch(
        lambda x, _: fp.plain((x - 1) ** 2),
        np.array([[0, 0], [1, 1], [0.2, 3], [1e-3, 0]]),
        x0_axis=0,
        args_axis=None,
        over=fp.Box(0, None),
        subject_to=lambda x, _: [fp.plain(x[0] * x[1]) == 0],
    )
    assert found.converged.any()
    assert_allclose(found.value[found.converged], 1, rtol=1e-6)


def test_rows_that_repeat_follow_from_others_or_are_absent():
    rng = np.random.default_rng(2)
    rows, centres = rng.normal(size=(2, 5)), rng.normal(size=(6, 5))
    limits, implied = rows @ np.ones(5), 3 * rows[0] - rows[1]

    def constraints(x, _):
        return [
            fp.plain(rows @ x) == limits,
            fp.plain(1e3 * rows[0] @ x) == 1e3 * limits[0],
            fp.plain(implied @ x) <= implied.sum(),
            fp.plain(np.zeros((0, 5)) @ x) <= 1,
        ]

    found = fp.minimize_batch(
        lambda x, c: fp.plain((x - c) ** 2), np.zeros(5), centres, subject_to=constraints
    )
    assert found.converged.all() and found.iterations.max() < 60
    assert_allclose(found.x, centres + (limits - centres @ rows.T) @ np.linalg.pinv(rows).T, atol=1e-6)
    assert found.multipliers[3].shape == found.violations[3].shape == (6, 0)


def test_a_coordinate_that_symmetry_puts_at_zero_is_settled_by_its_rows():
    # A chain of short links is pulled up on the left and down on the right.
    t = np.linspace(-1, 1, 33)
    found = fp.minimize(
        lambda y, _: (y - 1e3 * np.sin(np.pi * t)) ** 2,
        np.ones(33),
        subject_to=lambda y, _: [fp.plain(jnp.diff(y) ** 2) <= 30.0**2],
    )
    assert found.converged
    assert_allclose(found.x[14:19], [-60, -30, 0, 30, 60], atol=1e-2)


def test_a_constraint_with_no_rows_may_be_the_only_one():
    found = fp.maximize(
        lambda x, _: fp.log1p(fp.ratio(x, 1.0)),
        np.full(2, 0.5),
        over=fp.Box(0, 1),
        subject_to=lambda x, _: [fp.plain(x[:0]) <= 1],
    )
    assert found.converged and found.value == pytest.approx(2 * np.log(2))


@pytest.mark.parametrize("subject_to", [None, lambda p, _: [fp.plain(p[0]) <= 2 * p[1]]])
def test_a_rate_with_no_limit_on_power_is_unbounded_and_one_with_a_far_peak_is_not(subject_to):
    prices = np.array([0, 1e-15, 1e-6])
    found = fp.maximize_batch(
        lambda p, price: fp.log1p(fp.ratio(p, 1.0)) - price * p,
        np.ones(2),
        prices,
        over=fp.Box(0, None),
        subject_to=subject_to,
    )
    assert list(found.status.name) == ["unbounded", "converged", "converged"]
    assert_allclose(found.x[1:, 0], 1 / prices[1:] - 1, rtol=1e-3)
    assert "no limit" in found.status[0].message


def test_an_objective_that_counts_is_no_success():
    gains = np.random.default_rng(0).exponential(size=(200, 2))
    found = fp.minimize(lambda p, g: fp.plain((g @ p < 1).mean()), np.full(2, 0.3), gains, over=fp.Box(0, 1))
    assert found.status == "stalled" and "sigmoid" in found.status.message


def test_a_start_on_a_pole_is_left():
    found = fp.minimize(lambda x, _: fp.ratio(norm(x - 1), norm(x)), np.zeros(2), over=fp.Box(None, 0.8))
    assert found.converged and found.value == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("model", "status", "words"),
    [
        (
            lambda x, _: fp.plain(-(x**2) + jnp.where(x > 9, jnp.sqrt(x - 9), 0)),
            "non_finite",
            "gradient is NaN",
        ),
        (lambda x, _: fp.plain(jnp.log(x - 9)), "non_finite", "pole"),
        (
            lambda x, _: fp.ratio(x, 1.0) - 5 * jax.lax.cond(x[0] > 0.37, lambda: x[0], lambda: 0.74 - x[0]),
            "stalled",
            "kink",
        ),
    ],
)
def test_the_advice_fits_the_cause(model, status, words):
    found = fp.maximize(model, np.full(2, 0.1), over=fp.Box(0, 1))
    assert found.status == status and words in found.status.message
    assert "float64" not in found.status.message and "max_iter" not in found.status.message


@pytest.mark.parametrize(
    "seed",
    [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in [*range(8, 24), 100_002, 100_007])],
)
def test_generated_problems_get_no_false_verdict(seed):
    outcomes = [each.verdict.outcome for each in Family(seed).run(20)]
    assert "false" not in outcomes and outcomes.count("right") >= 0.9 * len(outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200_011, 200_018], ids=["many cells", "least power with a surface"])
def test_generated_wireless_problems_are_solved_in_any_units(seed):
    results = WirelessFamily(seed).run(12)
    assert {each.verdict.outcome for each in results} == {"right"}
    assert "converged at the bound" in {each.verdict.reason for each in results}


@pytest.mark.slow
def test_a_stream_that_has_no_slope_left_is_brought_back():
    case = WirelessFamily(200_027).case(7)
    assert case.judge(case.solve(max_iter=300)).reason == "converged at the bound"


@pytest.mark.parametrize(
    "through",
    [
        lambda m: jnp.linalg.slogdet(m)[1],
        lambda m: jnp.linalg.det(m),
        lambda m: jnp.linalg.inv(m).sum(),
        lambda m: jnp.linalg.solve(m, jnp.ones(3)).sum(),
        lambda m: jnp.linalg.eigvalsh(m)[0],
        lambda m: jnp.linalg.pinv(m).sum(),
        lambda m: jax.lax.top_k(m[0], 2)[0].sum(),
        lambda m: jnp.sort(m[0])[0],
    ],
)
def test_a_slope_passes_through_an_operation_that_also_returns_an_order(through):
    problem = Problem(objective=lambda x: fp.plain(through(jnp.diag(x) + 0.1)), maximize=True)
    found = smoothness.of_model(flatten_problem(problem, jnp.ones(3), jnp.dtype(float))[0])
    assert not found.objective_only_steps


def test_a_row_that_leaves_no_room_above_a_bound_is_met():
    gain, on = np.array([4.0, 3.0, 9.0]), np.array([1.0, 1.0, 0.0])
    found = fp.maximize(
        lambda p, _: fp.log1p(fp.ratio(gain * p, 1.0)),
        np.ones(3) / 3,
        over=fp.Budget(2.0),
        subject_to=lambda p, _: [fp.plain(p) <= 2 * on],
    )
    level = (2 + (1 / gain[:2]).sum()) / 2
    assert found.converged
    np.testing.assert_allclose(found.value, np.log(level * gain[:2]).sum(), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed, index", [(2030, 134), (4086, 4)])
def test_a_far_ellipsoid_in_mixed_units_is_not_called_infeasible(seed, index):
    case = Family(seed).case(index)
    assert case.judge(case.solve()).outcome == "right"


@pytest.mark.slow
def test_a_limit_far_beyond_the_answer_does_not_round_the_steps():
    assert {each.verdict.outcome for each in Family(4002).run(140)} == {"right"}


@pytest.mark.slow
def test_an_unbounded_valley_is_named_while_another_part_is_still_infeasible():
    outcomes = [each.verdict.outcome for each in Family(4015).run(130, max_iter=300)]
    assert "false" not in outcomes and outcomes.count("right") > 0.85 * len(outcomes)


def test_a_ray_too_short_to_change_the_objective_proves_nothing():
    problem = Problem(objective=lambda x: fp.plain(-((x - 1) ** 2).sum()), maximize=True)
    flat, x = flatten_problem(problem, jnp.array([0.5, 1e-30]), jnp.dtype(float))
    rate, earlier = jnp.array(1e-12), x * jnp.array([1, 1e-2])
    record = Growth(earlier, -1.25 - 2 * rate, rate, earlier, earlier)
    after, endless = record.followed(flat, x, jnp.array(-1.25), jnp.array(True), 1e-6)
    assert (after.x == x).all() and not endless


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3043, 3063])
def test_a_nearly_linear_term_with_a_tiny_weight_is_solved(seed):
    assert {each.verdict.outcome for each in Family(seed).run(200)} == {"right"}


@pytest.mark.slow
def test_large_multipliers_do_not_put_a_weak_part_to_rest():
    assert "false" not in {each.verdict.outcome for each in Family(33044).run(200)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [35007, 36064, 37472, 38282, 39692, 40909])
def test_a_weak_part_is_solved_beside_hundreds_of_variables(seed):
    outcomes = [each.verdict.outcome for each in Family(seed).run(100)]
    assert "false" not in outcomes and outcomes.count("right") >= 90
