"""Waveform design for several radars: the paper's Algorithm 2, a semidefinite program at each step.

The lift [[U, s], [sᴴ, 1]] ⪰ 0 is written for the real and imaginary parts of s, which is equivalent and a
little smaller than CVXPY's own complex form. The power limit is put on the trace of U. That keeps the
optimum, where U = ssᴴ, and bounds the feasible set, which an interior-point solver needs.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fpjax.apps.cvx._convex import ConvexProblem, import_cvxpy
from fpjax.apps.cvx._inputs import broadcast, nonnegative
from fpjax.apps.cvx._loop import Result, run


@lru_cache(maxsize=16)
def _compile(lengths: tuple[int, ...]) -> ConvexProblem:
    cp = import_cvxpy()
    radars = len(lengths)
    information = cp.Variable(radars)
    bound = -cp.Parameter(radars, name="noise")
    constraints, waveforms = [], []
    for m, length in enumerate(lengths):
        size = 2 * length
        lift = cp.Variable((size + 1, size + 1), PSD=True)
        waveform, outer = lift[:size, size], lift[:size, :size]
        constraints += [lift[size, size] == 1, cp.trace(outer) <= 1]
        harm = cp.Parameter((radars, size * (size + 1) // 2), name=f"harm{m}")
        reward = cp.Parameter(size, name=f"reward{m}")
        bound += np.eye(radars)[m] * (reward @ waveform) - harm @ outer[np.triu_indices(size)]
        waveforms.append(waveform)
    objective = cp.Parameter(radars, name="share", nonneg=True) @ cp.inv_pos(information)
    return ConvexProblem(cp.Minimize(objective), [*constraints, information <= bound], cp.hstack(waveforms))


def _steering(angle: float, antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """A half-wavelength linear array's steering vector, and its derivative in the angle."""
    phase = -1j * np.pi * np.arange(antennas)
    vector = np.exp(phase * np.sin(angle))
    return vector, phase * np.cos(angle) * vector


