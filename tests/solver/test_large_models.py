"""Models with amplitudes: what is read from them, and the solves that their curvature guides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from examples import many_cells
from fpjax.apps import beamforming
from fpjax.solver.flat_problem import flatten_problem
from fpjax.solver.problem import Problem
from fpjax.solver.stages.conjugate_gradients import conjugate_gradients
from fpjax.solver.structure.curvature.matrix import Curvature

USERS = 3
OTHERS = 1 - np.eye(USERS)


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def of_powers(heard, noise=1.0):
    own = jnp.diagonal(heard)
    return fp.ratio(own, heard.sum(1) - own + noise)


def rates(beams, channel):
    return fp.log1p(of_powers(jnp.abs(channel @ beams) ** 2))


def by_norms(beams, channel):
    own = jnp.abs(jnp.einsum("kn,nk->k", channel, beams)) ** 2
    return fp.log1p(fp.ratio(own, jnp.linalg.norm(channel @ beams, axis=1) ** 2 - own + 1))


def by_parts(beams, channel):
    received = channel @ beams
    return fp.log1p(of_powers(received.real**2 + received.imag**2))


def by_conjugates(beams, channel):
    return fp.log1p(of_powers(((channel @ beams) * (channel @ beams).conj()).real))


def curvature_of(model, start):
    flat, x = flatten_problem(
        Problem(objective=model, over=fp.Ball(1e3), maximize=True), start, jnp.dtype(float)
    )
    return Curvature.read(flat, x), x


@pytest.mark.parametrize(
    "spelling, antennas", [(rates, 12), (by_norms, 12), (by_parts, 12), (by_conjugates, 12), (rates, 2)]
)
def test_each_spelling_gives_the_matrix_that_is_derived_by_hand(spelling, antennas):
    channel, right = 5 * gaussian(0, USERS, antennas), gaussian(2, antennas, USERS)
    beams = channel.conj().T / 5 + 0.2 * gaussian(1, antennas, USERS)

    @jax.jit
    def solved(channel):
        curvature, x = curvature_of(lambda at: spelling(at, channel), beams)
        rows = curvature.rows(x, curvature.weigh(x, x[:0])[0], lambda vector: vector)
        inverse, layout = curvature.inverse(rows, jnp.full_like(x, 0.3)), curvature.flat.layout
        return layout.unflatten(curvature.solve(inverse, layout.flatten(right)))

    heard = np.abs(channel @ beams) ** 2
    total, rest = heard.sum(1) + 1, (heard * OTHERS).sum(1) + 1
    weights = 2 * np.abs(OTHERS / rest[:, None] - 1 / total[:, None])
    np.fill_diagonal(weights, np.minimum(2 / total, 2 / rest - 2 / total))  # A signal is held no tighter.
    matrices = [0.3 * np.eye(antennas) + (channel.conj().T * each) @ channel for each in weights.T]
    assert_allclose(solved(channel).T, np.linalg.solve(matrices, right.T[..., None])[..., 0], rtol=1e-7)


def test_explain_names_the_amplitudes_and_their_blocks():
    text = fp.explain(rates, gaussian(0, 32, USERS), gaussian(1, USERS, 32), over=fp.Ball(1.0))
    assert "Under squares: 9 complex amplitudes." in text
    assert "3 blocks of 64 real variables and 6 real amplitudes; 3 at a time share a channel" in text


def test_a_model_without_squares_has_no_curvature_to_read():
    gain = np.random.default_rng(0).random((80, 80))
    found = []
    jax.eval_shape(
        lambda p: found.extend(curvature_of(lambda x: fp.log1p(of_powers(gain * x[None])), p)), np.ones(80)
    )
    assert found[0] is None


@pytest.mark.parametrize("kind", ["backward rule", "callback"])
def test_a_model_with_only_a_gradient_is_left_to_first_order_steps(kind):
    def outside(function, at):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(at.shape, at.dtype), at)

    if kind == "callback":
        limiter = jax.custom_jvp(jnp.tanh)
        limiter.defjvps(lambda change, _, at: change * outside(lambda a: 1 - np.tanh(a) ** 2, at))
    else:
        limiter = jax.custom_vjp(jnp.tanh)
        limiter.defvjp(lambda at: (jnp.tanh(at),) * 2, lambda value, slope: (slope * (1 - value**2),))
    found, channel = [], gaussian(0, USERS, 32)

    def read(start):
        found.extend(curvature_of(lambda x: rates(limiter(x), channel), start))

    jax.eval_shape(read, np.ones((32, USERS)))
    assert found[0] is None


@pytest.mark.parametrize("least, radius", [(0.1, np.inf), (0.1, 0.5), (-1.0, 4.0)])
def test_conjugate_gradients_solve_or_end_on_the_edge(least, radius):
    rng = np.random.default_rng(0)
    basis, right, metric = np.linalg.qr(rng.normal(size=(9, 9)))[0], rng.normal(size=9), rng.uniform(1, 3, 9)
    matrix = basis * np.linspace(least, 2, 9) @ basis.T
    found = conjugate_gradients(
        lambda v: matrix @ v,
        lambda v: v / metric,
        jnp.asarray(right),
        lambda e: (1e-24 * e, radius**2),
        30,
    )
    assert_allclose([found.slope, found.bend], [right @ found.step, found.step @ matrix @ found.step])
    assert found.cut_short == (radius < np.inf) and found.slope > found.bend / 2
    if found.cut_short:
        assert_allclose(np.sqrt(found.step**2 @ metric), radius)
    else:
        assert_allclose(found.step, np.linalg.solve(matrix, right))


def surface(seed, elements=128):
    return gaussian(seed, USERS, elements), 3 * gaussian(seed + 100, elements, 4)


def by_way_of(x, paths):
    return rates(x[0], (paths[0] * x[1][None]) @ paths[1])


START, SETS = (np.eye(4, USERS) / 2 + 0j, np.ones(128, complex)), (fp.Ball(1.0), fp.Phases())


@pytest.mark.slow
def test_a_surface_is_monotone_batched_and_differentiable():
    outgoing, incoming = map(np.array, zip(*map(surface, range(3)), strict=True))
    outgoing[1, 0, 0] = np.nan

    def total(gains):
        found = fp.maximize_batch(by_way_of, START, (gains * outgoing, incoming), over=SETS, history=True)
        return jnp.where(found.converged, found.value, 0).sum(), found

    (_, found), slopes = jax.value_and_grad(total, has_aux=True)(jnp.ones((3, 1, 1)))
    assert list(found.converged) == [True, False, True] and found.iterations.max() < 150
    assert (np.diff(found.history[::2]) >= 0).all()
    # At such an SINR each rate is the logarithm of the squared gain.
    assert_allclose(slopes[::2], 2 * USERS, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "dual"])
def test_the_surrogate_methods_solve_a_large_array(method):
    channel = 3 * gaussian(3, 4, 32)
    found = fp.maximize(rates, channel.conj().T / 40, channel, over=fp.Ball(1.0), method=method)
    best = beamforming.solve(channel[:, None, None], noise=1.0, p_max=1.0)
    assert found.converged
    assert_allclose(found.value / np.log(2), best.value, rtol=1e-8)


@pytest.mark.slow
def test_least_power_over_many_antennas_meets_uplink_duality():
    target, iterations = 1e4, []
    for seed in range(41):
        channel = gaussian(seed, 6, 48) * np.logspace(-6, -3, 6)[:, None]
        found = fp.minimize(
            lambda beams, _: fp.total(jnp.abs(beams) ** 2),
            channel.conj().T,
            channel,
            subject_to=lambda beams, h: [of_powers(jnp.abs(h @ beams) ** 2, 1e-12) >= target],
        )
        whitened, powers = channel / 1e-6, np.ones(6)
        for _ in range(100):
            covariance = np.eye(48) + (whitened.conj().T * powers) @ whitened
            gains = np.einsum("kn,nk->k", whitened, np.linalg.solve(covariance, whitened.conj().T)).real
            powers = target * (1 - powers * gains) / gains
        assert found.converged
        assert_allclose(found.value, powers.sum(), rtol=1e-6)
        iterations.append(found.iterations)
    assert np.median(iterations) < 90  # One draw's count moves by a quarter with its last bits.


@pytest.mark.slow
def test_a_unitary_surface_under_a_constraint_reaches_the_product_of_the_norms():
    outgoing, incoming = gaussian(5, 8), gaussian(6, 8)
    found = fp.minimize(
        lambda x, _: fp.plain(x[0]),
        (np.array(1.0), np.eye(8) + 0j),
        over=(fp.Box(0, None), fp.Orthonormal()),
        subject_to=lambda x, _: [fp.ratio(x[0] * jnp.abs(outgoing @ x[1] @ incoming) ** 2, 1.0) >= 10],
    )
    assert found.converged
    assert_allclose(found.value, 10 / (np.linalg.norm(outgoing) * np.linalg.norm(incoming)) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_interference_is_aligned_at_receivers_with_several_antennas():
    channel, pairs = 100 * gaussian(7, 3, 3, 2, 2), np.arange(3)

    def capacities(beams, channel):
        heard = channel @ beams[None]
        rest = jnp.moveaxis(heard * OTHERS[:, :, None, None], 1, 2).reshape(3, 2, 3)
        return fp.logdet1p(fp.matrix_ratio(heard[pairs, pairs], rest @ rest.conj().mT + np.eye(2)[None]))

    found = fp.maximize(capacities, gaussian(8, 3, 2, 1) / 3, channel, over=fp.Ball(1.0, axis=(1, 2)))
    polished = beamforming.solve(channel, noise=1.0, p_max=1.0, serving=pairs, x0=found.x)
    assert found.converged and found.iterations < 400  # Of which 196 may be gradient steps.
    assert_allclose(found.value / np.log(2), polished.value, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("models_may_broadcast")
@pytest.mark.parametrize(
    ("model", "sizes", "most"),
    [
        (many_cells.matrix_objective, {"users": 3, "antennas": 64, "receive": 4, "streams": 2}, 150),
        (many_cells.objective, {"users": 11, "antennas": 32}, 80),
    ],
    ids=["matrix ratios", "crowded"],
)
def test_seven_cells_end_where_wmmse_gains_no_more(model, sizes, most):
    network = many_cells.draw(1, **sizes)
    found = fp.maximize(model, many_cells.start(network), network, over=many_cells.limits(network))
    stated = {
        "noise": network["noise"],
        "p_max": network["power"],
        "serving": np.repeat(np.arange(7), sizes["users"]),
        "streams": network["streams"],
        "weights": network["weights"],
    }
    beams = found.x.reshape(-1, *found.x.shape[2:])
    assert found.converged and found.iterations < most
    assert_allclose(beamforming.wmmse(network["channel"], x0=beams, **stated).value, found.value, rtol=1e-8)
    assert found.value > 0.995 * beamforming.solve(network["channel"], **stated).value
