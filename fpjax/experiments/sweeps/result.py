"""A sweep's summaries, as objects, rows and a table."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fpjax.experiments.sweeps.scenario import Scenario
from fpjax.experiments.sweeps.statistics import STATUS, Digest, Summary, Tally
from fpjax.solver.solution import Status

if TYPE_CHECKING:
    from rich.table import Table


@dataclass(frozen=True)
class Point:
    """One point of the grid: its swept values, and a `Summary` of each output, as `point["value"]`.

    `statuses` counts the draws by the name of their status, if the model gives one.
    """

    swept: dict[str, Any]
    outputs: dict[str, Summary]
    _codes: dict[int, int] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> Summary:
        return self.outputs[name]

    @property
    def statuses(self) -> dict[str, int]:
        return {Status(np.asarray(code)).name: count for code, count in sorted(self._codes.items())}

    @property
    def draws(self) -> int:
        return self["value"].count + self["value"].dropped

    @property
    def converged_fraction(self) -> float | None:
        """The share of draws that converged to a finite value; None if the model does not say."""
        return self["converged"].mean if "converged" in self.outputs else None


@dataclass(frozen=True)
class SweepResult:
    """The summaries at every point of the grid, with the last swept name varying fastest.

    If a saved run mixes two editions of the default starts, `earlier_starts` counts the draws of the first.
    """

    scenario: Scenario
    points: list[Point]
    earlier_starts: int = 0

    @property
    def baselines(self) -> list[str]:
        """The outputs that are compared with "value"."""
        names = dict.fromkeys(name for point in self.points for name in point.outputs)
        if self.scenario.baselines is not None:
            return [name for name in self.scenario.baselines if name in names]
        return [name for name in names if name not in ("value", "converged")]

    def rows(
        self, confidence: float = 0.95, percentiles: Sequence[float] = (5, 50, 95)
    ) -> list[dict[str, Any]]:
        """One flat dict for each point and output, ready for pandas, CSV or JSON. NaN is given as None.

        A swept power is in mW. One that was written in another unit has that too, as `p_max_dBm`.
        """
        rows = []
        for point, name, summary in self._lines():
            low, high = summary.interval(confidence)
            figures = {"mean": summary.mean, "ci_low": low, "ci_high": high, "std": summary.std}
            figures |= {f"p{percent:g}": summary.percentile(percent) for percent in percentiles}
            row = {"output": name, "draws": point.draws, "dropped": summary.dropped}
            row |= {key: figure if math.isfinite(figure) else None for key, figure in figures.items()}
            row["converged_fraction"] = point.converged_fraction if name == "value" else None
            swept = {f"swept_{key}" if key in row else key: v for key, v in point.swept.items()}
            rows.append(swept | self.scenario.typed(point.swept) | row)
        return rows

    def notes(self) -> list[str]:
        """Sentences on draws that did not converge, were not finite, or had other starts than the rest."""
        total = sum(point.draws for point in self.points)
        mixed = (
            f"This run mixes old and new default starts: an earlier release saved {self.earlier_starts:,} of "
            f"its {total:,} draws, and may have found worse optima. A new folder solves all alike."
        )
        return failures(self) + [mixed] * (0 < self.earlier_starts < total)

    def causes(self) -> list[str]:
        """For each status but "converged": how many draws ended with it, what it means, and the remedy."""
        return explain(sum((Counter(point._codes) for point in self.points), Counter()))

    def table(self, confidence: float = 0.95, percentiles: Sequence[float] = (5, 50, 95)) -> "Table":
        """A table for `rich` to print. `print(result)` shows the same as plain text."""
        from rich import box
        from rich.table import Table
        from rich.text import Text

        scenario = self.scenario
        judged = any("converged" in point.outputs for point in self.points)
        dropped = any(summary.dropped for _, _, summary in self._lines())
        table = Table(
            title=Text(f"{scenario.app}: {scenario.label}, {scenario.draws:,} draws, seed {scenario.seed}"),
            caption=Text("\n".join(self.notes() + self.causes())) or None,
            box=box.SIMPLE_HEAD,
            title_justify="left",
            caption_justify="left",
            show_edge=False,
            pad_edge=False,
            collapse_padding=True,
        )
        for heading in (*scenario.grid, "output"):
            table.add_column(Text(heading), overflow="fold")
        figures = ["mean", f"{100 * confidence:g}% CI", *(f"{percent:g}%" for percent in percentiles)]
        for heading in figures + ["converged"] * judged + ["dropped"] * dropped:
            table.add_column(heading, justify="right", overflow="fold")
        for point, name, summary in self._lines():
            main = name == "value"
            cells = [scenario.written(key, value) if main else "" for key, value in point.swept.items()]
            half = summary.interval(confidence)[1] - summary.mean
            cells += [
                scenario.captions.get(name, name),
                _figure(summary.mean, 5),
                f"±{_figure(half, 2)}" * (summary.count > 1),
            ]
            cells += [_figure(summary.percentile(percent), 4) for percent in percentiles]
            cells += [_share(point.converged_fraction if main else None)] * judged
            cells += [f"{summary.dropped:,}"] * dropped
            table.add_row(*map(Text, cells), style="bold" if main else None)
        return table

    def _lines(self) -> Iterator[tuple[Point, str, Summary]]:
        first = ["value", *self.scenario.captions, *self.baselines]
        for point in self.points:
            for name in dict.fromkeys([*first, *point.outputs]):
                if name in point.outputs and name != "converged":
                    yield point, name, point[name]

    def __rich__(self) -> "Table":
        return self.table()

    def __str__(self) -> str:
        from rich.console import Console

        lines = Console(width=200).render_lines(self.table(), pad=False)
        return "\n".join("".join(part.text for part in line).rstrip() for line in lines)


class Collector:
    """Adds up chunks in any order, and frees a point's histograms as soon as it is complete."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._swept = scenario.points()
        self._draws = [0] * len(self._swept)
        self._tallies: dict[int, dict[str, Tally]] = {}
        self._points: dict[int, Point] = {}
        self.done, self.total = 0, scenario.draws * len(self._swept)

    def add(self, point: int, draws: int, digests: Mapping[str, Digest]) -> None:
        tallies = self._tallies.setdefault(point, {})
        for name, part in digests.items():
            if name not in tallies:
                tallies[name] = Tally()
            tallies[name].add(part)
        self.done += draws
        self._draws[point] += draws
        if self._draws[point] == self._scenario.draws:
            outputs = {name: tally.summary() for name, tally in self._tallies.pop(point).items()}
            counted = [name for name in outputs if name.startswith(STATUS)]
            codes = {int(name.removeprefix(STATUS)): outputs.pop(name).count for name in counted}
            self._points[point] = Point(self._swept[point], outputs, codes)

    def result(self, earlier_starts: int = 0) -> SweepResult:
        points = [self._points[index] for index in range(len(self._swept))]
        return SweepResult(self._scenario, points, earlier_starts)


