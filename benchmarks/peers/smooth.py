"""Each workload as the smooth, box-constrained minimisation that L-BFGS-B takes.

Powers are shares of their limit. Ages, bounds and beamforming rates are minimised through their logarithm,
so that the projected gradient is the workload's relative residual. A power limit ‖s‖ ≤ 1 becomes
s = exp(a)·v/‖v‖ with a ≤ 0, which leaves a transmitter free to use less than full power.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.workloads import Age, Beamforming, Radar, SecureRate, SumRate, Workload

# The least logarithm of a load or an amplitude.
_LOG_FLOOR = -30.0


class Smooth(NamedTuple):
    """Minimise `loss(z, data[i])` over lower ≤ z ≤ upper from `start[i]`; `decode` turns all z into x.

    `loss` is written in JAX, and is the same object for equal sizes, so that it compiles once.
    `numpy_loss`, where there is one, returns the same value and its analytic gradient.
    """

    start: np.ndarray
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    loss: Callable[[Array, Array], Array]
    decode: Callable[[np.ndarray], Any]
    numpy_loss: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]] | None = None


def smooth(work: Workload) -> Smooth:
    match work:
        case SumRate():
            return _power(work)
        case Age():
            return _age(work)
        case Radar():
            return _radar(work)
        case Beamforming():
            return _beamforming(work)
    raise TypeError(f"No smooth form is known for {type(work).__name__}.")


def scaled_gains(work: SumRate) -> tuple[np.ndarray, np.ndarray]:
    """The receivers' and the eavesdroppers' gains for unit noise and a unit power limit."""
    gain = work.gain * (work.p_max / work.noise)
    return gain, work.eve_gain * (work.p_max / work.eve_noise) if isinstance(work, SecureRate) else gain[
        :, :0
    ]


@cache
def _power_losses(links: int, eves: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The loss is a signed sum of ln(1 + row·q), so that it and its gradient take one product each."""
    signs = np.repeat([-1.0, 1.0, 1.0, -1.0], [links, links, eves, eves])

    def loss(q: Array, rows: Array) -> Array:
        return signs @ jnp.log(rows @ q + 1)

    def numpy_loss(q: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray]:
        received = rows.dot(q) + 1
        return signs.dot(np.log(received)), (signs / received).dot(rows)

    return loss, numpy_loss


def _power(work: SumRate) -> Smooth:
    gain, eve_gain = scaled_gains(work)
    eves, links = eve_gain.shape[1:]
    across = 1 - np.eye(links)
    rows = np.concatenate([gain, gain * across, eve_gain, eve_gain * across[:eves]], axis=1)
    loss, numpy_loss = _power_losses(links, eves)
    bounds = np.zeros(links), np.ones(links)
    return Smooth(work.x0 / work.p_max, rows, *bounds, loss, lambda q: q * work.p_max, numpy_loss)


def _age_loss(z: Array, weights: Array) -> Array:
    load = jnp.exp(z)
    busy = 1 + jnp.cumsum(load) - load
    return jnp.log(weights @ (busy + 1 - 1 / busy + busy**2 / load))


