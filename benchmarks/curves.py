"""The section "curves": total time against draws with compiling included, and objective against time."""

import argparse
import importlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES, ours
from benchmarks.peers import PEERS
from benchmarks.report import claim, digits, paired, ratio, short, spread, table
from benchmarks.solvers import SOLVERS, best_width, charged, draw_curves
from benchmarks.timing import in_turns, isolated, timed

SIZES = (1, 1000, 1_000_000)
PEER_SECONDS = 1.0
"""A peer's run that would take longer is made on fewer draws, and scaled."""
_PROCESSES = (("scipy", "numpy-fp", "cvxpy", "numba-fp"), ("numba-squarem",))
"""Peers that share no start-up work share a process."""
_PROGRESS = {
    "secure-5": (30, 100, (3, 8, None), ("numpy-fp", "cvxpy", "cvxpy-dual")),
    "beamforming-4": (1000, 1, (10, None), ("wmmse-newton",)),
}
"""Draws, the copies of them that a batched solver gets, fpjax's step limits, and the peers."""


def our_total(draws: int) -> float:
    """Seconds of a process's first call."""
    _ = importlib.import_module("fpjax.apps.secrecy").solve  # It is imported on first use.
    return timed(partial(ours, CASES["secure-5"].make(draws)))[0]


def peer_totals(keys: list[str], sizes: list[int]) -> dict[str, dict[str, Any]]:
    """Each peer's one-off work plus its time at each size, and the most draws that it really solved."""
    importlib.import_module("cvxpy")
    work, rows = CASES["secure-5"].make(min(sizes[-1], 400_000)), {}
    for key in keys:
        options, once = best_width(PEERS[key], work)
        solved, price, totals = 0, 0.0, []
        for size in sizes:
            while solved < (draws := min(size, work.draws, 100 * solved or 1)):
                if solved and (draws := min(draws, int(PEER_SECONDS / price))) < 2 * solved:
                    break
                solved, (price, answer) = draws, charged(PEERS[key], work.take(slice(draws)), **options)
            totals.append(once + answer.excused + price * size)
        rows[key] = {"seconds": totals, "solved": solved}
    return rows


def totals(sizes: list[int], repeats: int) -> dict[str, Any]:
    """Each solver's seconds [repeat, size], from fresh processes on one core."""
    measures = {"fpjax": lambda: [isolated(our_total, size, one_core=True) for size in sizes]}
    measures |= {keys[0]: partial(isolated, peer_totals, keys, sizes, one_core=True) for keys in _PROCESSES}
    runs = in_turns(measures, repeats)
    rows = {"fpjax": {"seconds": runs["fpjax"], "solved": sizes[-1]}}
    for keys in _PROCESSES:
        for key in keys:
            own = [run[key] for run in runs[keys[0]]]
            rows[key] = {"seconds": [r["seconds"] for r in own], "solved": min(r["solved"] for r in own)}
    return {"sizes": sizes, "rows": {key: rows[key] for key in SOLVERS if key in rows}}


def break_even(sizes: Sequence[int], mine: Sequence[float], theirs: Sequence[float]) -> float:
    """The draws from which my total stays the lower, or infinity. Times are linear between and past sizes."""
    lead = np.subtract(theirs, mine)
    if lead[-1] < 0 and (len(sizes) < 2 or lead[-1] <= lead[-2]):
        return math.inf
    behind = np.flatnonzero(lead < 0)
    if not len(behind):
        return float(sizes[0])
    last = min(behind[-1], len(sizes) - 2)
    return float(sizes[last] - lead[last] * (sizes[last + 1] - sizes[last]) / (lead[last + 1] - lead[last]))


def progress(name: str, most: int | None, repeats: int) -> dict[str, Any]:
    """Curves of (seconds a draw, mean objective). Ours are separate runs from its own start, cut short."""
    draws, copies, limits, peers = _PROGRESS[name]
    work = CASES[name].make(min(draws, most or draws))
    batch, ends = work.take(np.tile(np.arange(work.draws), copies)), {}
    runs = [partial(ours, batch, starts=1, max_iter=limit) for limit in limits]
    values = [np.asarray(run().value)[: work.draws] for run in runs]

    def mine() -> list[tuple[float, float]]:
        return [(timed(run)[0] / batch.draws, value.mean()) for run, value in zip(runs, values, strict=True)]

    def theirs(key: str) -> list[list[float]]:
        own = batch if PEERS[key].widths() else work
        PEERS[key].compile(own)
        answer = PEERS[key](own, trace=True)
        ends[key] = paired(values[-1], own.objective(answer.x)[: work.draws])
        return (answer.trace / [own.draws, 1]).tolist()

    measures = {"fpjax": mine, **{key: partial(theirs, key) for key in peers}}
    # Only WMMSE's curve gives a ratio.
    rows = in_turns(measures, repeats if "wmmse-newton" in peers else 1)
    return {"title": work.name, "draws": work.draws, "rows": rows, "gaps": ends}