class _Scene:
    """One draw, with every power limit and noise scaled to 1. x holds each `[n_tx, samples]` block, flat."""

    def __init__(
        self, data: dict[str, np.ndarray], n_tx: list[int], n_rx: list[int], conjugate: bool
    ) -> None:
        amplitude = data["reflection"] * np.sqrt(data["p_max"] / data["noise"][:, None])
        send = [np.array(_steering(angle, n)) for angle, n in zip(data["angles"], n_tx, strict=True)]
        send = [pair.conj() if conjugate else pair for pair in send]
        # response[m][j] takes radar j's waveform to radar m's array; for j = m it is the angle derivative.
        self.response = []
        for m, antennas in enumerate(n_rx):
            receive, slope = _steering(data["angles"][m], antennas)
            row = [np.outer(receive, vector) for vector, _ in send]
            row[m] = np.outer(slope, send[m][0]) + np.outer(receive, send[m][1])
            self.response.append([scale * matrix for scale, matrix in zip(amplitude[m], row, strict=True)])
        self.n_tx = n_tx
        starts = [data[f"x0[{m}]"].ravel() / np.sqrt(limit) for m, limit in enumerate(data["p_max"])]
        self.start = _within_limits(starts)
        self.cuts = np.cumsum([len(start) for start in starts])[:-1]
        self.problem = _compile(tuple(len(start) for start in starts))

    def _filters(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each radar's auxiliary variable K⁻¹Ġs, and half its Fisher information."""
        blocks = [block.reshape(n, -1) for block, n in zip(np.split(x, self.cuts), self.n_tx, strict=True)]
        filters, information = [], []
        for m, row in enumerate(self.response):
            echoes = np.array([(matrix @ block).ravel() for matrix, block in zip(row, blocks, strict=True)])
            others = np.delete(echoes, m, axis=0)
            filters.append(np.linalg.solve(np.eye(echoes.shape[1]) + others.T @ others.conj(), echoes[m]))
            information.append(np.vdot(echoes[m], filters[m]).real)
        return filters, np.array(information)

    def value(self, x: np.ndarray) -> float:
        return float(np.sum(0.5 / self._filters(x)[1]))

    def step(self, x: np.ndarray, cautious: bool) -> np.ndarray | None:
        filters, information = self._filters(x)
        data = {
            "share": 1 / information / np.sum(1 / information),
            "noise": np.array([np.vdot(y, y).real for y in filters]) / information,
        }
        for j in range(len(filters)):
            seen = np.array(
                [
                    (row[j].conj().T @ y.reshape(len(row[j]), -1)).ravel()
                    for row, y in zip(self.response, filters, strict=True)
                ]
            )
            # vᴴs has real part view(v)·view(s) and imaginary part view(iv)·view(s).
            real, imaginary = seen.view(float), (1j * seen).view(float)
            rows, columns = np.triu_indices(real.shape[1])
            harm = real[:, rows] * real[:, columns] + imaginary[:, rows] * imaginary[:, columns]
            harm[j] = 0
            data[f"harm{j}"] = harm * np.where(rows == columns, 1, 2) / information[:, None]
            data[f"reward{j}"] = 2 * real[j] / information[j]
        solution = self.problem.solve(data, cautious)
        if solution is None:
            return None
        return _within_limits(np.split(solution[::2] + 1j * solution[1::2], self.cuts))


def _within_limits(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([block / max(1.0, float(np.linalg.norm(block))) for block in blocks])


def _counts(name: str, value: ArrayLike, radars: int) -> list[int]:
    counts = np.asarray(value)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (radars,)) or np.any(counts < 1):
        raise ValueError(f"{name} must be a whole number, 1 or more, or {radars} of them; got {value!r}.")
    return np.broadcast_to(counts, radars).tolist()


def radar(
    angles: ArrayLike,
    *,
    n_tx: ArrayLike,
    n_rx: ArrayLike,
    samples: int,
    p_max: ArrayLike,
    noise: ArrayLike,
    reflection: ArrayLike = 1.0,
    conjugate_tx: bool = False,
    x0: Sequence[ArrayLike] | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> Result:
    """Minimise the sum of the radars' Cramér–Rao bounds on the target's angle, over ‖Sₘ‖² ≤ p_max.

    Args:
        angles: `[..., M]`, the target's direction from each radar's broadside, in radians.
        n_tx: Transmit antennas, one number or one per radar.
        n_rx: Receive antennas, likewise.
        samples: The length of each waveform.
        p_max: Power limits, a scalar or `[..., M]`.
        noise: Noise powers, a scalar or `[..., M]`, in the unit of `p_max`.
        reflection: Complex amplitudes, a scalar or `[..., receiving radar, transmitting radar]`.
        conjugate_tx: Use the response a_R·a_Tᴴ in place of a_R·a_Tᵀ.
        x0: One `[..., n_tx, samples]` waveform per radar, scaled down if above its limit. By default, fixed
            pseudo-random waveforms at full power.
        tol: Stop when a step changes the objective by at most this share.
        max_iter: The most steps for one draw.

    Returns:
        A `Result` whose `x` is a list of `[..., n_tx, samples]` waveforms, with `value` in rad². A draw in
        which some radar starts with no information has failed, and is NaN.
    """
    angles = np.asarray(angles, dtype=float)
    if angles.ndim < 1 or not angles.shape[-1]:
        raise ValueError(f"angles has shape {angles.shape}. Give [..., M], one angle for each radar.")
    radars = angles.shape[-1]
    senders, receivers = _counts("n_tx", n_tx, radars), _counts("n_rx", n_rx, radars)
    if not isinstance(samples, int | np.integer) or samples < 1:
        raise ValueError(f"samples must be a whole number, 1 or more; got {samples!r}.")
    end_fire = np.abs(np.cos(angles)) < 1e-9
    if angles.ndim == 1 and end_fire.any():
        raise ValueError("angles holds ±π/2 (end-fire), where the bound is infinite. Leave that radar out.")
    p_max = nonnegative("p_max", p_max, strict=True)
    if x0 is None:
        rng = np.random.default_rng(0)
        draws = [np.exp(2j * np.pi * rng.random((n, samples))) for n in senders]
        # Unit-modulus entries at the largest limit exceed every limit, and are scaled down to full power.
        x0 = [draw * np.sqrt(np.max(p_max, where=np.isfinite(p_max), initial=0.0)) for draw in draws]
    if len(x0) != radars:
        raise ValueError(f"x0 has {len(x0)} entries. Give a list of {radars} waveforms, one for each radar.")
    batch, data = broadcast(
        angles=(np.where(end_fire, np.nan, angles), (radars,)),
        p_max=(p_max, (radars,)),
        noise=(nonnegative("noise", noise, strict=True), (radars,)),
        reflection=(np.asarray(reflection, complex), (radars, radars)),
        **{f"x0[{m}]": (np.asarray(x0[m], complex), (n, samples)) for m, n in enumerate(senders)},
    )
    result = run(
        lambda i: _Scene({name: array[i] for name, array in data.items()}, senders, receivers, conjugate_tx),
        batch,
        maximize=False,
        tol=tol,
        max_iter=max_iter,
    )
    blocks = np.split(result.x.reshape(*batch, -1, samples), np.cumsum(senders)[:-1], axis=-2)
    scale = np.sqrt(data["p_max"])
    return replace(result, x=[block * scale[..., m, None, None] for m, block in enumerate(blocks)])
