"""Seeded benchmark workloads, each with its own NumPy objective and stationarity residual.

A workload's fields are the keyword arguments of its application, with one leading axis of draws, and the
start `x0` that every solver gets:

    work = secure_rate(1000, links=5, eavesdroppers=2)
    x = secrecy.solve(**work.kwargs, x0=work.x0).x
    work.objective(x), work.residual(x)

The judges share no code with fpjax or with the peers. A residual is max|x − projection(x + gradient)| in
scaled variables: zero exactly at a stationary point, and independent of units.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from fpjax.apps import channels

# The hexagonal cells' power limit (43 dBm) and noise (−100 dBm), in mW.
CELL_POWER, CELL_NOISE = 10**4.3, 1e-10


@dataclass(frozen=True, eq=False)
class Workload:
    """Draws of one application. `app` names its module in `fpjax.apps`."""

    name: str
    x0: Any

    app: ClassVar[str]
    maximize: ClassVar[bool]
    batched: ClassVar[tuple[str, ...]]

    @property
    def kwargs(self) -> dict[str, Any]:
        """The application's keyword arguments, without the start."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("name", "x0")}

    @property
    def draws(self) -> int:
        return len(getattr(self, self.batched[0]))

    def take(self, index: slice | np.ndarray) -> Self:
        """The same workload with only these draws."""
        chosen = {name: getattr(self, name) for name in ("x0", *self.batched)}
        return replace(self, **jax.tree.map(lambda array: array[index], chosen))

    def objective(self, x: Any) -> np.ndarray:
        """Each draw's objective, in the application's unit."""
        raise NotImplementedError

    def residual(self, x: Any) -> np.ndarray:
        """Each draw's distance from stationarity."""
        raise NotImplementedError


