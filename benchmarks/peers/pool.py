"""The driver of the batched NumPy peers: a pool of draws, in which a waiting draw replaces a finished one.

Once none is waiting the pool drains, and its last draws pay NumPy's overhead alone. A long run does that only
once, so every step of every draw is charged at the price that it has in the full pool.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers.answer import Answer

_CHECK_EVERY = 8

Step = Callable[..., tuple[np.ndarray, Any, Any]]
"""(x, *data, check, trace) to (the next x, x's residual if `check`, x's objective in nats if `trace`)."""


def widths() -> tuple[int, ...]:
    return (4, 16, 64, 256, 1024, 2048, 4096, 8192)


def run(
    step: Step,
    start: np.ndarray,
    data: tuple[np.ndarray, ...],
    *,
    width: int | None,
    tol: float,
    max_iter: int,
    trace: bool,
    draws_last: bool = False,
) -> Answer:
    """Step each draw until its residual is at most `tol`. With `trace` or no `width`, all are in the pool.

    The first axis is the draws. `draws_last` makes it the fastest in memory, which suits small problems.
    """
    draws = len(start)
    width = draws if trace or not width else min(width, draws)
    pool = [np.array(array[:width], order="F" if draws_last else "C") for array in (start, *data)]
    active, taken, waiting = np.arange(width), np.zeros(width, int), width
    solution, nats, rows = np.empty_like(start), np.zeros(draws), []
    failures = steps = work = 0
    full = (0.0, 0)
    began = time.perf_counter()

    def advance(check: bool) -> tuple[np.ndarray, Any]:
        nonlocal work
        new, residual, value = step(*pool, check, trace)
        work += len(active)
        if trace:
            nats[active] = value
            rows.append((work, nats.mean() / np.log(2)))
        return new, residual

    while len(active):
        new, residual = advance(True)
        if len(active) == width:
            full = (time.perf_counter() - began, work)
        ended = np.flatnonzero(~(residual > tol) | (taken >= max_iter))
        solution[active[ended]] = pool[0][ended]
        failures += int(np.sum(~(residual[ended] <= tol)))
        steps += int(taken[ended].sum())
        pool[0], taken = new, taken + 1
        refilled, dropped = ended[: draws - waiting], ended[draws - waiting :]
        if len(refilled):
            active[refilled], taken[refilled] = np.arange(waiting, waiting + len(refilled)), 0
            for lanes, source in zip(pool, (start, *data), strict=True):
                lanes[refilled] = source[waiting : waiting + len(refilled)]
            waiting += len(refilled)
        if len(dropped):
            kept = np.delete(np.arange(len(active)), dropped)
            active, taken = active[kept], taken[kept]
            pool = [lanes.T.take(kept, axis=-1).T if draws_last else lanes[kept] for lanes in pool]
        for _ in range(min(_CHECK_EVERY - 1, max_iter - taken.max()) if len(active) else 0):
            pool[0] = advance(False)[0]
            taken += 1
    seconds = time.perf_counter() - began
    price = min(full[0] / full[1], seconds / work)
    history = np.array(rows) * [price, 1] if trace else None
    return Answer(solution, failures, history, steps, seconds - price * work)
