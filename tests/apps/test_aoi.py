"""Age of information against published values, SciPy, the CVXPY loop and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from fpjax.apps import aoi, cvx

# Sources: the optimum, equal rate and max rate, by SciPy. Published for 10: 131.8, 218.8 and 447.1.
KNOWN = {
    3: (14.660370, 19.7164, 21.1667),
    5: (36.888739, 55.0450, 72.7167),
    10: (131.735241, 218.7516, 447.0710),
    20: (484.835684, 869.3604, 3096.4023),
    100: (10861.68285, 21588.06, 343494.81),
}


def ages(rates, service_rate=1.0):
    """The queue's formula as one fraction, before it is split into two ratios."""
    load = np.asarray(rates) / service_rate
    ahead = np.cumsum(load) - load
    numerator = 1 + load + 3 * ahead + 3 * ahead * load + 3 * ahead**2 + ahead**2 * load + ahead**3
    return numerator / (service_rate * load * (1 + ahead))


def test_known_values():
    # Sources of weight zero at the end of the queue leave the others alone.
    weights = 1.0 * (np.arange(100) < np.array(list(KNOWN))[:, None])
    optimum, equal, greatest = np.array(list(KNOWN.values())).T
    found = aoi.solve(100, weights=weights)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, optimum, rtol=1e-6)
    assert (found.x[weights == 0] == 0).all() and np.isinf(found.ages[weights == 0]).all()
    np.testing.assert_allclose(aoi.equal_rate(100, weights=weights).value, equal, rtol=1e-5)
    np.testing.assert_allclose(aoi.max_rate(100, weights=weights).value, greatest, rtol=1e-5)


def test_a_thousand_sources_converge():
    found = aoi.solve(1000)
    assert found.converged
    np.testing.assert_allclose(found.ages, ages(found.x), rtol=1e-10)
    polished = minimize(
        lambda z: np.log(ages(np.exp(z)).sum()),
        np.log(found.x),
        bounds=[(None, 0)] * 1000,
        options={"maxiter": 3},
    )
    assert float(found.value) <= np.exp(polished.fun) * (1 + 1e-9)


def test_weights_service_rates_and_powers_match_scipy():
    weights = np.random.default_rng(0).uniform(0.1, 3, (5, 4))
    weights[0, 1], weights[4, 0] = 0, np.nan
    rate, power = np.array([1, 1e-6, 1e9, 2, 1]), np.array([1, 2, 0.5, 6, 1])
    found = aoi.solve(4, service_rate=rate, weights=weights, power=power)
    assert found.status.name.tolist() == ["converged"] * 4 + ["invalid_input"]
    assert found.x[0, 1] == 0 and np.isnan(found.ages[4]).all()
    for w, mu, p, value in zip(weights[:4], rate, power, found.value, strict=False):
        best = minimize(
            lambda z, w=w[w > 0], mu=mu, p=p: np.log(w @ ages(mu * np.exp(z), mu) ** p),
            -np.ones((w > 0).sum()),
            bounds=[(-20, 0)] * (w > 0).sum(),
            tol=1e-14,
        )
        np.testing.assert_allclose(value, np.exp(best.fun), rtol=1e-7)
    again = aoi.evaluate_rates(found.x, service_rate=rate, weights=weights, power=power)
    np.testing.assert_allclose(again.value, found.value, rtol=1e-10)


def test_exhaustive_search_finds_the_optimum():
    np.testing.assert_allclose(aoi.exhaustive(3, points=32).value, KNOWN[3][0], rtol=1e-6)


def test_direct_method_takes_the_papers_steps():
    found = aoi.solve(3, x0=1.0, method="direct", max_iter=4, history=True)
    np.testing.assert_allclose(found.history, cvx.aoi(3, x0=1.0, max_iter=4).history, rtol=1e-4)


def test_derivatives_match_central_differences():
    def outputs(data):
        found = aoi.solve(3, weights=data[:3], service_rate=data[3], tol=1e-11)
        return jnp.concatenate([found.value[None], found.x, found.ages])

    data, step = np.array([1.0, 2.5, 0.7, 1.6]), 1e-4 * np.eye(4)
    ends = jax.jit(jax.vmap(outputs))(np.concatenate([data + step, data - step]))
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(data).T, (ends[:4] - ends[4:]) / 2e-4, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": 0}, "whole number"),
        ({"sources": [1, 2]}, "number of sources"),
        ({"service_rate": 0}, "service_rate must be finite and above 0"),
        ({"weights": [1, 2]}, "3 sources"),
        ({"weights": [1, -2, 1]}, "weights must be finite and at least 0"),
        ({"power": -1}, "power must be"),
        ({"starts": np.ones((2, 4))}, "starts must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        aoi.solve(**{"sources": 3, **arguments})


def test_exhaustive_search_refuses_many_sources():
    with pytest.raises(ValueError, match="up to 6 sources"):
        aoi.exhaustive(10)
