"""The scalar transforms against their defining properties and the paper's formulas."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fpjax import transforms

COUNT = 2000
A, B, A0, B0 = np.exp(np.random.default_rng(0).normal(size=(4, COUNT)))
SIDES = np.arange(COUNT) % 3 > 0


def rate(a, b):
    return np.log1p(a / b), 1 / (a + b), -a / (b * (a + b))


def quotient(a, b):
    return a / b, 1 / b, -a / b**2


def dual(maximize, decouple):
    return partial(transforms.lagrangian_dual, maximize=maximize, decouple=decouple)


# The transform, what it bounds (with its two partial derivatives), and where it lies below that.
CASES = {
    "quadratic": (transforms.quadratic, quotient, True),
    "inverse": (transforms.inverse_quadratic, quotient, False),
    "unified": (partial(transforms.unified, maximize=SIDES), quotient, SIDES),
    "dual below": (dual(True, False), rate, True),
    "dual above": (dual(False, False), rate, False),
    "dual mixed": (dual(SIDES, False), rate, SIDES),
    "decoupled below": (dual(True, True), rate, True),
    "decoupled above": (dual(False, True), rate, False),
    "decoupled mixed": (dual(SIDES, True), rate, SIDES),
    "dinkelbach": (transforms.dinkelbach, quotient, None),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """The compiled transform, which returns its value and two slopes, then the rest of the case."""
    transform, truth, below = CASES[request.param]

    def with_slopes(a, b, a0, b0):
        value, pull_back = jax.vjp(lambda a, b: transform(a, b, a0, b0), a, b)
        return value, *pull_back(np.ones(COUNT, value.dtype))

    compiled = jax.jit(with_slopes)
    return lambda *parts: np.array(compiled(*parts)), truth, below


def test_lies_on_its_side(case):
    transform, truth, below = case
    value, exact = transform(A, B, A0, B0)[0], truth(A, B)[0]
    if below is None:  # Dinkelbach's transform improves exactly where the ratio does.
        assert np.array_equal(value > A0 / B0, exact > A0 / B0)
    else:
        assert (np.where(below, exact - value, value - exact) > -1e-13).all()
        assert np.median(np.abs(exact - value)) > 1e-3


def test_touches_in_value_and_gradient(case):
    transform, truth, _ = case
    assert_allclose(transform(A0, B0, A0, B0), truth(A0, B0), rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-13, 1e9, 1e-120])
def test_does_not_depend_on_units(case, unit):
    transform = case[0]
    moved = transform(unit * A, unit * B, unit * A0, unit * B0)[0]
    assert_allclose(moved, transform(A, B, A0, B0)[0], rtol=1e-9, atol=1e-12)


def test_a_zero_numerator_at_the_anchor_keeps_the_gradient_and_the_side(case):
    transform, truth, below = case
    zero = np.zeros(COUNT)
    assert_allclose(transform(zero, B0, zero, B0), truth(zero, B0), rtol=1e-12)
    if below is not None:
        gap = truth(A, B)[0] - transform(A, B, zero, B0)[0]
        assert (np.where(below, gap, -gap) > -1e-13).all()


def test_a_zero_numerator_at_the_point_has_a_finite_gradient(case):
    transform, _, below = case
    value, *slopes = transform(np.zeros(COUNT), B, A0, B0)
    assert np.isfinite(value).all() and np.isfinite(slopes).all()
    if below is not None:
        assert (np.where(below, -value, value) > -1e-13).all()


def test_quadratic_is_the_formula_with_y():
    y = np.sqrt(A0) / B0
    assert_allclose(transforms.quadratic(A, B, A0, B0), 2 * y * np.sqrt(A) - y**2 * B, atol=1e-10)


def test_inverse_quadratic_is_the_formula_with_y():
    y = np.sqrt(B0) / A0
    flipped = 2 * y * np.sqrt(B) - y**2 * A
    assert (flipped < 0).any()
    expected = np.where(flipped > 0, 1 / flipped, np.inf)
    assert_allclose(transforms.inverse_quadratic(A, B, A0, B0), expected, rtol=1e-9)


def test_lagrangian_dual_is_the_formula_with_gamma():
    gamma, share = A0 / B0, A0 / (A0 + B0)
    gained = np.log1p(gamma) - gamma + (1 + gamma) * A / (A + B)
    lost = np.log1p(-share) + share - (1 - share) * A / B
    y = np.sqrt((1 + gamma) * A0) / (A0 + B0)
    fast = np.log1p(gamma) - gamma + 2 * y * np.sqrt((1 + gamma) * A) - y**2 * (A + B)
    assert_allclose(transforms.lagrangian_dual(A, B, A0, B0), gained, atol=1e-12)
    assert_allclose(transforms.lagrangian_dual(A, B, A0, B0, False), -lost, atol=1e-12)
    assert_allclose(transforms.lagrangian_dual(A, B, A0, B0, decouple=True), fast, atol=1e-11)


def test_dinkelbach_is_the_parametric_difference():
    assert_allclose(B0 * (transforms.dinkelbach(A, B, A0, B0) - A0 / B0), A - A0 / B0 * B, atol=1e-11)


def test_the_side_may_be_traced():
    expected = np.where(SIDES, transforms.quadratic(A, B, A0, B0), transforms.inverse_quadratic(A, B, A0, B0))
    assert_allclose(jax.jit(jax.vmap(transforms.unified))(A, B, A0, B0, SIDES), expected, rtol=1e-9)


def test_float32_stays_float32_at_tiny_gains():
    parts = [(1e-20 * part).astype(np.float32) for part in (A, B, A0, B0)]
    value = jax.jit(dual(True, True))(*parts)
    assert value.dtype == np.float32
    assert_allclose(value, dual(True, True)(A, B, A0, B0), rtol=1e-3, atol=1e-3)
