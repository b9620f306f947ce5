"""A bound that is never reached changes neither the solution nor its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp

SETS = {
    "ball": fp.Ball,
    "budget": fp.Budget,
    "one loose side": lambda size: fp.Box(0.0, jnp.stack([size, jnp.full_like(size, 5)])),
    "polytope": lambda size: fp.Polytope(np.ones((1, 2)), size, lo=0.0),
    "projection": lambda size: fp.Projection(lambda x, size: jnp.clip(x, -size, size), size),
}
QUICK = {("ball", "float32"), ("one loose side", "float64")}


def hill(x, t):
    """Its top is at (t, 2t), where the gradient is rounding error and not zero."""
    first, second = x[0] - t, x[1] - 2 * t
    return fp.ratio(1.0, jnp.sqrt(1 + (first + 0.75) ** 2) - 0.6 * first + 3 * (second - first / 2) ** 2)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=() if (name, dtype) in QUICK else pytest.mark.slow)
        for name in SETS
        for dtype in ("float32", "float64")
    ],
)
def test_x_and_its_derivative_inside_a_loose_set(name, dtype):
    def solve(size, t, start):
        def top(t):
            solution = fp.maximize(hill, jnp.full(2, start), t, over=SETS[name](size))
            return solution.x, solution.converged

        return jax.jvp(top, (t,), (jnp.ones_like(t),), has_aux=True)

    grid = np.meshgrid([3, 1e2, 1e4, 1e8, 1e12, 1e25], [0.01, 0.3, 0.7], [0, 1e-9, 0.5])
    size, t, start = (np.ravel(each).astype(dtype) for each in grid)
    x, slope, converged = jax.jit(jax.vmap(solve))(size, t, start)
    tol = 1e-3 if dtype == "float32" else 1e-5
    assert converged.all()
    assert_allclose(x, np.outer(t, [1, 2]), atol=tol)
    assert_allclose(slope, np.outer(np.ones_like(t), [1, 2]), atol=tol)
