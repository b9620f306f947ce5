"""The two usual figures of a sweep: its CDFs, and its means against a swept setting."""

import itertools
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from fpjax.experiments.plots.figure import new_axes, save
from fpjax.experiments.sweeps.experiment import SweepError, unknown
from fpjax.experiments.sweeps.result import Point, SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^vDP"


def plot_cdf(
    result: SweepResult, path: str | os.PathLike[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw the CDF of the value and of each baseline at every point, on `ax` or a new figure.

    The figure is saved if `path` is given; its suffix (.png, .pdf, .svg) sets the format.
    """
    ax = ax or new_axes()
    names = ["value", *result.baselines]
    for group, point in enumerate(result.points):
        for kind, name in enumerate(names):
            if name in point.outputs:
                ax.plot(*point[name].cdf(), **_style(group, kind, len(result.points)))
    ax.set(xlabel=result.scenario.label, ylabel="cumulative probability", ylim=(0, 1))
    # A few extreme draws would squeeze every curve into a corner.
    shown = [point[name] for point in result.points for name in names if name in point.outputs]
    ends = [summary.percentile(percent) for summary in shown if summary.count for percent in (0.1, 99.9)]
    if ends and (margin := 0.03 * (max(ends) - min(ends))) > 0:
        ax.set_xlim(min(ends) - margin, max(ends) + margin)
    groups = [result.scenario.describe(point.swept) for point in result.points]
    return _finish(ax, result, names, groups, path, markers=False)


def plot_means(
    result: SweepResult,
    path: str | os.PathLike[str] | None = None,
    *,
    x: str | None = None,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the mean of the value and of each baseline, with confidence intervals, against a swept setting.

    `x` is by default the numeric setting with the most values; the other swept settings give one set of
    curves each. `path` and `ax` are as in `plot_cdf`.
    """
    scenario, grid = result.scenario, result.scenario.grid
    if not grid:
        raise SweepError("Nothing was swept, so there is no axis for the means. Plot the CDF instead.")
    numeric = {name for name, values in grid.items() if all(type(v) in (int, float) for v in values)}
    x = x or max(grid, key=lambda name: (name in numeric and len(grid[name]) > 1, len(grid[name])))
    if x not in grid:
        raise SweepError(unknown("swept setting", x, grid))
    ax = ax or new_axes()
    place = _lay_out(ax, x, grid[x], x in numeric, x in scenario.decibels)
    groups: dict[tuple[Any, ...], list[Point]] = {}
    for point in sorted(result.points, key=lambda point: place[point.swept[x]]):
        groups.setdefault(tuple(item for item in point.swept.items() if item[0] != x), []).append(point)
    names = ["value", *result.baselines]
    for (group, points), (kind, name) in itertools.product(enumerate(groups.values()), enumerate(names)):
        have = [point for point in points if name in point.outputs]
        style: dict[str, Any] = _style(group, kind, len(groups)) | (
            {} if x in numeric else {"linestyle": "none"}
        )
        ax.errorbar(
            [place[point.swept[x]] for point in have],
            [point[name].mean for point in have],
            [point[name].interval(confidence)[1] - point[name].mean for point in have],
            marker=_MARKERS[kind % len(_MARKERS)],
            markersize=4,
            capsize=3,
            **style,
        )
    ax.set_ylabel(f"mean {scenario.label}")
    return _finish(ax, result, names, [scenario.describe(dict(key)) for key in groups], path, markers=True)


def _lay_out(
    ax: "Axes", name: str, values: tuple[Any, ...], numeric: bool, decibels: bool
) -> dict[Any, float]:
    """Set up the horizontal axis, and return the position of each value on it."""
    ax.set_xlabel(f"{name} (dBm)" if decibels else name)
    if decibels:
        return {value: 10 * np.log10(value) for value in values}
    if not numeric:
        ax.set_xticks(range(len(values)), [str(value) for value in values])
        return {value: index for index, value in enumerate(values)}
    if min(values) > 0 and np.median(values) < max(values) / 8:
        ax.set_xscale("log")
    elif len(values) <= 12 and all(isinstance(value, int) for value in values):
        ax.set_xticks(values)
    return {value: value for value in values}


def _style(group: int, kind: int, groups: int) -> dict[str, Any]:
    """Dashes tell the outputs apart. Colour tells the groups apart, or the outputs if there is one group."""
    return {"color": f"C{kind if groups == 1 else group}", "linestyle": _DASHES[kind % len(_DASHES)]}


def _finish(
    ax: "Axes",
    result: SweepResult,
    names: list[str],
    groups: list[str],
    path: str | os.PathLike[str] | None,
    markers: bool,
) -> "Figure":
    from matplotlib.lines import Line2D

    handles = []
    for kind, name in enumerate(names):
        style: dict[str, Any] = _style(0, kind, 1) | ({"color": "0.2"} if len(groups) > 1 else {})
        marker = _MARKERS[kind % len(_MARKERS)] if markers else None
        label = result.scenario.app if name == "value" else name.replace("_", " ")
        label = result.scenario.captions.get(name, label)
        handles.append(Line2D([], [], label=label, marker=marker, markersize=4, **style))
    if len(groups) > 1:
        handles += [Line2D([], [], color=f"C{i}", linewidth=5, label=text) for i, text in enumerate(groups)]
    ax.legend(handles=handles, fontsize="small", ncols=1 + len(handles) // 16)
    ax.set_title("\n".join([f"{result.scenario.draws:,} draws", *result.notes()]), fontsize="small")
    ax.grid(alpha=0.3)
    return save(ax, path)
