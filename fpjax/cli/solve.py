"""`fpjax solve`: gather one application's keywords from a file and from flags, and solve."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from fpjax.cli import flags, results, values
from fpjax.cli.printing import NoAnswer, announce_comparison, say, show_comparison, written
from fpjax.experiments.paper.cvxpy_comparison import COMPARED_DRAWS, check_comparable, with_cvxpy
from fpjax.experiments.plots.beams import plot_beams
from fpjax.experiments.sweeps.applications import APPLICATIONS, POWERS
from fpjax.files import Inputs, TextOptions, read_inputs
from fpjax.files.results import check_result_path, to_json, write_results
from fpjax.files.scenes import read_scene

# The keywords that a flag or the file must give, and those that they may.
_KEYWORDS = {
    "secrecy": ("noise eve_noise p_max", "weights min_rate x0"),
    "sum-rate": ("noise p_max", "weights min_rate x0"),
    "energy": ("noise p_max circuit_power", "inefficiency metric weights min_rate x0"),
    "beamforming": ("noise p_max", "serving streams weights"),
    "radar": ("angles n_tx n_rx samples noise p_max", "reflection conjugate_tx"),
    "aoi": ("sources", "service_rate weights power x0"),
}
_OPTIONS = ("starts", "seed", "method", "inner", "tol", "max_iter", "history")
_PAPER_RADARS = {
    "angles": tuple(math.pi * share for share in (1 / 6, 1 / 3, 1 / 4, 2 / 5, 3 / 7)),
    "n_tx": (4, 2, 2, 2, 2),
    "n_rx": (6, 4, 4, 4, 4),
    "samples": 4,
    "noise": "10dBm",
    "p_max": "30dBm",
}
_FILE = "FILE is .npz, .npy, .mat, HDF5, CSV or TSV. It may hold noise, p_max and the like too. "
_HELP = {
    "secrecy": "FILE holds `gain` [..., receiver, transmitter] and `eve_gain`, with a row an eavesdropper.",
    "beamforming": "FILE holds `channel` [..., user, base station, rx antenna, tx antenna], with y = Hx.",
    "radar": "With no FILE and no --angles, the defaults are the paper's five radars at 30 dBm.",
    "aoi": "",
}
_GAINS = "FILE holds `gain` [..., receiver, transmitter]: powers, or complex channels."


def _file_flags(app: str) -> list[click.Option]:
    def option(name: str, metavar: str | None, text: str, **more: Any) -> click.Option:
        return click.Option([flags.spelled(name)], metavar=metavar, help=text, **more)

    order = {"beamforming": "tx_ant,user,batch, or sionna or deepmimo", "radar": "radar,batch"}
    options = [
        option("var", "NAME", "The variable to read, such as H, s.H or 'H{2}'."),
        option("axes", "A,B,...", f"Its axes in order, such as {order.get(app, 'rx,tx,batch')}."),
    ]
    if app != "radar":
        kinds = click.Choice(("amplitude", "power", "db"), case_sensitive=False)
        options.append(option("values", None, "What its real numbers are.", type=kinds))
    if app == "secrecy":
        options += [
            option("eve_file", "FILE", "The file of the eavesdroppers' gains, if it is another."),
            option("eve_var", "NAME", "Their variable."),
            option("eve_axes", "A,B,...", "Their axes, if they are not the gain's."),
        ]
    return [
        *options,
        option("take", "KEY=VAR", "Read a keyword from a variable, as in noise=sigma.", multiple=True),
        option("decimal", ".|,", "Text: the decimal mark."),
        option("encoding", "NAME", "Text: the encoding."),
        option("skip_rows", "N", "Text: lines above the numbers.", type=values.COUNT),
        option("skip_columns", "N", "Text: columns of labels.", type=values.COUNT),
    ]


def _read(app: str, file: str, typed: dict[str, Any], take: tuple[str, ...] = (), **layout: Any) -> Inputs:
    names = {}
    for pair in take:
        keyword, _, variable = map(str.strip, pair.partition("="))
        keyword = keyword.replace("-", "_")
        if not variable or keyword in typed:
            fault = (
                f"{flags.spelled(keyword)} is set too. Keep one"
                if variable
                else "write KEY=VAR, as in noise=sigma"
            )
            raise click.UsageError(f"--take {pair}: {fault}.")
        names[keyword] = variable
    text = {
        name: layout.pop(name)
        for name in ("decimal", "encoding", "skip_rows", "skip_columns")
        if name in layout
    }
    layout |= {"take": names, "ignore": typed, "text": TextOptions(**text) if text else None}
    return read_scene(file, **layout) if app == "radar" else read_inputs(file, app, **layout)


def _unit(typed: dict[str, Any], read: dict[str, Any]) -> str | None:
    """The unit is mW if any power has one. The others are then in mW too, which deserves a warning."""
    kinds = {name: values.has_unit(typed[name]) for name in POWERS if name in typed}
    if not any(True in kind for kind in kinds.values()):
        return None
    bare = [flags.spelled(name) for name, kind in kinds.items() if False in kind]
    if bare := bare + [f"the file's {name}" for name in POWERS if name in read]:
        say(f"Warning: some powers have a unit, so {' and '.join(bare)} will be taken in mW.", err=True)
    return "mW"


def _shape_for_radars(keywords: dict[str, Any]) -> None:
    """Give the lists of --angles and --reflection their axes."""
    keywords["angles"] = np.atleast_1d(keywords["angles"])
    radars = keywords["angles"].shape[-1]
    if isinstance(reflection := keywords.get("reflection"), tuple):
        if len(reflection) != radars**2:
            raise click.UsageError(f"--reflection takes 1 value or {radars}×{radars}, not {len(reflection)}.")
        keywords["reflection"] = np.reshape(reflection, (radars, radars))


def _gather(
    app: str, file: str | None, parameters: dict[str, Any]
) -> tuple[dict[str, Any], str | None, list[str]]:
    """The keywords of the solver, the unit of the powers if it is known, and where they came from."""
    layout = flags.given(parameters)
    typed = {name: layout.pop(name) for name in flags.FLAGS if name in layout}
    if file is None and layout:
        raise click.UsageError(f"{flags.spelled(next(iter(layout)))} describes a file, and none is given.")
    inputs = Inputs({}, (), ()) if file is None else _read(app, file, typed, **layout)
    notes = list(inputs.notes)
    if app == "radar" and file is None and "angles" not in typed:
        usual = {name: value for name, value in _PAPER_RADARS.items() if name not in typed}
        notes.append("From the paper: " + " ".join(f"{name}={written(v, 4)}" for name, v in usual.items()))
        typed |= usual
    keywords = inputs.arrays | {
        name: values.milliwatts(v) if name in POWERS else v for name, v in typed.items()
    }
    if app == "secrecy" and not keywords["eve_gain"].shape[-2]:
        keywords.setdefault("eve_noise", 1.0)  # Nobody hears it.
    if missing := [name for name in _KEYWORDS[app][0].split() if name not in keywords]:
        remedy = (
            f", which {file} does not hold. Set each by its flag, or name its variable with --take KEY=VAR"
        )
        raise click.UsageError(f"Missing {', '.join(map(flags.spelled, missing))}{remedy if file else ''}.")
    if app == "radar":
        _shape_for_radars(keywords)
    return keywords, _unit(typed, inputs.arrays), notes


def _solve(
    app: str,
    as_json: bool,
    out: Path | None,
    file: str | None = None,
    plot: str | None = None,
    compare: str | None = None,
    compare_draws: int | None = None,
    **parameters: Any,
) -> None:
    picture = flags.plot_path(plot, app)
    if out is not None:
        check_result_path(out)
        for source in filter(None, (file, parameters.get("eve_file"))):
            if out.exists() and Path(source).exists() and out.samefile(source):
                raise click.UsageError(f"--out would overwrite the input {source}. Give another file.")
    keywords, unit, notes = _gather(app, file, parameters)
    if compare := compare or ("cvxpy" if compare_draws else None):
        check_comparable(app, keywords)

    fields, causes = results.fields(app, APPLICATIONS[app].solve(**keywords), unit)
    batch = fields["value"].shape
    if out is not None:
        write_results(out, fields | {"power_unit": unit}, batch_shape=batch)
    for note in notes:
        say(note, err=as_json)
    if not as_json:
        results.show(app, fields, unit, spaced=bool(notes))
    usable = np.isfinite(fields["value"])
    more: dict[str, Any] = {"app": app, "power_unit": unit} | results.summary(fields)
    if compare:
        announce_comparison(app)
        more["comparison"] = with_cvxpy(app, keywords, batch, compare_draws or COMPARED_DRAWS[app])
        if not as_json:
            show_comparison(more["comparison"])
    if as_json:
        say(to_json(fields | more))
    if out is not None:
        remarks = ["draws first"] * bool(batch) + [f"powers in {unit}"] * bool(unit)
        say(", ".join([f"Wrote {out}", *remarks]), err=as_json)
    if not usable.any():
        raise NoAnswer(" ".join(["No draw has a usable answer.", *causes]))
    for cause in causes:
        say(f"Warning: {cause}", err=True)
    if picture:
        first = np.unravel_index(usable.argmax(), batch)
        angles = np.broadcast_to(keywords["angles"], fields["bounds"].shape)[first]
        waveforms = [each[first] for each in fields["x"]]
        plot_beams(waveforms, picture, angles=angles, conjugate_tx=keywords.get("conjugate_tx", False))
        say(f"Wrote {picture}", err=as_json)


def _command(app: str) -> click.Command:
    keywords = [*" ".join(_KEYWORDS[app]).split(), *_OPTIONS]
    defaults = {"starts": "auto", "method": "accelerated", "metric": "global"}
    defaults |= dict.fromkeys(("streams", "inefficiency", "service_rate", "power", "reflection"), "1")
    params: list[Any] = [flags.flag(name, defaults.get(name)) for name in keywords]
    text = "Write the results to a .npz, .mat, .csv or .json file."
    params += [
        flags.json_flag(),
        click.Option(["--out"], type=click.Path(path_type=Path), metavar="FILE", help=text),
    ]
    params += [flags.plot_flag("the beam patterns")] if app == "radar" else []
    params += flags.compare_flags() if app in COMPARED_DRAWS else []
    if app != "aoi":
        params += [click.Argument(["file"], required=app != "radar"), *_file_flags(app)]
    return click.Command(
        app,
        callback=partial(_solve, app),
        params=params,
        help=f"{flags.SUMMARIES[app]}\n\n{_HELP.get(app, _GAINS)}",
        epilog=None if app == "aoi" else _FILE + flags.UNITS,
    )


solve = flags.Applications(
    "solve",
    commands=[_command(app) for app in APPLICATIONS],
    subcommand_metavar="APP [FILE] [FLAGS]",
    help="Solve your own channels from a file, or one problem given by flags. Leading axes are a batch of "
    "draws. `fpjax solve APP --help` lists an application's flags.",
)
