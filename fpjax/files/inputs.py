"""All of an application's arrays from one file."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from fpjax.files.axes import GAIN, Axes, AxesError, Names, parse_axes
from fpjax.files.channels import KEYWORDS, Reading, as_channel, as_gain, choose, in_library_order
from fpjax.files.errors import FileError, option
from fpjax.files.reader import Contents, FilePath, last_name, open_file
from fpjax.files.table import TextOptions
from fpjax.files.variables import Variable, format_shape

# The keywords of each application that a file may supply besides its channel.
_PARAMETERS = {
    "secrecy": ("noise", "eve_noise", "p_max", "weights", "min_rate"),
    "sum_rate": ("noise", "p_max", "weights", "min_rate"),
    "energy": ("noise", "p_max", "circuit_power", "inefficiency"),
    "beamforming": ("noise", "p_max", "weights", "serving"),
}


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a file gives an application.

    Attributes:
        arrays: Keyword arguments for the application's `solve`.
        batch_shape: The leading axes that index the draws; `()` for a single one.
        notes: One line for each array, saying where it came from and how it was read.
    """

    arrays: dict[str, np.ndarray]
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
        app: `secrecy`, `sum_rate`, `energy` or `beamforming`.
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
    app = app.replace("-", "_")
    if app not in _PARAMETERS:
        raise FileError(f"{app!r} does not take a channel file. Those that do: {', '.join(_PARAMETERS)}.")
    take = dict(take or {})
    if unknown := sorted(set(take) - set(_PARAMETERS[app])):
        raise FileError(f"{option('take')} names {unknown[0]!r}; {app} has {', '.join(_PARAMETERS[app])}.")
    if app != "secrecy" and (eve_file or eve_var or eve_axes):
        raise FileError(f"{app} has no eavesdroppers: leave out eve_file, eve_var and eve_axes (--eve-*).")

    with open_file(path, text) as contents:
        key = "channel" if app == "beamforming" else "gain"
        main = choose(contents, key, var)
        read = (as_channel if app == "beamforming" else as_gain)(contents, main, axes, values)
        if app == "beamforming":
            batch, (links, transmitters) = read.array.shape[:-4], read.array.shape[-4:-2]
        else:
            batch, (links, transmitters) = read.array.shape[:-2], read.array.shape[-2:]
            if links != transmitters:
                raise contents.doubt(
                    f"{read.note}, has {links} receivers and {transmitters} transmitters, and {app} needs as "
                    f"many of each. Check {option('axes')}, or pad the missing links with zeros."
                )
        arrays, notes, used = {key: read.array}, [f"{key}: {read.note}"], {main.name}
        counts = {name: transmitters if name == "p_max" else links for name in _PARAMETERS[app]}

        if app == "secrecy" and "eve_gain" not in ignore:
            like = _Like(read.axes, axes is not None and main.name == "gain", batch, links)
            if eve_file is None:
                variable = _eve_variable(contents, main, eve_var)
                used.add(variable.name)
                eve = _eve_gain(contents, variable, eve_axes, values, like)
            else:
                with open_file(eve_file, text) as other:
                    eve = _eve_gain(other, _eve_variable(other, None, eve_var), eve_axes, values, like)
            arrays["eve_gain"], counts["eve_noise"] = eve.array, eve.array.shape[-2]
            batch = np.broadcast_shapes(batch, eve.array.shape[:-2])
            notes.append(f"eve_gain: {eve.note}")

        for keyword in _PARAMETERS[app]:
            if keyword in ignore or (keyword == "eve_noise" and "eve_gain" in ignore):
                continue
            found = (
                contents.find(take[keyword], "take") if keyword in take else beside(contents, main, keyword)
            )
            if found is not None:
                array = parameter(contents, found, keyword, batch, counts[keyword], read.axes)
                arrays[keyword] = (
                    _serving(contents, found, array, transmitters) if keyword == "serving" else array
                )
                batch = np.broadcast_shapes(batch, array.shape[:-1])
                notes.append(f"{keyword}: {found}")
                used.add(found.name)

        spare = [
            v.name
            for v in contents.variables.values()
            if v.numeric and not v.stacked and v.name not in used and last_name(v) not in ignore
        ]
        if spare:
            notes.append(f"not used: {', '.join(spare[:12])}{', ...' * (len(spare) > 12)}")
    return Inputs(arrays, batch, tuple(notes))


@dataclasses.dataclass(frozen=True)
class _Like:
    """How the gain was read, for the eavesdroppers' gains to follow."""

    axes: Names
    reordered: bool  # the caller has said that `gain` itself is not in the library's order
    batch: tuple[int, ...]
    links: int


def beside(contents: Contents, main: Variable, keyword: str) -> Variable | None:
    """The variable called `keyword` in the struct or group of `main`, or else at the top of the file."""
    for name in (main.name.removesuffix(last_name(main)) + keyword, keyword):
        if name in contents.variables and name != main.name:
            return contents.find(name)
    return None


def _eve_variable(contents: Contents, main: Variable | None, eve_var: str | None) -> Variable:
    if eve_var is not None:
        return contents.find(eve_var, "eve_var")
    if main is not None:
        found = beside(contents, main, "eve_gain")
    elif "eve_gain" in contents.variables:
        found = contents.find("eve_gain")
    else:
        numeric = [v for v in contents.variables.values() if v.numeric and not v.stacked]
        others = numeric if len(numeric) == 1 else [v for v in numeric if last_name(v) not in KEYWORDS]
        found = others[0] if len(others) == 1 else None
    if found is None:
        raise contents.doubt(
            f"there is no eve_gain. Name the eavesdroppers' gains with {option('eve_var')}, or their file "
            f"with {option('eve_file')}."
        )
    return found


