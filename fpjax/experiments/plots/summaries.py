"""The two usual figures of a sweep: its CDFs, and its means against a swept setting."""

import itertools
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpjax.apps.catalogue import applications
from fpjax.apps.declaration import Unit
from fpjax.experiments.plots.figure import DASHES, PLAIN, drawing, figure_of
from fpjax.experiments.sweeps.experiment import SweepError, unknown
from fpjax.experiments.sweeps.result import Point, SweepResult
from fpjax.experiments.sweeps.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^vDP<>Xph*"
# Positive means that differ by more than this factor get a logarithmic axis.
_WIDE = 1000


def plot_cdf(
    result: SweepResult,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: "Axes | None" = None,
    style: str = "screen",
    title: str | None = None,
) -> "Figure":
    """Draw the CDF of the value and of each baseline at every point, on `ax` or a new figure.

    The figure is saved if `path` is given; its suffix (.png, .pdf, .svg) sets the format. The `style`
    "column" is 3.5 inches wide and reads in greyscale. The `title` is by default the number of draws, on
    screen, and the notes on any that failed; "" drops it.
    """
    names = ["value", *result.baselines]
    groups = [_in_words(result.scenario, point.swept) for point in result.points]
    looks = _Looks(len(groups), style == "column", marked=False)
    with drawing(ax, path, style, title) as axes:
        for (group, point), (kind, name) in itertools.product(enumerate(result.points), enumerate(names)):
            if name in point.outputs:
                axes.plot(*point[name].cdf(), markevery=0.15, **looks.of(group, kind))
        axes.set_xlabel(result.scenario.label, **PLAIN)
        axes.set(ylabel="cumulative probability", ylim=(0, 1))
        # A few extreme draws would squeeze every curve into a corner.
        shown = [point[name] for point in result.points for name in names if name in point.outputs]
        ends = [summary.percentile(percent) for summary in shown if summary.count for percent in (0.1, 99.9)]
        if ends and (margin := 0.03 * (max(ends) - min(ends))) > 0:
            axes.set_xlim(min(ends) - margin, max(ends) + margin)
        _finish(axes, result, names, groups, looks, own=ax is None)
    return figure_of(axes)


def plot_means(
    result: SweepResult,
    path: str | os.PathLike[str] | None = None,
    *,
    x: str | None = None,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
    style: str = "screen",
    title: str | None = None,
) -> "Figure":
    """Draw the mean of the value and of each baseline, with confidence intervals, against a swept setting.

    `x` is by default the numeric setting with the most values; the other swept settings give one set of
    curves each. `path`, `ax`, `style` and `title` are as in `plot_cdf`.
    """
    scenario, grid = result.scenario, result.scenario.grid
    if not grid:
        raise SweepError("Nothing was swept, so there is no axis for the means. Plot the CDF instead.")
    numeric = {name for name, values in grid.items() if all(type(v) in (int, float) for v in values)}
    x = x or max(grid, key=lambda name: (name in numeric and len(grid[name]) > 1, len(grid[name])))
    if x not in grid:
        raise SweepError(unknown("swept setting", x, grid))
    names = ["value", *result.baselines]
    with drawing(ax, path, style, title) as axes:
        place = _lay_out(axes, scenario, x, x in numeric)
        groups: dict[tuple[Any, ...], list[Point]] = {}
        for point in sorted(result.points, key=lambda point: place[point.swept[x]]):
            groups.setdefault(tuple(item for item in point.swept.items() if item[0] != x), []).append(point)
        looks = _Looks(len(groups), style == "column", marked=True)
        for (group, points), (kind, name) in itertools.product(enumerate(groups.values()), enumerate(names)):
            have = [point for point in points if name in point.outputs]
            look = looks.of(group, kind)
            if x not in numeric and len(groups) == 1:
                look["linestyle"] = "none"
            axes.errorbar(
                [place[point.swept[x]] for point in have],
                [point[name].mean for point in have],
                [point[name].interval(confidence)[1] - point[name].mean for point in have],
                capsize=1.5 if looks.column else 3,
                elinewidth=0.5 if looks.column else None,
                **look,
            )
        means = [point[name].mean for point in result.points for name in names if name in point.outputs]
        if (least := np.nanmin([np.inf, *means])) > 0 and np.nanmax([0, *means]) > _WIDE * least:
            axes.set_yscale("log")
        axes.set_ylabel(f"{'mean ' * (scenario.draws > 1)}{scenario.label}", **PLAIN)
        _finish(
            axes, result, names, [_in_words(scenario, dict(key)) for key in groups], looks, own=ax is None
        )
    return figure_of(axes)


