"""A sweep of an application on the caller's own channels, in place of random ones."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fpjax.apps.declaration import Application
from fpjax.experiments.sweeps.applications import outputs
from fpjax.experiments.sweeps.job import Values
from fpjax.experiments.sweeps.registry import built_in
from fpjax.experiments.sweeps.result import Collector, SweepResult
from fpjax.experiments.sweeps.scenario import Scenario, resolve
from fpjax.experiments.sweeps.statistics import digest


def given_scenario(
    application: Application, keywords: Mapping[str, Any], grid: Mapping[str, Any], unit: str | None
) -> Scenario:
    """The checked grid, with the `keywords` that are one number or word as settings. Powers are in `unit`."""
    experiment = built_in(application)
    scenario = resolve(experiment, {}, grid, 1, keywords.get("seed", 0))
    settings = {name: value for name, value in keywords.items() if name not in grid and np.ndim(value) == 0}
    # A scenario's powers are in mW. Bare numbers in another unit have it in their caption.
    bare = [] if unit == "mW" else [name for name in grid if name in experiment.powers]
    declared = application.settings()
    captions = {name: f"{declared[name].caption or name.replace('_', ' ')} ({unit})" for name in bare if unit}
    return dataclasses.replace(
        scenario,
        captions=scenario.captions | captions,
        label=application.label_for({**keywords, **grid}, unit),
        settings={name: np.asarray(value).item() for name, value in settings.items()},
        units={name: each for name, each in scenario.units.items() if name not in bare},
    )


def of_constraints(result: Any, field: str) -> dict[str, Any]:
    """A field that has an array for each constraint: under its own name for one, and numbered for several."""
    arrays = getattr(result, field)
    return {field if len(arrays) == 1 else f"{field}_{i}": array for i, array in enumerate(arrays)}


def draws_of(application: Application, keywords: Mapping[str, Any], result: Any, baselines: bool) -> Values:
    """The outputs of a solved batch and of its baselines, with all its draws on one axis."""
    batch = result.value.shape
    found = outputs(application, keywords, result, baselines)
    found |= (
        {f"x_{i}": each for i, each in enumerate(result.x)} if isinstance(result.x, list) else {"x": result.x}
    )
    found |= of_constraints(result, "violations")
    values = {}
    for name, output in found.items():
        # A baseline lacks the batch axes of an input that it ignores.
        core = np.shape(output)[len(batch) :]
        values[name] = np.broadcast_to(output, batch + core).reshape(math.prod(batch), *core)
    return values


def summarised(scenario: Scenario, points: list[Values]) -> SweepResult:
    draws = len(points[0]["value"])
    collector = Collector(dataclasses.replace(scenario, draws=draws))
    for index, values in enumerate(points):
        collector.add(index, draws, digest(values))
    return collector.result()
