"""The keywords of the radar application from one file."""

from collections.abc import Collection, Mapping

import numpy as np

from fpjax.files.errors import FileError, option
from fpjax.files.inputs import Inputs, beside, parameter
from fpjax.files.reader import Contents, FilePath, open_file
from fpjax.files.table import TextOptions
from fpjax.files.variables import Variable

_COUNTS = ("n_tx", "n_rx", "samples")
_KEYWORDS = ("reflection", "noise", "p_max", *_COUNTS)
_ORDERS = (("batch", "radar"), ("radar", "batch"))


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
    The draws of `reflection` are on the same side. The other arguments are those of `read_inputs`.
    """
    take = dict(take or {})
    if strange := sorted(set(take) - set(_KEYWORDS)):
        raise FileError(f"{option('take')} names {strange[0]!r}; radar has {', '.join(_KEYWORDS)}.")
    if "angles" in ignore:
        raise FileError(f"{path} gives the angles. Leave out either it or {option('angles')}.")
    with open_file(path, text) as contents:
        numeric = [name for name, variable in contents.variables.items() if variable.numeric]
        if var is None and "angles" not in numeric and len(numeric) != 1:
            raise contents.doubt(f"there is no variable called angles. Name it with {option('var')}.")
        main = contents.find(var or ("angles" if "angles" in numeric else numeric[0]))
        angles, order = _angles(contents, main, axes)
        batch, radars = angles.shape[:-1], angles.shape[-1]
        arrays, notes = {"angles": angles}, [f"angles: {main}, read as radians for {radars} radars"]
        for keyword in (keyword for keyword in _KEYWORDS if keyword not in ignore):
            found = (
                contents.find(take[keyword], "take") if keyword in take else beside(contents, main, keyword)
            )
            if found is None:
                continue
            if keyword == "reflection":
                arrays[keyword] = _reflection(contents, found, batch, radars, order)
            elif keyword in _COUNTS:
                counts = np.squeeze(contents.load(found))
                if not (np.isrealobj(counts) and np.isfinite(counts).all() and (counts % 1 == 0).all()):
                    raise contents.doubt(f"{found} cannot be {keyword}, which is whole.")
                arrays[keyword] = counts.astype(int)[()]
            else:
                arrays[keyword] = parameter(contents, found, keyword, batch, radars, order)
            notes.append(f"{keyword}: {found}")
    return Inputs(arrays, batch, tuple(notes))


def _angles(contents: Contents, variable: Variable, axes: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    array = contents.load(variable)
    if axes is None and ((np.squeeze(array).ndim < 2 and contents.format != "npz") or array.ndim < 2):
        return array.ravel(), _ORDERS[0]
    order = _ORDERS[0] if axes is None and contents.format == "npz" else tuple((axes or "").split(","))
    if order not in _ORDERS or array.ndim != 2:
        raise contents.doubt(
            f"{variable} must be a list of angles, or a matrix with {option('axes', 'batch,radar')} or "
            f"{option('axes', 'radar,batch')}."
        )
    return array if order[0] == "batch" else array.T, order


def _reflection(
    contents: Contents, variable: Variable, batch: tuple[int, ...], radars: int, order: tuple[str, ...]
) -> np.ndarray:
    array = contents.load(variable)
    if array.ndim == 3 and order[0] != "batch":
        array = np.moveaxis(array, -1, 0)
    if array.size == 1:
        return array.reshape(())
    if array.shape not in ((radars, radars), (*batch, radars, radars)):
        raise contents.doubt(
            f"{variable} does not fit reflection, which is one value, a {radars}x{radars} matrix, or one "
            "for each draw of the angles, with the draws on the same side."
        )
    return array
