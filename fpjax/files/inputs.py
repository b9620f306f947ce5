"""All of an application's inputs from one file, as the application declares them."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fpjax.apps.catalogue import applications
from fpjax.apps.declaration import Input, Unit
from fpjax.files.axes import Axes
from fpjax.files.channels import Reading, as_channel, as_gain, choose
from fpjax.files.eavesdroppers import Like, as_eve_gain, eve_variable
from fpjax.files.errors import FileError, option
from fpjax.files.keywords import Layout, beside, read_keyword, read_main
from fpjax.files.reader import Contents, FilePath, last_name, open_file
from fpjax.files.table import TextOptions
from fpjax.files.variables import Variable


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a file gives an application.

    Attributes:
        arrays: Keyword arguments for the application's `solve`.
        batch_shape: The leading axes that index the draws; `()` for a single one.
        notes: One line for each array, saying where it came from and how it was read.
    """

    arrays: dict[str, Any]
    batch_shape: tuple[int, ...]
    notes: tuple[str, ...]


def read_inputs(
    path: FilePath,
    app: str,
    *,
    var: str | None = None,
    axes: Axes | None = None,
    values: str | None = None,
    eve_file: FilePath | None = None,
    eve_var: str | None = None,
    eve_axes: Axes | None = None,
    take: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    text: TextOptions | None = None,
) -> Inputs:
    """Read the channel of an application, and those of its other keywords that the file holds.

    Args:
        path: A .mat, .npz, .npy, HDF5 or text file.
        app: The application, such as `secrecy` or `sum_rate`.
        var, axes, values, text: As for `read_gain` and `read_channel`. `values` also holds for the
            eavesdroppers' gains; noise, power limits and weights are always linear.
        eve_file: The file of the eavesdroppers' gains, if it is not `path`.
        eve_var: Their variable. By default `eve_gain`.
        eve_axes: Their axes. By default those of the gain.
        take: Variables to use for other keywords, such as `{"noise": "sigma"}`. By default a variable is
            used if it has the keyword's name and lies beside the channel or at the top of the file.
        ignore: Keywords that the caller sets itself, and that are therefore not read.

    Raises:
        FileError: The file cannot be read or leaves doubt. The message names the option that settles it.
    """
    readable = {name.replace("-", "_"): each for name, each in applications().items() if each.main}
    app = app.replace("-", "_")
    if app not in readable:
        raise FileError(f"{app!r} does not take a file. Those that do: {', '.join(readable)}.")
    application, take = readable[app], dict(take or {})
    first, *rest = application.inputs
    others = {each.name: each for each in rest if not each.is_channel}
    overheard = any(each.name == "eve_gain" for each in rest)
    if unknown := sorted(set(take) - set(others)):
        raise FileError(f"{option('take')} names {unknown[0]!r}; {app} has {', '.join(others)}.")
    if not overheard and (eve_file or eve_var or eve_axes):
        raise FileError(f"{app} has no eavesdroppers: leave out eve_file, eve_var and eve_axes (--eve-*).")
    if first.name in ignore and not first.is_channel:
        raise FileError(f"{path} gives the {first.name}. Leave out either it or {option(first.name)}.")

    with open_file(path, text) as contents:
        main, read = _main(contents, app, first, var, axes, values)
        batch = read.array.shape[: read.array.ndim - len(first.axes)]
        arrays, notes, used = {first.name: read.array}, [f"{first.name}: {read.note}"], {main.name}

        if overheard and "eve_gain" not in ignore:
            like = Like(read.axes, axes is not None and main.name == "gain", batch, read.array.shape[-1])
            if eve_file is None:
                variable = eve_variable(contents, main, eve_var)
                used.add(variable.name)
                eve = as_eve_gain(contents, variable, eve_axes, values, like)
            else:
                with open_file(eve_file, text) as other:
                    eve = as_eve_gain(other, eve_variable(other, None, eve_var), eve_axes, values, like)
            arrays["eve_gain"] = eve.array
            batch = np.broadcast_shapes(batch, eve.array.shape[:-2])
            notes.append(f"eve_gain: {eve.note}")

        sizes = application.sizes(arrays)
        for keyword, declared in others.items():
            name = take.get(keyword) or beside(contents, main, keyword)
            if name is None or keyword in ignore or not sizes.keys() >= set(declared.axes):
                continue
            layout = Layout(batch, sizes, read.axes[0] == "batch")
            arrays[keyword] = value = read_keyword(contents, name, declared, layout)
            if not declared.fixed:
                batch = np.broadcast_shapes(batch, value.shape[: max(0, value.ndim - len(declared.axes))])
            variable = contents.variables.get(name) or contents.find(name)
            notes.append(f"{keyword}: {variable}")
            used.add(variable.name)

        spare = [
            v.name
            for v in contents.variables.values()
            if v.numeric and not v.stacked and v.name not in used and last_name(v) not in ignore
        ]
        if spare:
            notes.append(f"not used: {', '.join(spare[:12])}{', ...' * (len(spare) > 12)}")
    return Inputs(arrays, batch, tuple(notes))


def read_scene(
    path: FilePath,
    *,
    var: str | None = None,
    axes: str | None = None,
    take: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    text: TextOptions | None = None,
) -> Inputs:
    """Read `angles` in radians, and whichever other keywords of `radar.solve` the file holds.

    A matrix of angles is a batch, with `axes` "batch,radar" (the default in an .npz) or "radar,batch".
    The draws of `reflection` are on the same side. This is `read_inputs` for `radar`.
    """
    return read_inputs(path, "radar", var=var, axes=axes, take=take, ignore=ignore, text=text)


def _main(
    contents: Contents, app: str, declared: Input, var: str | None, axes: Axes | None, values: str | None
) -> tuple[Variable, Reading]:
    if not declared.is_channel:
        if values is not None:
            raise FileError(f"{app} has no gains: leave out {option('values')}.")
        return read_main(contents, declared, var, axes)
    variable = choose(contents, declared.name, var)
    read = (as_gain if declared.unit is Unit.GAIN else as_channel)(contents, variable, axes, values)
    receivers, transmitters = read.array.shape[-2:]
    if len(set(declared.axes)) == 1 and receivers != transmitters:
        raise contents.doubt(
            f"{read.note}, has {receivers} receivers and {transmitters} transmitters, and {app} needs as "
            f"many of each. Check {option('axes')}, or pad the missing links with zeros."
        )
    return variable, read
