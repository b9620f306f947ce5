"""A sweep's summaries, as objects, rows and a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fpjax.experiments.scenario import Scenario
from fpjax.experiments.statistics import Digest, Summary, Tally

if TYPE_CHECKING:
    from rich.table import Table


@dataclass(frozen=True)
class Point:
    """One point of the grid: its swept values, and a `Summary` of each output, as `point["value"]`."""

    swept: dict[str, Any]
    outputs: dict[str, Summary]

    def __getitem__(self, name: str) -> Summary:
        return self.outputs[name]

    @property
    def draws(self) -> int:
        return self["value"].count + self["value"].dropped

    @property
    def converged_fraction(self) -> float | None:
        """The share of draws that converged to a finite value; None if the model does not say."""
        return self["converged"].mean if "converged" in self.outputs else None


@dataclass(frozen=True)
class SweepResult:
    """The summaries at every point of the grid, with the last swept name varying fastest."""

    scenario: Scenario
    points: list[Point]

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
        """One flat dict for each point and output, ready for pandas, CSV or JSON. NaN is given as None."""
        rows = []
        for point, name, summary in self._lines():
            low, high = summary.interval(confidence)
            figures = {"mean": summary.mean, "ci_low": low, "ci_high": high, "std": summary.std}
            figures |= {f"p{percent:g}": summary.percentile(percent) for percent in percentiles}
            row = {"output": name, "draws": point.draws, "dropped": summary.dropped}
            row |= {key: figure if math.isfinite(figure) else None for key, figure in figures.items()}
            row["converged_fraction"] = point.converged_fraction if name == "value" else None
            rows.append({f"swept_{key}" if key in row else key: v for key, v in point.swept.items()} | row)
        return rows

    def notes(self) -> list[str]:
        """Sentences on the draws that did not converge or were not finite. Empty if there are none."""
        notes, total = [], sum(point.draws for point in self.points)
        judged = [point for point in self.points if "converged" in point.outputs]
        if slow := sum(p["value"].count - round(p["converged"].mean * p.draws) for p in judged):
            notes.append(f"{slow:,} of {total:,} draws did not converge; their values are in the statistics.")
        dropped: dict[str, int] = {}
        for _, name, summary in self._lines():
            dropped[name] = dropped.get(name, 0) + summary.dropped
        return notes + [
            f"{count:,} of {total:,} draws have a NaN or infinite {name!r}, left out of its statistics."
            for name, count in dropped.items()
            if count
        ]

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
            caption=Text("\n".join(self.notes())) or None,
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
            cells += [name, _figure(summary.mean, 5), f"±{_figure(half, 2)}"]
            cells += [_figure(summary.percentile(percent), 4) for percent in percentiles]
            cells += [_share(point.converged_fraction if main else None)] * judged
            cells += [f"{summary.dropped:,}"] * dropped
            table.add_row(*map(Text, cells), style="bold" if main else None)
        return table

    def _lines(self) -> Iterator[tuple[Point, str, Summary]]:
        first = ["value", *self.baselines]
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
            self._points[point] = Point(self._swept[point], outputs)

    def result(self) -> SweepResult:
        return SweepResult(self._scenario, [self._points[index] for index in range(len(self._swept))])


def _figure(number: float, digits: int) -> str:
    if 10 ** (digits - 1) <= abs(number) < 1e7:
        return f"{number:.0f}"
    return f"{number:#.{digits}g}".removesuffix(".") if number else "0"


def _share(fraction: float | None) -> str:
    """Rounded down, so that 100% means every draw."""
    return "" if fraction is None else f"{math.floor(round(fraction * 1e4, 7)) / 100:.2f}%"
