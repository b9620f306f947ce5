"""Closed-form FP for power control, on a pool of draws in NumPy.

For the sum rate this is the textbook update: the Lagrangian dual transform, then the quadratic transform.
The paper's surrogate for an eavesdropper has no closed-form optimum, so its term ln(interference) − ln(total)
is bounded by Jensen's inequality and by a tangent instead. With z the power relative to the anchor, each
link then maximises 2c·√z + e·ln z − d·z, which gives √z = (c + √(c² + 4de))/(2d). Every step is monotone.
"""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.peers import pool
from benchmarks.peers.answer import Answer
from benchmarks.peers.smooth import scaled_gains
from benchmarks.workloads import SumRate

LEAST_POWER = 1e-30
"""Keeps powers that fade away clear of denormal numbers, which are slow."""
_FEW_LINKS = 12
"""Up to here, sums along contiguous draws beat a BLAS call for each draw."""


def _step(
    few: bool, q: np.ndarray, cross: np.ndarray, own: np.ndarray, check: bool, trace: bool
) -> tuple[np.ndarray, Any, Any]:
    def weighted(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.einsum("di,dij->dj", weights, rows) if few else (weights[:, None] @ rows)[:, 0]

    links = q.shape[1]
    eves = own.shape[1] - links
    interference = weighted(q, cross.mT) + 1
    signal = own * np.concatenate([q, q[:, :eves]], axis=1)
    sinr, price = signal / interference, 1 / (interference + signal)
    price[:, :links] *= sinr[:, :links]
    cost = weighted(price, cross) + price[:, :links] * own[:, :links]
    reward, jamming = sinr[:, :links] / q, 0.0
    if eves:
        cost[:, :eves] += price[:, links:] * own[:, links:]
        jamming = weighted(1 / interference[:, links:], cross[:, links:])
        root = (reward + np.sqrt(reward**2 + 4 * cost * jamming)) / (2 * cost)
    else:
        root = reward / cost
    residual = np.abs(q - np.clip(q + reward + jamming - cost, 0, 1)).max(axis=1) if check else None
    nats = np.log1p(sinr) @ np.repeat([1.0, -1.0], [links, eves]) if trace else None
    return np.clip(q * root**2, LEAST_POWER, 1), residual, nats


def solve(
    work: SumRate, *, tol: float = 1e-6, max_iter: int = 20_000, trace: bool = False, width: int | None = None
) -> Answer:
    """Iterate each draw until its stationarity residual is at most `tol`, `width` draws at a time."""
    cross = np.concatenate(scaled_gains(work), axis=1)
    rows, links = np.arange(cross.shape[1]), cross.shape[2]
    own = cross[:, rows, rows % links]
    cross[:, rows, rows % links] = 0
    start, few = np.maximum(work.x0 / work.p_max, LEAST_POWER), links <= _FEW_LINKS
    options = {"width": width, "tol": tol, "max_iter": max_iter, "trace": trace}
    answer = pool.run(partial(_step, few), start, (cross, own), **options, draws_last=few)
    return answer._replace(x=answer.x * work.p_max)
