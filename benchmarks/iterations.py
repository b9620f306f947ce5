"""The paper's own iterations beside SciPy, and beside the same iterations in CVXPY, core for core.

    python -m benchmarks.iterations [--rows direct-5 step-radar] [--repeats 5]

Each repeat times fpjax and then its peer, on one core and in CPU time, so a ratio compares neighbouring
moments.
"""

import argparse
import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import control
from benchmarks.cases import CASES, ours
from benchmarks.peers import scipy_lbfgsb
from benchmarks.timing import isolated
from fpjax.apps import cvx


class Row(NamedTuple):
    """`steps` compares one iteration, over the first so many; None compares whole solves."""

    case: str
    method: str
    draws: int
    peer: str
    peer_draws: int
    steps: int | None = None


ROWS = {
    "direct-5": Row("secure-5", "direct", 4000, "SciPy", 500),
    "dual-5": Row("secure-5", "dual", 4000, "SciPy", 500),
    "extrapolated-5": Row("secure-5", "extrapolated", 20_000, "SciPy", 500),
    "extrapolated-20": Row("secure-20", "extrapolated", 1000, "SciPy", 100),
    "extrapolated-aoi": Row("aoi-10", "extrapolated", 2000, "SciPy", 200),
    "default-aoi": Row("aoi-10", "accelerated", 20_000, "Control", 20_000),
    "step-direct-5": Row("secure-5", "direct", 2000, "CVXPY", 3, 100),
    "step-dual-5": Row("secure-5", "dual", 2000, "CVXPY", 3, 100),
    "step-direct-20": Row("secure-20", "direct", 400, "CVXPY", 1, 100),
    "step-dual-20": Row("secure-20", "dual", 400, "CVXPY", 2, 100),
    "step-aoi": Row("aoi-10", "direct", 2000, "CVXPY", 5, 20),
    "step-radar": Row("radar", "direct", 500, "CVXPY", 1, 4),
}


def _seconds(call: Callable[[], Any]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def measure(name: str, repeats: int) -> dict[str, Any]:
    """Seconds a draw or an iteration in each repeat, and what the two solvers found on the peer's draws."""
    row = ROWS[name]
    work = CASES[row.case].make(row.draws)
    few = work.take(slice(row.peer_draws))
    mine = partial(ours, work, method=row.method, max_iter=row.steps)
    theirs: Callable[[], Any] = partial(control.solve if row.peer == "Control" else scipy_lbfgsb.solve, few)
    if row.steps:
        options = {"method": row.method} if work.app == "secrecy" else {}
        theirs = partial(
            getattr(cvx, work.app), **few.kwargs, x0=few.x0, tol=0, max_iter=row.steps, **options
        )
    found, answer = mine(), theirs()
    counts = (found.iterations.sum(), answer.iterations.sum()) if row.steps else (work.draws, few.draws)
    times = [
        [_seconds(call) / int(count) for call, count in zip((mine, theirs), counts, strict=True)]
        for _ in range(repeats)
    ]
    values, reference = np.asarray(found.value)[: few.draws], few.objective(answer.x)
    if row.steps:
        quality = f"objectives within {np.abs(values / reference - 1).max():.0e}"
    else:
        better = (1 if work.maximize else -1) * (values - reference) / reference.mean()
        stationary = (work.residual(np.asarray(found.x)) <= 1e-5).mean()
        error = better.std() / few.draws**0.5
        quality = f"{stationary:.2%} stationary; better by {better.mean():+.2%} ± {error:.2%}"
    return {"times": times, "iterations": float(found.iterations.mean()), "quality": quality}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.iterations", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print("| Row | Time of | Peer | fpjax, µs | Peer, µs | Peer ÷ fpjax (range) | Iterations | Quality |")
    print("| --- " * 8 + "|")
    for name in arguments.rows:
        row, found = ROWS[name], isolated(measure, name, arguments.repeats, one_core=True)
        times = np.array(found["times"])
        ratios = times[:, 1] / times[:, 0]
        cells = [name, "an iteration" if row.steps else "a draw", row.peer]
        cells += [f"{1e6 * each:,.2f}" for each in np.median(times, 0)]
        cells += [f"{np.median(ratios):,.1f} ({ratios.min():,.1f} to {ratios.max():,.1f})"]
        print("|", " | ".join([*cells, f"{found['iterations']:.1f}", found["quality"]]), "|", flush=True)


if __name__ == "__main__":
    importlib.import_module("benchmarks.iterations").main()  # Another process cannot import `__main__`.