def failures(result: SweepResult) -> list[str]:
    """Sentences on the draws that did not converge or were not finite. Empty if there are none."""
    notes, total = [], sum(point.draws for point in result.points)
    judged = [point for point in result.points if "converged" in point.outputs]
    if slow := sum(p["value"].count - round(p["converged"].mean * p.draws) for p in judged):
        notes.append(f"{slow:,} of {total:,} draws did not converge; their values are in the statistics.")
    dropped: dict[str, int] = {}
    for _, name, summary in result._lines():
        dropped[name] = dropped.get(name, 0) + summary.dropped
    for count in dict.fromkeys(count for count in dropped.values() if count):
        names = ", ".join(repr(name) for name in dropped if dropped[name] == count)
        notes.append(
            f"{count:,} of {total:,} draws have a NaN or infinite {names}, left out of its statistics."
        )
    return notes


def explain(counts: Mapping[int, int]) -> list[str]:
    """A line for each status but "converged", from the number of draws with each code."""
    statuses = [(Status(np.asarray(code)), count) for code, count in sorted(counts.items())]
    total = sum(counts.values())
    return [
        f"{count:,} of {total:,} ended as {status.message}"
        for status, count in statuses
        if status != "converged"
    ]


def _figure(number: float, digits: int) -> str:
    if 10 ** (digits - 1) <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number:#.{digits}g}".removesuffix(".") if number else "0"


def _share(fraction: float | None) -> str:
    """Rounded down, so that 100% means every draw."""
    return "" if fraction is None else f"{math.floor(round(fraction * 1e4, 7)) / 100:.2f}%"
