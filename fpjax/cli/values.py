"""What a flag's text may be: counts, powers with units, angles, lists and ranges."""

import math
import re
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from fpjax.apps.declaration import Input, Unit
from fpjax.files.units import ASCII_MINUS, parse_angle, parse_number, parse_power, parse_ratio

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})(?::({_NUMBER}))?:({_NUMBER})\s*([^\W\d]*)")
_MOST_IN_RANGE = 10_000


class Value(click.ParamType):
    """One value read by `read`, or, if `several`, a list of them with commas, which gives a tuple."""

    def __init__(self, name: str, read: Callable[[str], Any], several: bool = False) -> None:
        self.name, self._read, self._several = name + "[,...]" * several, read, several

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        text = value.translate(ASCII_MINUS).strip()
        try:
            items = tuple(self._read(item) for item in (split(text) if self._several else [text]))
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return items if len(items) > 1 else items[0]


def split(text: str) -> list[str]:
    """The items of a list with commas. An item may be a range as in MATLAB: `2:5`, `0:5:30dBm`."""
    items = []
    for item in map(str.strip, text.translate(ASCII_MINUS).strip().strip("[]").split(",")):
        if match := _RANGE.fullmatch(item):
            first, step, last = float(match[1]), float(match[2] or 1), float(match[3])
            steps = (last - first) / step + 1e-9 if step else -1
            if not 0 <= steps < _MOST_IN_RANGE:
                raise ValueError(f"The range {item} must be first:step:last, with 1 to 10,000 values.")
            places = 12 - math.floor(math.log10(abs(step)))
            items += [f"{round(first + i * step, places):.12g}{match[4]}" for i in range(int(steps) + 1)]
        elif not item:
            raise ValueError(f"{text!r} has an empty item. Write the values with commas and no spaces.")
        else:
            items.append(item)
    return items


def _count(text: str) -> int:
    number = parse_number(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
    if not number.is_integer() or number < 0 or re.fullmatch(r"\d{1,3}\.\d{3}", text):
        raise ValueError(f"{text!r} is not a whole number of at least 0, such as 5, 100000 or 1e5.")
    return int(number)


def _power(text: str) -> str:
    """Checked, but kept as text, which shows whether it had a unit."""
    parse_power(text)
    return text


def _amplitude(text: str) -> complex:
    try:
        return complex(re.sub("i$", "j", text.replace(" ", "")))
    except ValueError:
        raise ValueError(f"{text!r} is not a number such as 0.5 or 0.3+0.4i.") from None


def _starts(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise ValueError(f"{text!r} is neither auto nor a count of at least 1.")
    return text if text == "auto" else int(text)


def written(value: Any, digits: int = 6) -> str:
    """A number, text or list as a flag would take it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ",".join(written(each, digits) for each in value)
    return (
        f"{value:.{digits}g}" if isinstance(value, float | complex) else "" if value is None else str(value)
    )


def milliwatts(written: str | tuple[str, ...]) -> Any:
    """The value of a power flag. A bare number is unchanged."""
    return tuple(map(parse_power, written)) if isinstance(written, tuple) else parse_power(written)


def has_unit(written: str | tuple[str, ...]) -> set[bool]:
    """Whether the items of a power flag have a unit: {True}, {False}, or both."""
    return {item[-1].isalpha() for item in (written if isinstance(written, tuple) else (written,))}


_READERS: dict[Unit, tuple[str, Callable[[str], Any]]] = {
    Unit.NUMBER: ("X", parse_number),
    Unit.POWER: ("POWER", _power),
    Unit.RATIO: ("RATIO", parse_ratio),
    Unit.ANGLE: ("ANGLE", parse_angle),
    Unit.AMPLITUDE: ("Z", _amplitude),
    Unit.INDEX: ("N", _count),
    Unit.COUNT: ("N", _count),
    Unit.STARTS: ("auto|N", _starts),
}
COUNT, NUMBER = Value(*_READERS[Unit.COUNT]), Value(*_READERS[Unit.NUMBER])


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


def kind(declared: Input) -> click.ParamType:
    """How the text for an input is read. One with axes takes a list."""
    if declared.unit is Unit.SWITCH:
        return click.BOOL
    if declared.unit is Unit.CHOICE:
        return choice(*declared.choices)
    return Value(*_READERS[declared.unit], several=bool(declared.axes))
