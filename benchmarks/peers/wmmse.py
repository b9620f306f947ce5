"""WMMSE for multi-cell, multi-stream beamforming, on a pool of draws in NumPy.

Each base station's update is V = (FFᴴ + μI)⁻¹·F·C, where F stacks every stream's filtered channel, and μ ≥ 0
meets the power limit. One eigendecomposition, of FFᴴ or FᴴF, whichever is smaller, makes the power an
explicit function of μ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers import pool
from benchmarks.peers.answer import Answer
from benchmarks.workloads import Beamforming


def bisection(energy: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """The least μ ≥ 0 with Σ energy/(eigenvalue + μ)² ≤ 1, to about 1e-10 of its upper bound."""
    high = np.sqrt(energy.sum(axis=-1, keepdims=True))
    step = high.copy()
    for _ in range(34):
        step *= 0.5
        ratio = eigenvalues + (high - step)
        high -= step * (np.einsum("...i,...i->...", energy, 1 / (ratio * ratio))[..., None] <= 1)
    return high


def newton(energy: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """The same μ, by Newton's method on 1/√power, which is concave and so converges from below."""
    multiplier = np.maximum((np.sqrt(energy) - eigenvalues).max(axis=-1, keepdims=True), 0)
    for _ in range(50):
        inverse = 1 / (eigenvalues + multiplier)
        terms = energy * inverse * inverse
        power = np.maximum(terms.sum(axis=-1, keepdims=True), 1)
        if not (power > 1 + 1e-10).any():
            break
        slope = np.maximum(np.einsum("...i,...i->...", terms, inverse)[..., None], 1e-300)
        multiplier += power * (np.sqrt(power) - 1) / slope
    return multiplier


def _inverse(matrix: np.ndarray) -> np.ndarray:
    return 1 / matrix if matrix.shape[-1] == 1 else np.linalg.inv(matrix)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(matrix.real) if matrix.shape[-1] == 1 else np.linalg.cholesky(matrix)


def _energy(matrix: np.ndarray) -> np.ndarray:
    return np.sum(matrix.real**2 + matrix.imag**2, axis=-1)


def _into_ball(beams: np.ndarray) -> np.ndarray:
    return beams / np.sqrt(np.maximum(_energy(beams).sum(axis=-1), 1))[..., None, None]


def _receive(channel: np.ndarray, beams: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The receivers' half of a step: Fᴴ [draw, cell, stream, tx], C [..., stream, own stream], rate."""
    draws, cells, users, n_rx, n_tx = channel.shape
    streams, everyone = cells * beams.shape[-1] // users, np.arange(users)
    received = (channel.reshape(draws, cells, -1, n_tx) @ beams).swapaxes(1, 2)
    received = received.reshape(draws, users, n_rx, users, streams)
    signal = received[:, everyone, :, everyone].swapaxes(0, 1)
    received[:, everyone, :, everyone] = 0
    received = received.reshape(draws, users, n_rx, -1)
    whitened = _inverse(received @ received.conj().mT + np.eye(n_rx)) @ signal
    # W = I + SINR = root·rootᴴ is the inverse error covariance, and the MMSE filter is whitened·W⁻¹.
    root = _cholesky(signal.conj().mT @ whitened + np.eye(streams))
    nats = 2 * np.log(np.diagonal(root, axis1=2, axis2=3).real).sum(axis=2) @ weights
    scale = np.sqrt(weights)[:, None, None]
    filters = scale * _inverse(root) @ whitened.conj().mT
    filtered = (filters[:, None] @ channel).reshape(draws, cells, -1, n_tx)
    targets = np.zeros((draws, cells, users, streams, users // cells, streams), complex)
    cell, seat = np.divmod(everyone, users // cells)
    targets[:, cell, everyone, :, seat] = (scale * root.conj().mT).swapaxes(0, 1)
    return filtered, targets.reshape(draws, cells, users * streams, -1), nats


def _transmit(filtered: np.ndarray, targets: np.ndarray, search: Callable[..., np.ndarray]) -> np.ndarray:
    """The base stations' half of a step: beams [draw, cell, tx, own stream] within the unit power limit."""
    f = filtered.conj().mT
    few_streams = f.shape[-1] < f.shape[-2]
    eigenvalues, basis = np.linalg.eigh(filtered @ f if few_streams else f @ filtered)
    kept = eigenvalues > 1e-15 * eigenvalues[..., -1:]
    eigenvalues = np.where(kept, eigenvalues, 1.0)
    coordinates = basis.conj().mT @ (targets if few_streams else f @ targets) * kept[..., None]
    multiplier = search(_energy(coordinates) * (eigenvalues if few_streams else 1), eigenvalues)
    beams = basis @ (coordinates / (eigenvalues + multiplier)[..., None])
    return _into_ball(f @ beams if few_streams else beams)


def solve(
    work: Beamforming,
    *,
    tol: float = 1e-6,
    max_iter: int = 20_000,
    trace: bool = False,
    search: Callable[..., np.ndarray] = bisection,
    width: int | None = None,
) -> Answer:
    """Iterate each draw until its stationarity residual is at most `tol`, `width` draws at a time."""
    draws, cells, seats = work.draws, work.cells, len(work.serving) // work.cells
    n_tx, scale = work.channel.shape[-1], np.sqrt(work.p_max)
    channel = np.ascontiguousarray(work.channel.swapaxes(1, 2)) * (scale / np.sqrt(work.noise))
    beams = (
        work.x0.reshape(draws, cells, seats, n_tx, -1).swapaxes(2, 3).reshape(draws, cells, n_tx, -1) / scale
    )

    def step(beams: np.ndarray, channel: np.ndarray, check: bool, _: bool) -> tuple[np.ndarray, Any, Any]:
        filtered, targets, nats = _receive(channel, beams, work.weights)
        residual = None
        if check:
            ascent = 2 * filtered.conj().mT @ (targets - filtered @ beams) / nats[:, None, None, None]
            residual = np.abs(beams - _into_ball(beams + ascent)).max(axis=(1, 2, 3))
        return _transmit(filtered, targets, search), residual, nats

    answer = pool.run(step, beams, (channel,), width=width, tol=tol, max_iter=max_iter, trace=trace)
    x = answer.x.reshape(draws, cells, n_tx, seats, -1).swapaxes(2, 3).reshape(work.x0.shape)
    return answer._replace(x=scale * x)
