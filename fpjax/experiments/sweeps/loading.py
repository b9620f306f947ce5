"""Read a saved run without computing anything. A sweep may still be writing to it."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fpjax.experiments.sweeps.experiment import SweepError, SweepWarning, unknown
from fpjax.experiments.sweeps.job import Values
from fpjax.experiments.sweeps.result import Collector, SweepResult, failures
from fpjax.experiments.sweeps.scenario import MAX_DRAWS, Scenario, freeze, whole
from fpjax.experiments.sweeps.statistics import digest
from fpjax.experiments.sweeps.store import Store, open_for_reading
from fpjax.files.units import parse_angle, parse_power, parse_ratio

_RESUME = "Run the same sweep again to complete it."


def load_result(out: str | os.PathLike[str]) -> SweepResult:
    """Summarise a saved run. An unfinished one gives, with a warning, the draws that every point has."""
    store = open_for_reading(out)
    points = range(len(store.scenario.points()))
    draws = _available(store, points)
    collector = Collector(dataclasses.replace(store.scenario, draws=draws))
    for point in points:
        for values in _chunks(store, point, draws):
            collector.add(point, len(values["value"]), digest(values))
    result = collector.result(store.earlier_draws(draws))
    if notes := failures(result):
        warnings.warn(" ".join(notes), SweepWarning, stacklevel=2)
    return result


def load_draws(
    out: str | os.PathLike[str], point: Mapping[str, Any] | None = None, names: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """The per-draw outputs {name: array[draw, ...]} at one point, such as `{"p_max": "10dBm"}`.

    `names` picks outputs, to save memory. An unfinished point gives its first draws, with a warning.
    """
    store = open_for_reading(out)
    index = _index(store.scenario, point or {})
    return _values(store, index, _available(store, [index]), names)


def load_points(out: str | os.PathLike[str], most: int | None) -> tuple[Store, Iterator[Values]]:
    """A saved run, and each point's outputs for the first draws that every point has."""
    store = open_for_reading(out)
    points = range(len(store.scenario.points()))
    draws = _available(store, points, MAX_DRAWS if most is None else whole("draws", most, 1, MAX_DRAWS))
    return store, (_values(store, point, draws, None) for point in points)


def _values(store: Store, point: int, draws: int, names: Sequence[str] | None) -> Values:
    pieces = []
    for values in _chunks(store, point, draws):
        if strange := [name for name in names or () if name not in values]:
            raise SweepError(unknown("output", strange[0], values))
        pieces.append({name: values[name] for name in names or values})
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _index(scenario: Scenario, point: Mapping[str, Any]) -> int:
    grid = scenario.grid
    if strange := [name for name in point if name not in grid]:
        raise SweepError(unknown("swept setting", strange[0], grid))
    index = 0
    for name, values in grid.items():
        if name not in point and len(values) > 1:
            raise SweepError(f"Say which point to load: {name} takes the values {list(values)}.")
        wanted = freeze(point.get(name, values[0]))
        if isinstance(wanted, str) and all(isinstance(value, float) for value in values):
            parsers = {"dB": parse_ratio, "deg": parse_angle, "rad": parse_angle}
            wanted = parsers.get(scenario.units.get(name, ""), parse_power)(wanted)
        if wanted not in values:
            raise SweepError(f"The run has no point with {name} = {point[name]!r}, only {list(values)}.")
        index = index * len(values) + values.index(wanted)
    return index


def _available(store: Store, points: Sequence[int], most: int = MAX_DRAWS) -> int:
    """How many draws, counted from the first without a gap, all these points have."""
    draws = wanted = min(store.scenario.draws, most)
    for point in points:
        reached = 0
        for span in store.spans(point):
            reached = span.stop if span.start == reached else reached
        draws = min(draws, reached)
    if draws == 0:
        raise SweepError(f"{store.folder} is unfinished, and a point has no draws yet. {_RESUME}")
    if draws < wanted:
        message = f"{store.folder} is unfinished: using {draws:,} of {wanted:,} draws."
        warnings.warn(message, SweepWarning, stacklevel=3)
    return draws


def _chunks(store: Store, point: int, draws: int) -> Iterator[Values]:
    for span in store.spans(point):
        if span.start < draws:
            if (values := store.read(span)) is None:
                raise SweepError(f"{store.path(span)} is damaged. {_RESUME}")
            yield {name: array[: draws - span.start] for name, array in values.items()}
