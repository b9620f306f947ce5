"""What a peer returns."""

import time
from typing import Any, NamedTuple

import numpy as np


class Answer(NamedTuple):
    """A peer's result.

    Attributes:
        x: The solutions, laid out like the workload's `x0`.
        failures: The number of draws on which the solver broke down or ran out of steps. Judge the
            solutions by the workload's residual, not by this.
        trace: With `trace=True`, rows of (seconds, the batch's mean objective).
    """

    x: Any
    failures: int
    trace: np.ndarray | None = None


class Recorder:
    """The mean objective against time, for a batch whose finished draws are dropped."""

    def __init__(self, draws: int) -> None:
        self._nats = np.zeros(draws)
        self._rows: list[tuple[float, float]] = []
        self._began = time.perf_counter()

    def record(self, active: np.ndarray, nats: np.ndarray) -> None:
        self._nats[active] = nats
        self._rows.append((time.perf_counter() - self._began, self._nats.mean() / np.log(2)))

    def trace(self) -> np.ndarray | None:
        """Rows of (seconds, mean rate in bit/s/Hz), or None if nothing was recorded."""
        return np.array(self._rows) if self._rows else None
