"""Read one variable as power gains or as a beamforming channel."""

import re
from typing import NamedTuple

import numpy as np

from fpjax.apps.catalogue import applications
from fpjax.files.axes import (
    CHANNEL,
    GAIN,
    Axes,
    AxesError,
    Names,
    arrange,
    evident_gain_axes,
    library_axes,
    parse_axes,
)
from fpjax.files.errors import FileError, option
from fpjax.files.reader import Contents, FilePath, last_name, open_file
from fpjax.files.table import TextOptions
from fpjax.files.variables import Variable, format_shape

VALUES = ("amplitude", "power", "db")
_DECIBELS = re.compile(r"(?<![A-Za-z])(?i:dbm?)(?![A-Za-z])|dB")


class Reading(NamedTuple):
    """A variable in the library's form, the names of its axes in the file, and a line that says so."""

    array: np.ndarray
    axes: Names
    note: str


def read_gain(
    path: FilePath,
    var: str | None = None,
    *,
    axes: Axes | None = None,
    values: str | None = None,
    text: TextOptions | None = None,
) -> np.ndarray:
    """Read power gains `[..., receiver, transmitter]`.

    Args:
        path: A .mat, .npz, .npy, HDF5 or text file.
        var: The variable, such as `H`, `s.H` or `H{2}`. By default `gain`, or the only matrix.
        axes: A name for each axis in the file, such as `"rx,tx,batch"`. Needed where the shape leaves doubt.
        values: `"amplitude"` (|h|² is taken), `"power"` or `"db"` (10^(x/10) is taken). By default complex
            values are amplitudes and real ones are powers.
        text: Options for a text file.

    Raises:
        FileError: The file cannot be read or leaves doubt. The message names the option that settles it.
    """
    with open_file(path, text) as contents:
        return as_gain(contents, choose(contents, "gain", var), axes, values).array


def read_channel(
    path: FilePath,
    var: str | None = None,
    *,
    axes: Axes | None = None,
    values: str | None = None,
    text: TextOptions | None = None,
) -> np.ndarray:
    """Read a complex channel `[..., user, base station, rx antenna, tx antenna]`.

    As `read_gain`, but the default variable is `channel`, values are amplitudes, and `axes` takes the names
    `user`, `bs`, `rx_ant`, `tx_ant` and `batch`. An axis that the file lacks has length 1.
    """
    with open_file(path, text) as contents:
        return as_channel(contents, choose(contents, "channel", var), axes, values).array


def keywords() -> frozenset[str]:
    """The names of the inputs that may lie beside a gain or a channel, and so are not taken for one."""
    on_channels = (each for each in applications().values() if each.main and each.main.is_channel)
    return frozenset(declared.name for each in on_channels for declared in each.inputs)


def choose(contents: Contents, keyword: str, var: str | None) -> Variable:
    """The variable that the caller names, or the one named `keyword`, or the only matrix."""
    if var is not None:
        return contents.find(var)
    if keyword in contents.variables:
        return contents.find(keyword)
    named = [
        v for v in contents.variables.values() if last_name(v) == keyword and v.numeric and not v.stacked
    ]
    return (
        named[0]
        if len(named) == 1
        else contents.only_matrix(besides=keywords() - {"gain", "channel", keyword})
    )


def in_library_order(contents: Contents, variable: Variable, *keywords: str) -> bool:
    """Whether this is a NumPy array saved under one of the library's `keywords`."""
    return contents.format in ("npy", "npz") and variable.name in keywords


def as_gain(
    contents: Contents, variable: Variable, axes: Axes | None, values: str | None, keyword: str = "axes"
) -> Reading:
    """Read `variable` as power gains. `keyword` is the option through which `axes` came."""
    array, names = _arranged(contents, variable, axes, GAIN, keyword)
    power, meaning = _power(contents, variable, array, _values(values))
    if {"rx_ant", "tx_ant"} & set(names):
        power, meaning = power.mean(axis=(-2, -1)), f"{meaning}, averaged over the antennas"
    return _reading(variable, power, names, meaning)