def _link_rates(gain: np.ndarray, noise: float, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σₖ ln(1 + SINRₖ), where receiver k listens to link k, and its gradient in p."""
    own = np.arange(gain.shape[1])
    cross = gain.copy()
    cross[:, own, own] = 0
    signal = gain[:, own, own] * p[:, own]
    interference = np.einsum("dkl,dl->dk", cross, p) + noise
    total = signal + interference
    gradient = -np.einsum("dk,dkl->dl", signal / (interference * total), cross)
    gradient[:, own] += gain[:, own, own] / total
    return np.log1p(signal / interference).sum(axis=1), gradient


@dataclass(frozen=True, eq=False)
class SumRate(Workload):
    """Sum rate in bit/s/Hz. The residual is max|q − clip(q + ∇f, 0, 1)|, with q = p/p_max and f in nats."""

    gain: np.ndarray
    noise: float
    p_max: float

    app = "sum_rate"
    maximize = True
    batched: ClassVar[tuple[str, ...]] = ("gain",)

    def _nats(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _link_rates(self.gain, self.noise, p)

    def objective(self, x: Any) -> np.ndarray:
        return self._nats(np.asarray(x, float))[0] / np.log(2)

    def residual(self, x: Any) -> np.ndarray:
        p = np.asarray(x, float)
        q, gradient = p / self.p_max, self._nats(p)[1] * self.p_max
        return np.abs(q - np.clip(q + gradient, 0, 1)).max(axis=1)


@dataclass(frozen=True, eq=False)
class SecureRate(SumRate):
    """Sum rate less the eavesdroppers' rates, not clipped at zero."""

    eve_gain: np.ndarray
    eve_noise: float

    app = "secrecy"
    batched = ("gain", "eve_gain")

    def _nats(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, gradient = super()._nats(p)
        leak, leak_gradient = _link_rates(self.eve_gain, self.eve_noise, p)
        return rate - leak, gradient - leak_gradient


@dataclass(frozen=True, eq=False)
class Age(Workload):
    """Weighted sum of ages f. The residual is that of ln f in the variables ln(λ/μ) ≤ 0."""

    sources: int
    service_rate: float
    weights: np.ndarray

    app = "aoi"
    maximize = False
    batched = ("weights",)

    def _ages(self, load: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        numerator = 1 + load + 3 * ahead * (1 + load + ahead) + ahead**2 * (load + ahead)
        return self.weights * numerator / (self.service_rate * load * (1 + ahead))

    def _loads(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        load = np.asarray(x, float) / self.service_rate
        return load, np.cumsum(load, axis=1) - load

    def objective(self, x: Any) -> np.ndarray:
        return self._ages(*self._loads(x)).sum(axis=1)

    def residual(self, x: Any) -> np.ndarray:
        load, ahead = self._loads(x)
        step = 1e-30  # complex-step derivatives, exact to rounding
        own = self._ages(load + 1j * step, ahead).imag / step
        delay = self._ages(load, ahead + 1j * step).imag / step
        behind = np.cumsum(delay[:, ::-1], axis=1)[:, ::-1] - delay
        gradient = load * (own + behind) / self.objective(x)[:, None]
        return np.abs(np.maximum(gradient, np.log(load))).max(axis=1)


def _ball_residual(x: np.ndarray, ascent: np.ndarray) -> np.ndarray:
    """Each draw's max|x − projection(x + ascent)| for the unit ball."""
    x, moved = x.reshape(len(x), -1), (x + ascent).reshape(len(x), -1)
    return np.abs(x - moved / np.maximum(1, np.linalg.norm(moved, axis=1, keepdims=True))).max(axis=1)


@dataclass(frozen=True, eq=False)
class Radar(Workload):
    """Sum of Cramér–Rao bounds f, with unit reflections. The residual is that of ln f in S/√p_max."""

    angles: np.ndarray
    n_tx: tuple[int, ...]
    n_rx: tuple[int, ...]
    samples: int
    p_max: float
    noise: float

    app = "radar"
    maximize = False
    batched = ("angles",)

    def _response(self, m: int, j: int) -> np.ndarray:
        """[draw, rx, tx] from radar j to radar m; for j = m, its derivative in the angle."""
        rx, tx = np.ogrid[: self.n_rx[m], : self.n_tx[j]]
        here, there = self.angles[:, m, None, None], self.angles[:, j, None, None]
        response = np.exp(-1j * np.pi * (rx * np.sin(here) + tx * np.sin(there)))
        return response * (-1j * np.pi * (rx + tx) * np.cos(here)) if j == m else response

    def _bound(self, x: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        total, gradient = np.zeros(self.draws), [np.zeros_like(s) for s in x]
        for m in range(len(x)):
            responses = [self._response(m, j) for j in range(len(x))]
            echoes = np.stack([(g @ s).reshape(self.draws, -1) for g, s in zip(responses, x, strict=True)], 2)
            others = np.delete(echoes, m, axis=2)
            covariance = others @ others.conj().mT + self.noise * np.eye(echoes.shape[1])
            y = np.linalg.solve(covariance, echoes[:, :, m, None])
            overlap = echoes.mT @ y.conj()
            information = 2 * overlap[:, m, 0].real
            total += 1 / information
            for j, response in enumerate(responses):
                seen = response.conj().mT @ y.reshape(self.draws, self.n_rx[m], self.samples)
                factor = -1 if j == m else overlap[:, j, :, None]
                gradient[j] += 4 * factor * seen / information[:, None, None] ** 2
        return total, gradient

    def objective(self, x: Any) -> np.ndarray:
        return self._bound([np.asarray(s, complex) for s in x])[0]

    def residual(self, x: Any) -> np.ndarray:
        x, scale = [np.asarray(s, complex) for s in x], np.sqrt(self.p_max)
        total, gradient = self._bound(x)
        descent = [-scale * g / total[:, None, None] for g in gradient]
        return np.max([_ball_residual(s / scale, d) for s, d in zip(x, descent, strict=True)], axis=0)


@dataclass(frozen=True, eq=False)
class Beamforming(Workload):
    """Weighted sum rate f in bit/s/Hz. The residual is that of ln f in V/√p_max."""

    channel: np.ndarray
    noise: float
    p_max: float
    serving: np.ndarray
    streams: int
    weights: np.ndarray

    app = "beamforming"
    maximize = True
    batched = ("channel",)

    def __post_init__(self) -> None:
        if not np.array_equal(
            self.serving, np.repeat(np.arange(self.cells), len(self.serving) // self.cells)
        ):
            raise ValueError("The peers need equally many users in each cell. Number them cell by cell.")

    @property
    def cells(self) -> int:
        return self.channel.shape[2]

    def _nats(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, gradient = np.zeros(self.draws), np.zeros_like(x)
        for user, weight in enumerate(self.weights):
            channel = self.channel[:, user, self.serving]
            received = channel @ x
            powers = received @ received.conj().mT
            interference = np.delete(powers, user, axis=1).sum(axis=1) + self.noise * np.eye(powers.shape[-1])
            everything = interference + powers[:, user]
            total += weight * (np.linalg.slogdet(everything)[1] - np.linalg.slogdet(interference)[1])
            harm = np.linalg.solve(interference[:, None], received)
            harm[:, user] = 0
            gradient += (
                2 * weight * channel.conj().mT @ (np.linalg.solve(everything[:, None], received) - harm)
            )
        return total, gradient

    def objective(self, x: Any) -> np.ndarray:
        return self._nats(np.asarray(x, complex))[0] / np.log(2)

    def residual(self, x: Any) -> np.ndarray:
        x, scale = np.asarray(x, complex), np.sqrt(self.p_max)
        total, gradient = self._nats(x)
        ascent = scale * gradient / total[:, None, None, None]
        cells = [self.serving == cell for cell in range(self.cells)]
        return np.max([_ball_residual(x[:, users] / scale, ascent[:, users]) for users in cells], axis=0)


def _exponential(
    rng: np.random.Generator, draws: int, receivers: int, links: int, direct: float
) -> np.ndarray:
    return rng.exponential(size=(draws, receivers, links)) * np.where(np.eye(receivers, links), direct, 0.1)


def _complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]


def _streams(seed: int, count: int) -> list[np.random.Generator]:
    """One generator an array, so that draw i is the same however many draws are made."""
    return np.random.default_rng(seed).spawn(count)


def sum_rate(draws: int, links: int = 5, *, seed: int = 0) -> SumRate:
    """Exponential gains of mean 1 direct and 0.1 across; noise 0.1, p_max 10; from full power."""
    gain = _exponential(_streams(seed, 1)[0], draws, links, links, 1.0)
    return SumRate(f"sum rate, L={links}", np.full((draws, links), 10.0), gain, noise=0.1, p_max=10.0)


def secure_rate(draws: int, links: int = 5, eavesdroppers: int = 2, *, seed: int = 0) -> SecureRate:
    """`sum_rate`, with eavesdropper gains of mean 0.5 direct and 0.1 across, and eve_noise 1."""
    plain = sum_rate(draws, links, seed=seed)
    eve_gain = _exponential(_streams(seed, 2)[1], draws, eavesdroppers, links, 0.5)
    name = f"secure rate, L={links}, K={eavesdroppers}"
    return SecureRate(name, plain.x0, **plain.kwargs, eve_gain=eve_gain, eve_noise=1.0)


def secure_rate_cells(draws: int, eavesdroppers: int = 3, *, seed: int = 0) -> SecureRate:
    """7 hexagonal cells with path loss, shadowing and fading, at 43 dBm; from full power."""
    with jax.enable_x64(True):
        drawn = channels.sample(channels.hexagonal, draws, seed=seed, cells=7, eavesdroppers=eavesdroppers)
    gain, eve_gain = map(np.array, drawn)
    x0 = np.full((draws, 7), CELL_POWER)
    return SecureRate("secure rate, 7 cells", x0, gain, CELL_NOISE, CELL_POWER, eve_gain, CELL_NOISE)


def aoi(draws: int, sources: int = 10, *, seed: int = 0) -> Age:
    """Weights uniform on [0.1, 2], service rate 1; from equal rates that sum to 1."""
    weights = _streams(seed, 1)[0].uniform(0.1, 2.0, (draws, sources))
    return Age(f"age of information, K={sources}", np.full_like(weights, 1 / sources), sources, 1.0, weights)


def radar(draws: int, *, dbm: float = 30.0, seed: int = 0) -> Radar:
    """The paper's five radars, noise 10 mW, angles moved by up to 0.05 rad; random full-power starts."""
    n_tx, n_rx, samples, p_max = (4, 2, 2, 2, 2), (6, 4, 4, 4, 4), 4, 10 ** (dbm / 10)
    angle_rng, *start_rngs = _streams(seed, 6)
    angles = np.pi / np.array([6, 3, 4, 5 / 2, 7 / 3]) + angle_rng.uniform(-0.05, 0.05, (draws, 5))
    starts = [_complex_normal(rng, draws, n, samples) for rng, n in zip(start_rngs, n_tx, strict=True)]
    x0 = [s * np.sqrt(p_max) / np.linalg.norm(s, axis=(1, 2), keepdims=True) for s in starts]
    return Radar(f"radar, 5 sets at {dbm:g} dBm", x0, angles, n_tx, n_rx, samples, p_max, noise=10.0)


def downlink(
    name: str,
    channel: np.ndarray,
    serving: np.ndarray,
    *,
    noise: float,
    p_max: float,
    streams: int = 1,
    weights: np.ndarray | None = None,
) -> Beamforming:
    """Any channels [draw, user, base station, rx, tx], from the maximum-ratio start.

    Each stream starts on one of its user's strongest directions, with an equal share of the cell's power.
    """
    directions = np.linalg.svd(channel[:, np.arange(len(serving)), serving], full_matrices=False)[2]
    share = p_max / (streams * np.bincount(serving)[serving])
    x0 = directions[:, :, :streams].conj().mT * np.sqrt(share)[:, None, None]
    weights = np.ones(len(serving)) if weights is None else weights
    return Beamforming(name, x0, channel, noise, p_max, serving, streams, weights)


def beamforming(draws: int, users: int = 4, n_tx: int = 4, *, seed: int = 0) -> Beamforming:
    """One base station and single-antenna users, with Rayleigh fading at 10 dB total power."""
    channel = _complex_normal(_streams(seed, 1)[0], draws, users, 1, 1, n_tx)
    name = f"beamforming, {users} users × {n_tx} antennas"
    return downlink(name, channel, np.zeros(users, int), noise=1.0, p_max=10.0)


def beamforming_cells(draws: int, *, seed: int = 0) -> Beamforming:
    """7 hexagonal cells of 6 users at 43 dBm, with 64 × 2 antennas and one stream a user."""
    with jax.enable_x64(True):
        drawn = channels.sample(channels.hexagonal_mimo, draws, seed=seed, users_per_cell=6, n_rx=2, n_tx=64)
    channel, serving = map(np.array, drawn)
    name = "beamforming, 7 cells × 6 users, 64 × 2 antennas"
    return downlink(name, channel, serving[0], noise=CELL_NOISE, p_max=CELL_POWER)
