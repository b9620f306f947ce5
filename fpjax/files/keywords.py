"""Read one variable as a declared input of an application, other than a gain or a channel."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fpjax.apps.declaration import Input, Unit
from fpjax.files.axes import Axes, Names
from fpjax.files.channels import Reading, in_library_order
from fpjax.files.errors import option
from fpjax.files.reader import Contents, last_name
from fpjax.files.variables import Variable, format_shape


class Layout(NamedTuple):
    """What the main array has shown: the batch, each axis's size, and on which side the draws are."""

    batch: tuple[int, ...]
    sizes: Mapping[str, int]
    draws_first: bool


def beside(contents: Contents, main: Variable, keyword: str) -> str | None:
    """The name of the variable `keyword` in the struct or group of `main`, or else at the top of the file."""
    names = (main.name.removesuffix(last_name(main)) + keyword, keyword)
    return next((name for name in names if name in contents.variables and name != main.name), None)


def read_main(
    contents: Contents, declared: Input, var: str | None, axes: Axes | None
) -> tuple[Variable, Reading]:
    """An application's first input: one draw, or a batch with its draws first or last."""
    name, rank = declared.name, len(declared.axes)
    numeric = [each for each, variable in contents.variables.items() if variable.numeric]
    if var is None and name not in numeric and len(numeric) != 1:
        raise contents.doubt(f"there is no variable called {name}. Name it with {option('var')}.")
    variable = contents.find(var or (name if name in numeric else numeric[0]))
    array = contents.load(variable)
    if rank == 1 and (
        array.ndim < 2 or (axes is None and contents.format != "npz" and np.squeeze(array).ndim < 2)
    ):
        array = array.ravel()
    first: Names = ("batch", *declared.axes)
    last: Names = (*declared.axes, "batch")
    order = tuple(each.strip() for each in (axes.split(",") if isinstance(axes, str) else axes or ()))
    if (array.ndim == rank and (rank == 1 or not order)) or (
        axes is None and contents.format == "npz" and array.ndim > rank
    ):
        order = first
    elif order not in (first, last) or array.ndim != rank + 1:
        raise contents.doubt(
            f"{variable} must be one draw [{', '.join(declared.axes)}], or a batch with "
            f"{option('axes', ','.join(first))} or {option('axes', ','.join(last))}."
        )
    array = array if order == first else np.moveaxis(array, -1, 0)
    sizes = " and ".join(
        f"{size} {axis}s" for axis, size in zip(declared.axes, array.shape[-rank:], strict=False)
    )
    unit = " as radians" * (declared.unit is Unit.ANGLE)
    return variable, Reading(array, order, f"{variable}, read{unit} for {sizes}")


def read_keyword(contents: Contents, name: str, declared: Input, layout: Layout) -> Any:
    """The variable `name` as the value of an input, with any draws on its leading axes."""
    keyword = declared.name
    if declared.unit is Unit.CHOICE:
        return _choice(contents, name, declared)
    variable = contents.find(name, "take")
    array = contents.load(variable)
    if np.iscomplexobj(array) and not declared.may_be_complex:
        raise contents.doubt(f"{variable} cannot be {keyword}, which is real. Set it with {option(keyword)}.")
    if declared.unit in (Unit.POWER, Unit.RATIO) and array.size and np.all(array < 0):
        raise contents.doubt(
            f"{variable} is negative, and {keyword} is read as linear, never in dB. "
            f"Set it with {option(keyword)}."
        )
    if declared.fixed:
        return _constant(contents, variable, array, declared)
    if array.size == 1:
        array = array.reshape(())
    elif len(declared.axes) > 1:
        array = _matrix(contents, variable, array, declared, layout)
    elif declared.axes:
        array = _one_each(contents, variable, array, declared, layout)
    else:
        array = _one_a_draw(contents, variable, array, declared, layout)
    return _indices(contents, variable, array, declared, layout) if declared.unit is Unit.INDEX else array


def _misfit(contents: Contents, variable: Variable, keyword: str, forms: str) -> Exception:
    return contents.doubt(
        f"{variable} does not fit {keyword}, which is {forms}. "
        f"Set it with {option(keyword)}, or name another variable with {option('take')}."
    )


def _choice(contents: Contents, name: str, declared: Input) -> str:
    variable = contents.variables.get(name) or contents.find(name, "take")
    if variable.kind == "text" and variable.load is not None:
        word = "".join(np.ravel(contents.load(variable)).astype(str)).strip().lower()
        if word in declared.choices:
            return word
    raise _misfit(contents, variable, declared.name, f"one of the words {', '.join(declared.choices)}")


