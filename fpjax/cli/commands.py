"""The subcommands, their flags and their help. None of this imports JAX; running a command does."""

import os
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fpjax.apps.catalogue import applications
from fpjax.apps.declaration import OPTIONS, REQUIRED, Application, ByChannel, Input
from fpjax.cli import cache, flags, values
from fpjax.experiments.paper import FIGURES
from fpjax.experiments.sweeps.experiment import unknown

_FILE = "FILE is .npz, .npy, .mat, HDF5, CSV or TSV. It may also hold any input listed above --starts. "


def _runs(function: str, *arguments: Any) -> Callable[..., None]:
    """A callback that sets JAX up, and then calls "module:function" in this package."""

    def run(**parameters: Any) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        if click.get_current_context().obj:  # The process is ours.
            for name, value in cache.settings().items():
                jax.config.update(name, value)
            read: Any = jax.config
            if read.jax_compilation_cache_dir and read.jax_compilation_cache_max_size != -1:
                ours = "JAX_COMPILATION_CACHE_DIR" not in os.environ
                cache.repair(Path(read.jax_compilation_cache_dir), ours)
        pkgutil.resolve_name(f"fpjax.cli.{function}")(*arguments, **parameters)

    return run


class _Applications(click.Group):
    """A command for each application, in order. `sum_rate` is `sum-rate`."""

    def __init__(self, name: str, make: Callable[[Application], click.Command], **more: Any) -> None:
        super().__init__(name, **more)
        self._make = make

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(applications())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        found = applications().get(cmd_name.lower().replace("_", "-"))
        return self._make(found) if found else ctx.fail(unknown("application", cmd_name, applications()))


def _solve(application: Application) -> click.Command:
    main, text = application.main, application.summary
    typed = [each for each in application.inputs if flags.has_flag(application, each)]
    params: list[Any] = [flags.flag(each, each.default) for each in (*typed, *OPTIONS)]
    params += [
        flags.json_flag(),
        flags.out_flag("FILE", "Write the results to a .npz, .mat, .csv or .json file."),
    ]
    params += [flags.plot_flag(application.plot[0])] if application.plot else []
    params += flags.compare_flags(application.cvxpy.draws) if application.cvxpy else []
    if main is not None:
        params += [click.Argument(["file"], required=main not in typed), *flags.file_flags(application, main)]
        text += "\n\n" + " ".join(
            f"{'FILE holds ' * (each is main)}`{each.name}` {each.help}"
            for each in application.inputs
            if each not in typed
        )
        if application.example:
            text += f"With no FILE and no {flags.spelled(main.name)}, the defaults are the paper's example."
    return click.Command(
        application.name,
        callback=_runs("solve:solve", application),
        params=params,
        help=text,
        epilog=None if main is None else _FILE + flags.UNITS,
    )


solve = _Applications(
    "solve",
    _solve,
    subcommand_metavar="APP [FILE] [FLAGS]",
    help="Solve your own channels from a file, or one problem given by flags. Leading axes are a batch of "
    "draws. `fpjax solve APP --help` lists an application's flags.",
)


def _run_flags(draws: int | None) -> list[click.Option]:
    """The flags of any sweep. Without `draws`, a scenario has the defaults."""
    usual = ("the scenario's",) * 2 if draws is None else (f"{draws:,}", "0")
    count: dict[str, Any] = {"type": values.COUNT, "metavar": "N"}
    return [
        click.Option(["--draws"], **count, help=f"Random problems at each point.  [default: {usual[0]}]"),
        click.Option(["--seed"], **count, help=f"The seed of the draws.  [default: {usual[1]}]"),
        flags.plot_flag("the CDFs, or the means if a setting is swept,"),
        flags.json_flag(),
        flags.out_flag(
            "DIR", "Save every draw's results. The same command resumes the run, and more draws extend it."
        ),
        click.Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler."),
        click.Option(["--workers"], **count, help="Threads here.  [default: one a core or GPU]"),
        click.Option(["--chunk-size"], **count, help="Draws solved in one call."),
    ]


def _usual(setting: Input) -> Any:
    if isinstance(setting.usual, ByChannel):
        return f"{setting.usual.fading:g}; hexagonal: {setting.usual.hexagonal:g}"
    return setting.usual if setting.default is REQUIRED else setting.default


def _simulate(application: Application) -> click.Command:
    params: list[Any] = _run_flags(application.simulation.draws)
    text = "Run at each value: a list, or a range such as p-max=0:5:30dBm. Repeat it for a grid."
    params.insert(2, click.Option(["--sweep"], multiple=True, metavar="NAME=A,B,...", help=text))
    params += flags.compare_flags(application.cvxpy.draws) if application.cvxpy else []
    params += [flags.flag(each, _usual(each)) for each in application.settings().values()]
    return click.Command(
        application.name,
        callback=_runs("simulate:simulate", application),
        params=params,
        help=application.summary,
        epilog=flags.UNITS,
    )


sweep = click.Command(
    "sweep",
    callback=_runs("simulate:sweep"),
    params=[*_run_flags(None), *flags.compare_flags(), click.Argument(["scenario"], metavar="SCENARIO.toml")],
    help="""Run the scenario in a TOML file. Its app is an application, or "model.py:name" for your own.

    \b
      app = "secrecy"
      draws = 100_000
      links = 5
      [sweep]
      p_max = ["0dBm", "10dBm", "20dBm"]
    """,
)


class _Simulate(_Applications):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        if args[0].lower().endswith(".toml"):
            return "", sweep, args
        return super().resolve_command(ctx, args)


simulate = _Simulate(
    "simulate",
    _simulate,
    subcommand_metavar="APP [FLAGS] | SCENARIO.toml [FLAGS]",
    help="Solve many random problems, and summarise them beside baselines. Each APP runs with no flags; "
    "`fpjax simulate APP --help` lists its own.",
)

tune = click.Command(
    "tune",
    callback=_runs("studies:tune"),
    params=[
        flags.json_flag(),
        click.Argument(["use"], required=False, type=values.choice("weights", "jammer", "solver")),
        flags.out_flag("DIR", "Write the plots here."),
        click.Option(["--seed"], type=values.COUNT, default=0, help="The seed of the draws.  [default: 0]"),
        click.Option(
            ["--size"], type=values.NUMBER, default=1.0, help="Scales the steps and the draws.  [default: 1]"
        ),
    ],
    help="""Tune a design by gradient descent through the solver, and measure it on held-out draws.

    \b
      weights  Proportionally fair weights, against equal weights.
      jammer   A friendly jammer's position, against a grid search.
      solver   A learned solver of five steps, against five untuned steps.

    With none named, all three run.
    """,
)

reproduce = click.Command(
    "reproduce",
    callback=_runs("studies:reproduce"),
    params=[
        flags.json_flag(),
        click.Argument(["figures"], nargs=-1, type=click.Choice(FIGURES), metavar="[FIGURE]..."),
        flags.out_flag(
            "DIR", "The folder for each figure's PNG and CSV.", default="figures", show_default=True
        ),
    ],
    help="Compute the paper's figures, and print its published values beside the computed ones.\n\n"
    f"The figures are {', '.join(FIGURES)}. With none named, all are made.",
)
