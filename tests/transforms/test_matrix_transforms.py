"""The matrix transforms against their defining properties, the paper's formulas and the scalar ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpjax import transforms

COUNT = 60
SIDES = np.arange(COUNT) % 2 == 0


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def adjoint(matrix):
    return matrix.conj().swapaxes(-1, -2)


def trace(matrix):
    return np.trace(matrix, axis1=-2, axis2=-1).real


def ratio(root, positive):
    return adjoint(root) @ np.linalg.solve(positive, root)


def rate(root, positive):
    return np.linalg.slogdet(np.eye(root.shape[-1]) + ratio(root, positive))[1]


def draw(rows, columns):
    """√A and B at x, from near the anchor to far from it, then at the anchor.

    At the anchor, draws 0 to 3 have √A = 0 and draws 4 to 11 have rank one.
    """
    rng = np.random.default_rng(rows + 10 * columns)
    root, spread = normal(rng, COUNT, rows, columns), normal(rng, COUNT, rows, rows)
    root[:12] = root[:12, :, :1] * normal(rng, 12, 1, columns)
    root[:4] = 0
    reach = rng.permutation(np.geomspace(1e-3, 1, COUNT))[:, None, None]
    moved, moved_spread = (part + reach * normal(rng, *part.shape) for part in (root, spread))
    positive, anchor_positive = (part @ adjoint(part) + np.eye(rows) for part in (moved_spread, spread))
    return moved, positive, root, anchor_positive


@jax.jit
def everything(root, positive, root0, positive0, sides):
    parts = root, positive, root0, positive0
    return {
        "quadratic": transforms.matrix_quadratic(*parts),
        "inverse": transforms.matrix_inverse_quadratic(*parts),
        "dual": transforms.matrix_lagrangian_dual(*parts, sides),
        "decoupled": transforms.matrix_lagrangian_dual(*parts, sides, decouple=True),
    }


def bounds(*parts, sides=SIDES):
    return jax.tree.map(np.asarray, everything(*parts, sides))


def summary(*parts, sides=SIDES):
    """A real number for each transform and draw, and what it stands for."""
    found = {
        name: trace(value) if value.ndim > 1 else value for name, value in bounds(*parts, sides=sides).items()
    }
    exact = trace(ratio(*parts[:2])), rate(*parts[:2])
    return np.array([found[name] for name in ("quadratic", "inverse", "dual", "decoupled")]), np.repeat(
        exact, 2, 0
    )


@pytest.fixture(params=[(1, 1), (3, 2), (2, 3)], ids=str)
def parts(request):
    return draw(*request.param)


def test_quadratic_lies_below_in_the_semidefinite_order(parts):
    assert np.linalg.eigvalsh(ratio(*parts[:2]) - bounds(*parts)["quadratic"]).min() > -1e-12


def test_inverse_quadratic_lies_above_in_the_semidefinite_order(parts):
    upper = bounds(*parts)["inverse"]
    defined = np.isfinite(upper).all((1, 2))
    whitened = np.linalg.solve(np.linalg.cholesky(parts[1]), parts[0])
    assert defined.mean() > 0.6 and defined[:12].any()
    assert np.linalg.eigvalsh((upper - whitened @ adjoint(whitened))[defined]).min() > -1e-9


@pytest.mark.parametrize("sides", [SIDES, ~SIDES])
def test_lagrangian_dual_lies_on_its_side(parts, sides):
    found, exact = summary(*parts, sides=sides)
    gap = np.where(sides, 1, -1) * (exact - found)[2:]
    assert np.isfinite(gap[0]).all() and np.isfinite(gap[1, sides]).all()
    assert np.nanmin(gap) > -1e-10 and np.nanmax(gap) > 0.1


@pytest.mark.parametrize("sides", [SIDES, ~SIDES])
def test_each_touches_in_value_and_slope(parts, sides):
    anchor = parts[2:]
    assert_allclose(*summary(*anchor, *anchor, sides=sides), atol=1e-9)
    direction = [
        (p - a) / np.abs(p - a).max((1, 2), keepdims=True) for p, a in zip(parts, anchor, strict=False)
    ]
    ahead, behind = (
        np.array(
            summary(*(a + step * d for a, d in zip(anchor, direction, strict=True)), *anchor, sides=sides)
        )
        for step in (1e-6, -1e-6)
    )
    assert_allclose(*(ahead - behind) / 2e-6, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-13, 1e9])
def test_none_depends_on_units(parts, unit):
    scaled = [part * unit**power for part, power in zip(parts, (0.5, 1, 0.5, 1), strict=True)]
    assert_allclose(summary(*scaled)[0], summary(*parts)[0], rtol=1e-7, atol=1e-9)


def test_quadratic_is_the_formula_with_y(parts):
    root, positive, root0, positive0 = parts
    y = np.linalg.solve(positive0, root0)
    expected = adjoint(root) @ y + adjoint(y) @ root - adjoint(y) @ positive @ y
    assert_allclose(bounds(*parts)["quadratic"], expected, atol=1e-12)


def test_inverse_quadratic_is_the_formula_with_y_where_the_numerator_is_regular():
    root, positive, root0, positive0 = parts = draw(2, 3)
    y = np.linalg.solve((root0 @ adjoint(root0))[12:], np.linalg.cholesky(positive0[12:]))
    cross = adjoint(np.linalg.cholesky(positive[12:])) @ y
    flipped = cross + adjoint(cross) - adjoint(y) @ (root @ adjoint(root))[12:] @ y
    defined, found = np.linalg.eigvalsh(flipped)[:, 0] > 0, bounds(*parts)["inverse"][12:]
    assert_allclose(found[defined], np.linalg.inv(flipped[defined]), atol=1e-8)
    assert (~defined).any() and np.isnan(found[~defined]).all()


def test_lagrangian_dual_is_the_formula_with_gamma(parts):
    root, positive, root0, positive0 = parts
    gamma = ratio(root0, positive0)
    share = ratio(root, root @ adjoint(root) + positive)
    expected = rate(root0, positive0) - trace(gamma) + trace((np.eye(gamma.shape[-1]) + gamma) @ share)
    assert_allclose(bounds(*parts, sides=np.ones(COUNT, bool))["dual"], expected, atol=1e-11)


def test_one_by_one_matrices_agree_with_the_scalar_transforms():
    parts = [np.abs(part) for part in draw(1, 1)]
    scalars = [part[4:, 0, 0] ** power for part, power in zip(parts, (2, 1, 2, 1), strict=True)]
    expected = [
        transforms.quadratic(*scalars),
        transforms.inverse_quadratic(*scalars),
        transforms.lagrangian_dual(*scalars, SIDES[4:]),
        transforms.lagrangian_dual(*scalars, SIDES[4:], decouple=True),
    ]
    found = summary(*(part + 0j for part in parts))[0][:, 4:]
    assert_allclose(np.where(np.isnan(found), np.inf, found), expected, rtol=1e-9, atol=1e-12)
