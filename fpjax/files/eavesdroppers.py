"""Find the eavesdroppers' gains, and read them as the main gains were read."""

import dataclasses
import math

import numpy as np

from fpjax.files.axes import GAIN, Axes, AxesError, Names, parse_axes
from fpjax.files.channels import Reading, as_gain, in_library_order, keywords
from fpjax.files.errors import option
from fpjax.files.keywords import beside, broadcasts
from fpjax.files.reader import Contents, last_name
from fpjax.files.variables import Variable


@dataclasses.dataclass(frozen=True)
class Like:
    """How the gain was read, for the eavesdroppers' gains to follow."""

    axes: Names
    reordered: bool  # the caller has said that `gain` itself is not in the library's order
    batch: tuple[int, ...]
    links: int


def eve_variable(contents: Contents, main: Variable | None, eve_var: str | None) -> Variable:
    if eve_var is not None:
        return contents.find(eve_var, "eve_var")
    if main is not None:
        name = beside(contents, main, "eve_gain")
        found = contents.find(name) if name else None
    elif "eve_gain" in contents.variables:
        found = contents.find("eve_gain")
    else:
        numeric = [v for v in contents.variables.values() if v.numeric and not v.stacked]
        others = numeric if len(numeric) == 1 else [v for v in numeric if last_name(v) not in keywords()]
        found = others[0] if len(others) == 1 else None
    if found is None:
        raise contents.doubt(
            f"there is no eve_gain. Name the eavesdroppers' gains with {option('eve_var')}, or their file "
            f"with {option('eve_file')}."
        )
    return found


def as_eve_gain(
    contents: Contents, variable: Variable, axes: Axes | None, values: str | None, like: Like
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
    if eve.array.shape[-1] != like.links or not broadcasts(eve.array.shape[:-2], like.batch):
        expected = ", ".join([*map(str, like.batch), "eavesdroppers", str(like.links)])
        raise contents.doubt(
            f"{eve.note}, has shape {list(eve.array.shape)}, but the gain calls for [{expected}]. "
            f"Name its axes with {option('eve_axes')}, from rx, tx and batch."
        )
    return eve


def _unfolded(contents: Contents, variable: Variable, axes: Axes, like: Like) -> tuple[Variable, Names]:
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
