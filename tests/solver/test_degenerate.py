"""Implied rows, vanishing costs and steep valleys. The right values are worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from benchmarks.generated import FLOAT32, Family
from fpjax.solver.stages.interior.implied import _eliminated


def test_elimination_finds_the_implied_rows_in_any_units():
    rng = np.random.default_rng(0)
    for _ in range(20):
        first, x = rng.normal(size=(3, 6)), rng.normal(size=6)
        mixed = rng.integers(1, 4, (4, 3)) @ first
        slopes = np.concatenate([first, mixed, first[:1] * (1 + 1e-9 * rng.normal(size=6))])
        # An equality and two limits follow from the first three. Then one contradicts, and one is tilted.
        values = slopes @ x + np.array([0, 0, 0, 0, 0, -1, 1e-6, 0])
        rows, columns = 10 ** rng.uniform(-8, 8, (8, 1)), 10 ** rng.uniform(-8, 8, 6)
        table = (
            jnp.asarray(slopes * rows * columns),
            jnp.asarray(values * rows[:, 0]),
            jnp.asarray(x / columns),
        )
        assert list(np.flatnonzero(_eliminated(*table, jnp.arange(8) < 4, np.arange(4)))) == [3, 4, 5]


@pytest.mark.slow
def test_a_weak_transport_plan_with_both_margins_has_its_value_and_derivative():
    """One of the margins follows from the others. The most entropy has the outer product of them."""
    supply, demand = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])

    def solve(weight, supply=supply):
        return fp.minimize(
            lambda x, data: (
                fp.plain((x["power"] - 2) ** 2 + 1) + data[0] * fp.plain(x["plan"] * jnp.log(x["plan"])).sum()
            ),
            {"power": 0.5, "plan": np.ones((3, 4))},
            (weight, supply),
            over={"power": fp.Box(0, 1), "plan": fp.Box(0, None)},
            subject_to=lambda x, data: [
                fp.total(x["plan"], axis=1) == data[1],
                fp.total(x["plan"], axis=0) == demand,
            ],
        )

    for weight in (1.0, 1e-4, 1e-8):
        found = solve(weight)
        assert found.converged
        assert_allclose(found.x["plan"], np.outer(supply, demand), rtol=1e-4)
    shift = np.array([1.0, -1.0, 0.0])
    moved = jax.jvp(lambda supply: solve(1.0, supply).x["plan"], (supply,), (shift,))[1]
    assert_allclose(moved, np.outer(shift, demand), atol=1e-5)


def test_a_budget_that_an_equality_spends_in_full():
    gains = np.array([[1.0, 2.0, 4.0], [1e-7, 2e-7, 4e-7]])
    found = fp.maximize_batch(
        lambda x, gain: fp.plain(gain * jnp.sqrt(x)),
        np.full(3, 0.1),
        gains,
        over=fp.Budget(1.0),
        subject_to=lambda x, _: fp.total(x) == 1,
    )
    assert found.converged.all()
    assert_allclose(found.x, np.tile(np.array([1, 4, 16]) / 21, (2, 1)), rtol=1e-4)


def test_a_start_at_any_distance_does_not_loosen_the_answer():
    def cost(x, start):
        return fp.largest(fp.plain((start * x[None] - jnp.array([[1.0, 0.0], [-1.0, 2.0]])) ** 2).sum(axis=1))

    found = fp.minimize_batch(cost, np.ones(2), 10.0 ** np.arange(0, 15, 2))
    assert found.converged.all()
    assert_allclose(found.value, 2, rtol=1e-5)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_rate_that_grows_along_a_steep_valley_is_never_converged(lumped):
    rng = np.random.default_rng(0)
    ray, rows = rng.uniform(0.5, 2, (40, 1, 5)), rng.normal(size=(40, 3, 5))
    rows -= rows @ ray.mT * ray / (ray @ ray.mT)

    def profit(x, rows):
        rates, losses = jnp.log1p(x), (rows[:2] @ x - 1) ** 2
        return fp.plain(rates.sum() - losses.sum()) if lumped else fp.total(rates) - fp.total(losses)

    found = fp.maximize_batch(
        profit, np.ones(5), rows, over=fp.Box(0, None), subject_to=lambda x, rows: fp.plain(rows[2] @ x) == 1
    )
    assert not found.converged.any()
    assert (found.status.name == "unbounded").mean() >= 0.9


def test_an_endless_ray_does_not_hide_a_contradiction():
    found = fp.maximize_batch(
        lambda x, _: fp.plain(jnp.log1p(x)),
        np.ones(2),
        np.array([-1.0, 1.0]),
        over=fp.Box(0, None),
        subject_to=lambda x, gap: [fp.plain(x[0] - x[1]) >= gap, fp.plain(x[0] - x[1]) <= 0],
    )
    assert found.status.name[0] == "unbounded"
    assert found.status.name[1] not in ("unbounded", "converged")


@pytest.mark.slow
def test_a_user_whose_finite_blocklength_rate_fell_to_zero_is_served_again():
    """Zero forcing gives each user an SINR of 1.1, and so over half a bit, within the power limit."""
    rng = np.random.default_rng(0)
    channels = (rng.normal(size=(30, 4, 8, 2)) @ [1, 1j]) * 10 ** rng.uniform(-0.7, 0.3, (30, 4, 1))
    needed = 1.1 * (np.abs(np.linalg.pinv(channels)) ** 2).sum((1, 2))
    channels *= np.sqrt(3 * needed)[:, None, None]

    def rates(beams, channel):
        powers = jnp.abs(channel @ beams) ** 2
        sinr = jnp.diag(powers) / (powers.sum(1) - jnp.diag(powers) + 1)
        return fp.plain(jnp.log2(1 + sinr) - 6.15 * jnp.sqrt((1 - (1 + sinr) ** -2) / 128))

    def solve(channel):
        start = channel.conj().T / jnp.linalg.norm(channel)
        return fp.maximize(rates, start, channel, over=fp.Ball(1.0), subject_to=lambda *at: rates(*at) >= 0.5)

    assert jax.vmap(solve)(channels).converged.mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [3148, 4101, 5036, 6020, 6040, 6047, 7015, 8009, 8043, 8059, 9145, 10094, 12014, 24193, 26094]
)
def test_generated_families_of_these_kinds(seed):
    outcomes = [result.verdict.outcome for result in Family(seed).run(200)]
    assert "false" not in outcomes
    assert outcomes.count("right") >= 194


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7020, 7047, 13003, 14005, 14019, 14080, 25113, 29060, 29122])
def test_generated_families_get_no_false_verdict_in_float32(seed):
    with jax.enable_x64(False):
        assert "false" not in [
            result.verdict.outcome for result in Family(seed, FLOAT32).run(5 if seed == 25113 else 170)
        ]


@pytest.mark.slow
def test_a_price_in_another_unit_excuses_no_slope_over_a_polytope():
    with jax.enable_x64(False):
        for case in map(Family(14106, FLOAT32).case, (26, 152)):
            assert case.judge(case.solve()).outcome == "right"


def test_a_start_far_out_in_a_steep_valley_is_not_taken_for_its_end():
    def model(x, noise):
        return fp.log1p(fp.ratio(x.sum(), noise)) - fp.plain((x[0] - 3 * x[1] - 1) ** 2)

    starts = 10 ** np.random.default_rng(0).uniform(6, 9, (20, 2))
    found = fp.maximize_batch(model, starts, np.ones(20), over=fp.Box(0, None), x0_axis=0)
    assert not found.converged.any()
