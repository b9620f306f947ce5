"""The closed-form FP of `closed_form.py` in scalar loops, compiled by Numba, with or without SQUAREM.

The sizes are compile-time constants and the arithmetic is `fastmath`. A draw's arrays lie on the stack, so
LLVM knows that they do not overlap and vectorises the loops. SQUAREM extrapolates the powers' logarithms,
which takes about a third of the steps that extrapolating the powers does. Its safeguard compares
exp(objective), which needs no logarithm.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from benchmarks.peers.answer import Answer
from benchmarks.peers.closed_form import LEAST_POWER
from benchmarks.workloads import SecureRate, SumRate

# Off by default. Without it, loops that are short enough to be unrolled stay scalar.
numba.config.SLP_VECTORIZE = 1

_OPTIONS = {"fastmath": True, "error_model": "numpy"}
_FALL = 1e-6
"""The most that an extrapolation may cut a power by. One that is cut too far takes long to recover."""
_GROWTH = 4.0
"""The factor by which the longest extrapolation grows on success and shrinks on failure."""


def _on_stack(*shape: int) -> Callable[[], np.ndarray]:
    """A compiled `np.empty(shape)` that lives in its caller's frame."""

    @intrinsic
    def pointer(_: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_data_type(numba.float64), math.prod(shape))

        return numba.types.CPointer(numba.float64)(), emit

    return numba.njit(inline="always")(lambda: numba.carray(pointer(), shape))


def _step(links: int, eves: int) -> Callable[..., tuple[float, float]]:
    rows = links + eves
    for_links, for_rows = _on_stack(links), _on_stack(rows)

    @numba.njit(**_OPTIONS)
    def step(cross: Any, flipped: Any, own: Any, q: Any, new: Any) -> tuple[float, float]:
        """Write the next powers to `new`; return the residual and exp(objective) at `q`."""
        interference, price, inverse, growth = for_rows(), for_rows(), for_rows(), 1.0
        cost, jamming = for_links(), for_links()
        for i in range(rows):
            interference[i] = 1.0
        for j in range(links):
            power = q[j]
            for i in range(rows):
                interference[i] += flipped[j, i] * power
        for i in range(links):
            signal = own[i] * q[i]
            total = interference[i] + signal
            both = 1 / (interference[i] * total)
            price[i], inverse[i] = signal * both, total * both
            cost[i], jamming[i] = price[i] * own[i], 0.0
            growth *= total * inverse[i]
        for k in range(eves):
            i = links + k
            total = interference[i] + own[i] * q[k]
            both = 1 / (interference[i] * total)
            price[i], inverse[i] = interference[i] * both, total * both
            cost[k] += price[i] * own[i]
            growth *= interference[i] * price[i]
        for i in range(links):
            for j in range(links):
                cost[j] += price[i] * cross[i, j]
        for i in range(links, rows):
            for j in range(links):
                cost[j] += price[i] * cross[i, j]
                jamming[j] += inverse[i] * cross[i, j]
        residual = 0.0
        for j in range(links):
            reward = own[j] * inverse[j]
            if eves:
                root = (reward + np.sqrt(reward * reward + 4 * cost[j] * jamming[j])) / (2 * cost[j])
            else:
                root = reward / cost[j]
            moved = min(max(q[j] + reward + jamming[j] - cost[j], 0.0), 1.0)
            residual = max(residual, abs(q[j] - moved))
            new[j] = min(max(q[j] * root * root, LEAST_POWER), 1.0)
        return residual, growth

    return step


def _iteration(links: int, eves: int, squarem: bool) -> Callable[..., tuple[bool, int]]:
    """A compiled function that takes one draw's `q` to its end, and returns success and the steps."""
    step, vector = _step(links, eves), _on_stack(links)

    def plain(cross: Any, flipped: Any, own: Any, q: Any, tol: float, max_iter: int) -> tuple[bool, int]:
        new, taken = vector(), 0
        while True:
            residual = step(cross, flipped, own, q, new)[0]
            if residual <= tol or taken >= max_iter:
                return residual <= tol, taken
            for j in range(links):
                q[j] = new[j]
            taken += 1

    def extrapolated(
        cross: Any, flipped: Any, own: Any, q: Any, tol: float, max_iter: int
    ) -> tuple[bool, int]:
        one, two, far, taken, longest = vector(), vector(), vector(), 0, 1.0
        while True:
            residual = step(cross, flipped, own, q, one)[0]
            if residual <= tol or taken >= max_iter:
                return residual <= tol, taken
            to_beat = step(cross, flipped, own, one, two)[1]
            moved, bent = 0.0, 1e-300
            for j in range(links):
                moved += (one[j] - q[j]) ** 2
                bent += (two[j] - 2 * one[j] + q[j]) ** 2
            length = min(max(np.sqrt(moved / bent), 1.0), longest)
            for j in range(links):
                far[j] = two[j]
                if length > 1 and two[j] != one[j]:
                    first, second = np.log(one[j] / q[j]), np.log(two[j] / one[j])
                    guess = q[j] * np.exp(min(length * (2 * first + length * (second - first)), 100.0))
                    far[j] = min(max(guess, _FALL * two[j], LEAST_POWER), 1.0)
            if step(cross, flipped, own, far, q)[1] < to_beat * (1 - 1e-14):
                longest = max(length / _GROWTH, 1.0)
                for j in range(links):
                    q[j] = two[j]
            elif length == longest:
                longest *= _GROWTH
            taken += 3

    return numba.njit(inline="always", **_OPTIONS)(extrapolated if squarem else plain)


@cache
def _kernel(links: int, eves: int, squarem: bool) -> Callable[..., tuple[int, int]]:
    rows, iterate = links + eves, _iteration(links, eves, squarem)
    by_row, by_link, for_rows = _on_stack(rows, links), _on_stack(links, rows), _on_stack(rows)

    @numba.njit(**_OPTIONS)
    def run(
        gain: Any, eve_gain: Any, scale: float, eve_scale: float, x: Any, tol: float, max_iter: int
    ) -> tuple[int, int]:
        cross, flipped, own, failures, steps = by_row(), by_link(), for_rows(), 0, 0
        for draw in range(len(x)):
            for i in range(rows):
                for j in range(links):
                    if i < links:
                        cross[i, j] = gain[draw, i, j] * scale
                    else:
                        cross[i, j] = eve_gain[draw, i - links, j] * eve_scale
                own[i], cross[i, i % links] = cross[i, i % links], 0.0
                for j in range(links):
                    flipped[j, i] = cross[i, j]
            converged, taken = iterate(cross, flipped, own, x[draw], tol, max_iter)
            failures += not converged
            steps += taken
        return failures, steps

    return run


def solve(work: SumRate, *, tol: float = 1e-6, max_iter: int = 20_000, squarem: bool = False) -> Answer:
    """Iterate each draw in turn until its stationarity residual is at most `tol`."""
    gain = np.ascontiguousarray(work.gain)
    overheard = isinstance(work, SecureRate)
    eve_gain = np.ascontiguousarray(work.eve_gain if overheard else gain[:, :0])
    scales = work.p_max / work.noise, work.p_max / work.eve_noise if overheard else 0.0
    q = np.maximum(work.x0 / work.p_max, LEAST_POWER)
    run = _kernel(gain.shape[1], eve_gain.shape[1], squarem)
    failures, steps = run(gain, eve_gain, *scales, q, tol, max_iter)
    return Answer(q * work.p_max, failures, steps=steps)
