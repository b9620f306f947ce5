"""`surrogate` on whole expressions: it lies on the right side of each model, and touches it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from fpjax.transforms import surrogate

COUNT = 200
RNG = np.random.default_rng(0)
CROSS = RNG.uniform(0.1, 1, (3, 3))
ROOTS = RNG.normal(size=(3, 3, 3, 2)) + 1j * RNG.normal(size=(3, 3, 3, 2))
SPREADS = RNG.normal(size=(3, 3, 3)) + 1j * RNG.normal(size=(3, 3, 3))
ANCHORS = np.exp(RNG.normal(0, 0.5, (COUNT, 3)))
POINTS = ANCHORS * np.exp(np.geomspace(1e-3, 2, COUNT)[:, None] * RNG.normal(size=(COUNT, 3)))
WEIGHTS = RNG.normal(size=(COUNT, 3)) * (RNG.uniform(size=(COUNT, 3)) > 0.3)
WEIGHTS[::4] = WEIGHTS[::4, :1] * [1, 0, 0]


def sinr(x):
    return fp.ratio(x, CROSS @ x + 0.1)


def matrices(x, columns=2):
    """Three complex ratios with √A of size 3 × columns, so that A is singular."""
    covariance = jnp.einsum("i,iab,icb->ac", x, SPREADS, SPREADS.conj()) + np.eye(3)
    return fp.matrix_ratio(jnp.einsum("i,kiab->kab", x, ROOTS)[..., :columns], covariance)


def root_of_trace(matrix):
    return jnp.sqrt(jnp.trace(matrix).real + 1)


SCALAR = {
    "ratio": lambda x, w: w * sinr(x),
    "log1p": lambda x, w: w * fp.log1p(sinr(x)),
    "log1m": lambda x, w: w * fp.log1m(fp.ratio(x, x + CROSS @ x)),
    "log": lambda x, w: w * fp.log(sinr(x)),
    "inverse": lambda x, w: w * fp.inverse(sinr(x)),
    "square": lambda x, w: w * sinr(x) ** 2,
    "root": lambda x, w: w * sinr(x) ** 0.5,
    "negative power": lambda x, w: w * sinr(x) ** -2,
    "apply": lambda x, w: w * fp.apply(lambda r: jnp.exp(-r), sinr(x), increasing=False),
    "fixed signs": lambda x, w: np.array([1.0, 0.0, -2.0]) * fp.log1p(sinr(x)) - sinr(x) + jnp.sin(x),
    "nested": lambda x, w: w * fp.ratio(fp.total(fp.log1p(sinr(x))), x + 1),
    "nested below": lambda x, w: w * fp.ratio(x + 1, fp.log1p(sinr(x))),
    "total": lambda x, w: w * fp.total(sinr(x)),
    "smallest": lambda x, w: w * fp.smallest(sinr(x)),
    "largest": lambda x, w: w * fp.largest(fp.log1p(sinr(x))),
}
MATRIX = {
    "trace": lambda x, w: w * fp.trace(matrices(x)),
    "logdet1p": lambda x, w: w * fp.logdet1p(matrices(x)),
    "trace_inverse": lambda x, w: w * fp.trace_inverse(matrices(x)),
    "apply to a matrix": lambda x, w: w * fp.apply(root_of_trace, matrices(x), increasing=True),
    "matrix in a ratio": lambda x, w: w * fp.ratio(fp.trace(matrices(x, 1)), x + 1),
}
MODELS = SCALAR | MATRIX
CASES = [(name, "direct", True) for name in MODELS] + [
    ("log1p", "dual", True),
    ("nested", "dual", True),
    ("logdet1p", "dual", True),
    ("fixed signs", "direct", False),
    ("largest", "dual", False),
]


@pytest.mark.parametrize(("name", "method", "maximize"), CASES)
def test_bounds_and_touches(name, method, maximize):
    def both(x, anchor, w):
        model = MODELS[name]
        bound = surrogate(model(x, w), model(anchor, w), method=method, maximize=maximize)
        return jnp.stack([bound, fp.evaluate(fp.total(model(x, w)))])

    compiled = jax.jit(jax.vmap(both))

    def at(points):
        return np.asarray(compiled(points, ANCHORS, WEIGHTS)).T

    bound, truth = at(POINTS)
    gap = (truth - bound) * (1 if maximize else -1)
    assert (gap >= -1e-10 * (1 + np.abs(truth))).all()
    assert np.isfinite(gap[: COUNT // 3]).all() and gap.max() > 1e-3
    assert (bound[~WEIGHTS.any(1)] == 0).all() or name == "fixed signs"
    assert_allclose(*at(ANCHORS), rtol=1e-10, atol=1e-12)
    step = 1e-6 * np.random.default_rng(1).normal(size=ANCHORS.shape)
    assert_allclose(*(at(ANCHORS + step) - at(ANCHORS - step)) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["direct", "dual"])
def test_the_gradient_is_exact_at_zero_numerators_and_zero_weights(method):
    def model(x, w):
        rank_one = fp.matrix_ratio(x[:2, None] * np.ones((1, 2)), (1 + x[2]) * np.eye(2))
        return w * fp.log1p(sinr(x)) + w[::-1] * sinr(x) + w[0] * fp.logdet1p(rank_one)

    def gradients(anchor, w):
        found = jax.grad(lambda x: surrogate(model(x, w), model(anchor, w), method=method))(anchor)
        return found, jax.grad(lambda x: fp.evaluate(fp.total(model(x, w))))(anchor)

    anchors = ANCHORS * (np.random.default_rng(2).uniform(size=ANCHORS.shape) > 0.4)
    compiled = jax.jit(jax.vmap(gradients))
    found, exact = compiled(anchors, WEIGHTS)
    assert np.isfinite(exact).all()
    assert_allclose(found, exact, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: fp.smallest(sinr(x)),
        lambda x: fp.smallest(np.array([1.0, 2.0, 0.5]) * fp.log1p(sinr(x))),
        lambda x: -fp.largest(sinr(x), 2 * fp.ratio(x[0], 1 + x[1] ** 2)),
    ],
)
def test_generalized_dinkelbach_improves_exactly_where_the_objective_does(model):
    def both(x, anchor):
        return jnp.stack([surrogate(model(x), model(anchor), method="dinkelbach"), fp.evaluate(model(x))])

    compiled = jax.jit(jax.vmap(both))
    (promised, after), (touching, before) = compiled(POINTS, ANCHORS).T, compiled(ANCHORS, ANCHORS).T
    assert_allclose(touching, before, rtol=1e-12)
    assert 0.1 < (after > before).mean() < 0.9
    assert np.array_equal(promised > before, after > before)


def test_an_unknown_method_is_named():
    with pytest.raises(ValueError, match="method must be one of"):
        surrogate(sinr(POINTS[0]), sinr(ANCHORS[0]), method="fast")
