"""What a peer returns."""

from typing import Any, NamedTuple

import numpy as np


class Answer(NamedTuple):
    """A peer's result.

    Attributes:
        x: The solutions, laid out like the workload's `x0`.
        failures: The number of draws on which the solver broke down or ran out of steps. Judge the
            solutions by the workload's residual, not by this.
        trace: With `trace=True`, rows of (seconds, the batch's mean objective).
        steps: The steps of all draws together, where they are counted.
        excused: Seconds of the run that a longer run would not repeat, and that are not charged.
    """

    x: Any
    failures: int
    trace: np.ndarray | None = None
    steps: int | None = None
    excused: float = 0.0
