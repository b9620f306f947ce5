"""Closed-form FP for power control, on a whole batch in NumPy.

For the sum rate this is the textbook update: the Lagrangian dual transform, then the quadratic transform.
The paper's surrogate for an eavesdropper has no closed-form optimum, so its term ln(interference) − ln(total)
is bounded by Jensen's inequality and by a tangent instead. With z the power relative to the anchor, each
link then maximises 2c·√z + e·ln z − d·z, which gives √z = (c + √(c² + 4de))/(2d). Every step is monotone.
"""

import numpy as np

from benchmarks.peers.answer import Answer, Recorder
from benchmarks.peers.smooth import scaled_gains
from benchmarks.workloads import SumRate

_CHECK_EVERY = 8
# Keeps powers that fade away clear of denormal numbers, which are slow.
_LEAST_POWER = 1e-30


def solve(work: SumRate, *, tol: float = 1e-6, max_iter: int = 20_000, trace: bool = False) -> Answer:
    """Iterate each draw until its stationarity residual is at most `tol`, then drop it from the batch."""
    recorder = Recorder(work.draws)
    gains = np.concatenate(scaled_gains(work), axis=1)
    links = gains.shape[2]
    eves = gains.shape[1] - links
    rows = np.arange(links + eves)
    own = gains[:, rows, rows % links]
    gains[:, rows, rows % links] = 0
    q = np.maximum(work.x0 / work.p_max, _LEAST_POWER)
    solution, active = q.copy(), np.arange(work.draws)
    for step in range(max_iter):
        interference = (gains @ q[:, :, None])[:, :, 0] + 1
        signal = own * q[:, rows % links]
        sinr, inverse_total = signal / interference, 1 / (interference + signal)
        price = inverse_total.copy()
        price[:, :links] *= sinr[:, :links]
        cost = (price[:, None] @ gains)[:, 0] + price[:, :links] * own[:, :links]
        reward, jamming = sinr[:, :links] / q, 0.0
        if eves:
            cost[:, :eves] += price[:, links:] * own[:, links:]
            jamming = (1 / interference[:, None, links:] @ gains[:, links:])[:, 0]
            root = (reward + np.sqrt(reward**2 + 4 * cost * jamming)) / (2 * cost)
        else:
            root = reward / cost
        if step % _CHECK_EVERY == 0:
            if trace:
                rates = np.log1p(sinr)
                recorder.record(active, rates[:, :links].sum(axis=1) - rates[:, links:].sum(axis=1))
            going = np.abs(q - np.clip(q + reward + jamming - cost, 0, 1)).max(axis=1) > tol
            if not going.all():
                solution[active] = q
                active, q, root, gains, own = (array[going] for array in (active, q, root, gains, own))
            if not len(active):
                break
        q = np.clip(q * root**2, _LEAST_POWER, 1)
    solution[active] = q
    return Answer(solution * work.p_max, len(active), recorder.trace())
