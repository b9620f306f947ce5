"""Moduli, norms, maxima and clips against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fpjax as fp
from benchmarks.cones import local, trial
from fpjax.solver import kinks

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("models_may_broadcast")
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(9, 6)), RANDOM.normal(size=9)
MASK = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 2.0]])
ROOT = RANDOM.normal(size=(3, 3))
SYMMETRIC = np.stack([each + each.T for each in RANDOM.normal(size=(7, 4, 4))])


def fit(x, b):
    return ((A @ x - b) ** 2).sum()


def cp_fit(x):
    return cp.sum_squares(A @ x - B)


def battery(x, b):
    def slot(level, pair):
        return jnp.minimum(level + pair[0], 0.3), jnp.minimum(level + pair[0], 0.3) - pair[1] ** 2

    return fit(x, b) - 9 * lax.scan(slot, 0.0, (x, x))[1].sum()


def cp_battery(x):
    level, total = 0, 0
    for each in x:
        level = cp.minimum(level + each, 0.3)
        total += level - each**2
    return cp_fit(x) - 9 * total


def pencil(x, b):
    return b[0] * SYMMETRIC[6] + jnp.tensordot(x, SYMMETRIC[:6], 1)


def cp_pencil(x):
    return B[0] * SYMMETRIC[6] + sum(x[i] * SYMMETRIC[i] for i in range(6))


CONVEX = {
    "lasso": (lambda x, b: fit(x, b) + 4 * jnp.abs(x).sum(), lambda x: cp_fit(x) + 4 * cp.norm1(x)),
    "least deviations": (lambda x, b: jnp.linalg.norm(A @ x - b, 1), lambda x: cp.norm1(A @ x - B)),
    "minimax": (lambda x, b: jnp.linalg.norm(A @ x - b, jnp.inf), lambda x: cp.norm_inf(A @ x - B)),
    "overlapping groups": (
        lambda x, b: fit(x, b) + jnp.sqrt(MASK @ x**2) @ np.array([0.2, 0.3, 9]),
        lambda x: cp_fit(x) + cp.norm(cp.multiply(MASK**0.5, cp.vstack([x] * 3)), axis=1) @ [0.2, 0.3, 9],
    ),
    "quadratic form and hypot": (
        lambda x, b: fit(x, b) + 9 * (x[:3] @ (ROOT.T @ ROOT) @ x[:3]) ** 0.5 + 9 * jnp.hypot(x[3], x[4]),
        lambda x: cp_fit(x) + 9 * cp.norm(ROOT @ x[:3]) + 9 * cp.norm(x[3:5]),
    ),
    "hinge and variation": (
        lambda x, b: jax.nn.relu(1 - b * (A @ x)).sum() + sum(abs(x[i + 1] - x[i]) for i in range(5)) + x @ x,
        lambda x: cp.sum(cp.pos(1 - cp.multiply(B, A @ x))) + cp.norm1(cp.diff(x)) + cp.sum_squares(x),
    ),
    "hinge and quantile in a where": (
        lambda x, b: (
            jnp.where(1 - A @ x > 0, 1 - A @ x, 0).sum()
            + jnp.where(b >= A @ x, 0.3 * (b - A @ x), 0.7 * (A @ x - b)).sum()
        ),
        lambda x: cp.sum(cp.pos(1 - A @ x) + cp.maximum(0.3 * (B - A @ x), 0.7 * (A @ x - B))),
    ),
    "mask and sign": (
        lambda x, b: ((A @ x + b) * (A @ x + b > 0)).sum() + (x * jnp.sign(x)).sum(),
        lambda x: cp.sum(cp.pos(A @ x + B)) + cp.norm1(x),
    ),
    "three pieces": (
        lambda x, b: (
            fit(x, b) + 6 * jnp.where(x < -0.1, -0.1 - x, jnp.where(x < 0.2, 0, 2 * (x - 0.2))).sum()
        ),
        lambda x: cp_fit(x) + 6 * cp.sum(cp.maximum(-0.1 - x, 0, 2 * (x - 0.2))),
    ),
    "table": (
        lambda x, b: (
            fit(x, b) + jnp.interp(x, np.array([-1e4, 0, 0.2, 1e4]), np.array([1e4, 0, 0.4, 9e4 - 1.4])).sum()
        ),
        lambda x: cp_fit(x) + cp.sum(cp.maximum(-x, 2 * x, 9 * x - 1.4)),
    ),
    "running, grouped and indexed maxima": (
        lambda x, b: (
            lax.cummax(x).sum()
            + jax.ops.segment_max(A @ x - b, np.arange(9) % 2, 2).sum()
            + jnp.fmax(x, 0.1)[jnp.argmax(jnp.fmax(x, 0.1))]
            + x @ x
        ),
        lambda x: (
            cp.sum(cp.cummax(x))
            + sum(cp.max((A @ x - B)[k::2]) for k in (0, 1))
            + cp.max(cp.maximum(x, 0.1))
            + cp.sum_squares(x)
        ),
    ),
    "p-norms at zero": (
        lambda x, b: 3 * jnp.linalg.norm(A[:2] @ x - b[:2], 3) + 9 * jnp.linalg.norm(x[:2], 1.5) + x @ x,
        lambda x: 3 * cp.pnorm(A[:2] @ x - B[:2], 3) + 9 * cp.pnorm(x[:2], 1.5) + cp.sum_squares(x),
    ),
    "scan": (battery, cp_battery),
    "eigenvalue": (
        lambda x, b: jnp.linalg.eigvalsh(pencil(x, b))[-1] + 0.1 * x @ x,
        lambda x: cp.lambda_max(cp_pencil(x)) + 0.1 * cp.sum_squares(x),
    ),
    "spectral norm": (
        lambda x, b: jnp.linalg.norm(pencil(x, b)[:3], 2) + 0.1 * x @ x,
        lambda x: cp.sigma_max(cp_pencil(x)[:3]) + 0.1 * cp.sum_squares(x),
    ),
    "nuclear norm": (
        lambda x, b: jnp.linalg.norm(pencil(x, b)[:3], "nuc") + 0.1 * x @ x,
        lambda x: cp.normNuc(cp_pencil(x)[:3]) + 0.1 * cp.sum_squares(x),
    ),
    "two eigenvalues": (
        lambda x, b: jnp.linalg.eigvalsh(pencil(x, b))[-2:].sum() + 0.1 * x @ x,
        lambda x: cp.lambda_sum_largest(cp_pencil(x), 2) + 0.1 * cp.sum_squares(x),
    ),
    "top three": (
        lambda x, b: lax.top_k(jnp.abs(A @ x - b), 3)[0].sum(),
        lambda x: cp.sum_largest(cp.abs(A @ x - B), 3),
    ),
    "ordered weights": (
        lambda x, b: jnp.sort(A @ x - b) @ np.arange(9.0) + x @ x,
        lambda x: sum(cp.sum_largest(A @ x - B, k) for k in range(1, 9)) + cp.sum_squares(x),
    ),
}
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "name", [name if name == "lasso" else pytest.param(name, marks=slow) for name in CONVEX]
)
def test_a_convex_model_with_kinks_reaches_its_optimum_from_zero_and_from_afar(name):
    ours, theirs = CONVEX[name]
    x = cp.Variable(6)
    best = cp.Problem(cp.Minimize(theirs(x))).solve(cp.CLARABEL, **TIGHT)
    for start in (np.zeros(6), 100 * np.arange(6.0)):
        found = fp.minimize(ours, start, B, history=True, max_iter=400)
        assert found.status == "converged"
        assert found.value == pytest.approx(best, rel=1e-6)
        assert found.value == pytest.approx(float(ours(found.x, B)), rel=1e-12)
        assert (np.diff(found.history) <= 1e-7 * abs(best)).all()
        assert (np.abs(found.x)[np.abs(x.value) < 1e-8] < 1e-7).all()


@slow
@pytest.mark.parametrize(
    "name",
    [
        "overlapping groups",
        "minimax",
        "eigenvalue",
        "nuclear norm",
        "two eigenvalues",
        "top three",
        "three pieces",
        "table",
    ],
)
def test_derivatives_through_kinks_match_differences(name):
    def solved(b):
        found = fp.minimize(CONVEX[name][0], np.ones(6), b, tol=1e-10)
        return found.x, found.value

    way = np.random.default_rng(1).normal(size=B.shape)
    expected = trial.differences(solved, B, way)
    for ours, theirs in zip(jax.jvp(solved, (B,), (way,))[1], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@slow
@pytest.mark.parametrize("method", ["accelerated", "direct"])
def test_a_worst_case_sum_rate_nulls_its_cross_links(method):
    channel = np.random.default_rng(0).normal(size=(3, 3, 4, 2)) @ [1, 1j] / np.sqrt(2)

    def rate(beams, channel):
        gains = jnp.abs(jnp.einsum("ijn,jn->ij", channel.conj(), beams))
        error = 0.1 * jnp.linalg.norm(beams, axis=1)
        worst = ((1 - np.eye(3)) * (gains + error) ** 2).sum(1)
        return fp.log2(1 + fp.ratio(jnp.maximum(jnp.diagonal(gains) - error, 0) ** 2, worst + 0.05))

    ball = fp.Ball(2**0.5, axis=1)
    found = fp.maximize(rate, np.einsum("iin->in", channel), channel, over=ball, method=method)
    assert found.status == "converged"
    assert np.abs(np.einsum("ijn,jn->ij", channel.conj(), found.x)).min() < 1e-8
    nearby = found.x + 1e-4 * (np.random.default_rng(1).normal(size=(200, 3, 4, 2)) @ [1, 1j])
    values = jax.vmap(lambda beams: fp.evaluate(fp.total(rate(ball.project(beams), channel))))(nearby)
    assert values.max() < found.value


@slow
def test_a_distance_matrix_may_have_its_zero_diagonal():
    def apart(places, gap):
        return [fp.plain(jnp.linalg.norm(places[:, None] - places[None], axis=-1) + np.eye(4)) >= gap]

    def cost(gap):
        start = np.array([[1, 1], [1, 2], [2, 1], [2, 2.0]])
        found = fp.minimize(lambda t, _: (t - 1.5) ** 2, start, gap, over=fp.Box(0, 3), subject_to=apart)
        return found.value, found.converged

    (value, converged), slope = jax.value_and_grad(cost, has_aux=True)(0.5)
    assert converged
    assert (value, slope) == pytest.approx((0.5, 2.0), rel=1e-6)


@slow
@pytest.mark.parametrize("clip", [fp.positive, lambda e: fp.largest(e, 0)], ids=["positive", "largest"])
def test_a_secrecy_rate_that_starts_clipped_is_climbed(clip):
    user, eve = np.array([1, 0.5j, 0.2]), np.array([3, 2j, -1.0])

    def secrecy(beam, _):
        rates = fp.log2(1 + fp.ratio(jnp.abs(np.stack([user, eve]).conj() @ beam) ** 2, 0.1))
        return clip(rates[0] - rates[1])

    found = fp.maximize(secrecy, user, over=fp.Ball(1.0))
    ours, theirs = (np.eye(3) + np.outer(h, h.conj()) / 0.1 for h in (user, eve))
    assert found.status == "converged"
    assert found.value == pytest.approx(np.log2(np.linalg.eigvals(np.linalg.solve(theirs, ours)).real.max()))


@slow
def test_hopeless_subcarriers_stay_clipped_and_a_clipped_floor_is_met():
    gain, eve = np.array([4, 3, 0.5, 1.0]), np.array([1, 2, 5, 9.0])

    def rates(p, _=None):
        return fp.positive(fp.log1p(fp.ratio(gain * p, 1.0)) - fp.log1p(fp.ratio(eve * p, 1.0)))

    grid = np.linspace(0, 2, 200_001)
    best = (np.log((1 + 4 * grid) / (1 + grid)) + np.log((7 - 3 * grid) / (5 - 2 * grid))).max()
    found = fp.maximize(rates, np.array([0, 0, 1, 1.0]), over=fp.Budget(2.0))
    assert found.status == "converged"
    assert found.value == pytest.approx(best, rel=1e-6)

    def floor(x, _):
        return [fp.positive(fp.plain(x[0] - 3 * x[1])) >= 1]

    found = fp.minimize(lambda x, _: x**2, np.array([0.0, 50.0]), subject_to=floor)
    assert found.status == "converged"
    assert found.value == pytest.approx(0.1, rel=1e-6)


@slow
def test_float32_and_a_bad_draw_in_a_batch():
    data = np.stack([B, B * np.nan, 2 * B]).astype(np.float32)
    found = fp.minimize_batch(
        lambda x, b: jnp.abs(x - b[:6]).sum() + 0.5 * x @ x, np.zeros(6, np.float32), data
    )
    assert list(found.status.name) == ["converged", "non_finite", "converged"]
    np.testing.assert_allclose(found.x[::2], np.clip(data[::2, :6], -1, 1), atol=2e-3)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda x: jnp.abs(x + 1j * x) ** 2, 0),
        (lambda x: (2 * jnp.abs(x)[::2] / 3) ** 2, 0),
        (lambda x: jnp.linalg.norm(x) ** 2, 0),
        (lambda x: jnp.sqrt(x[0] * x[1]) + jnp.sqrt(x), 0),
        (lambda x: jax.nn.softmax(x) + jax.nn.softplus(x), 0),
        (lambda x: jnp.abs(B[:6]) * x, 0),
        (lambda x: jnp.clip(x, 0, 1), 2),
        (lambda x: jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)) + 1 / jnp.where(x > 0, x, 1), 0), 0),
        (lambda x: jnp.where(x > 0.6, x**2, 0.36) + jax.nn.leaky_relu(x - 1), 2),
        (lambda x: jnp.where(x > 0.5, x + 1e-9, 0.5) + jnp.where(x > 1, jnp.log(x - 1), 3), 2),
        (lambda x: jnp.where(x - 1 > 0, (x - 1) * (x - 2), 0) + jnp.where(x < np.inf, x, np.inf), 2),
        (lambda x: jnp.where(x - x[::-1] > 0.3, x, x[::-1] + 0.3), 1),
        (lambda x: jnp.where(x[:, None] > B, B, 2 * x[:, None] - B), 1),
        (lambda x: jnp.where(x.sum() > 1, x, 0) + jnp.where(B[:6] > 0, x, 0), 0),
        (lambda x: jnp.interp(x, np.array([0.5, 1, 1, 1.3]), np.array([1, 3, 4, 2.0])), 1),
        (lambda x: jnp.interp(x, np.array([0.5, 1.3]), np.array([1, 3.0]), left="extrapolate"), 1),
        (lambda x: jnp.sin(3 * x)[jnp.argmin(jnp.sin(3 * x)) - 1] + jnp.sin(x)[jnp.argmax(x)], 1),
        (lambda x: jnp.fmin(x, np.array([1, np.nan] * 3)) + lax.cummin(jnp.sin(3 * x), reverse=True), 2),
        (lambda x: jnp.sqrt((x - 1) @ (x - 1)), 1),
        (lambda x: jnp.sqrt(jnp.trace(jnp.outer(x, x))) + jnp.std(x), 2),
        (lambda x: jnp.linalg.norm(jnp.linalg.norm(x.reshape(2, 3), axis=1)), 1),
        (lambda x: jnp.sqrt(jnp.vdot(x * (1 + 2j), x * (1 + 2j)).real + 1), 1),
        (lambda x: lax.map(jnp.linalg.norm, x.reshape(3, 2)).min(), 2),
        (lambda x: fp.apply(lambda r: jnp.minimum(r, 1), fp.ratio(x, 2.0), increasing=True), 1),
        (lambda x: fp.smallest(fp.ratio(x.reshape(2, 3), 2.0), axis=0), 1),
        (lambda x: jnp.sort(jnp.sin(3 * x))[1:4].sum() - 2 * jnp.sort(jnp.cos(3 * x))[-1], 2),
        (lambda x: (-jnp.sort(-jnp.sin(3 * x).reshape(3, 2), axis=0))[:2].mean(0) ** 2, 1),
        (lambda x: lax.top_k(jnp.sin(3 * x), 4)[0] * x[:4], 1),
        (lambda x: jnp.sort(jnp.sin(3 * x), descending=True)[::2] * x[:3], 1),
        (lambda x: jnp.sort(x).sum() + jnp.sort(x)[0], 2),
        (lambda x: jnp.linalg.svd(jnp.sin(x**2).reshape(2, 3), compute_uv=False)[-1], 1),
        (lambda x: jnp.linalg.eigvalsh(pencil(x, B))[1], 1),
        (lambda x: jnp.exp(jnp.linalg.eigvalsh(pencil(x, B))), 0),
    ],
)
def test_kinks_are_found_where_they_are_and_keep_their_values(function, count):
    def model(x):
        return fp.total(function(x)), ()

    x = jnp.arange(1.0, 7.0) / 4
    guarded, found = kinks.read(model, x)
    assert (len(found.shapes) if found else 0) == count
    for each in [guarded, *([found.exact(())] if found else [])]:
        assert fp.evaluate(each(x)[0]) == pytest.approx(float(fp.evaluate(model(x)[0])), rel=1e-14)
    slopes = [jax.grad(lambda at, f=f: fp.evaluate(f(at)[0]))(x + 0.01) for f in (guarded, model)]
    np.testing.assert_allclose(*slopes, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("model", "over"),
    [
        (lambda x, a: fp.ratio(jnp.linalg.norm(x), jnp.linalg.norm(x - a)), fp.Ball(2.0)),
        (lambda x, a: fp.plain(jnp.abs(x).sum() + 0.1 * x @ a), None),
        (lambda x, a: fp.plain(jnp.maximum(x, -2 * x).max() + (x @ a) ** 2), fp.Box(-1, 5)),
    ],
    ids=["a ratio of norms", "a tilted sum of moduli", "a maximum"],
)
def test_a_cost_that_vanishes_at_a_kink_in_the_origin(model, over):
    starts = np.random.default_rng(0).uniform(-1, 1, (8, 2)) * 10.0 ** -np.arange(8)[:, None]
    found = fp.minimize_batch(model, np.r_[starts, [[1, 1]]], np.tile([3.0, 0], (9, 1)), over=over, x0_axis=0)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, 0, atol=1e-13)


@pytest.mark.slow
def test_a_secrecy_rate_that_is_clipped_all_around_the_start():
    """The eavesdroppers are 20 dB stronger than the user. Without the clip, the optimum is the same."""
    rng = np.random.default_rng(0)
    user, others, beams = (rng.normal(size=(20, *shape, 2)) @ [1, 1j] for shape in ([4], [5, 4], [4]))
    x0 = {"beam": beams / 4, "noise": np.tile(np.eye(4, dtype=complex) / 8, (20, 1, 1))}

    def margin(x, channels):
        def rate(h):
            jamming = jnp.einsum("...i,ij,...j", h.conj(), x["noise"], h).real
            return fp.log2(1 + fp.ratio(jnp.abs(h.conj() @ x["beam"]) ** 2, jamming + 0.02))

        return rate(channels[0]) - fp.largest(rate(channels[1]))

    def power(x, _):
        return fp.plain((jnp.abs(x["beam"]) ** 2).sum() + jnp.trace(x["noise"]).real) <= 1

    options = {"over": {"beam": None, "noise": fp.Psd()}, "subject_to": power, "x0_axis": 0}
    clipped, plain = (
        fp.maximize_batch(model, x0, (user, 10 * others), **options)
        for model in (lambda *at: fp.positive(margin(*at)), margin)
    )
    assert clipped.converged.all() and (plain.value > 1).all()
    np.testing.assert_allclose(clipped.value, plain.value, rtol=1e-6)


@pytest.mark.slow
def test_the_least_peak_amplitude_when_most_symbols_stay_below_it():
    rng = np.random.default_rng(0)
    channel, symbols = rng.normal(size=(3, 16, 2)) @ [1, 1j], np.exp(2j * np.pi * rng.random((3, 4)))
    found = fp.minimize(
        lambda x, _: jnp.abs(x).max(),
        np.zeros((16, 4), complex),
        subject_to=lambda x, _: fp.plain(channel @ x) == symbols,
    )
    x = cp.Variable((16, 4), complex=True)
    peak = cp.Problem(cp.Minimize(cp.max(cp.abs(x))), [channel @ x == symbols]).solve(cp.CLARABEL)
    assert found.converged and found.iterations < 50
    np.testing.assert_allclose(found.value, peak, rtol=1e-6)
    by_hand = fp.minimize(
        lambda x, _: x[1],
        (np.zeros((16, 4), complex), 1.0),
        subject_to=lambda x, _: [
            fp.plain(channel @ x[0]) == symbols,
            fp.plain(jnp.abs(x[0])) <= fp.plain(x[1]),
        ],
    )
    assert by_hand.converged and by_hand.value == pytest.approx(peak, rel=1e-6)


@slow
def test_rows_that_are_sparse_together_are_recovered_in_few_steps():
    rng = np.random.default_rng(0)
    pilots, taps, noise = (
        rng.normal(size=(12, *shape, 2)) @ [1, 1j] for shape in ([10, 24], [24, 4], [10, 4])
    )
    heard = pilots[..., :3] @ taps[:, :3] + 0.05 * noise
    found = fp.minimize_batch(
        lambda x, _: jnp.linalg.norm(x, axis=1).sum(),
        np.zeros((24, 4), complex),
        (pilots, heard),
        subject_to=lambda x, link: fp.plain(jnp.linalg.norm(link[0] @ x - link[1])) <= 0.55,
    )
    x = cp.Variable((24, 4), complex=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.norm(x, axis=1))), [cp.norm(pilots[0] @ x - heard[0], "fro") <= 0.55]
    )
    assert found.converged.all() and np.median(found.iterations) < 40
    assert found.value[0] == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


@slow
def test_an_exact_fit_by_least_deviations_is_converged():
    """The cost vanishes at a kink, where it is known only to the rounding of the residuals."""
    rng = np.random.default_rng(0)
    matrices, wanted = rng.normal(size=(100, 6, 3)), rng.normal(size=(100, 3))
    found = fp.minimize_batch(
        lambda x, fit: jnp.abs(fit[0] @ x - fit[1]).sum(),
        np.zeros(3),
        (matrices, np.einsum("dij,dj->di", matrices, wanted)),
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.x, wanted, atol=1e-9)


@slow
@pytest.mark.parametrize(
    ("harvest", "status", "value"),
    [
        (lambda power: jnp.where(power < 0.5, power, 0.5), "converged", 1),
        (lambda power: jnp.interp(power, np.array([0, 0.5]), np.array([0, 0.5])), "converged", 1),
        (lambda power: jnp.where(power > 5, power, 0), "stalled", 0),
    ],
    ids=["saturation", "table", "jump"],
)
def test_a_plateau_is_a_solution_unless_it_lies_before_a_jump(harvest, status, value):
    found = fp.maximize(lambda x, _: harvest(2 * x), np.full(2, 0.01), over=fp.Box(0, 10))
    assert found.status == status and found.value == pytest.approx(value)


@slow
def test_roots_of_moduli_end_at_a_sparse_local_optimum():
    """Each coordinate is on its own. Its other minimum is the greater root of 2(x − b) + 1/(2√x)."""
    heard = np.array([[0.1, -0.3, 2.0, -3.0], [1.5, 0.2, -0.01, 4.0]])
    found = fp.minimize_batch(
        lambda x, b: ((x - b) ** 2 + jnp.sqrt(jnp.abs(x))).sum(), heard, heard, x0_axis=0
    )
    roots = [np.roots([4, 0, -4 * abs(b), 1]).real.max() ** 2 * np.sign(b) * (abs(b) > 1) for b in heard.flat]
    assert found.converged.all()
    np.testing.assert_allclose(found.x.ravel(), roots, rtol=1e-5, atol=1e-10)


@slow
def test_a_secrecy_rate_in_a_where_is_climbed_from_its_flat_side():
    user, spy = np.random.default_rng(0).normal(size=(2, 4, 2)) @ [1, 1j]

    def rate(beam, _):
        own, leak = jnp.abs(user @ beam) ** 2, jnp.abs(spy @ beam) ** 2
        return jnp.where(own > leak, jnp.log2(1 + own) - jnp.log2(1 + leak), 0)

    found = fp.maximize(rate, spy.conj() / 10, over=fp.Ball(1.0))
    own, leak = (np.eye(4) + np.outer(each.conj(), each) for each in (user, spy))
    assert found.converged
    assert found.value == pytest.approx(np.log2(np.linalg.eigvals(np.linalg.solve(leak, own)).real.max()))


@slow
def test_a_kink_that_is_not_read_never_passes_for_a_solution():
    """At a residual of zero every slope flips with a tiny move, though the cost still falls along it."""
    rng = np.random.default_rng(6)
    matrices, heard = rng.normal(size=(12, 8, 12)), rng.normal(size=(12, 8))

    def cost(x, data):
        residual = data[0] @ x - data[1]
        return (residual * (-1.0) ** jnp.signbit(residual)).sum() + 0.3 * x @ x

    found, x = fp.minimize_batch(cost, np.zeros(12), (matrices, heard)), cp.Variable(12)
    pairs = zip(matrices, heard, strict=True)
    best = [cp.Problem(cp.Minimize(cp.norm1(a @ x - b) + 0.3 * cp.sum_squares(x))).solve() for a, b in pairs]
    assert not (found.converged & (found.value > (1 + 1e-5) * np.array(best))).any()


@slow
@pytest.mark.parametrize(
    ("cones", "floor"),
    [
        (lambda x: fp.plain(jnp.linalg.norm(x["w"], axis=1)) <= fp.plain(x["t"]), None),
        (lambda x: fp.ratio((x["w"] ** 2).sum(1), x["t"]) <= fp.plain(x["t"]), fp.Box(0, None)),
    ],
    ids=["norm", "square over height"],
)
def test_an_epigraph_that_ends_at_the_tips_of_its_cones(cones, floor):
    rng = np.random.default_rng(0)
    matrices, heard = rng.normal(size=(40, 4, 16)), rng.normal(size=(40, 4))
    found = fp.minimize_batch(
        lambda x, _: x["t"],
        {"w": np.ones((8, 2)), "t": np.ones(8)},
        (matrices, heard),
        over={"w": None, "t": floor},
        subject_to=lambda x, data: [cones(x), fp.plain(data[0] @ x["w"].ravel()) == data[1]],
    )
    w = cp.Variable((8, 2))
    cost = cp.Minimize(cp.sum(cp.norm(w, axis=1)))
    pairs = zip(matrices, heard, strict=True)
    best = [cp.Problem(cost, [a @ cp.vec(w, order="C") == b]).solve(cp.CLARABEL) for a, b in pairs]
    assert found.converged.all()
    np.testing.assert_allclose(found.value, best, rtol=1e-6)


def test_a_max_or_min_in_a_constraint_is_as_good_as_its_rows():
    def extremes(x, b):
        return [fp.plain(2 * jnp.linalg.norm(x, jnp.inf) - x[0]) <= 0.5, fp.plain((A @ x - b).min()) >= -1.0]

    x = cp.Variable(6)
    rules = [2 * cp.norm_inf(x) - x[0] <= 0.5, cp.min(A @ x - B) >= -1]
    best = cp.Problem(cp.Minimize(cp_fit(x)), rules).solve(cp.CLARABEL)
    found = fp.minimize(fit, np.zeros(6), B, subject_to=extremes)
    assert found.converged and found.value == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(found.multipliers, [rule.dual_value for rule in rules], rtol=1e-4, atol=1e-7)


def sinrs(received):
    heard = jnp.abs(received) ** 2
    return fp.ratio(jnp.diagonal(heard), heard.sum(1) - jnp.diagonal(heard) + 0.01)


@slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda w: jnp.linalg.norm(w, axis=1).max(), lambda w: cp.max(cp.norm(w, axis=1))),
        (lambda w: jnp.linalg.norm(w, axis=1).sum(), lambda w: cp.sum(cp.norm(w, axis=1))),
        (lambda w: jnp.abs(w).sum(), lambda w: cp.sum(cp.abs(w))),
    ],
    ids=["peak antenna", "few antennas", "few weights"],
)
def test_norms_of_many_beams_under_targets(ours, theirs):
    channels = np.random.default_rng(0).normal(size=(16, 4, 48, 2)) @ [1, 1j]
    found = fp.minimize_batch(
        lambda w, _: ours(w),
        channels.conj().mT,
        channels,
        subject_to=lambda w, h: [sinrs(h @ w) >= 10],
        x0_axis=0,
    )
    w = cp.Variable((48, 4), complex=True)
    heard = 10 * channels[0] @ w
    rules = [cp.norm(cp.hstack([heard[k], np.ones(1)])) <= 1.1**0.5 * cp.real(heard[k, k]) for k in range(4)]
    assert found.converged.all() and found.iterations.max() < 150
    assert found.value[0] == pytest.approx(
        cp.Problem(cp.Minimize(theirs(w)), rules).solve(cp.CLARABEL), rel=1e-5
    )


@slow
def test_a_worst_case_rate_with_a_large_surface():
    rng = np.random.default_rng(0)
    to_surface, from_surface = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ([96, 6], [3, 96]))

    def rate(x, _):
        gains = jnp.abs((from_surface * x["phases"]) @ to_surface @ x["beams"])
        error = 0.3 * jnp.linalg.norm(x["beams"], axis=0)
        worst = ((1 - np.eye(3)) * (gains + error) ** 2).sum(1)
        return fp.log2(1 + fp.ratio(jnp.maximum(jnp.diagonal(gains) - error, 0) ** 2, worst + 1))

    start = {"beams": (from_surface @ to_surface).conj().T / 100, "phases": np.ones(96, complex)}
    over = {"beams": fp.Ball(1.0), "phases": fp.Phases()}
    found = fp.maximize(rate, start, over=over, max_iter=500)
    cross = np.abs((from_surface * found.x["phases"]) @ to_surface @ found.x["beams"]) * (1 - np.eye(3))
    assert found.converged and cross.max() < 1e-6
    assert fp.maximize(rate, found.x, over=over, max_iter=500).value < (1 + 1e-6) * found.value


@slow
def test_a_worst_case_sum_rate_ends_above_a_smoothed_solver_more_often_than_below():
    found, theirs = local.worst_case_rate(np.random.default_rng(5), 250)
    lead = found.value - np.array(theirs)
    assert found.converged.all() and (lead > 1e-4).sum() > (lead < -1e-4).sum()


@slow
def test_basis_pursuit_recovers_eight_of_300_taps_in_small_units():
    rng = np.random.default_rng(0)
    pilots, taps = rng.normal(size=(30, 80, 300)), 1e-3 * rng.normal(size=(30, 300)) * (np.arange(300) < 8)
    found = fp.minimize_batch(
        lambda x, _: jnp.linalg.norm(x, 1),
        np.ones(300),
        (pilots, taps),
        subject_to=lambda x, data: fp.plain(data[0] @ x) == data[0] @ data[1],
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.x, taps, atol=1e-9)


@slow
def test_infinite_elements_may_mask_a_sort_or_a_min():
    """Four points on a line keep their two nearest neighbours 3 away in all, and any one 0.5 away."""

    def rules(x, _):
        apart = jnp.abs(x[:, None] - x) + np.diag(np.full(4, np.inf))
        return [fp.plain(jnp.sort(apart, axis=1)[:, :2].sum(1)) >= 3, fp.plain(apart.min()) >= 0.5]

    found = fp.minimize(lambda x, _: x**2, np.arange(4.0) * 3, subject_to=rules)
    assert found.converged and found.value == pytest.approx(2 * (1.75**2 + 1.25**2), rel=1e-6)


@slow
def test_a_limit_on_the_spectral_norm_clips_the_singular_values():
    found = fp.minimize(
        lambda x, _: (x - A) ** 2, 0 * A, subject_to=lambda x, _: fp.plain(jnp.linalg.norm(x, 2)) <= 1.5
    )
    left, values, right = np.linalg.svd(A, full_matrices=False)
    assert found.converged
    np.testing.assert_allclose(found.x, left * np.minimum(values, 1.5) @ right, atol=1e-6)