def _eve_gain(
    contents: Contents, variable: Variable, axes: Axes | None, values: str | None, like: _Like
) -> Reading:
    if axes is None and (like.reordered or not in_library_order(contents, variable, "eve_gain")):
        unfolded = tuple("*".join(like.axes).split("*"))
        one_draw = tuple(name for name in unfolded if name != "batch")
        if variable.cell_axes and len(variable.shape) == variable.cell_axes + len(one_draw):
            axes = ("batch",) * variable.cell_axes + one_draw
        elif len(variable.shape) == len(unfolded) and not variable.cell_axes:
            axes = unfolded
        elif len(variable.shape) == len(one_draw) and unfolded == like.axes:
            axes = one_draw
        elif len(variable.shape) == 1:
            axes = ("tx",)
        else:
            raise contents.doubt(
                f"{variable} is not laid out as the gain is. Name its axes with {option('eve_axes')}, "
                "from rx, tx and batch."
            )
    elif axes is not None and "*" in "".join(axes):
        variable, axes = _unfolded(contents, variable, axes, like)
    eve = as_gain(contents, variable, axes, values, "eve_axes")
    if variable.shape == (0, 0):  # MATLAB's []
        eve = Reading(np.zeros((0, like.links)), GAIN, eve.note)
    if eve.array.shape[-1] != like.links or not _broadcasts(eve.array.shape[:-2], like.batch):
        expected = ", ".join([*map(str, like.batch), "eavesdroppers", str(like.links)])
        raise contents.doubt(
            f"{eve.note}, has shape {list(eve.array.shape)}, but the gain calls for [{expected}]. "
            f"Name its axes with {option('eve_axes')}, from rx, tx and batch."
        )
    return eve


def _unfolded(contents: Contents, variable: Variable, axes: Axes, like: _Like) -> tuple[Variable, Names]:
    """Undo a layout such as `batch*rx,tx`. These matrices are not square, so the gain gives their sizes."""
    try:
        names = tuple("*".join(parse_axes(axes, variable, GAIN, "eve_axes")).split("*"))
    except AxesError as error:
        raise contents.doubt(str(error)) from None
    sizes = {"batch": math.prod(like.batch), "tx": like.links}
    sizes["rx"], left = divmod(math.prod(variable.shape), sizes["batch"] * like.links)
    shape = tuple(sizes[name] for name in names)
    rows = shape[0] * shape[1] if "batch*" in "".join(axes).lower() else shape[0]
    if left or len(variable.shape) != 2 or variable.shape[0] != rows:
        raise contents.doubt(
            f"{variable} does not divide into {sizes['batch']} draws of {like.links} transmitters as "
            f"{option('eve_axes')} says."
        )
    return dataclasses.replace(
        variable, shape=shape, load=lambda: contents.load(variable).reshape(shape)
    ), names


def _broadcasts(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def parameter(
    contents: Contents, variable: Variable, keyword: str, batch: tuple[int, ...], count: int, axes: Names
) -> np.ndarray:
    """A scalar, `[count]` or `[*batch, count]`."""
    array = contents.load(variable)
    if np.iscomplexobj(array):
        raise contents.doubt(f"{variable} cannot be {keyword}, which is real. Set it with {option(keyword)}.")
    if keyword != "weights" and array.size and np.all(array < 0):
        raise contents.doubt(
            f"{variable} is negative, and {keyword} is read as linear, never in dB. "
            f"Set it with {option(keyword)}."
        )
    if array.size == 1:
        return array.reshape(())
    fits = array.ndim > 0 and array.shape[-1] in (1, count) and _broadcasts(array.shape[:-1], batch)
    if fits and in_library_order(contents, variable, keyword):
        return np.broadcast_to(array, (*array.shape[:-1], count)).copy()

    array = np.squeeze(array)
    draws = tuple(n for n in batch if n != 1)
    per_draw = array.shape == draws
    if array.shape == (count,) and not variable.cell_axes:
        if per_draw:
            raise contents.doubt(
                f"{variable} could hold one {keyword} for each link or one for each draw. Save it as a "
                f"{count}x{count} matrix laid out as the channel is, or set it with {option(keyword)}."
            )
        return array
    if per_draw:
        return np.repeat(array.reshape(*batch, 1), count, axis=-1)
    first, last = array.shape == (*draws, count), array.shape == (count, *draws)
    if last and not variable.cell_axes and (not first or axes[0] != "batch"):
        return np.moveaxis(array, 0, -1).reshape(*batch, count)
    if first:
        return array.reshape(*batch, count)
    each = f", or {format_shape((*batch, count))} for each draw" if math.prod(batch) > 1 else ""
    raise contents.doubt(
        f"{variable} does not fit {keyword}, which is one value, or {count}{each}. "
        f"Set it with {option(keyword)}, or name another variable with {option('take')}."
    )


def _serving(contents: Contents, variable: Variable, array: np.ndarray, stations: int) -> np.ndarray:
    """Each user's base station, counted from 0. Outside NumPy files it may be counted from 1."""
    from_zero = bool(np.isin(array, np.arange(stations)).all())
    from_one = contents.format not in ("npy", "npz") and bool(np.isin(array, np.arange(stations) + 1).all())
    if from_zero == from_one:
        cause = (
            "could count base stations from 0 or from 1" if from_zero else "is not a list of base stations"
        )
        raise contents.doubt(
            f"{variable} {cause}. Give indices from 0 to {stations - 1} with {option('serving')}."
        )
    return array.astype(int) - from_one
