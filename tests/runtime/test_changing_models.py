"""x/(x² + c²) is greatest at x = c, whichever way c reaches the model."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from fpjax.apps import sum_rate

BOX = fp.Box(0.0, 10.0)
C = 2


def hill(x, c):
    return fp.ratio(x, x * x + c * c)


def top(solution):
    assert np.all(np.asarray(solution.converged))
    return pytest.approx(np.asarray(solution.x).tolist(), abs=1e-4)


class Holder:
    c = 2

    def model(self, x, _):
        return hill(x, self.c)

    def __call__(self):
        return self.c


def test_every_way_to_change_a_number_is_seen_and_none_compiles_again(compilations, monkeypatch):
    table, module, holder = {"c": 2}, types.ModuleType("settings"), Holder()
    ways = [
        (lambda x, _: hill(x, table["c"]), None, lambda c: table.update(c=c)),
        (lambda x, _: hill(x, module.c), None, lambda c: setattr(module, "c", c)),
        (lambda x, _: hill(x, Holder.c), None, lambda c: monkeypatch.setattr(Holder, "c", c)),
        (lambda x, _: hill(x, C), None, lambda c: monkeypatch.setitem(globals(), "C", c)),
        (holder.model, None, lambda c: setattr(holder, "c", c)),
        (lambda x, read: hill(x, read()), holder, lambda c: setattr(holder, "c", c)),
        (lambda x, args: hill(x, args["c"]), table, lambda c: table.update(c=c)),
    ]
    assert top(fp.maximize(lambda x, _: hill(x, 3.0), 1.0, over=BOX)) == 3
    assert compilations
    compilations.clear()
    for model, args, change in ways:
        for c in (2, 5, True):
            change(c)
            assert top(fp.maximize(model, 1.5, args, over=BOX)) == c
    assert not compilations


@pytest.mark.parametrize("wide", [True, False])
def test_an_array_changed_in_place_is_seen_in_a_batch(compilations, wide):
    c, shift = np.array([2.0, 3.0]), np.linspace(0, 1, 20000)

    def solve():
        return fp.minimize_batch(lambda x, s: -hill(x, s + c), np.ones(2), shift, over=BOX).x

    with jax.enable_x64(wide):
        solve()
        compilations.clear()
        c[:] = 5.0, 4.0
        assert_allclose(solve(), shift[:, None] + c, atol=1e-2)
    assert not compilations


def test_constraints_projections_weights_and_outer_functions_are_seen(compilations):
    now = {}

    def model(x, _):
        bent = fp.apply(lambda r: jnp.log(now["offset"] + r), fp.ratio(x[0], 1.0), increasing=True)
        return now["weight"] * bent - x[0] + fp.ratio(x[1], 1.0) ** now["power"] + x[2]

    def limit(x, _):
        return [fp.ratio(x[2], 1.0) <= now["limit"]]

    over = fp.Projection(lambda x: jnp.clip(x, 0.1, now["top"]))
    for offset, weight, power, cap, high in [(1.0, 3.0, 0.7, 2.0, 5.0), (0.5, 4.0, 0.8, 3.0, 6.0)]:
        compilations.clear()
        now.update(offset=offset, weight=weight, power=power, limit=cap, top=high)
        solution = fp.maximize(model, np.ones(3), over=over, subject_to=limit)
        assert top(solution) == [weight - offset, high, cap]
        assert float(solution.value) == pytest.approx(
            weight * np.log(weight) - weight + offset + high**power + cap
        )
    assert not compilations


@pytest.mark.slow
def test_an_outer_function_of_the_data_under_weights_of_both_signs():
    def model(x, gain):
        rate = fp.apply(lambda r: jnp.log(1 + gain * r), fp.ratio(x, 1.0), increasing=True)
        return np.array([[3.0], [-1.0]]) * rate - x

    gain = np.array([[1.0, 2.0, 4.0], [3.0, 5.0, 8.0]])
    solution = fp.maximize_batch(model, 1.0, gain, over=BOX, method="direct")
    assert solution.converged.all()
    x = np.asarray(solution.x)[:, None]
    assert_allclose(2 * (gain / (1 + gain * x)).sum(1), 1, rtol=1e-4)


class Jump:
    """An inner solver that does nothing if its rate is zero."""

    def __init__(self, rate):
        self.rate = rate

    def minimize(self, loss, start, project):
        return project(start - self.rate * jax.grad(loss)(start))


def one_step(inner):
    return float(fp.maximize(hill, 0.5, 2.0, over=BOX, method="direct", inner=inner, max_iter=1).x)


def one_step_of_an_application(inner):
    gain = np.array([[1.0, 0.01], [0.01, 2.0]])
    options = {"x0": [0.2, 0.3], "starts": 1, "method": "direct", "max_iter": 1}
    return float(sum_rate.solve(gain, noise=1.0, p_max=1.0, inner=inner, **options).x[0])


@pytest.mark.slow
@pytest.mark.parametrize("solve", [one_step, one_step_of_an_application])
def test_an_inner_solver_counts_by_what_it_does(compilations, solve):
    inner = Jump(0.001)
    short = solve(inner)
    inner.rate = 0.002
    assert solve(inner) > short
    compilations.clear()
    assert solve(Jump(0.001)) == short
    assert not compilations


def test_unroll_and_check_see_a_change(compilations):
    holder = Holder()
    for holder.c in (2, 5):
        compilations.clear()
        assert_allclose(fp.unroll(holder.model, 1.0, over=BOX, steps=40).x, holder.c, atol=1e-3)
    assert not compilations

    def model(x, _):
        return fp.ratio(x, x + holder.c)

    assert fp.check(model, 1.0, over=BOX, samples=8)
    holder.c = -1
    assert not fp.check(model, 1.0, over=BOX, samples=8)


def test_a_value_differentiated_through_a_dict_again_and_again(compilations):
    table = {}

    def model(x, _):
        return hill(x, table["c"])

    def best(c):
        table["c"] = c**2
        return fp.maximize(model, 1.0, over=BOX).x

    for c in (1.5, 2.0):
        compilations.clear()
        assert_allclose(jax.grad(best)(c), 2 * c, rtol=1e-6)
    assert not compilations


@pytest.mark.slow
def test_a_closed_over_value_under_jit_vmap_and_two_gradients():
    def best(c):
        return fp.maximize(lambda x, _: hill(x, c**3), 1.0, over=BOX).x

    c = np.array([1.2, 1.5])
    assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(best))))(c), 6 * c, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("in_the_rule_alone", [False, True])
def test_a_rule_that_closes_over_the_data(in_the_rule_alone):
    def model(x, c):
        half = c / 2 if in_the_rule_alone else None
        square = jax.custom_jvp(lambda x: x * x + c * c)
        square.defjvps(lambda t, answer, x: x * t * c / (half if in_the_rule_alone else c / 2))
        return fp.ratio(x, square(x))

    for c in (2.0, 5.0):
        assert top(fp.maximize(model, 1.0, c, over=BOX)) == c


@pytest.mark.slow
def test_a_model_of_which_no_snapshot_can_be_taken_is_compiled_afresh():
    holder = Holder()

    def model(x, _):
        sine, cosine = jax.custom_jvp(jnp.sin), jax.custom_jvp(jnp.cos)
        sine.defjvps(lambda t, answer, x: t * cosine(x))
        cosine.defjvps(lambda t, answer, x: -t * sine(x))
        return fp.ratio(sine(x / holder.c), 1.0)

    for holder.c in (2, 5):
        assert top(fp.maximize(model, 1.0, over=BOX)) == holder.c * np.pi / 2


def test_a_random_key_is_data_too(compilations):
    keys = [jax.random.key(seed) for seed in (0, 1)]
    draws = [1 + float(jax.random.uniform(key)) for key in keys]
    for key, c in zip(keys, draws, strict=True):
        compilations.clear()
        assert top(fp.maximize(lambda x, key: hill(x, 1 + jax.random.uniform(key)), 1.0, key, over=BOX)) == c
    assert not compilations
