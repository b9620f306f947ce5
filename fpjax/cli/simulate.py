"""`fpjax simulate` and `fpjax sweep`."""

import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import click

from fpjax import experiments
from fpjax.cli import flags, values
from fpjax.cli.printing import NoAnswer, announce_comparison, say, show, show_comparison, written
from fpjax.experiments.paper.cvxpy_comparison import COMPARED_DRAWS, check_comparable, sweep_with_cvxpy
from fpjax.experiments.sweeps import problems
from fpjax.experiments.sweeps.applications import APPLICATIONS
from fpjax.experiments.sweeps.experiment import Experiment, find, unknown
from fpjax.experiments.sweeps.result import SweepResult
from fpjax.experiments.sweeps.scenario import Scenario
from fpjax.files.results import to_json

_DRAWS = {"secrecy": 10_000, "sum-rate": 10_000, "energy": 10_000, "radar": 200}
_FEWER_DRAWS = 1000
_BUILT_IN = {name: find(name) for name in APPLICATIONS}


def _run_flags(draws: int | None) -> list[click.Option]:
    """The flags of any sweep. Without `draws`, a scenario has the defaults."""
    usual = ("the scenario's",) * 2 if draws is None else (f"{draws:,}", "0")
    count: dict[str, Any] = {"type": values.COUNT, "metavar": "N"}
    return [
        click.Option(["--draws"], **count, help=f"Random problems at each point.  [default: {usual[0]}]"),
        click.Option(["--seed"], **count, help=f"The seed of the draws.  [default: {usual[1]}]"),
        flags.plot_flag("the CDFs, or the means if a setting is swept,"),
        flags.json_flag(),
        click.Option(
            ["--out"],
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Save every draw's results. The same command resumes the run, and more draws extend it.",
        ),
        click.Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler."),
        click.Option(["--workers"], **count, help="Threads here.  [default: one a core or GPU]"),
        click.Option(["--chunk-size"], **count, help="Draws solved in one call."),
    ]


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
    built_in = _BUILT_IN.get(experiment.name) == experiment
    request |= {name: value for name, value in (("draws", draws), ("seed", seed)) if value is not None}
    picture = flags.plot_path(plot, experiment.name, out)
    if compare := compare or ("cvxpy" if compare_draws else None):
        check_comparable(experiment.name if built_in else "your model", request["settings"] | request["grid"])
    try:
        with warnings.catch_warnings():
            # The table's notes say the same.
            warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ ", experiments.SweepWarning)
            result = experiments.sweep(**request, out=out, progress=True, **where)
    except KeyboardInterrupt as stop:
        stop.add_note(f"The same command resumes from {out}." if out else "With --out DIR a run can resume.")
        raise

    scenario = result.scenario
    settings = _in_effect(scenario) if built_in else scenario.settings
    if not as_json:
        _show(result, settings)
    comparisons = []
    for point in result.points if compare else ():
        announce_comparison(scenario.app)
        comparisons.append(
            sweep_with_cvxpy(scenario, point.swept, compare_draws or COMPARED_DRAWS[scenario.app])
        )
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


def _in_effect(scenario: Scenario) -> dict[str, Any]:
    """An application's fixed settings, with the defaults of its kind of channel and no other's."""
    if "channel" not in scenario.settings:
        return scenario.settings
    unused = problems.unused(scenario.settings["channel"])
    return {name: value for name, value in problems.filled(scenario.settings).items() if name not in unused}


def _show(result: SweepResult, settings: dict[str, Any]) -> None:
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
    if (settings.get("min_rate") is not None or "min_rate" in result.scenario.grid) and result.baselines:
        remarks.append("The baselines ignore min_rate, and include the infeasible draws.")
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


def _grid(axes: tuple[str, ...], known: list[str]) -> dict[str, list[Any]]:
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
            grid[name] = [flags.FLAGS[name][0].convert(item, None, None) for item in values.split(listed)]
        except (ValueError, click.BadParameter) as error:
            raise click.BadParameter(str(error), param_hint="'--sweep'") from None
    return grid


def _simulate(app: str, sweep: tuple[str, ...], **parameters: Any) -> None:
    known = list(APPLICATIONS[app].defaults)
    settings = flags.given({name: parameters.pop(name) for name in known})
    request = {"experiment": _BUILT_IN[app], "settings": settings, "grid": _grid(sweep, known)}
    _run(request | {"draws": _DRAWS.get(app, _FEWER_DRAWS)}, **parameters)


def _shown_default(name: str, default: Any) -> str:
    if default is None and name in problems.FADING_DEFAULTS:
        return f"{problems.FADING_DEFAULTS[name]:g}; hexagonal: {problems.CELL_DEFAULTS[name]:g}"
    return written(default) if default is not False else ""


def _command(app: str) -> click.Command:
    options: list[Any] = _run_flags(_DRAWS.get(app, _FEWER_DRAWS))
    text = "Run at each value: a list, or a range such as p-max=0:5:30dBm. Repeat it for a grid."
    options.insert(2, click.Option(["--sweep"], multiple=True, metavar="NAME=A,B,...", help=text))
    options += flags.compare_flags() if app in COMPARED_DRAWS else []
    settings = [
        flags.flag(name, _shown_default(name, value)) for name, value in APPLICATIONS[app].defaults.items()
    ]
    return click.Command(
        app,
        callback=partial(_simulate, app),
        params=[*options, *settings],
        help=flags.SUMMARIES[app],
        epilog=flags.UNITS,
    )


@click.command(params=[*_run_flags(None), *flags.compare_flags()])
@click.argument("scenario", metavar="SCENARIO.toml")
def sweep(scenario: str, **parameters: Any) -> None:
    """Run the scenario in a TOML file. Its app is an application, or "model.py:name" for your own.

    \b
      app = "secrecy"
      draws = 100_000
      links = 5
      [sweep]
      p_max = ["0dBm", "10dBm", "20dBm"]
    """
    _run(experiments.read_scenario(scenario), **parameters)


class _Simulate(flags.Applications):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        if args[0].lower().endswith(".toml"):
            return "", sweep, args
        return super().resolve_command(ctx, args)


simulate = _Simulate(
    "simulate",
    commands=[_command(app) for app in APPLICATIONS],
    subcommand_metavar="APP [FLAGS] | SCENARIO.toml [FLAGS]",
    help="Solve many random problems, and summarise them beside baselines. Each APP runs with no flags; "
    "`fpjax simulate APP --help` lists its own.",
)
