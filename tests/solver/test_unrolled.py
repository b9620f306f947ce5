"""The unrolled solver: the default method's steps, with exact derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp

STEPS = 5
GAINS = np.random.default_rng(0).exponential(size=(64, 6, 6)) * np.where(np.eye(6), 100, 10)[None]


def sum_rate(p, gain):
    signal = jnp.diagonal(gain) * p
    return fp.log1p(fp.ratio(signal, gain @ p - signal + 1))


@jax.jit
def run(schedule, x0, gains, limit):
    return jax.vmap(lambda gain: fp.unroll(sum_rate, x0, gain, over=fp.Box(0.0, limit), schedule=schedule))(
        gains
    )


def test_the_untuned_schedule_takes_the_default_methods_steps():
    over, x0 = fp.Box(0.0, 1.0), jnp.ones(6)
    unrolled = jax.vmap(lambda gain: fp.unroll(sum_rate, x0, gain, over=over, steps=STEPS))(GAINS)
    solved = fp.maximize_batch(sum_rate, x0, GAINS, over=over, max_iter=STEPS, history=True)
    assert_allclose(unrolled.history, solved.history, rtol=1e-8)
    assert_allclose(unrolled.x, solved.x, atol=1e-5)


def test_any_schedule_is_feasible_and_monotone():
    wild = fp.Schedule(jnp.array([1e6, -3.0, np.nan, 0.5, 40.0]), jnp.array([5.0, -9.0, 0.0, 100.0, 1.0]))
    result = run(wild, jnp.full(6, 0.5), GAINS, 1.0)
    assert ((result.x >= 0) & (result.x <= 1)).all()
    assert (np.diff(result.history) >= 0).all()
    assert_allclose(result.value, jax.vmap(lambda *a: fp.evaluate(sum_rate(*a)).sum())(result.x, GAINS))


def test_derivatives_match_central_differences():
    rng = np.random.default_rng(1)
    schedule = fp.Schedule(jnp.asarray(rng.uniform(0.5, 1.5, STEPS)), jnp.asarray(rng.uniform(0, 0.3, STEPS)))
    point = [schedule, jnp.full(6, 0.5), GAINS, 1.0]
    gradient = jax.jit(jax.grad(lambda point: run(*point).value.sum()))(point)
    leaves, treedef = jax.tree.flatten(point)
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        change = 1e-6 * leaves[index] * rng.normal(size=slope.shape)
        moved = [[*leaves[:index], leaves[index] + sign * change, *leaves[index + 1 :]] for sign in (1, -1)]
        after, before = (run(*treedef.unflatten(each)).value for each in moved)
        assert_allclose((slope * change).sum(), (after - before).sum() / 2, rtol=1e-5, atol=1e-13)


def test_minimising_past_convergence_and_over_a_pole_keeps_the_gradient_finite():
    def value(step_size):
        schedule = fp.Schedule(step_size, jnp.zeros(30))
        return fp.unroll(lambda x, _: fp.ratio(4.0, x) + x, 9.0, schedule=schedule, maximize=False).value

    found, gradient = jax.jit(jax.value_and_grad(value))(jnp.ones(30).at[0].set(3))
    assert_allclose(found, 4.0)
    assert_allclose(gradient, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs steps="),
        ({"steps": 2.5}, "Python integer"),
        ({"steps": 3, "schedule": fp.Schedule([1.0], [0.0])}, r"shape \[3\]"),
        ({"steps": 3}, "smooth objective"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fp.unroll(lambda x, _: fp.smallest(x), jnp.ones(2), over=fp.Box(0.0, 1.0), **options)
