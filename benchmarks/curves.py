"""Time against batch size, and objective against time."""

from functools import partial
from typing import Any

from benchmarks.cases import CASES, ours
from benchmarks.peers import PEERS
from benchmarks.timing import median_time


def batch_sizes() -> dict[str, list[tuple[int, float]]]:
    """Seconds for a whole batch of secure-rate draws at L=5."""
    make = CASES["secure-5"].make
    rows: dict[str, list[tuple[int, float]]] = {"fpjax": [], "scipy": [], "numpy-fp": []}
    for draws in (1, 30, 1000, 30_000, 1_000_000):
        work = make(draws)
        ours(work)
        rows["fpjax"].append((draws, median_time(partial(ours, work), 0.3)))
        for key in ("scipy", "numpy-fp") if draws <= 1000 else ():
            rows[key].append((draws, median_time(partial(PEERS[key], work), 0.3)))
    return rows


def progress(name: str, draws: int, limits: list[int], peers: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Rows of (seconds a draw, mean objective). Ours are separate runs from the default start, cut short."""
    work, rows = CASES[name].make(draws), {}
    rows["fpjax"] = []
    for limit in limits:
        run = partial(ours, work, starts=1, max_iter=limit)
        value = float(run().value.mean())
        rows["fpjax"].append((median_time(run, 0.3) / draws, value))
    for key, options in peers.items():
        PEERS[key].compile(work)
        trace = PEERS[key](work, trace=True, **options).trace
        rows[key] = [(float(seconds) / draws, float(value)) for seconds, value in trace]
    return {"title": work.name, "draws": draws, "rows": rows}


def time_to_reach(rows: list[tuple[float, float]], value: float) -> float:
    """The first time at which a curve is within 0.01% of a value."""
    return next((seconds for seconds, reached in rows if reached >= value * (1 - 1e-4)), float("inf"))