def _age_numpy_loss(z: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    load = np.exp(z)
    busy = 1 + load.cumsum() - load
    inverse, wait = 1 / busy, busy / load
    own = weights * busy * wait
    total = weights.dot(busy + 1 - inverse) + own.sum()
    delay = (weights * (1 + inverse * inverse + 2 * wait)).cumsum()
    return np.log(total), (load * (delay[-1] - delay) - own) / total


def _age(work: Age) -> Smooth:
    start, rate = np.log(work.x0 / work.service_rate), work.service_rate
    bounds = np.full(work.sources, _LOG_FLOOR), np.zeros(work.sources)
    return Smooth(start, work.weights, *bounds, _age_loss, lambda z: np.exp(z) * rate, _age_numpy_loss)


class _Balls:
    """Complex rows whose groups each lie in the unit ball, as z = (a for each group, Re v, Im v)."""

    def __init__(self, groups: tuple[int, ...], width: int) -> None:
        self.member = (np.unique(groups)[:, None] == np.array(groups)).astype(float)
        free = np.full(2 * len(groups) * width, np.inf)
        self.lower = np.concatenate([np.full(len(self.member), _LOG_FLOOR), -free])
        self.upper = np.concatenate([np.zeros(len(self.member)), free])

    def encode(self, rows: np.ndarray) -> np.ndarray:
        norms = np.sqrt(np.sum(np.abs(rows) ** 2, axis=-1) @ self.member.T)
        flat = (rows / (norms @ self.member)[..., None]).reshape(len(rows), -1)
        return np.concatenate([np.clip(np.log(norms), _LOG_FLOOR, 0), flat.real, flat.imag], axis=1)

    def decode(self, z: Any, xp: Any = np) -> Any:
        groups, rows = self.member.shape
        v = z[..., groups:].reshape(*z.shape[:-1], 2, rows, -1)
        scale = xp.exp(z[..., :groups]) / xp.sqrt(xp.sum(v**2, axis=(-3, -1)) @ self.member.T)
        return (v[..., 0, :, :] + 1j * v[..., 1, :, :]) * (scale @ self.member)[..., None]


def _pivots(matrix: Array) -> list[Array]:
    """The pivots of small Hermitian matrices, by unrolled elimination, which needs no call to LAPACK."""
    pivots = []
    while matrix.shape[-1]:
        pivot = matrix[..., :1, :1].real
        pivots.append(pivot[..., 0, 0])
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / pivot
    return pivots


@cache
def _radar_loss(
    n_tx: tuple[int, ...], n_rx: tuple[int, ...], samples: int
) -> tuple[_Balls, Callable[..., Any]]:
    """All echoes reach a radar from one direction, which leaves a samples × samples system for each."""
    owner = np.repeat(np.arange(len(n_tx)), n_tx)
    balls = _Balls(tuple(owner), samples)
    element = np.concatenate([np.arange(n) for n in n_tx])
    n = np.array(n_rx, float)
    centred = element + (n[owner] - 1) / 2
    others = n[:, None] * (1 - np.eye(len(n)))

    def loss(z: Array, data: Array) -> Array:
        angles, snr = data[:-1], data[-1]
        steering = jnp.sqrt(snr) * jnp.exp(-1j * np.pi * element * jnp.sin(angles)[owner])
        sent = steering[:, None] * balls.decode(z, jnp)
        beam, slope = balls.member @ sent, (balls.member * centred) @ sent
        clutter = jnp.einsum("mj,ja,jb->mab", others, beam, beam.conj()) + np.eye(samples)[None]
        along = jnp.sum(slope.conj() * jnp.linalg.solve(clutter, slope[..., None])[..., 0], axis=1).real
        across = (n**2 - 1) / 12 * jnp.sum(beam.real**2 + beam.imag**2, axis=1)
        return jnp.log(jnp.sum(0.5 / (n * (np.pi * jnp.cos(angles)) ** 2 * (along + across))))

    return balls, loss


def _radar(work: Radar) -> Smooth:
    balls, loss = _radar_loss(work.n_tx, work.n_rx, work.samples)
    scale = np.sqrt(work.p_max)
    data = np.column_stack([work.angles, np.full(work.draws, work.p_max / work.noise)])

    def decode(z: np.ndarray) -> list[np.ndarray]:
        return np.split(scale * balls.decode(z), np.cumsum(work.n_tx)[:-1], axis=1)

    return Smooth(
        balls.encode(np.concatenate(work.x0, axis=1) / scale), data, balls.lower, balls.upper, loss, decode
    )


@cache
def _beamforming_loss(
    serving: tuple[int, ...], weights: tuple[float, ...], n_tx: int, streams: int
) -> tuple[_Balls, Callable[..., Any]]:
    balls, users = _Balls(serving, n_tx * streams), len(serving)
    own = np.eye(users)[:, None, :, None]
    cells = len(balls.member)

    def log_det(received: Array) -> Array:
        n_rx = received.shape[1]
        covariance = (
            jnp.sum(received[:, :, None] * received[:, None].conj(), axis=(3, 4)) + np.eye(n_rx)[None]
        )
        return jnp.sum(jnp.log(jnp.stack(_pivots(covariance))), axis=0)

    def loss(z: Array, channel: Array) -> Array:
        beams = balls.decode(z, jnp).reshape(cells, -1, n_tx, streams)
        received = jnp.einsum("burt,bkts->urbks", channel, beams).reshape(users, -1, users, streams)
        return -jnp.log(np.array(weights) @ (log_det(received) - log_det(received * (1 - own))))

    return balls, loss


def _beamforming(work: Beamforming) -> Smooth:
    balls, loss = _beamforming_loss(tuple(work.serving), tuple(work.weights), *work.x0.shape[2:])
    scale = np.sqrt(work.p_max)
    start = balls.encode(work.x0.reshape(*work.x0.shape[:2], -1) / scale)
    channel = np.ascontiguousarray(work.channel.swapaxes(1, 2)) * (scale / np.sqrt(work.noise))

    def decode(z: np.ndarray) -> np.ndarray:
        return scale * balls.decode(z).reshape(len(z), *work.x0.shape[1:])

    return Smooth(start, channel, balls.lower, balls.upper, loss, decode)
