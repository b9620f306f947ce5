"""From the axes of a file to those of the library."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fpjax.files.adapters import DEEPMIMO_AXES, SIONNA_AXES
from fpjax.files.errors import FileError, option
from fpjax.files.variables import Variable

Axes = str | Sequence[str]
Names = tuple[str, ...]

GAIN = ("rx", "tx")
CHANNEL = ("user", "bs", "rx_ant", "tx_ant")

_SYNONYMS = {
    **dict.fromkeys(["batch", "draw", "sample", "time", "symbol", "subcarrier"], "batch"),
    **dict.fromkeys(["rx", "receiver", "eve"], "rx"),
    **dict.fromkeys(["tx", "transmitter"], "tx"),
    **dict.fromkeys(["user", "ue"], "user"),
    **dict.fromkeys(["bs", "base_station", "cell"], "bs"),
    **dict.fromkeys(["rx_ant", "rx_antenna"], "rx_ant"),
    **dict.fromkeys(["tx_ant", "tx_antenna"], "tx_ant"),
}
# The forms in which a two-dimensional table holds a batch of square matrices.
_FOLDED = {("batch*rx", "tx"), ("batch*tx", "rx"), ("batch", "rx*tx"), ("batch", "tx*rx")}


class AxesError(FileError):
    """The axes of a variable are in doubt. The reader adds the file's name and variables."""


def parse_axes(axes: Axes, variable: Variable, target: Names, keyword: str) -> Names:
    """One standard name for each axis that the caller has named. `target` is `GAIN` or `CHANNEL`."""
    words = re.split(r",|\s+(?!ant|station)", axes.strip("[]() ")) if isinstance(axes, str) else axes
    words = [re.sub(r"[\s-]+", "_", word.strip().lower()) for word in words if word.strip()]
    if words == ["sionna"]:
        words = list(SIONNA_AXES)
    elif words == ["deepmimo"]:
        words = ["bs"] * (len(variable.shape) > len(DEEPMIMO_AXES)) + list(DEEPMIMO_AXES)
    if target == GAIN and tuple(words) in _FOLDED:
        return tuple(words)
    for word in words:
        if word not in _SYNONYMS:
            raise AxesError(
                f"{option(keyword)} has the unknown axis {word!r}. "
                f"Use {', '.join(target)} and batch, or the one word sionna or deepmimo."
            )
    names = [_SYNONYMS[word] for word in words]

    for end, node in (("rx", "user"), ("tx", "bs")):
        antenna = f"{end}_ant"
        if end in names and node in names:
            names = [antenna if name == end else name for name in names]
        elif end in names and target == CHANNEL and antenna not in names:
            raise AxesError(
                f"{end} in {option(keyword)} could be {node} or {antenna}. Write the one you mean."
            )
        old, new = (node, end) if target == GAIN else (end, node)
        names = [new if name == old else name for name in names]
    for name in names:
        if name != "batch" and names.count(name) > 1:
            raise AxesError(f"{option(keyword)} names {name} twice. Only batch can be repeated.")
    return tuple(names)


def library_axes(variable: Variable, target: Names, keyword: str) -> Names:
    """The axes of a variable that is already in the library's order."""
    batch = len(variable.shape) - len(target)
    if batch < 0:
        raise AxesError(
            f"{variable} has too few axes for [..., {', '.join(target)}]. "
            f"Name those it has with {option(keyword)}."
        )
    return ("batch",) * batch + target


def evident_gain_axes(variable: Variable) -> Names:
    """The axes of square gains, if the shape leaves one choice. Of two equal axes the receiver is first."""
    outer, inner = ("batch",) * variable.cell_axes, variable.shape[variable.cell_axes :]
    if len(inner) == 2 and inner[0] == inner[1]:
        return outer + GAIN
    if len(inner) == 3:
        choices = [i for i in range(3) if inner[i - 1] == inner[i - 2]]
        if len(choices) == 1 or inner == (1, 1, 1):
            return outer + GAIN[: choices[0]] + ("batch",) + GAIN[choices[0] :]
        if choices:
            first, last = (",".join(outer + names) for names in (("batch", *GAIN), (*GAIN, "batch")))
            raise AxesError(
                f"any axis of {variable} could be the batch. Give {option('axes', last)} if the draws are "
                f"last, as is usual in MATLAB, or {option('axes', first)} if they are first."
            )
    if len(inner) == 2:
        rows, columns = inner
        if columns > 1 and math.isqrt(columns) ** 2 == columns:
            hint = f" If each row is one draw, give {option('axes', 'batch,rx*tx')}."
        else:
            hint = ""
        if columns > 1 and rows % columns == 0:
            hint += f" If the draws are one below another, give {option('axes', 'batch*rx,tx')}."
        if abs(rows - columns) == 1:
            keyword = "skip_rows" if rows > columns else "skip_columns"
            hint += f" If a text file has numbers as labels, pass over them with {option(keyword)}."
        raise AxesError(f"{variable} is not square, and gains need one receiver for each transmitter.{hint}")
    if len(inner) == 3:
        raise AxesError(
            f"{variable} has no two axes of one length, and gains need one receiver for each transmitter. If "
            f"an axis holds both, as a flattened matrix, name it rx*tx in {option('axes')}."
        )
    raise AxesError(
        f"the shape of {variable} does not show which axes are the receiver and the transmitter. Name each "
        f"axis with {option('axes')}, from rx, tx and batch, or give the one word sionna or deepmimo."
    )


def arrange(array: np.ndarray, names: Names, variable: Variable, target: Names, keyword: str) -> np.ndarray:
    """Put the batch axes first, in the file's order, and then `target`; an axis not named has length 1.

    Antenna axes that are named for a gain stay, at the end.
    """
    if names in _FOLDED:
        array, names = _unfold(array, names, variable, keyword)
    if array.ndim > len(names) and np.squeeze(array).ndim == len(names):
        array = np.squeeze(array)
    elif len(names) > array.ndim >= 2 and set(names[array.ndim :]) == {"batch"}:
        array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))  # MATLAB drops such axes
    if array.ndim != len(names):
        cells = f" The first {variable.cell_axes} index the cell or struct array." * bool(variable.cell_axes)
        raise AxesError(
            f"{option(keyword)} names {len(names)} axes ({', '.join(names)}), but {variable} has "
            f"{array.ndim}. "
            f"Give one name for each.{cells}"
        )
    if target == GAIN and {"rx_ant", "tx_ant"} & set(names):
        target = (*GAIN, "rx_ant", "tx_ant")
    missing = tuple(name for name in target if name not in names)
    array, names = array.reshape(array.shape + (1,) * len(missing)), names + missing
    batch = [i for i, name in enumerate(names) if name == "batch"]
    return array.transpose(batch + [names.index(name) for name in target])


def _unfold(array: np.ndarray, names: Names, variable: Variable, keyword: str) -> tuple[np.ndarray, Names]:
    links = 0
    if array.ndim == 2:
        links = math.isqrt(array.shape[1]) if names[0] == "batch" else array.shape[1]
    if not links or array.size % links**2 or (names[0] == "batch" and array.shape[1] != links**2):
        raise AxesError(f"{variable} does not divide into square matrices as {option(keyword)} says.")
    return array.reshape(-1, links, links), tuple("*".join(names).split("*"))
