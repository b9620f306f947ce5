"""The outer loop that all the CVXPY baselines share, and its result."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

# A step may lose this share of the objective to the convex solver's own tolerance without being a failure.
_SOLVER_NOISE = 1e-6


@dataclass(frozen=True)
class Result:
    """The outcome of a CVXPY loop. Every field has the batch's leading axes.

    Attributes:
        x: The last good iterate, always feasible. NaN for a draw whose data are not finite.
        value: The true objective at `x`; bit/s/Hz for rates.
        iterations: The number of steps kept.
        history: `[..., 1 + most iterations]`, the objective from iteration 0, padded with its last value.
        elapsed: Like `history`: seconds from the draw's start to each iteration, compiling left out.
        failed: The number of convex solves that failed or made the objective worse. A failed solve is tried
            once more with cautious settings; if that fails too, the draw stops unsettled.
        settled: The objective stopped changing. Slow progress looks the same, so this does not show that
            `x` is stationary.
    """

    x: Any
    value: np.ndarray
    iterations: np.ndarray
    history: np.ndarray
    elapsed: np.ndarray
    failed: np.ndarray
    settled: np.ndarray


class Draw(Protocol):
    """One problem instance, in scaled variables."""

    start: np.ndarray

    def value(self, x: np.ndarray) -> float:
        """The true objective."""

    def step(self, x: np.ndarray, cautious: bool) -> np.ndarray | None:
        """The optimum of the surrogate anchored at x, or None if the solver fails."""


class _Run(NamedTuple):
    x: np.ndarray
    history: list[float]
    elapsed: list[float]
    failed: int
    settled: bool


def _iterate(draw: Draw, sign: float, tol: float, max_iter: int) -> _Run:
    began = time.perf_counter()
    x, history, elapsed = draw.start, [draw.value(draw.start)], [0.0]
    if not np.isfinite(history[0]):
        return _Run(np.full_like(x, np.nan), [np.nan], elapsed, 1, False)
    failed, settled, cautious = 0, False, False
    while len(history) <= max_iter and not settled:
        proposal = draw.step(x, cautious)
        value = np.nan if proposal is None else draw.value(proposal)
        progress, size = sign * (value - history[-1]), abs(history[-1])
        if proposal is None or not progress >= -_SOLVER_NOISE * (size if sign < 0 else max(size, 1.0)):
            failed += 1
            if cautious:
                break
            cautious = True
            continue
        cautious, settled = False, bool(progress <= 0 or progress <= tol * size)
        if progress >= 0:
            x = proposal
            history.append(value)
            elapsed.append(time.perf_counter() - began)
    return _Run(x, history, elapsed, failed, settled)


def run(
    draw_at: Callable[[tuple[int, ...]], Draw],
    batch: tuple[int, ...],
    *,
    maximize: bool,
    tol: float,
    max_iter: int,
) -> Result:
    """Iterate each draw until its objective changes by at most `tol`, relatively. `x` stays scaled."""
    if not tol >= 0 or max_iter < 0:
        raise ValueError(f"tol and max_iter must be zero or more; got tol={tol}, max_iter={max_iter}.")
    if 0 in batch:
        raise ValueError(f"The batch has shape {batch}, so it is empty. Give at least one draw.")
    # A draw with non-finite data is reported in its result, not by warnings.
    with np.errstate(all="ignore"):
        runs = [_iterate(draw_at(i), 1.0 if maximize else -1.0, tol, max_iter) for i in np.ndindex(batch)]
    width = max(len(one.history) for one in runs)

    def stack(rows: list[Any]) -> np.ndarray:
        return np.reshape(rows, batch + np.shape(rows[0]))

    def padded(rows: list[list[float]]) -> np.ndarray:
        return stack([row + row[-1:] * (width - len(row)) for row in rows])

    return Result(
        x=stack([one.x for one in runs]),
        value=stack([one.history[-1] for one in runs]),
        iterations=stack([len(one.history) - 1 for one in runs]),
        history=padded([one.history for one in runs]),
        elapsed=padded([one.elapsed for one in runs]),
        failed=stack([one.failed for one in runs]),
        settled=stack([one.settled for one in runs]),
    )
