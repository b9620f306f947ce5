import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import fpjax as fp

SIZE = 6


def polytopes(count, seed=0):
    """(A, b, A_eq, b_eq) in the unit cube, with repeated, opposed, dependent and zero rows and degenerate
    vertices. Some of the last quarter are empty."""
    rng = np.random.default_rng(seed)
    A, A_eq = rng.normal(size=(count, 10, SIZE)), rng.normal(size=(count, 3, SIZE)).round()
    inside = rng.uniform(size=(count, SIZE, 1))
    A[::2], inside[::3] = A[::2].round(), inside[::3].round()
    b = (A @ inside)[..., 0] + rng.uniform(size=(count, 10)) * (rng.uniform(size=(count, 10)) < 0.6)
    A[:, 1], b[:, 1] = A[:, 0], b[:, 0]
    A[::5, 2], b[::5, 2] = -A[::5, 3], -b[::5, 3]
    A_eq[:, 2] = A_eq[:, 0] + A_eq[:, 1]
    A_eq[::4] = 0
    b[-count // 4 :] -= 0.3
    return A, b, A_eq, (A_eq @ inside)[..., 0]


def in_odd_units(A, b, A_eq, b_eq, dtype=np.float64):
    units = 10 ** np.random.default_rng(1).uniform(-13, 9, b.shape)
    A, b, A_eq, b_eq = (each.astype(dtype) for each in (A * units[..., None], b * units, A_eq, b_eq))
    return fp.Polytope(A, b, np.zeros((len(b), 1), dtype), np.ones((len(b), 1), dtype), A_eq, b_eq)


def assert_inside(x, A, b, A_eq, b_eq, slack):
    assert x.min() >= 0 and x.max() <= 1
    assert (A @ x - b).max() <= slack and abs(A_eq @ x - b_eq).max() <= slack


@pytest.mark.parametrize(("dtype", "slack"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_projection_is_the_nearest_point(dtype, slack):
    data, rng = polytopes(80), np.random.default_rng(2)
    points = rng.normal(size=(80, SIZE)) * 10.0 ** rng.choice([0, 0, 1, 6, 14], (80, 1))
    found = jax.jit(jax.vmap(fp.Polytope.project))(in_odd_units(*data, dtype), points.astype(dtype))
    assert 0 < np.isnan(found).all(1).sum() < 40
    for x, point, *rows in zip(np.asarray(found, float), points, *data, strict=True):
        away = np.nan_to_num(point - x) / (1 + abs(point).max())
        furthest = linprog(-away, *rows, bounds=(0, 1))
        if dtype == np.float32 and furthest.success and np.isnan(x).all():
            # Rounding the data can empty a polytope, but only one that is a single point.
            ends = [linprog(side, *rows, bounds=(0, 1)).x for side in (*np.eye(SIZE), *-np.eye(SIZE))]
            assert np.ptp(ends, axis=0).max() < 1e-9
            continue
        assert furthest.success == np.isfinite(x).all()
        if furthest.success:
            assert_inside(x, *rows, slack)
            assert (furthest.x - x) @ away <= slack


def test_linear_fractional_programs_match_charnes_cooper():
    data = polytopes(24)
    slopes = np.random.default_rng(3).uniform(size=(24, 2, SIZE))
    slopes[0, 0, 0] = data[0][0, 0, 0] = np.nan
    found = fp.maximize_batch(
        lambda x, c: fp.ratio(c[0] @ x + 0.1, c[1] @ x + 0.1),
        np.zeros(SIZE),
        slopes,
        over=in_odd_units(*data),
        over_axis=0,
        starts=2,
    )
    assert found.status[0] == "invalid_input" and (found.status == "infeasible").any()
    for index in range(1, 24):
        (A, b, A_eq, b_eq), (top, bottom) = (each[index] for each in data), slopes[index]
        rows = np.r_[np.c_[A, -b], np.c_[np.eye(SIZE), -np.ones(SIZE)]]
        equal = np.r_[np.c_[A_eq, -b_eq], [np.r_[bottom, 0.1]]]
        peer = linprog(-np.r_[top, 0.1], rows, np.zeros(len(rows)), equal, [0, 0, 0, 1])
        assert found.status[index] == ("converged" if peer.success else "infeasible")
        if peer.success:
            assert found.value[index] == pytest.approx(-peer.fun, rel=1e-6)
            assert_inside(np.asarray(found.x[index]), A, b, A_eq, b_eq, 1e-12)


@pytest.mark.slow
def test_derivatives_with_respect_to_the_rows():
    cost = np.array([1.0, 4.0, 9.0])

    def solve(row, limit):
        over = fp.Polytope(jnp.stack([row, jnp.ones(3)]), [limit, 100.0], lo=0)
        found = fp.minimize(lambda x, _: fp.ratio(cost, x), np.full(3, 0.1), over=over, tol=1e-9)
        return jnp.append(found.x, found.value)

    def exact(row, limit):
        x = limit * jnp.sqrt(cost / row) / jnp.sqrt(cost * row).sum()
        return jnp.append(x, (cost / x).sum())

    at = np.array([1.0, 2.0, 0.5]), 3.0
    got, expected = (jax.jit(jax.jacrev(f, (0, 1)))(*at) for f in (solve, exact))
    for each, truth in zip(got, expected, strict=True):
        np.testing.assert_allclose(each, truth, rtol=1e-5)


@pytest.mark.slow
def test_free_variables_with_an_equality_and_a_constraint():
    found = fp.minimize(
        lambda x, _: fp.ratio((x**2).sum(), 1.0),
        np.array([5.0, -3.0, 0.0]),
        over=fp.Polytope([[0, 1, 0]], [0.25], A_eq=[1, 1, 1], b_eq=3),
        subject_to=lambda x, _: [fp.plain(x[0] ** 2) <= 1],
    )
    assert found.converged
    np.testing.assert_allclose(found.x, [1, 0.25, 1.75], atol=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="both A_eq and b_eq"):
        fp.Polytope(A_eq=[[1, 1]])
    with pytest.raises(ValueError, match=r"A has shape \(1, 2\), but x has 3"):
        fp.Polytope([[1, 1]], [1]).project(jnp.ones(3))
    with pytest.raises(ValueError, match="b has shape"):
        fp.Polytope([[1, 1]], [1, 2]).project(jnp.ones(2))
    with pytest.raises(TypeError, match="real variables"):
        fp.Polytope([[1, 1]], [1]).project(jnp.ones(2, complex))
