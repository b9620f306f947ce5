"""fpjax beside each peer, on the same draws and from the same start."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import control
from benchmarks.cases import CASES, ours
from benchmarks.peers import PEERS
from benchmarks.timing import isolated, median_time, peak_megabytes, timed
from benchmarks.workloads import Workload

PEER_SECONDS = 2.5
STATIONARY = 1e-5
PAIRED = 20_000
"""The most draws on which a peer's objective is compared with ours."""


def _judged(work: Workload, x: Any, seconds: float, compile_seconds: float, failures: int) -> dict[str, Any]:
    megabytes, values = peak_megabytes(), work.objective(x)
    return {
        "draws": work.draws,
        "seconds": seconds / work.draws,
        "objective": float(values.mean()),
        "values": values[:PAIRED].tolist(),
        "stationary": float((work.residual(x) <= STATIONARY).mean()),
        "failures": failures,
        "compile": max(compile_seconds, 0.0),
        "megabytes": megabytes,
    }


def our_row(name: str) -> dict[str, Any]:
    work = CASES[name].make(CASES[name].draws)
    first, result = timed(partial(ours, work))
    seconds = median_time(partial(ours, work))
    x = [np.asarray(part) for part in result.x] if isinstance(result.x, list) else np.asarray(result.x)
    row = _judged(work, x, seconds, first - seconds, int((~np.asarray(result.converged)).sum()))
    return {**row, "evaluations": float(np.mean(np.asarray(result.iterations))) + 1}


def peer_row(name: str, key: str) -> dict[str, Any]:
    case = CASES[name]
    limit = {"max_iter": case.limits[key]} if key in (case.limits or {}) else {}
    if key == "control":
        work = case.make(max(case.draws // 10, 2))
        first, answer = timed(partial(control.solve, work, **limit))
        seconds = median_time(partial(control.solve, work, **limit))
        return {**_judged(work, answer.x, seconds, first - seconds, answer.failures), **limit}
    peer, draws = PEERS[key], min(2, case.draws)
    work = case.make(draws)
    compile_seconds = timed(lambda: peer(work, tol=float("inf"), **limit))[0]
    while True:
        seconds, answer = timed(partial(peer, work, **limit))
        if seconds > PEER_SECONDS / 2 or draws == case.draws:
            return {**_judged(work, answer.x, seconds, compile_seconds, answer.failures), **limit}
        draws = min(case.draws, int(draws * min(16, PEER_SECONDS / seconds)))
        work = case.make(draws)


def compare(name: str, peers: list[str] | None = None) -> dict[str, Any]:
    """One row a solver. `ratio` is its time over ours; `gap` is how much better our mean is, on its draws."""
    work = CASES[name].make(1)
    rows = {"fpjax": isolated(our_row, name), "fpjax, one core": isolated(our_row, name, one_core=True)}
    for key in ["control", *(key for key, peer in PEERS.items() if work.app in peer.apps)]:
        if peers is None or key in peers:
            rows[key] = isolated(peer_row, name, key)
    mine = np.array(rows["fpjax"]["values"])
    for row in rows.values():
        theirs = np.array(row.pop("values"))
        row["gap"] = (1 if work.maximize else -1) * float(mine[: len(theirs)].mean() / theirs.mean() - 1)
        row["ratio"] = row["seconds"] / rows["fpjax"]["seconds"]
    return {"title": work.name, "rows": rows}
