"""A figure as data, written as a PNG and as a CSV of the same points."""

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpjax.experiments.plots.figure import new_axes
from fpjax.files.atomic import atomic_write

DIRECT = {"color": "C0"}
DUAL = {"color": "C4", "linestyle": "--"}
DEFAULT = {"color": "C2"}
BASELINE = {"color": "C1", "linestyle": "-."}
LIMIT = {"color": "0.3", "linestyle": ":"}
PUBLISHED = {"color": "black", "linestyle": "none", "marker": "x", "markersize": 7, "zorder": 5}


class Row(NamedTuple):
    """A quantity, its value in the authors' text or plots, and ours."""

    what: str
    published: float
    computed: float


class Curve(NamedTuple):
    label: str
    x: Any
    y: Any
    style: dict[str, Any]

    def points(self) -> list[np.ndarray]:
        return list(np.broadcast_arrays(np.atleast_1d(np.asarray(self.x, float)), np.asarray(self.y, float)))


@dataclass(frozen=True)
class Chart:
    title: str
    xlabel: str
    ylabel: str
    curves: list[Curve]
    rows: list[tuple[str, float, Any]] = field(default_factory=list)
    axes: dict[str, Any] = field(default_factory=dict)
    """Further arguments of matplotlib's `Axes.set`."""
    legend: str = "best"

    def write(self, stem: Path) -> None:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["curve", self.xlabel, self.ylabel])
        ax: Any = new_axes()
        for curve in self.curves:
            x, y = curve.points()
            ax.plot(x, y, label=curve.label, **{"markersize": 4, **curve.style})
            table.writerows((curve.label, f"{a:.10g}", f"{b:.10g}") for a, b in zip(x, y, strict=True))
        ax.set(title=self.title, xlabel=self.xlabel, ylabel=self.ylabel, **self.axes)
        ax.legend(fontsize="small", loc=self.legend)
        ax.grid(alpha=0.3)
        with atomic_write(stem.with_suffix(".csv")) as file:
            file.write(text.getvalue().encode())
        with atomic_write(stem.with_suffix(".png")) as file:
            ax.figure.savefig(file, format="png", dpi=110)
