"""The solvers that fpjax is measured against, each as strong as we could make it.

    for peer in peers_for(work):
        peer.compile(work)      # time this apart
        answer = peer(work)     # answer.x has the layout and units of work.x0

Every peer starts from `work.x0` and works in float64. Keywords (`tol`, `max_iter`, `trace`, `width`) go
to its solver. `tol` is a stationarity residual, 1e-6 by default, except in the CVXPY loops, which cannot get
there and stop on the relative change of the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks.peers import closed_form, cvxpy_loop, jaxopt_lbfgsb, numba_fp, pool, scipy_lbfgsb, wmmse
from benchmarks.peers.answer import Answer
from benchmarks.workloads import Workload

__all__ = ["PEERS", "Answer", "Peer", "peers_for"]


@dataclass(frozen=True)
class Peer:
    """A solver, the applications it applies to, and the batch sizes to try as its `width`, if it has one."""

    name: str
    apps: tuple[str, ...]
    solve: Callable[..., Answer]
    widths: Callable[[], tuple[int, ...]] = tuple

    def __call__(self, work: Workload, **options: Any) -> Answer:
        if work.app not in self.apps:
            raise ValueError(f"{self.name} does not apply to {work.app}; it solves {', '.join(self.apps)}.")
        return self.solve(work, **options)

    def compile(self, work: Workload, **options: Any) -> None:
        """Do the one-off work for this workload's sizes, by a run that stops at once."""
        self(work.take(slice(1)), **options, tol=float("inf"))


_POWER = ("secrecy", "sum_rate")
_ALL = (*_POWER, "aoi", "radar", "beamforming")

PEERS = {
    "scipy": Peer("SciPy L-BFGS-B", _ALL, scipy_lbfgsb.solve),
    "jaxopt": Peer("vmap of jaxopt.LBFGSB", _ALL, jaxopt_lbfgsb.solve, jaxopt_lbfgsb.widths),
    "numpy-fp": Peer("NumPy closed-form FP", _POWER, closed_form.solve, pool.widths),
    "numba-fp": Peer("Numba closed-form FP", _POWER, numba_fp.solve),
    "numba-squarem": Peer("Numba closed-form FP with SQUAREM", _POWER, partial(numba_fp.solve, squarem=True)),
    "wmmse": Peer("NumPy WMMSE, bisection", ("beamforming",), wmmse.solve, pool.widths),
    "wmmse-newton": Peer(
        "NumPy WMMSE, Newton", ("beamforming",), partial(wmmse.solve, search=wmmse.newton), pool.widths
    ),
    "cvxpy": Peer("CVXPY, direct", (*_POWER, "aoi", "radar"), cvxpy_loop.solve),
    "cvxpy-dual": Peer("CVXPY, dual", _POWER, partial(cvxpy_loop.solve, method="dual")),
}


def peers_for(work: Workload) -> list[Peer]:
    """The peers that apply to this workload."""
    return [peer for peer in PEERS.values() if work.app in peer.apps]
