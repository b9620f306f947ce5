"""The paper's loops in CVXPY, from `fpjax.apps.cvx`."""

from typing import Any

import numpy as np

from benchmarks.peers.answer import Answer
from benchmarks.workloads import Workload
from fpjax.apps import cvx


def solve(work: Workload, *, trace: bool = False, **options: Any) -> Answer:
    """A failure is a draw that did not settle. The trace sums the draws' times, iteration by iteration."""
    result = getattr(cvx, work.app)(**work.kwargs, x0=work.x0, **options)
    rows = np.stack([result.elapsed.sum(axis=0), result.history.mean(axis=0)], axis=1)
    return Answer(
        result.x, int(np.sum(~result.settled)), rows if trace else None, int(result.iterations.sum())
    )
