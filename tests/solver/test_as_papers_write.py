"""Models in the words of their papers, against closed forms, hand-derived iterations and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fpjax as fp
from examples import hybrid_precoding

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("models_may_broadcast")


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def rates(received, noise):
    heard = jnp.abs(received) ** 2
    return fp.log2(1 + fp.ratio(jnp.diagonal(heard), heard.sum(1) - jnp.diagonal(heard) + noise))


def polished(value, start):
    """The value that L-BFGS-B reaches from a complex array."""

    def loss(parts):
        return -value(jax.lax.complex(*parts.reshape(2, *start.shape)))

    parts = np.ravel([start.real, start.imag])
    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 300}
    return -optimize.minimize(
        jax.jit(jax.value_and_grad(loss)), parts, jac=True, method="L-BFGS-B", options=options
    ).fun


def reflected(angles, paths):
    return fp.ratio(jnp.abs(1 + paths @ jnp.exp(1j * angles)) ** 2, 1.0)


def test_angles_turn_past_the_ends_of_their_box():
    paths, box = gaussian(0, 6), fp.Box(0, 2 * np.pi)

    def solved(turn):
        found = fp.maximize(reflected, np.zeros(6), paths * jnp.exp(1j * turn), over=box)
        return found.x.sum(), found

    slope, found = jax.grad(solved, has_aux=True)(0.0)
    assert_allclose(found.value, (1 + np.abs(paths).sum()) ** 2, rtol=1e-9)
    assert_allclose(found.x, -np.angle(paths) % (2 * np.pi), atol=1e-4)
    assert_allclose(slope, -6, rtol=1e-5)


@pytest.mark.parametrize(
    "model", [lambda x, _: jnp.exp(0.5j * x + 1j).real, lambda x, _: jnp.cos(x + 1) - 2 * x]
)
def test_a_box_of_one_turn_holds_a_model_of_another_period(model):
    found = fp.maximize(model, np.array(1.0), over=fp.Box(0, 2 * np.pi))
    assert found.converged and found.x == 0


def capacity(channel, covariance):
    return jnp.linalg.slogdet(jnp.eye(channel.shape[-2]) + channel @ covariance @ channel.conj().mT)[1]


@slow
def test_a_multiple_access_channel_at_20_db_reaches_iterative_water_filling():
    channels, power = gaussian(1, 6, 8, 4), 100.0

    def received(covariances):
        return np.eye(8) + (channels @ covariances @ channels.conj().mT).sum(0)

    best = np.zeros((6, 4, 4), complex)
    for user in list(range(6)) * 400:
        best[user] = 0
        gains, basis = np.linalg.eigh(
            channels[user].conj().T @ np.linalg.solve(received(best), channels[user])
        )
        level = ((power + np.cumsum(1 / gains[::-1])) / np.arange(1, 5)).min()
        best[user] = basis * np.maximum(level - 1 / gains, 0) @ basis.conj().T

    start = np.tile(np.eye(4) * power / 4, (6, 1, 1))
    found = fp.maximize(
        lambda x, h: jnp.linalg.slogdet(jnp.eye(8) + (h @ x @ h.conj().mT).sum(0))[1],
        start,
        channels,
        over=fp.Psd(power),
    )
    assert found.converged and found.iterations < 30
    assert_allclose(found.value, np.linalg.slogdet(received(best))[1], rtol=1e-7)


def secrecy(covariance, channels):
    return capacity(channels[0], covariance) - capacity(channels[1], covariance)


@slow
def test_a_difference_of_log_determinants_at_30_db():
    channels = gaussian(2, 4, 2, 4, 8)
    found = fp.maximize_batch(secrecy, np.eye(8) * 125, channels, over=fp.Psd(1e3))
    assert found.converged.all() and found.iterations.max() < 100

    def of_root(root):
        return secrecy(1e3 * root @ root.conj().T / jnp.vdot(root, root).real, channels[0])

    values, basis = np.linalg.eigh(found.x[0])
    assert_allclose(found.value[0], polished(of_root, basis * np.sqrt(np.abs(values) + 1e-3)), rtol=1e-6)


def test_a_log_determinant_has_no_kink():
    told = fp.explain(secrecy, np.eye(3), gaussian(3, 2, 3, 3), over=fp.Psd(1.0))
    assert "kinks" not in told and "flat in places" not in told


@slow
def test_a_relay_matrix_from_the_identity():
    first, second, noise = 1e-4 * gaussian(4, 12, 4), 1e-4 * gaussian(5, 4, 12), 1e-10
    arriving = first @ first.conj().T + noise * np.eye(12)

    def relayed(matrix, _=None):
        return rates(second @ matrix @ first, noise * (1 + (jnp.abs(second @ matrix) ** 2).sum(1)))

    def power(matrix):
        return jnp.trace(matrix @ arriving @ matrix.conj().T).real

    found = fp.maximize(relayed, np.eye(12) + 0j, subject_to=lambda x, _: fp.plain(power(x)) <= 1)
    assert found.converged and found.iterations < 300
    best = polished(lambda x: fp.evaluate(relayed(x / jnp.sqrt(power(x)))).sum(), found.x / 1e3)
    assert_allclose(found.value, best, rtol=1e-6)


@slow
def test_antennas_that_move_in_a_plane_and_keep_apart():
    gains, (one, other) = 1e-5 * gaussian(6, 4, 8), np.triu_indices(9, 1)
    directions = np.random.default_rng(7).uniform(-0.7, 0.7, (4, 8, 2))

    def served(x, _=None):
        channel = (gains * jnp.exp(2j * np.pi / 0.06 * jnp.einsum("nd,kld->nkl", x[0], directions))).sum(2)
        return rates(channel.T @ x[1], 1e-11)

    def apart(x, _):
        return fp.plain(jnp.linalg.norm(x[0][one] - x[0][other], axis=1)) >= 0.03

    grid = np.stack(np.meshgrid(*[np.linspace(0.03, 0.17, 3)] * 2), -1).reshape(-1, 2)
    found = fp.maximize(
        served, (grid, gaussian(8, 9, 4) / 6), over=(fp.Box(0, 0.2), fp.Ball(1.0)), subject_to=apart
    )
    assert found.converged and found.iterations < 80
    best = polished(lambda x: fp.evaluate(served((found.x[0], x / jnp.linalg.norm(x)))).sum(), found.x[1])
    assert_allclose(found.value, best, rtol=1e-7)


@slow
def test_a_flight_with_its_powers_and_schedule():
    slots, users = 60, np.random.default_rng(0).uniform(-800, 800, (5, 2))

    def links(x):
        gain = 1e-5 / (((x["path"][:, None] - users) ** 2).sum(-1) + 1e4)
        return fp.log2(1 + fp.ratio(x["power"][:, None] * gain, 1e-14))

    def limits(x, _):
        return [
            fp.plain(jnp.linalg.norm(jnp.diff(x["path"], axis=0), axis=1)) <= 50,
            fp.plain(x["path"][0] - x["path"][-1]) == 0,
            fp.plain(x["power"].mean()) <= 0.1,
            fp.total(x["share"], axis=1) <= 1,
        ]

    turn = np.linspace(0, 2 * np.pi, slots)
    start = {
        "path": 300 * np.c_[np.cos(turn), np.sin(turn)],
        "share": np.full((slots, 5), 0.2),
        "power": np.full(slots, 0.1),
    }
    over = {"path": None, "share": fp.Box(0, 1), "power": fp.Box(0, 0.4)}
    found = fp.maximize(
        lambda x, _: fp.smallest((x["share"] * links(x)).mean(0)), start, over=over, subject_to=limits
    )
    assert found.converged and found.iterations < 300

    # For that path and those powers, the best schedule is a linear program.
    served = np.tile(np.eye(5), slots) * np.ravel(fp.evaluate(links(found.x))) / slots
    rows = np.block([[-served, np.ones((5, 1))], [np.repeat(np.eye(slots), 5, 1), np.zeros((slots, 1))]])
    best = optimize.linprog(-np.eye(5 * slots + 1)[-1], rows, np.r_[np.zeros(5), np.ones(slots)])
    assert_allclose(found.value, -best.fun, rtol=1e-6)


@slow
def test_a_hybrid_precoder_keeps_its_streams_from_an_arbitrary_start():
    def normalised(x, link):
        precoder = x["analog"] @ x["digital"]
        return hybrid_precoding.rate(
            precoder / jnp.sqrt(jnp.sum(jnp.abs(precoder) ** 2) / link["power"]), link
        )

    links = [hybrid_precoding.draw(seed) for seed in range(4)]
    peer = np.mean([hybrid_precoding.truth(link)[0] for link in links])
    for model, rules in [(hybrid_precoding.objective, hybrid_precoding.constraints), (normalised, None)]:
        found = [
            fp.maximize(
                model,
                hybrid_precoding.start(each),
                each,
                over=hybrid_precoding.limits(each),
                subject_to=rules,
            )
            for each in links
        ]
        assert all(each.converged for each in found)
        assert np.mean([each.value for each in found]) > 0.995 * peer


@slow
def test_users_that_offload_nothing_leave_their_power_undecided():
    bits, gain, deadline = np.array([1.5e5, 1.2e5, 1.8e5]), np.array([3e-11, 1e-15, 2e-15]), 0.1

    def energy(x, _=None):
        return fp.total(1e-25 * x["clock"] ** 2 * (bits - x["sent"])) + fp.total(x["power"] * x["time"])

    def limits(x, _):
        return [
            fp.ratio(1e3 * (bits - x["sent"]), x["clock"]) <= deadline,
            x["time"] * 2e6 * fp.log2(1 + fp.ratio(x["power"] * gain, 1e-13)) >= x["sent"],
            fp.total(x["time"]) <= deadline,
        ]

    start = {"clock": np.full(3, 1e9), "sent": bits / 2, "power": np.full(3, 0.1), "time": np.full(3, 0.01)}
    over = {"clock": fp.Box(0, 2e9), "sent": fp.Box(0, bits), "power": fp.Box(0, 0.2), "time": fp.Box(0, 0.1)}
    found = fp.minimize(energy, start, over=over, subject_to=limits)

    def first_alone(sent):
        local = 1e-19 * (bits - [sent, 0, 0]) ** 3 / deadline**2
        return local.sum() + deadline * 1e-13 / gain[0] * (2 ** (sent / 2e6 / deadline) - 1)

    assert found.converged and (found.x["time"][1:] == 0).all()
    assert_allclose(found.value, optimize.minimize_scalar(first_alone, bounds=(0, bits[0])).fun, rtol=1e-7)


@slow
def test_a_share_and_what_it_leaves_over_under_roots():
    paths, noise = gaussian(9, 2, 40), 1.0

    def powers(x, _):
        shares = jnp.stack([x["share"], 1 - x["share"]])
        return fp.ratio(jnp.abs((paths * jnp.sqrt(shares) * jnp.exp(1j * x["angle"])).sum(1)) ** 2, noise)

    start = {"share": np.full(40, 0.5), "angle": np.zeros((2, 40))}
    over = {"share": fp.Box(0, 1), "angle": fp.Box(0, 2 * np.pi)}
    found = fp.maximize(lambda x, _: fp.smallest(powers(x, _)), start, over=over)

    # With the phases aligned, the least amplitude is concave in the shares. This is its dual.
    dual = optimize.minimize_scalar(
        lambda weight: np.hypot(weight * np.abs(paths[0]), (1 - weight) * np.abs(paths[1])).sum(),
        bounds=(0, 1),
    )
    assert found.converged
    assert_allclose(found.value, dual.fun**2, rtol=1e-6)


@slow
def test_pinching_antennas_in_metres_at_28_gigahertz():
    """Four waveguides serve four users. A distance is a norm, but never comes to its kink."""
    guides, users = np.linspace(2, 18, 4), np.random.default_rng(0).uniform(0, 20, (4, 2))

    def channel(places):
        along, across = places[None] - users[:, :1, None], guides[None, :, None] - users[:, 1:, None]
        distance = jnp.sqrt(along**2 + across**2 + 9)
        return (4e-4 / distance * jnp.exp(-2j * np.pi / 0.0107 * (distance + 1.4 * places[None]))).sum(2)

    def model(x, _):
        return rates(channel(x["places"]) @ x["beams"], 1e-11)

    places = np.tile(np.linspace(4, 16, 4), (4, 1))
    matched = np.conj(channel(places)).T
    found = fp.maximize(
        model,
        {"places": places, "beams": matched / np.linalg.norm(matched)},
        over={"places": fp.Box(0, 20), "beams": fp.Ball(1.0)},
        subject_to=lambda x, _: fp.plain(jnp.diff(x["places"], axis=1)) >= 0.005,
    )

    def loss(parts):
        beams = parts[16:].reshape(4, 4, 2) @ np.array([1, 1j])
        moved = found.x["places"] + 1e-3 * parts[:16].reshape(4, 4)
        return -fp.evaluate(model({"places": moved, "beams": beams / jnp.linalg.norm(beams)}, None)).sum()

    parts = np.r_[np.zeros(16), np.asarray(found.x["beams"]).ravel().view(float)]
    polished = optimize.minimize(jax.jit(jax.value_and_grad(loss)), parts, jac=True, method="BFGS")
    assert found.converged and found.iterations < 300
    assert_allclose(found.value, -polished.fun, rtol=1e-7)


@slow
def test_a_star_surface_with_coupled_phases_and_shares_under_roots():
    """Many elements end wholly transmitting or reflecting. In angles, SciPy gains nothing more."""
    links = gaussian(0, 10, 40, 8), gaussian(1, 10, 4, 40)

    def rate(amplitudes, phases, beams, links):
        sides = jnp.stack(amplitudes) * jnp.exp(1j * phases)
        return rates((links[1] * jnp.repeat(sides, 2, 0)) @ links[0] @ beams, 1.0)

    start = {
        "beams": (links[1] @ links[0]).conj().mT / 50,
        "phases": np.broadcast_to(np.array([[0], [np.pi / 2]]), (10, 2, 40)),
        "shares": np.full((10, 40), 0.5),
    }
    found = fp.maximize_batch(
        lambda x, links: rate([x["shares"] ** 0.5, (1 - x["shares"]) ** 0.5], x["phases"], x["beams"], links),
        start,
        links,
        over={"beams": fp.Ball(1.0), "phases": None, "shares": fp.Box(0, 1)},
        subject_to=lambda x, _: [fp.plain(jnp.cos(x["phases"][0] - x["phases"][1])) == 0],
        x0_axis=0,
    )
    assert found.converged.all() and (found.x["shares"] > 1 - 1e-12).any()

    @jax.jit
    @jax.value_and_grad
    def loss(z, x, links):
        amplitudes = [jnp.sin(z[:40]), jnp.cos(z[:40])]
        return -fp.evaluate(rate(amplitudes, x["phases"] + z[40:], x["beams"], links)).sum()

    for draw, value in enumerate(found.value):
        x, own = jax.tree.map(lambda leaf, draw=draw: leaf[draw], jax.device_get((found.x, links)))
        z, bounds = np.r_[np.arcsin(x["shares"] ** 0.5), np.zeros(40)], [(0, np.pi / 2)] * 40 + [(-9, 9)] * 40
        best = optimize.minimize(
            lambda *all_: jax.device_get(loss(*all_)),
            z,
            (x, own),
            "L-BFGS-B",
            jac=True,
            bounds=bounds,
            tol=1e-13,
        )
        assert -best.fun == pytest.approx(float(value), rel=1e-6)


@slow
@pytest.mark.parametrize("speed", [lambda d: (d**2).sum(1) / 40, lambda d: jnp.linalg.norm(d, axis=1)])
def test_a_closed_flight_that_schedules_five_users_fairly(speed):
    users, turn = np.random.default_rng(0).uniform(-500, 500, (5, 2)), np.linspace(0, 2 * np.pi, 100)

    def rate(path):
        return fp.log2(1 + fp.ratio(1e7, 1e4 + ((path[:, None] - users) ** 2).sum(-1)))

    found = fp.maximize(
        lambda x, _: fp.smallest((x["shares"] * rate(x["path"])).mean(0)),
        {"path": 200 * np.c_[np.cos(turn), np.sin(turn)], "shares": np.full((100, 5), 0.2)},
        over={"path": None, "shares": fp.Budget(1.0, axis=1)},
        subject_to=lambda x, _: [
            fp.plain(speed(jnp.diff(x["path"], axis=0))) <= 40,
            fp.plain(x["path"][0]) == fp.plain(x["path"][-1]),
        ],
    )
    each = np.asarray(fp.evaluate(rate(found.x["path"]))).ravel() / 100
    rows = np.block(
        [
            [-np.tile(np.eye(5), 100) * each, np.ones((5, 1))],
            [np.kron(np.eye(100), np.ones(5)), np.zeros((100, 1))],
        ]
    )
    schedule = optimize.linprog(-np.eye(501)[-1], rows, np.r_[np.zeros(5), np.ones(100)])
    assert found.converged and found.value == pytest.approx(-schedule.fun, rel=1e-6)
