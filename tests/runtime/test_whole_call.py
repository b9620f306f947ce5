"""Under the caller's transformations a solve stays one operation, and gives what its steps would."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpjax as fp
from fpjax.runtime.batch import derived, dispatch, each_draw
from fpjax.runtime.batch.kept import Kept

COSTS = np.array([[4.0, 9.0], [1.0, 16.0], [25.0, 0.25]])


def bumps(x, data):
    return fp.ratio(x, x * x + data[0] * data[1].mean())


def peak(cost, scale=1.0):
    """√(cost·mean(scale))."""
    return fp.maximize(bumps, np.ones(2), (cost, jnp.atleast_1d(scale)), over=fp.Box(0, 20), tol=1e-10).x


def known(cost, scale=1.0):
    return jnp.sqrt(cost * jnp.mean(scale))


def total(f):
    return lambda *at: (f(*at) ** 3).sum()


def shared(f):
    return jax.grad(total(jax.vmap(f, (0, None))), (0, 1))


def in_a_loop(f):
    return lambda costs: jax.lax.scan(lambda sum_, cost: (sum_ + f(cost), None), np.zeros(2), costs)[0]


CASES = {
    "map along the last axis": lambda f: jax.vmap(f, 1, 1)(COSTS.T),
    "two maps": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(COSTS, np.array([1.0, 2.0])),
    "no draws": lambda f: jax.grad(total(jax.vmap(f)))(COSTS[:0]),
    "gradient of a map": lambda f: jax.grad(total(jax.vmap(f)))(COSTS),
    "map of a gradient": lambda f: jax.vmap(jax.grad(total(f), (0, 1)), (0, None))(COSTS, 2.0),
    "a shared number": lambda f: shared(f)(COSTS, 2.0),
    "a shared array": lambda f: shared(f)(COSTS, np.linspace(1, 2, 500)),
    "forwards": lambda f: jax.jvp(jax.vmap(f, (0, None)), (COSTS, 2.0), (COSTS, 0.5)),
    "columns": lambda f: jax.jacfwd(f)(COSTS[0]),
    "rows": lambda f: jax.jacrev(jax.vmap(f))(COSTS),
    "twice": lambda f: jax.hessian(total(f))(COSTS[0]),
    "twice backwards": lambda f: jax.grad(total(jax.grad(total(jax.vmap(f)))))(COSTS),
    "a loop": lambda f: jax.grad(total(in_a_loop(f)))(COSTS),
    "a checkpoint": lambda f: jax.grad(total(jax.checkpoint(jax.vmap(f))))(COSTS),
}


@pytest.mark.parametrize("case", CASES)
def test_every_transformation_gives_the_known_answer(case):
    found, expected = (jax.tree.leaves(jax.jit(lambda f=f: CASES[case](f))()) for f in (peak, known))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7, strict=True)


def test_a_gradient_is_two_kernels_and_an_unused_one_is_none():
    def kernels(function):
        text = jax.jit(function).lower(COSTS).as_text()
        return len(re.findall("custom_call @fpjax_", text)), "stablehlo.select" in text

    assert kernels(jax.grad(total(jax.vmap(peak)))) == (2, False)
    assert kernels(lambda costs: jax.jvp(jax.vmap(peak), (costs,), (costs,))[0]) == (1, False)


def test_no_kernel_writes_a_large_shared_arrays_cotangent_for_each_draw():
    def written(size):
        lines = jax.jit(shared(peak)).lower(np.ones((77, 2)), np.ones(size)).as_text().splitlines()
        return any(f"77x{size}xf64" in line.split("->")[-1] for line in lines if "@fpjax_" in line)

    assert written(1) and not written(500)


def test_a_kept_gradient_is_not_traced_again_and_serves_other_counts(folder, monkeypatch):
    def check(costs):
        dispatch._kept.cache_clear()
        slopes = jax.jit(jax.grad(lambda costs: jax.vmap(peak)(costs).sum()))(costs)
        np.testing.assert_allclose(slopes, 0.5 / np.sqrt(costs), rtol=1e-6)

    check(COSTS)
    with monkeypatch.context() as patch:
        patch.setattr(dispatch._Work, "trace", lambda *_: pytest.fail("It traced the solver."))
        check(COSTS + 1)
    check(COSTS[:2])


def test_kept_derivatives_in_other_inputs_and_of_other_results_stay_apart(folder):
    def slope(result, place):
        def solve(*data):
            return getattr(fp.maximize(bumps, 1.0, data, over=fp.Box(0, 20), tol=1e-10), result)

        dispatch._kept.cache_clear()
        return float(jax.jit(jax.grad(solve, place))(np.float64(4), np.float64(9)))

    found = [slope(result, place) for result in ("x", "value") for place in (0, 1)]
    assert found == pytest.approx([3 / 4, 1 / 3, -1 / 96, -1 / 216], rel=1e-6)


def test_a_trace_that_belies_its_kept_outline_is_refused_and_the_entry_mended(folder):
    def function(size):
        return derived.Function(Kept("work"), "it", lambda: (jax.make_jaxpr(jnp.sin)(np.ones(size)), None))

    function(2)
    with pytest.raises(RuntimeError, match="start Python again"):
        _ = function(3).jaxpr
    assert function(3).jaxpr


@pytest.mark.parametrize("rewritten", [False, True])
def test_residuals_in_an_order_of_jaxs_choosing_are_not_exchanged(rewritten):
    def function(x):
        def branch(at):
            return jnp.sin(at) * each_draw.call(jnp.cos, jax.lax.stop_gradient(at))

        return x * jax.lax.cond(x > 0, branch, jnp.cos, x if rewritten else jax.lax.stop_gradient(x))

    traced = derived.Function(Kept(), "it", lambda: (jax.make_jaxpr(function)(1.0), None))
    assert (traced.linearized((0,)) is None) == rewritten