def time_to_reach(rows: list[tuple[float, float]], value: float) -> float:
    """The first time at which a curve is within 0.01% of a value."""
    return next((seconds for seconds, reached in rows if reached >= value * (1 - 1e-4)), math.inf)


def measure(options: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    sizes = sorted({min(size, options.draws or size) for size in SIZES})
    yield "totals", totals(sizes, options.repeats)
    for name in _PROGRESS:
        yield name, isolated(progress, name, options.draws, options.repeats, one_core=True)


def _draws(count: float) -> str:
    return "never" if math.isinf(count) else f"{float(f'{count:.2g}'):,.0f}"


def _totals(sizes: list[int], rows: dict[str, Any]) -> str:
    cells = []
    for key, row in rows.items():
        times = [
            "≈ " * (size > row["solved"]) + spread(column, lambda seconds: short(max(round(seconds, 4), 0)))
            for size, column in zip(sizes, np.transpose(row["seconds"]), strict=True)
        ]
        points = [
            break_even(sizes, *pair) for pair in zip(rows["fpjax"]["seconds"], row["seconds"], strict=True)
        ]
        ahead = "never" if math.isinf(min(points)) else spread(points, _draws)
        cells.append([SOLVERS[key].name, *times, "" if key == "fpjax" else ahead])
    header = ["Seconds for", *(f"{size:,} draw{'s' * (size > 1)}" for size in sizes), "fpjax is ahead from"]
    return f"### Total time, compiling included\n\nSecure rate, L=5.\n\n{table(header, cells)}"


def _reach(case: dict[str, Any]) -> str:
    goal = case["rows"]["wmmse-newton"][0][-1][1]
    theirs, mine = ([time_to_reach(c, goal) for c in case["rows"][key]] for key in ("wmmse-newton", "fpjax"))
    reached = math.isfinite(mine[0])
    header = ["Workload", "Draws", "WMMSE's mean rate", "WMMSE, µs a draw", "fpjax, µs a draw", "Ratio"]
    cells = [case["title"], f"{case['draws']:,}", f"{goal:.5g}", digits(np.median(theirs) * 1e6)]
    cells += [digits(np.median(mine) * 1e6), ratio(theirs, mine)] if reached else ["not reached", ""]
    ending = claim(case["gaps"]["wmmse-newton"])
    return f"### Time to WMMSE's mean rate\n\n{table([*header, 'fpjax ends better by'], [[*cells, ending]])}"


def markdown(results: dict[str, Any]) -> str:
    reach = [_reach(results["beamforming-4"])] if "beamforming-4" in results else []
    return "\n".join([_totals(**results["totals"]), *reach])


def plots(results: dict[str, Any], folder: Path) -> dict[str, str]:
    from matplotlib.figure import Figure

    sizes, rows = results["totals"]["sizes"], results["totals"]["rows"]
    grid, medians = (
        np.geomspace(sizes[0], sizes[-1], 60),
        {k: np.median(r["seconds"], 0) for k, r in rows.items()},
    )
    curves = {
        key: list(zip(grid, np.interp(grid, sizes, times), strict=True)) for key, times in medians.items()
    }
    figure = Figure((8.5, 3.8), layout="constrained")
    axes = figure.subplots()
    draw_curves(axes, curves, ("draws", "seconds"), "Secure rate, L=5, one core, compiling included")
    points = [break_even(sizes, medians["fpjax"], times) for key, times in medians.items() if key != "fpjax"]
    points = [point for point in points if sizes[0] < point <= sizes[-1]]
    axes.plot(points, np.interp(points, sizes, medians["fpjax"]), "ko", fillstyle="none", label="break-even")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(folder / "time_against_batch.png", dpi=100)
    made = {"time_against_batch.png": "Total time against the number of draws, compiling included"}
    if cases := [results[name] for name in _PROGRESS if name in results]:
        figure = Figure((4.6 * len(cases), 3.8), layout="constrained")
        for axes, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
            curves = {key: repeats[0] for key, repeats in case["rows"].items()}
            title = f"{case['title']}, {case['draws']:,} draws"
            draw_curves(axes, curves, ("seconds a draw", "mean rate, bit/s/Hz"), title, yscale="linear")
            axes.legend(loc="lower right")
        figure.savefig(folder / "objective_against_time.png", dpi=100)
        made["objective_against_time.png"] = "Mean objective against time"
    return made
