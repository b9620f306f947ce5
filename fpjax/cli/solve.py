"""`fpjax solve`: gather one application's keywords from a file and from flags, and solve."""

import math
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from fpjax.apps.declaration import OPTIONS, REQUIRED, Application, Unit
from fpjax.cli import flags, results, values
from fpjax.cli.printing import NoAnswer, announce_comparison, say, show_comparison
from fpjax.experiments.paper.cvxpy_comparison import comparable, with_cvxpy
from fpjax.experiments.plots.figure import new_axes, save
from fpjax.files import Inputs, TextOptions, read_inputs
from fpjax.files.results import check_result_path, to_json, write_results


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
    return read_inputs(file, app, **layout)


def _unit(powers: list[str], typed: dict[str, Any], read: dict[str, Any]) -> str | None:
    """The unit is mW if any power has one. The others are then in mW too, which deserves a warning."""
    kinds = {name: values.has_unit(typed[name]) for name in powers if name in typed}
    if not any(True in kind for kind in kinds.values()):
        return None
    bare = [flags.spelled(name) for name, kind in kinds.items() if False in kind]
    if bare := bare + [f"the file's {name}" for name in powers if name in read]:
        say(f"Warning: some powers have a unit, so {' and '.join(bare)} will be taken in mW.", err=True)
    return "mW"


def _give_axes(application: Application, keywords: dict[str, Any]) -> None:
    """Turn the flags' lists into the arrays that they stand for. A matrix is typed row by row."""
    if application.main is not None and application.main.axes:
        keywords[application.main.name] = np.atleast_1d(keywords[application.main.name])
    sizes = application.sizes(keywords)
    for each in application.inputs:
        if len(each.axes) > 1 and isinstance(listed := keywords.get(each.name), tuple):
            shape = [sizes[axis] for axis in each.axes]
            if len(listed) == math.prod(shape):
                keywords[each.name] = np.reshape(listed, shape)
            elif not each.fits((len(listed),), sizes):
                full = "×".join(map(str, shape))
                raise click.UsageError(
                    f"{flags.spelled(each.name)} takes 1 value or {full}, not {len(listed)}."
                )


def _gather(
    application: Application, file: str | None, parameters: dict[str, Any]
) -> tuple[dict[str, Any], str | None, list[str]]:
    """The keywords of the solver, the unit of the powers if it is known, and where they came from."""
    layout = flags.given(parameters)
    typed = {
        each.name: layout.pop(each.name) for each in (*application.inputs, *OPTIONS) if each.name in layout
    }
    if file is None and layout:
        raise click.UsageError(f"{flags.spelled(next(iter(layout)))} describes a file, and none is given.")
    inputs = Inputs({}, (), ()) if file is None else _read(application.name, file, typed, **layout)
    notes = list(inputs.notes)
    if application.example and file is None and application.inputs[0].name not in typed:
        usual = {name: value for name, value in application.example.items() if name not in typed}
        notes.append(
            "From the paper: " + " ".join(f"{name}={values.written(v, 4)}" for name, v in usual.items())
        )
        typed |= usual
    powers = [each.name for each in application.inputs if each.unit is Unit.POWER]
    keywords = inputs.arrays | {
        name: values.milliwatts(v) if name in powers else v for name, v in typed.items()
    }
    required, sizes = (
        [each for each in application.inputs if each.default is REQUIRED],
        application.sizes(keywords),
    )
    for each in required:
        if 0 in map(sizes.get, each.axes):
            keywords.setdefault(each.name, 1.0)  # It has no entries, as the noise at no eavesdropper.
    if missing := [each.name for each in required if each.name not in keywords]:
        remedy = (
            f", which {file} does not hold. Set each by its flag, or name its variable with --take KEY=VAR"
        )
        raise click.UsageError(f"Missing {', '.join(map(flags.spelled, missing))}{remedy if file else ''}.")
    _give_axes(application, keywords)
    return keywords, _unit(powers, typed, inputs.arrays), notes


def solve(
    application: Application,
    as_json: bool,
    out: Path | None,
    file: str | None = None,
    plot: str | None = None,
    compare: str | None = None,
    compare_draws: int | None = None,
    **parameters: Any,
) -> None:
    picture = flags.plot_path(plot, application.name)
    if out is not None:
        check_result_path(out)
        for source in filter(None, (file, parameters.get("eve_file"))):
            if out.exists() and Path(source).exists() and out.samefile(source):
                raise click.UsageError(f"--out would overwrite the input {source}. Give another file.")
    keywords, unit, notes = _gather(application, file, parameters)
    loop = comparable(application.name, keywords) if compare or compare_draws else None

    fields, causes = results.fields(application, application.function("solve")(**keywords), unit)
    batch = fields["value"].shape
    if out is not None:
        write_results(out, fields | {"power_unit": unit}, batch_shape=batch)
    for note in notes:
        say(note, err=as_json)
    if not as_json:
        results.show(application, fields, unit, spaced=bool(notes))
    usable = np.isfinite(fields["value"])
    more: dict[str, Any] = {"app": application.name, "power_unit": unit} | results.summary(fields)
    if loop is not None:
        announce_comparison(loop.steps)
        more["comparison"] = with_cvxpy(application, keywords, batch, compare_draws)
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
    if picture and application.plot:
        first, ax = np.unravel_index(usable.argmax(), batch), new_axes()
        one = jax.tree.map(lambda each: np.asarray(each)[first], fields)
        application.plot[1](ax, one, application.select(keywords, batch, first))
        save(ax, picture)
        say(f"Wrote {picture}", err=as_json)
