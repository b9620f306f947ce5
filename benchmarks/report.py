"""The measurements as Markdown tables and plots."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.curves import time_to_reach
from benchmarks.peers import PEERS

NAMES = {"control": "Control: plain projected gradient", **{key: peer.name for key, peer in PEERS.items()}}
COLOURS = {key: f"C{index}" for index, key in enumerate(["fpjax", *NAMES])}


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def digits(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f}"


def _peer_table(case: dict[str, Any]) -> str:
    header = ["Solver", "Draws", "µs a draw", "Time ÷ fpjax", "Mean objective", "fpjax better by"]
    header += ["Stationary", "Failures", "Compile, s", "Peak MB"]
    rows = [
        [
            NAMES.get(key, key) + (f", {row['max_iter']} steps" if "max_iter" in row else ""),
            f"{row['draws']:,}",
            digits(row["seconds"] * 1e6),
            digits(row["ratio"]),
            f"{row['objective']:.5g}",
            f"{row['gap']:+z.2%}",
            f"{row['stationary']:.2%}",
            str(row["failures"]),
            f"{row['compile']:.1f}",
            f"{row['megabytes']:.0f}",
        ]
        for key, row in case["rows"].items()
    ]
    return f"### {case['title'][0].upper()}{case['title'][1:]}\n\n{table(header, rows)}"


def _cost_rows(results: dict[str, Any]) -> Iterator[list[str]]:
    costs = results["costs"]
    for name, ratio in costs["own model"].items():
        yield [f"The model written with `fp.ratio`, {name}", "time of `apps.secrecy`", f"{ratio:.2f}×"]
    one = costs["one solve"]
    yield [
        f"SciPy on one draw, secure-5 ({one['scipy'] * 1e6:.0f} µs)",
        f"one warm solve ({one['fpjax'] * 1e6:.0f} µs; compiled in {one['compile']:.1f} s)",
        f"{one['scipy'] / one['fpjax']:.1f}×",
    ]
    yield ['`starts="auto"`, secure-20', "time of one start", f"{costs['auto starts']:.1f}×"]
    for name, ratios in costs["gradients"].items():
        for through, ratio in ratios.items():
            yield [f"Gradient through `{through}`, {name}", "time of the solve", f"{ratio:.2f}×"]
    for name, seconds in costs["bare"].items():
        if row := results.get("peers", {}).get(name, {}).get("rows", {}).get("fpjax, one core"):
            floor = seconds * row["evaluations"]
            against = f"its {row['evaluations']:.0f} bare evaluations ({digits(floor * 1e6)} µs)"
            yield [f"A solve on one core, {name}", against, f"{row['seconds'] / floor:.1f}×"]


def _reach_rows(curves: dict[str, Any]) -> Iterator[list[str]]:
    for case in curves["progress"].values():
        if wmmse := case["rows"].get("wmmse-newton"):
            goal = wmmse[-1][1]
            theirs, mine = (time_to_reach(rows, goal) for rows in (wmmse, case["rows"]["fpjax"]))
            times = [digits(theirs * 1e3), digits(mine * 1e3), f"{digits(theirs / mine)}×"]
            yield [case["title"], str(case["draws"]), f"{goal:.5g} after {len(wmmse):,} steps", *times]


def markdown(results: dict[str, Any]) -> str:
    parts = [f"Measured on {results['machine']}.\n"]
    parts += [_peer_table(case) for case in results.get("peers", {}).values()]
    if "costs" in results:
        parts.append("### Costs\n\n" + table(["Time of", "Divided by", "Ratio"], list(_cost_rows(results))))
    if "curves" in results:
        header = ["Workload", "Draws", "WMMSE's mean rate", "WMMSE, ms a draw", "fpjax, ms a draw", "Ratio"]
        parts.append(
            "### Time to WMMSE's mean rate\n\n" + table(header, list(_reach_rows(results["curves"])))
        )
    if "scale" in results:
        rows = [
            [name, f"{run['seconds']:.1f}", f"{run['megabytes']:.0f}", f"{run['converged']:.4%}"]
            for name, run in results["scale"].items()
        ]
        parts.append("### The command\n\n" + table(["Run", "Seconds", "Peak MB", "Converged"], rows))
    return "\n".join(parts)


def _draw(axes: Any, curves: dict[str, Any], labels: tuple[str, str], title: str, log_y: bool = True) -> None:
    for key, points in curves.items():
        if points and key in COLOURS:
            style = {"marker": "o" if len(points) < 10 else None, "linewidth": 2.5 if key == "fpjax" else 1.3}
            shown = [point for point in points if point[0] > 0]
            axes.plot(*zip(*shown, strict=True), label=NAMES.get(key, key), color=COLOURS[key], **style)
    axes.set(xscale="log", yscale="log" if log_y else "linear", xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)


def plots(results: dict[str, Any], folder: Path) -> None:
    sizes = {links: results.get("peers", {}).get(f"secure-{links}") for links in (5, 20, 100)}
    if all(sizes.values()):
        curves: dict[str, list[tuple[int, float]]] = {}
        for links, case in sizes.items():
            for key, row in case["rows"].items():
                if "max_iter" not in row:
                    curves.setdefault(key, []).append((links, row["seconds"]))
        figure = Figure((8, 3.8), layout="constrained")
        axes = figure.subplots()
        _draw(axes, curves, ("links", "seconds a draw"), "Secure rate, one start, float64")
        axes.set_xticks(list(sizes), list(map(str, sizes)))
        figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(folder / "time_against_size.png", dpi=100)
    if "curves" in results:
        figure = Figure((6, 3.8), layout="constrained")
        axes = figure.subplots()
        _draw(axes, results["curves"]["batch"], ("draws", "seconds"), "Secure rate, L=5")
        axes.legend()
        figure.savefig(folder / "time_against_batch.png", dpi=100)
        cases = results["curves"]["progress"].values()
        figure = Figure((4.6 * len(cases), 3.8), layout="constrained")
        for axes, case in zip(figure.subplots(1, len(cases)), cases, strict=True):
            _draw(axes, case["rows"], ("seconds a draw", "mean rate, bit/s/Hz"), case["title"], log_y=False)
            axes.legend(loc="lower right")
        figure.savefig(folder / "objective_against_time.png", dpi=100)
