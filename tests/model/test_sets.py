import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fpjax as fp
from fpjax.model.layout import Layout

POINTS = np.random.default_rng(0).normal(size=(50, 6)) * np.logspace(-2, 2, 50)[:, None]


@pytest.mark.parametrize(
    ("over", "reference"),
    [
        (fp.Box(-0.5, 2.0), lambda x: optax.projections.projection_box(x, -0.5, 2.0)),
        (fp.Box(0.0), optax.projections.projection_non_negative),
        (fp.Ball(1.5), lambda x: optax.projections.projection_l2_ball(x, 1.5)),
        (fp.Simplex(2.0), lambda x: optax.projections.projection_simplex(x, 2.0)),
        (fp.Budget(2.0), lambda x: optax.projections.projection_l1_ball(jnp.maximum(x, 0), 2.0)),
    ],
    ids=["box", "half line", "ball", "simplex", "budget"],
)
def test_projections_agree_with_optax(over, reference):
    ours, theirs = (jax.jit(jax.vmap(project))(POINTS) for project in (over.project, reference))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_weighted_simplex_projection_solves_its_quadratic_program():
    point, metric = POINTS[25], np.logspace(-2, 1, 6)
    x = cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares((x - point) / np.sqrt(metric))), [x >= 0, cp.sum(x) == 2]).solve()
    region = fp.Simplex(2.0).bind(Layout.of(point, float))
    np.testing.assert_allclose(jax.jit(region.project)(point, metric), x.value, atol=1e-5)


def test_a_far_point_lands_within_the_budget_to_rounding():
    x = jax.jit(jax.vmap(fp.Budget(1.0).project))(1e9 + POINTS)
    assert x.min() >= 0
    np.testing.assert_allclose(x.sum(1), 1, rtol=1e-15)


def test_axis_and_groups_limit_slices_on_their_own():
    x = (POINTS[40:44] + 1j * POINTS[44:48]).reshape(4, 3, 2)
    pooled = jax.jit(fp.Ball([1.0, 2.0], axis=(1, 2), groups=[0, 1, 0, 1]).project)(x)
    for group, radius in enumerate([1.0, 2.0]):
        np.testing.assert_allclose(pooled[group::2], x[group::2] * radius / np.linalg.norm(x[group::2]))
    columns = jax.jit(fp.Simplex(np.arange(1.0, 7), axis=0).project)(POINTS[:4])
    np.testing.assert_allclose(columns.sum(0), np.arange(1.0, 7))


def test_one_ball_spans_a_whole_pytree():
    x = fp.Ball(1.0).project({"a": np.array([3.0]), "b": np.array(4j)})
    np.testing.assert_allclose([x["a"][0], x["b"]], [0.6, 0.8j])


def test_a_projection_has_no_slope_on_a_bound():
    np.testing.assert_array_equal(
        jax.grad(lambda x: fp.Box(0, 1).project(x).sum())(jnp.array([0, 0.5, 1])), [0, 1, 0]
    )


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: fp.Box(2, 1), ValueError, "lo.*hi"),
        (lambda: fp.Ball(-3.0), ValueError, "radius"),
        (lambda: fp.Budget(np.nan), ValueError, "total"),
        (lambda: fp.Box(0, np.ones(3)).project(np.ones(2)), ValueError, r"hi has shape \(3,\)"),
        (lambda: fp.Box(0, 1).project(np.ones(2, complex)), TypeError, "fp.Ball"),
        (lambda: fp.Ball(1, axis=2).project(np.ones(2)), ValueError, "axis"),
        (lambda: fp.Projection(lambda x: x[:1]).project(np.ones(2)), ValueError, "shapes"),
    ],
)
def test_a_bad_set_names_its_parameter(build, error, cause):
    with pytest.raises(error, match=cause):
        build()
