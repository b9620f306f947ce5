"""Levels, roots of unity and assignments, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpjax as fp

ON_OFF = fp.Levels([0, 1])


def every(values, count):
    return np.array(list(itertools.product(values, repeat=count)))


def values_at(fn, points, data):
    """[draw, point], for the same points in each draw."""
    value = jax.vmap(jax.vmap(lambda x, d: fp.evaluate(fp.total(fn(x, d))), (0, None)), (None, 0))
    return np.asarray(jax.jit(value)(points, data))


def sum_rate(on, gain):
    own = jnp.diagonal(gain) * on
    return fp.log1p(fp.ratio(own, gain @ on - own + 0.01))


def quotient(x, pair):
    return fp.ratio(x @ pair[0] @ x, x @ pair[1] @ x + 1)


def fair_shares(served, rates):
    """Proportional fairness, when a cell shares its time equally among its users."""
    return fp.log(fp.ratio((served * rates).sum(1), served @ served.sum(0)))


def family(name, draws):
    rng = np.random.default_rng(0)
    if name == "sum rate":
        gain = rng.exponential(size=(draws, 12, 12)) * (0.1 + 0.9 * np.eye(12))
        return sum_rate, gain, ON_OFF, every([0.0, 1.0], 12)
    if name == "association":
        return (
            fair_shares,
            rng.exponential(size=(draws, 6, 3)),
            fp.Assignment(),
            np.eye(3)[every(range(3), 6)],
        )
    roots, values = rng.normal(size=(draws, 2, 12, 12)), [0.0, 1.0] if name == "quotient" else [-1.0, 1.0]
    return quotient, roots @ roots.mT, fp.Levels(values), every(values, 12)


@pytest.mark.parametrize(
    "name",
    [
        "association",
        "quotient",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("sum rate", "signs")),
    ],
)
def test_auto_finds_the_optimum_of_small_problems(name):
    fn, data, over, points = family(name, 40)
    found = fp.maximize_batch(fn, points[-1], data, over=over, starts="auto")
    best = values_at(fn, points, data).max(1)
    assert found.converged.all()
    assert all((points == x).reshape(len(points), -1).all(1).any() for x in np.asarray(found.x))
    assert np.isclose(found.value, best, rtol=1e-12).mean() >= 0.95


def test_converged_means_that_no_single_change_improves_and_a_bad_draw_is_alone():
    rng, levels = np.random.default_rng(1), np.array([0, 1e-3, 1])
    gain = rng.exponential(size=(4, 20, 20)) * (0.03 + np.eye(20))
    gain[3, 0, 0] = np.nan
    found = fp.maximize_batch(
        sum_rate, np.full(20, 0.9), gain, over=fp.Levels(levels), history=True, max_iter=99
    )
    assert found.status.name.tolist() == ["converged"] * 3 + ["non_finite"]
    assert np.isin(found.x, levels).all()
    assert (np.diff(found.history[:3]) >= -1e-12).all()
    for x, value, own in zip(np.asarray(found.x), found.value.tolist(), gain[:3], strict=False):
        near = np.where(np.eye(20)[:, None], levels[:, None], x).reshape(-1, 20)
        assert values_at(sum_rate, near, own[None]).max() == pytest.approx(value, rel=1e-12)


@pytest.mark.slow
def test_without_iterations_the_start_is_returned_rounded():
    gain = family("sum rate", 1)[1][0]
    found = fp.maximize(sum_rate, np.full(12, 0.8), gain, over=ON_OFF, max_iter=0)
    assert (found.status.name, found.x.tolist()) == ("max_iter", [1] * 12)


@pytest.mark.slow
def test_a_count_is_kept_and_an_impossible_one_is_infeasible():
    _, gain, _, points = family("sum rate", 20)
    count = np.array([4.0] * 19 + [4.5])
    found = fp.maximize_batch(
        lambda on, data: sum_rate(on, data[0]),
        np.zeros(12),
        (gain, count),
        over=ON_OFF,
        subject_to=lambda on, data: [fp.total(on) == data[1]],
        starts="auto",
    )
    assert found.status.name.tolist() == ["converged"] * 19 + ["infeasible"]
    assert found.violations[0].tolist() == [0] * 19 + [0.5]
    best = values_at(sum_rate, points[points.sum(1) == 4], gain).max(1)
    assert np.isclose(found.value[:19], best[:19], rtol=1e-12).mean() >= 0.9


def reflected(x, paths):
    return fp.log1p(fp.ratio(jnp.abs((paths[0] + x["phase"] @ paths[1:]) @ x["beam"]) ** 2, 1.0))


PATHS = np.random.default_rng(2).normal(size=(10, 5, 2, 2)) @ [1, 1j]
SURFACE = {"phase": np.ones(4), "beam": np.ones(2) + 0j}
ROOTS = every([1, 1j, -1, -1j], 4)


def strongest(paths):
    """The best gain over all phases, with the matched beam."""
    return (jnp.abs(paths[:1] + ROOTS @ paths[1:]) ** 2).sum(1).max()


def test_roots_of_unity_beside_a_beam():
    over = {"phase": fp.Phases(4), "beam": fp.Ball(1.0)}
    found = fp.maximize_batch(reflected, SURFACE, PATHS, over=over, starts=8, history=True, max_iter=200)
    assert found.converged.all()
    assert np.isin(found.x["phase"], [1, 1j, -1, -1j]).all()
    assert (np.diff(found.history) >= -1e-12).all()
    np.testing.assert_allclose(found.value, np.log1p(jax.vmap(strongest)(PATHS)), rtol=1e-9)


@pytest.mark.slow
def test_a_continuous_part_meets_its_constraints_and_has_derivatives():
    def least_power(target):
        found = fp.minimize(
            lambda x, _: fp.plain(jnp.abs(x["beam"]) ** 2),
            SURFACE,
            target,
            over={"phase": fp.Phases(4), "beam": None},
            subject_to=lambda x, target: [reflected(x, PATHS[0]) >= jnp.log1p(target)],
            starts="auto",
        )
        return (jnp.abs(found.x["beam"]) ** 2).sum(), found

    slope, found = jax.grad(least_power, has_aux=True)(3.0)
    assert found.converged
    assert found.value == pytest.approx(3 / float(strongest(PATHS[0])), rel=1e-6)
    assert slope == pytest.approx(1 / float(strongest(PATHS[0])), rel=1e-5)


@pytest.mark.slow
def test_a_switch_is_changed_together_with_the_power_that_it_limits():
    gains = 5 * np.random.default_rng(0).exponential(size=(400, 6))
    found = fp.maximize_batch(
        lambda x, gain: fp.log1p(fp.ratio(gain * x["power"], 1.0)) - 0.4 * x["on"],
        {"on": np.ones(6), "power": np.ones(6) / 3},
        gains,
        over={"on": ON_OFF, "power": fp.Budget(2.0)},
        subject_to=lambda x, _: [fp.plain(x["power"]) <= 2 * x["on"]],
        starts=3,
    )
    # Water-filling over the k strongest, where that gives each of them some power.
    strongest, used = -np.sort(-gains), np.arange(1, 7)
    level = (2 + np.cumsum(1 / strongest, 1)) / used
    worth = np.cumsum(np.log(strongest), 1) + used * (np.log(level) - 0.4)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, np.where(level * strongest > 1, worth, 0).max(1), rtol=1e-6)


@pytest.mark.slow
def test_derivatives_hold_the_choices_and_skip_a_bad_draw():
    gain = family("sum rate", 3)[1]
    gain[2] = np.nan

    def total(power):
        found = fp.maximize_batch(sum_rate, np.ones(12), gain, over=fp.Levels(power * np.array([0, 1])))
        return found.value[:2].sum(), found.x[:2] / power

    slope, on = jax.grad(total, has_aux=True)(2.0)
    held = jax.grad(lambda p: sum(fp.evaluate(fp.total(sum_rate(p * on[i], gain[i]))) for i in range(2)))(2.0)
    assert slope == pytest.approx(float(held), rel=1e-9)


def test_projections_round():
    assert fp.Levels([5, 0, 1]).project(np.array([-np.inf, 0.6, 1e30])).tolist() == [0, 1, 5]
    assert fp.Phases(4).project(np.array([-2, 0.1 - 1j, 0])).tolist() == [-1, -1j, 1]
    assert fp.Assignment(axis=0).project(np.array([[1, 2], [1, 3]])).tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fp.Levels(2), "list of the allowed values"),
        (lambda: fp.Levels([]), "list of the allowed values"),
        (lambda: fp.Levels([0, np.nan]), "finite"),
        (lambda: fp.Levels([1, 1j]), "fp.Phases"),
        (lambda: fp.Levels(np.eye(2)).project(np.ones(2)), "share one list"),
        (lambda: fp.Phases(2.5), "whole number"),
        (lambda: fp.Assignment().project(np.ones(2) + 0j), "real variables"),
        (lambda: fp.Assignment(1).project(np.ones(2)), "out of range"),
        (lambda: fp.unroll(sum_rate, np.ones(2), np.eye(2), over=ON_OFF, steps=2), "discrete"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
