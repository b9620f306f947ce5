"""A user's own models, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import fpjax as fp


def assert_never_falls(solution):
    assert np.diff(solution.history).min() >= 0
    np.testing.assert_array_equal(solution.history[..., -1], solution.value)


def water_filling(p, gain):
    return fp.log1p(fp.ratio(gain[0] * p, gain[1]))


@pytest.mark.parametrize("method", ["accelerated", "direct"])
def test_water_filling_does_not_depend_on_units(method):
    units = np.array([1, 1e-13, 1e9])
    gain = units[:, None] * [1, 0.8], units
    solution = fp.maximize_batch(
        water_filling, np.zeros(2), gain, over=fp.Budget(1), method=method, history=True
    )
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, [[0.625, 0.375]] * 3, atol=1e-5)
    assert solution.x.sum(1).max() <= 1 + 1e-15
    assert_never_falls(solution)


def test_free_variables_are_found_in_any_unit_and_from_any_start():
    def model(x, args):
        unit, weight = args
        return (
            weight * (fp.ratio(1.0, 1 + (x["a"] - 2) ** 2) + fp.ratio(1.0, 1 + (x["b"] / unit - 3) ** 2))
            + 1e3 * weight
        )

    unit = np.array([1, 1e-12, 1e9, 1, 1e9])
    weight = np.array([1, 1e-15, 1e15, 1, 1])
    x0 = {"a": np.ones(5), "b": unit * [1, 1, 1, 1e-12, 0]}
    solution = fp.maximize_batch(model, x0, (unit, weight), x0_axis=0)
    assert solution.converged.all()
    np.testing.assert_allclose([solution.x["a"], solution.x["b"] / unit], [[2] * 5, [3] * 5], rtol=1e-5)


def test_an_optimum_where_every_ratio_vanishes_converges():
    solution = fp.minimize(
        lambda x, _: fp.ratio((x - np.array([0.3, 0])) ** 2, 2 + x), [1.0, 1.0], over=fp.Box(-1, 1)
    )
    assert solution.converged
    np.testing.assert_allclose(solution.x, [0.3, 0], atol=1e-9)


def test_a_complex_pytree_over_a_pytree_of_sets_reaches_the_closed_forms():
    rng = np.random.default_rng(1)
    h, g, phases = rng.normal(size=(3, 4)) + 1j * rng.normal(size=(3, 4))

    def model(x, _):
        beam = fp.ratio(abs(h @ x["beam"]) ** 2, 1 + abs(g @ x["beam"]) ** 2)
        surface = fp.ratio(abs(phases @ x["surface"]) ** 2, 1.0)
        return (
            fp.log1p(beam)
            + fp.log1p(surface)
            + fp.log(fp.ratio(x["shares"], 1.0)) * np.array([1, 3])
            - x["free"] ** 2
        )

    # The beam starts at the origin, a stationary point; a share starts at zero, where the objective is -inf.
    x0 = {
        "beam": np.zeros(4, complex),
        "surface": np.ones(4, complex),
        "shares": np.array([0.0, 1]),
        "free": 2.0,
    }
    over = {
        "beam": fp.Ball(2),
        "surface": fp.Projection(lambda z: z / abs(z)),
        "shares": fp.Simplex(1),
        "free": None,
    }
    solution = fp.maximize(model, x0, over=over)
    quotient = linalg.eigh(np.outer(h.conj(), h), np.eye(4) / 4 + np.outer(g.conj(), g), eigvals_only=True)[
        -1
    ]
    assert solution.converged
    best = np.log1p(quotient) + np.log1p(abs(phases).sum() ** 2) + np.log(0.25) + 3 * np.log(0.75)
    assert float(solution.value) == pytest.approx(best, rel=1e-9)


def test_a_start_at_a_saddle_is_not_marked_converged_there():
    solution = fp.maximize(
        lambda x, _: fp.ratio(1 + x[0] ** 2, 1 + 50 * x[1] ** 2), np.zeros(2), over=fp.Ball(1)
    )
    assert solution.converged
    assert float(solution.value) == pytest.approx(2)


def mixed(x, weight):
    """The weight's sign decides each ratio's side."""
    return weight * fp.log1p(fp.ratio(x + 0.1, 1 + 0.3 * x[::-1])) - 0.2 * x**2


class SmallSteps:
    def minimize(self, loss, start, project):
        return jax.lax.fori_loop(0, 200, lambda _, x: project(x - 0.05 * jax.grad(loss)(x)), start)


@pytest.mark.parametrize(
    "options",
    [{"method": "dual"}, {"method": "direct", "inner": SmallSteps()}],
    ids=["dual", "own inner solver"],
)
def test_traced_weights_of_either_sign_reach_scipys_optimum(options):
    weights = np.array([[1.0, 2.0, 0.5], [1.0, -0.5, -1.0], [0.0, 1.0, -2.0]])
    solution = fp.maximize_batch(mixed, np.ones(3), weights, over=fp.Box(0, 2), history=True, **options)
    assert solution.converged.all()
    assert_never_falls(solution)
    for weight, value in zip(weights, solution.value, strict=True):

        def loss(x, weight=weight):
            return -(weight * np.log1p((x + 0.1) / (1 + 0.3 * x[::-1])) - 0.2 * x**2).sum()

        assert float(value) == pytest.approx(
            -optimize.minimize(loss, np.ones(3), bounds=[(0, 2)] * 3).fun, abs=1e-7
        )


def test_failures_have_a_status_of_their_own():
    def model(x, args):
        kink, denominator, steep = args
        return (
            fp.ratio(x, denominator)
            - kink * jax.lax.cond(x[0] > 0.37, lambda: x[0], lambda: 0.74 - x[0])
            - steep * (x[1] - x[0] ** 2) ** 2
        )

    args = np.array([0, 5.0, 0, 0, 0]), np.array([1, 1, -1.0, 1, 1]), np.array([0, 0, 0, 1e9, 0])
    over = fp.Box(0.0, np.array([[1.0], [1], [1], [1], [-1]]))
    solution = fp.maximize_batch(model, np.full(2, 0.1), args, over=over, over_axis=0, max_iter=600)
    assert list(solution.status.name) == ["converged", "stalled", "non_finite", "max_iter", "invalid_input"]
    np.testing.assert_array_equal(solution.converged, solution.status == "converged")
    assert np.isnan(solution.value[2])
    assert "raise max_iter" in solution.status[3].message
    with pytest.raises(ValueError, match="statuses are"):
        _ = solution.status == "optimal"


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"method": "newton"}, ValueError, "accelerated, direct"),
        ({"inner": "cvx"}, ValueError, "jaxopt"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 2.5}, ValueError, "max_iter"),
        ({"starts": 0}, ValueError, "starts"),
        ({"starts": np.ones((4, 5))}, ValueError, "leading axis"),
        ({"over": (0, 1)}, TypeError, "fp.Box"),
        ({"over": {"p": fp.Box(0, 1)}}, ValueError, "structure"),
        ({"args": object()}, TypeError, "NamedTuple"),
        ({"subject_to": lambda x, _: [x.sum() <= 1]}, TypeError, "fp.total"),
        ({"fn": lambda x, _: None}, TypeError, "return"),
        ({"fn": 3.0}, TypeError, "function"),
    ],
)
def test_a_bad_call_names_the_argument(changes, error, cause):
    with pytest.raises(error, match=cause):
        fp.maximize(**{"fn": mixed, "x0": np.ones(3), "args": np.ones(3), **changes})


@pytest.mark.slow
def test_a_closed_over_tracer_is_not_kept():
    def best(c):
        return fp.maximize(lambda x, _: fp.ratio(x, c + x * x), 0.5, over=fp.Box(0.0, 5.0)).x

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(best), 2.0).shape == ()


@pytest.mark.parametrize(
    "misuse",
    [
        jnp.sum,
        np.sum,
        lambda r: jnp.log2(1 + r),
        lambda r: np.ones(2) @ r,
        lambda r: r.min(),
    ],
)
def test_an_expression_used_as_an_array_names_the_functions_to_use(misuse):
    with pytest.raises(TypeError, match=r"not an array.*fp\.total"):
        fp.maximize(lambda x, _: misuse(fp.ratio(x, 1 + x)), np.ones(2), over=fp.Box(0, 1))