def _caption(scenario: Scenario, name: str) -> str:
    """A setting in words: the experiment's, or its application's, or those that applications give a power."""
    declared = [
        each.caption
        for app, application in applications().items()
        for each in application.settings().values()
        if each.name == name and (app == scenario.app or (each.unit is Unit.POWER and name in scenario.units))
    ]
    return scenario.captions.get(name) or next(filter(None, declared), name.replace("_", " "))


def _in_words(scenario: Scenario, swept: dict[str, Any]) -> str:
    return ", ".join(f"{_caption(scenario, name)}: {scenario.written(name, v)}" for name, v in swept.items())


def _lay_out(ax: "Axes", scenario: Scenario, name: str, numeric: bool) -> dict[Any, float]:
    """Set up the horizontal axis, and return the position of each value on it."""
    values, unit = scenario.grid[name], scenario.units.get(name, "") * numeric
    ax.set_xlabel(_caption(scenario, name) + f" ({unit.replace('deg', 'degrees')})" * bool(unit), **PLAIN)
    if not numeric:
        ax.set_xticks(range(len(values)), [scenario.written(name, value) for value in values], **PLAIN)
        return {value: index for index, value in enumerate(values)}
    places = [scenario.as_typed(name, value) for value in values]
    if "dB" not in ax.get_xlabel() and min(places) > 0 and np.median(places) < max(places) / 8:
        ax.set_xscale("log")
    elif len(values) <= 12 and ("dB" in unit or all(isinstance(value, int) for value in values)):
        ax.set_xticks(places)
    return dict(zip(values, places, strict=True))


class _Looks(NamedTuple):
    """Dashes tell the outputs apart. Colour and marker do so for the groups, or else for the outputs."""

    groups: int
    column: bool
    marked: bool

    def of(self, group: int, kind: int) -> dict[str, Any]:
        index = kind if self.groups == 1 else group
        look = {"color": f"C{index}", "linestyle": DASHES[kind % len(DASHES)], "markersize": 4}
        if self.marked or (self.column and self.groups > 1):
            look["marker"] = _MARKERS[index % len(_MARKERS)]
        return look | ({"markerfacecolor": "none"} if self.column else {})


def _covers_a_curve(ax: "Axes", legend: Any) -> bool:
    legend.set_in_layout(False)
    figure_of(ax).draw_without_rendering()
    box = legend.get_window_extent()
    return any(
        line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False) for line in ax.lines
    )


def _finish(
    ax: "Axes", result: SweepResult, names: list[str], groups: list[str], looks: _Looks, own: bool
) -> None:
    """Add the legend and the title. The figure may grow to hold the legend if it is our `own`."""
    from matplotlib.lines import Line2D

    scenario, handles, labels = result.scenario, list[dict[str, Any]](), []
    for kind, name in enumerate(names):
        handles.append(looks.of(0, kind) | ({"color": "0.2", "marker": ""} if len(groups) > 1 else {}))
        labels.append(
            scenario.captions.get(name, scenario.app if name == "value" else name.replace("_", " "))
        )
    if len(groups) > 1:
        handles += [looks.of(group, 0) for group in range(len(groups))]
        labels += groups

    def legend(**where: Any) -> Any:
        # The labels are set afterwards, since Matplotlib may drop one that begins with an underscore.
        lines = [Line2D([], [], **look) for look in handles]
        made = ax.legend(lines, ["-"] * len(lines), fontsize=7 if looks.column else "small", **where)
        for text, label in zip(made.get_texts(), labels, strict=True):
            text.set(text=label, **PLAIN)
        return made

    inside = legend(ncols=1 + len(handles) // 16)
    if own and looks.column and _covers_a_curve(ax, inside):
        columns, figure = 1 + (max(map(len, labels)) <= 30), figure_of(ax)
        legend(ncols=columns, loc="upper center", bbox_to_anchor=(0.45, -0.2), frameon=False)
        figure.set_figheight(figure.get_figheight() + 0.14 * -(-len(handles) // columns))
    count = [f"{scenario.draws:,} draw{'s' * (scenario.draws > 1)}"] * (not looks.column)
    ax.set_title("\n".join(count + result.notes()))
    ax.grid(alpha=0.3)
