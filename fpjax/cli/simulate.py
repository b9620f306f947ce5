"""`fpjax simulate` and `fpjax sweep`."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

import click

from fpjax import experiments
from fpjax.apps.catalogue import applications
from fpjax.apps.declaration import Application, Input
from fpjax.cli import flags, values
from fpjax.cli.printing import NoAnswer, announce_comparison, say, show, show_comparison
from fpjax.cli.values import written
from fpjax.experiments.paper.cvxpy_comparison import comparable, sweep_with_cvxpy
from fpjax.experiments.sweeps.applications import Simulated
from fpjax.experiments.sweeps.experiment import Experiment, unknown
from fpjax.experiments.sweeps.registry import built_in
from fpjax.experiments.sweeps.result import SweepResult
from fpjax.files.results import to_json


def _run(
    request: dict[str, Any],
    *,
    plot: str | None,
    as_json: bool,
    out: Path | None,
    draws: int | None,
    seed: int | None,
    compare: str | None = None,
    compare_draws: int | None = None,
    **where: Any,
) -> None:
    experiment: Experiment = request["experiment"]
    application = next((each for each in applications().values() if built_in(each) == experiment), None)
    request |= {name: value for name, value in (("draws", draws), ("seed", seed)) if value is not None}
    picture = flags.plot_path(plot, experiment.name, out)
    loop = None
    if compare or compare_draws:
        loop = comparable(
            experiment.name if application else "your model", request["settings"] | request["grid"]
        )
    try:
        with warnings.catch_warnings():
            # The table's notes say the same.
            warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ ", experiments.SweepWarning)
            result = experiments.sweep(**request, out=out, progress=True, **where)
    except KeyboardInterrupt as stop:
        stop.add_note(f"The same command resumes from {out}." if out else "With --out DIR a run can resume.")
        raise

    scenario = result.scenario
    settings = Simulated(scenario.app).in_effect(scenario.settings) if application else scenario.settings
    if not as_json:
        _show(result, settings, application)
    comparisons = []
    if loop is not None:
        for point in result.points:
            announce_comparison(loop.steps)
            comparisons.append(sweep_with_cvxpy(scenario, point.swept, compare_draws or loop.draws))
            if not as_json:
                show_comparison(comparisons[-1], f" at {scenario.describe(point.swept)}" * bool(point.swept))
    if as_json:
        say(to_json(_as_object(result, settings, comparisons)))
        for line in result.notes() + result.causes():
            say(line, err=True)
    if out:
        say(f"Saved every draw in {out}; fpjax.experiments.load_draws reads them", err=as_json)
    if not any(point["value"].count for point in result.points):
        raise NoAnswer(" ".join(["No draw has a usable answer.", *result.causes()]))
    if picture:
        (experiments.plot_means if len(result.points) > 1 else experiments.plot_cdf)(result, picture)
        say(f"Wrote {picture}", err=as_json)


def _show(result: SweepResult, settings: dict[str, Any], application: Application | None) -> None:
    table = result.table()
    say(str(table.title))
    listed = " ".join(
        f"{name}={written(value)}"
        for name, value in settings.items()
        if value is not None and name != "baselines"
    )
    say(textwrap.fill(listed, 80, break_long_words=False) + "\n")
    table.title = table.caption = None
    show(table)
    remarks = result.notes() + result.causes()
    if "clipped" in result.scenario.captions:
        remarks.insert(0, "Clipped: the same powers, with each link's rate taken as max(rate, 0).")
    if application is not None:
        asked, baselines = settings | result.scenario.grid, map(application.function, result.baselines)
        if ignored := dict.fromkeys(
            name for each in baselines for name in application.ignored_by(each, asked)
        ):
            remarks.append(f"The baselines ignore {', '.join(ignored)}, and include any infeasible draws.")
    if remarks:
        say("\n" + "\n".join(remarks))


def _as_object(result: SweepResult, settings: dict[str, Any], comparisons: list[Any]) -> dict[str, Any]:
    """The figures of the one point. With a grid each is a list, in the order of `swept`."""
    scenario, points = result.scenario, []
    for index, point in enumerate(result.points):
        rows = SweepResult(scenario, [point]).rows()
        figures = ("mean", "ci_low", "ci_high", "std", "p5", "p50", "p95", "dropped")
        outputs = {row["output"]: {name: row[name] for name in figures} for row in rows}
        points.append(
            outputs.pop("value")
            | {"converged_fraction": point.converged_fraction, "statuses": point.statuses, "outputs": outputs}
            | ({"swept": point.swept} if scenario.grid else {})
            | ({"comparison": comparisons[index]} if comparisons else {})
        )
    columns = {name: [point[name] for point in points] for name in points[0]}
    head = {"app": scenario.app, "label": scenario.label, "draws": scenario.draws, "seed": scenario.seed}
    return head | (columns if scenario.grid else points[0]) | {"settings": settings}


def _grid(axes: tuple[str, ...], known: dict[str, Input]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for axis in axes:
        name, equals, listed = axis.partition("=")
        name = name.strip().lstrip("-").replace("-", "_")
        try:
            if not equals:
                raise ValueError(f"{axis!r} has no values. Write NAME=A,B,... as in p-max=0dBm,10dBm.")
            if name not in known:
                raise ValueError(unknown("setting", name, known))
            if name in grid:
                raise ValueError(f"{name} is swept twice. List all its values at once.")
            grid[name] = [values.kind(known[name]).convert(item, None, None) for item in values.split(listed)]
        except (ValueError, click.BadParameter) as error:
            raise click.BadParameter(str(error), param_hint="'--sweep'") from None
    return grid


def simulate(application: Application, sweep: tuple[str, ...], **parameters: Any) -> None:
    known = application.settings()
    settings = flags.given({name: parameters.pop(name) for name in known})
    request = {"experiment": built_in(application), "settings": settings, "grid": _grid(sweep, known)}
    _run(request | {"draws": application.simulation.draws}, **parameters)


def sweep(scenario: str, **parameters: Any) -> None:
    _run(experiments.read_scenario(scenario), **parameters)