def as_channel(contents: Contents, variable: Variable, axes: Axes | None, values: str | None) -> Reading:
    """Read `variable` as a beamforming channel."""
    array, names = _arranged(contents, variable, axes, CHANNEL, "axes")
    values, meaning = _values(values), "amplitudes"
    if values in ("power", "db"):
        if array.shape[-2:] != (1, 1):
            raise contents.doubt(
                f"{option('values', values)} leaves {variable} without phases, and beamforming with several "
                "antennas needs them. Give a file of complex amplitudes."
            )
        power, meaning = _power(contents, variable, array, values)
        array = np.sqrt(power)
    elif values is None:
        _check_not_decibels(contents, variable)
    return _reading(variable, array.astype(np.result_type(array, np.complex64), copy=False), names, meaning)


def _reading(variable: Variable, array: np.ndarray, names: Names, meaning: str) -> Reading:
    note = f"{variable} read as {','.join(names)}, {meaning}"
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        note += f"; {bad} of its values are NaN or infinite"
    return Reading(np.ascontiguousarray(array), names, note)


def _arranged(
    contents: Contents, variable: Variable, axes: Axes | None, target: Names, keyword: str
) -> tuple[np.ndarray, Names]:
    own_names = ("gain", "eve_gain") if target == GAIN else ("channel",)
    try:
        if axes is not None:
            names = parse_axes(axes, variable, target, keyword)
        elif in_library_order(contents, variable, *own_names):
            names = library_axes(variable, target, keyword)
        elif target == GAIN:
            names = evident_gain_axes(variable)
        else:
            example = ["user", "tx_ant", *["batch"] * len(variable.shape)][: len(variable.shape)]
            raise AxesError(
                f"the shape of {variable} does not show which axis is which. "
                "Name each from user, bs, rx_ant, "
                f"tx_ant and batch, as in {option('axes', ','.join(example))}, or give sionna or deepmimo."
            )
        array = arrange(contents.load(variable), names, variable, target, keyword)
    except AxesError as error:
        raise contents.doubt(str(error)) from None
    if array.size == 0 and keyword != "eve_axes":  # there may be no eavesdropper
        raise contents.doubt(f"{variable.name} is empty ({format_shape(variable.shape)}).")
    return array, names


def _values(values: str | None) -> str | None:
    if values is None:
        return None
    if (word := values.lower().removesuffix("s")) not in VALUES:
        raise FileError(f"{option('values')} must be amplitude, power or db, not {values!r}.")
    return word


def _check_not_decibels(contents: Contents, variable: Variable) -> None:
    if variable.kind == "real" and _DECIBELS.search(f"{last_name(variable)} {variable.caption}"):
        raise contents.doubt(
            f"the name or heading of {variable} mentions dB. Give {option('values', 'db')} if its values are "
            f"gains in dB, or else {option('values', 'power')} or {option('values', 'amplitude')}."
        )


def _power(
    contents: Contents, variable: Variable, array: np.ndarray, values: str | None
) -> tuple[np.ndarray, str]:
    if values == "amplitude" or (values is None and np.iscomplexobj(array)):
        with np.errstate(over="ignore"):
            return np.abs(array) ** 2, "amplitudes (squared)"
    if np.iscomplexobj(array):
        if np.any(np.abs(array.imag) > 0):
            raise contents.doubt(
                f"{variable} is complex, so {option('values', values)} cannot be right. "
                f"Give {option('values', 'amplitude')}, or leave the option out."
            )
        array = array.real
    if values == "db":
        with np.errstate(over="ignore"):
            return 10 ** (array / 10), "dB"
    if (negative := array < 0).any():
        index = tuple(int(i) for i in np.unravel_index(negative.argmax(), array.shape))
        raise contents.doubt(
            f"{variable} has negative values (the first is {array[index]:g}, at {list(index)}), so "
            "they are not "
            f"powers. Give {option('values', 'db')} for decibels, or {option('values', 'amplitude')} for a "
            "real channel."
        )
    if values is None:
        _check_not_decibels(contents, variable)
    return array, "powers"
