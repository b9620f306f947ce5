"""Covariances under constraints, and matrix inequalities."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpjax as fp
from benchmarks.cones import trial
from benchmarks.cones.models import MODELS, fading

slow = pytest.mark.slow
pytestmark = [
    pytest.mark.usefixtures("models_may_broadcast"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


@slow
@pytest.mark.parametrize("name", ["covariances-8", "no-interference", "lowest-sidelobe"])
def test_every_kind_of_start_reaches_the_conic_optimum(name):
    assert trial.verdicts(MODELS[name], range(4))[0] == ["right"] * 4


def nearest(x, matrix):
    return ((x - matrix) ** 2).sum()


def test_the_multiplier_of_a_matrix_inequality_is_a_matrix():
    """The nearest semidefinite matrix drops the negative eigenvalues, and twice those is the price."""
    matrices = np.random.default_rng(0).normal(size=(2, 3, 3))
    matrices += matrices.mT
    found = fp.minimize(
        nearest, np.zeros((2, 3, 3)), matrices, subject_to=lambda x, _: fp.semidefinite(x), tol=1e-8
    )
    values, basis = np.linalg.eigh(matrices)
    positive = basis * values.clip(0)[:, None] @ basis.mT
    assert found.status == "converged"
    np.testing.assert_allclose(found.x, positive, atol=1e-6)
    np.testing.assert_allclose(found.multipliers[0], 2 * (positive - matrices), atol=1e-5)
    np.testing.assert_allclose(found.violations[0], np.zeros(2), atol=1e-9)


@slow
def test_a_schur_complement_in_mixed_units_and_its_derivatives():
    """t ≥ hᴴR⁻¹h, with t about 1e-7 and the entries of R from 1e-13 to 1e3."""
    random, units = np.random.default_rng(1), np.array([1e-6, 1, 30])
    root = units[:, None] * fading(random, 3, 5)
    noise, channel = root @ root.conj().T, 1e-3 * units * fading(random, 3)

    def bound(t, h):
        return [fp.semidefinite(jnp.block([[noise, h[:, None]], [h.conj()[None], t[None, None]]]))]

    def solved(h):
        found = fp.minimize(lambda t, _: t, np.float64(1.0), h, subject_to=bound)
        return found.x, found.value, found.multipliers[0]

    def exact(h):
        way = jnp.append(-jnp.linalg.solve(noise, h), 1)
        return (-h.conj() @ way[:3]).real, (-h.conj() @ way[:3]).real, jnp.outer(way, way.conj())

    change = 1e-3 * units * fading(random, 3)
    (found, moved), (right, slopes) = (jax.jvp(f, (channel,), (change,)) for f in (solved, exact))
    for ours, theirs, size in zip((*found, *moved), (*right, *slopes), 2 * right, strict=True):
        assert (np.abs(ours - theirs) <= 1e-5 * np.abs(theirs) + 1e-7 * np.abs(size)).all()


@slow
def test_inequalities_from_a_loop_that_cannot_hold_or_leave_no_interior():
    def between(x, gap):
        matrix = jnp.array([[x[0], x[1]], [x[1], x[2]]])
        return [fp.semidefinite(sign * (matrix - jnp.eye(2)) + gap * jnp.eye(2)) for sign in (1, -1)]

    found = fp.maximize_batch(
        lambda x, _: x[0] + x[1], np.zeros(3), np.array([0.5, 0.0, -0.5]), subject_to=between
    )
    assert list(found.status.name) == ["converged", "converged", "infeasible"]
    np.testing.assert_allclose(found.value[:2], [1 + 0.5**0.5, 1], rtol=1e-6)
    assert found.violations[0][2] + found.violations[1][2] >= 1 - 1e-6


@slow
@pytest.mark.parametrize("name", ["artificial-noise", "no-interference"])
def test_derivatives_through_cones_match_differences(name):
    model, field = MODELS[name], "cross" if name == "no-interference" else "channel"
    data = model.draw(0)
    way = fading(np.random.default_rng(1), *data[field].shape) * np.abs(data[field])

    def solved(channel):
        problem = {"over": model.limits(data), "subject_to": model.constraints, "tol": 1e-9}
        found = fp.minimize(model.objective, model.start(data), data | {field: channel}, **problem)
        return found.value, jax.tree.leaves(found.x)[0]

    expected = trial.differences(solved, data[field], way, 5e-3)
    for ours, theirs in zip(jax.jvp(solved, (data[field],), (way,))[1], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@slow
@pytest.mark.parametrize("method", ["accelerated", "direct"])
def test_real_covariances_beside_other_variables(method):
    channels = np.random.default_rng(2).normal(size=(3, 4))

    def worst(x, _):
        return fp.smallest(fp.ratio(jnp.einsum("ki,ij,kj->k", channels, x["X"], channels) + x["p"], 2.0))

    def power(x, _):
        return [fp.plain(jnp.diagonal(x["X"]) + x["p"].sum()) <= 1]

    start, sets = {"X": np.zeros((4, 4)), "p": np.zeros(3)}, {"X": fp.Psd(3.0), "p": fp.Box(0, 1)}
    found = fp.maximize(worst, start, over=sets, subject_to=power, method=method)
    X, p = cp.Variable((4, 4), PSD=True), cp.Variable(3, nonneg=True)
    goal = cp.Maximize(cp.min(cp.diag(channels @ X @ channels.T) + p) / 2)
    assert found.status == "converged"
    assert found.value == pytest.approx(
        cp.Problem(goal, [cp.diag(X) + cp.sum(p) <= 1, cp.trace(X) <= 3]).solve(cp.CLARABEL)
    )


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        (np.ones((2, 3)), ValueError, "square"),
        (np.ones(3), ValueError, "square"),
        (fp.ratio(1.0, 2.0), TypeError, "array"),
    ],
)
def test_what_is_no_matrix_is_refused(given, error, words):
    with pytest.raises(error, match=words):
        fp.semidefinite(given)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("linear-fractional", 60), ("s-procedure", 80)])
def test_no_draw_of_many_stalls_or_creeps(name, most):
    model, seeds = MODELS[name], range(1000, 1250)
    draws = [model.draw(seed) for seed in seeds]
    found = trial.solve(model, draws, [trial.start(model, *pair) for pair in zip(draws, seeds, strict=True)])
    assert (found.converged | (found.status == "infeasible")).all()
    assert np.quantile(found.iterations, 0.98) < most