def _constant(contents: Contents, variable: Variable, array: np.ndarray, declared: Input) -> Any:
    """The same for every draw. Files keep whole numbers and booleans as floats."""
    array = np.squeeze(array)
    if array.ndim > len(declared.axes):
        raise _misfit(contents, variable, declared.name, "the same for every draw")
    if declared.unit is Unit.SWITCH:
        if array not in (0, 1):
            raise _misfit(contents, variable, declared.name, "0 or 1")
        return bool(array)
    if declared.unit is not Unit.COUNT:
        return array.item()
    if not (np.isfinite(array).all() and (array % 1 == 0).all()):
        raise _misfit(contents, variable, declared.name, "whole")
    return array.astype(int)[()]


def broadcasts(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _one_a_draw(
    contents: Contents, variable: Variable, array: np.ndarray, declared: Input, layout: Layout
) -> np.ndarray:
    if in_library_order(contents, variable, declared.name) and broadcasts(array.shape, layout.batch):
        return array
    if np.squeeze(array).shape == tuple(n for n in layout.batch if n != 1):
        return array.reshape(layout.batch)
    raise _misfit(contents, variable, declared.name, "one value, or one for each draw")


def _one_each(
    contents: Contents, variable: Variable, array: np.ndarray, declared: Input, layout: Layout
) -> np.ndarray:
    """`[count]` or `[*batch, count]`."""
    keyword, batch, (axis,) = declared.name, layout.batch, declared.axes
    draws = tuple(n for n in batch if n != 1)
    as_saved = in_library_order(contents, variable, keyword)
    counts = [layout.sizes[each] for each in (axis, declared.or_per) if each]
    for count in counts:
        if as_saved and array.shape[-1] in (1, count) and broadcasts(array.shape[:-1], batch):
            return np.broadcast_to(array, (*array.shape[:-1], count)).copy()

    array = np.squeeze(array)
    per_draw = array.shape == draws
    for count in counts:
        if array.shape == (count,) and not variable.cell_axes:
            if per_draw:
                raise contents.doubt(
                    f"{variable} could hold one {keyword} for each {axis} or one for each draw. Save it as a "
                    f"{count}x{count} matrix laid out as the channel is, or set it with {option(keyword)}."
                )
            return array
        if per_draw:
            return np.repeat(array.reshape(*batch, 1), count, axis=-1)
        first, last = array.shape == (*draws, count), array.shape == (count, *draws)
        if last and not variable.cell_axes and not (first and layout.draws_first):
            return np.moveaxis(array, 0, -1).reshape(*batch, count)
        if first:
            return array.reshape(*batch, count)
    each = f", or {format_shape((*batch, counts[0]))} for each draw" if math.prod(batch) > 1 else ""
    raise _misfit(contents, variable, keyword, f"one value, or {counts[0]}{each}")


def _matrix(
    contents: Contents, variable: Variable, array: np.ndarray, declared: Input, layout: Layout
) -> np.ndarray:
    """One for all draws, or one for each with the draws on the same side as the main array's."""
    core = tuple(layout.sizes[axis] for axis in declared.axes)
    extra = array.ndim - len(core)
    if extra > 0 and not (layout.draws_first or variable.cell_axes):
        array = np.moveaxis(array, range(-extra, 0), range(extra))
    if declared.fits(array.shape, layout.sizes) and array.shape[: max(extra, 0)] in ((), layout.batch):
        return array
    forms = f"one value, a {format_shape(core)} matrix, or one for each draw, with the draws on the same side"
    raise _misfit(contents, variable, declared.name, forms)


def _indices(
    contents: Contents, variable: Variable, array: np.ndarray, declared: Input, layout: Layout
) -> np.ndarray:
    """Counted from 0. Outside NumPy files they may be counted from 1."""
    things, count = f"{declared.of}s", layout.sizes[declared.of]
    from_zero = bool(np.isin(array, np.arange(count)).all())
    from_one = contents.format not in ("npy", "npz") and bool(np.isin(array, np.arange(count) + 1).all())
    if from_zero == from_one:
        cause = f"could count {things} from 0 or from 1" if from_zero else f"is not a list of {things}"
        raise contents.doubt(
            f"{variable} {cause}. Give indices from 0 to {count - 1} with {option(declared.name)}."
        )
    return array.astype(int) - from_one
