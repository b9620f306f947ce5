import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solver import links

import fpjax as fp


def worst_sinr(power, args):
    return fp.smallest(links.sinr(power, args))


@pytest.mark.parametrize(
    ("method", "dtype", "count", "error"),
    [
        ("accelerated", np.float64, 40, 1e-6),
        ("accelerated", np.float32, 8, 1e-3),
        ("dinkelbach", np.float64, 4, 1e-6),
    ],
)
def test_max_min_sinr_is_the_perron_root(method, dtype, count, error):
    gain, noise = links.draw(count, 5)
    args = gain.astype(dtype), noise.astype(dtype)
    found = fp.maximize_batch(
        worst_sinr, np.ones(5, dtype), args, over=fp.Box(0, 1), method=method, history=True, max_iter=400
    )
    assert found.converged.all() and found.x.dtype == dtype
    np.testing.assert_allclose(found.value, links.best_common_sinr(gain, noise), rtol=error)
    assert (np.diff(found.history) >= -0.1 * error * np.asarray(found.value)[:, None]).all()


@pytest.mark.slow
def test_min_max_of_convex_over_concave_matches_cvxpy():
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    centres, slopes = rng.uniform(0, 1, (2, 2, 4, 3))

    def worst(x, args):
        return fp.largest(fp.ratio(((x[None] - args[0]) ** 2).sum(1) + 0.1, args[1] @ x + 0.2))

    found = fp.minimize_batch(worst, np.zeros(3), (centres, slopes), over=fp.Budget(1), method="dinkelbach")
    assert found.converged.all()
    x = cp.Variable(3, nonneg=True)
    for value, centre, slope in zip(found.value, centres, slopes, strict=True):
        ratios = [(cp.sum_squares(x - c) + 0.1) / (s @ x + 0.2) for c, s in zip(centre, slope, strict=True)]
        problem = cp.Problem(cp.Minimize(cp.maximum(*ratios)), [cp.sum(x) <= 1])
        assert value == pytest.approx(
            problem.solve(qcp=True, solver="CLARABEL", low=0.01, high=5, eps=1e-4), rel=1e-3
        )


def test_dinkelbach_iterates_on_one_ratio():
    # For √x/(1 + x) at the value q, the subproblem max √x − q·(1 + x) is solved by x = 1/(4q²).
    found = fp.maximize(
        lambda x, _: fp.ratio(jnp.sqrt(x), 1 + x), 9.0, over=fp.Box(0, 20), method="dinkelbach", history=True
    )
    expected = [0.3]
    for _ in range(3):
        x = 1 / (4 * expected[-1] ** 2)
        expected.append(x**0.5 / (1 + x))
    np.testing.assert_allclose(found.history[:4], expected, rtol=1e-7)
    assert found.converged


def test_dinkelbach_refuses_a_sum():
    with pytest.raises(ValueError, match="one ratio"):
        fp.maximize(lambda x, _: fp.ratio(x, 1 + x**2), np.ones(2), method="dinkelbach")


def test_multicast_beamformer_from_zero_and_its_derivative():
    # Two orthogonal users of gains 1 and g share unit power: each gets g/(1 + g).
    def solve(gain):
        channel = jnp.array([[1, 1j], [1, -1j]]) * jnp.sqrt(jnp.array([[1.0], [gain]]) / 2)
        return fp.maximize(
            lambda w, _: fp.smallest(fp.ratio(jnp.abs(channel @ w) ** 2, 1.0)),
            np.zeros(2, complex),
            over=fp.Ball(1),
        )

    found, change = jax.jvp(solve, (3.0,), (1.0,))
    assert found.converged
    np.testing.assert_allclose([found.value, change.value], [3 / 4, 1 / 16], rtol=1e-6)
