"""What can be said of an operation while compiling, from the operands that are known then."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

COMPARISONS: dict[str, Any] = {
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal,
}  # fmt: skip
_FOLDED: dict[str, Any] = COMPARISONS | {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "convert": lambda value: value,
}  # fmt: skip
_WITH_NEUTRAL = {"add": "add", "sub": "add", "mul": "mul", "div": "mul", "or": "or", "and": "and"}


@cache
def neutral(name: str, dtype: np.dtype) -> Any:
    """The result of a reduction over nothing."""
    if name in ("max", "min"):
        ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return dtype.type(ends[name == "min"])
    return np.array(-1 if name == "and" else name == "mul").astype(dtype)[()]


def of_numbers(name: str, numbers: Sequence[Any]) -> Any:
    """The result, or None if it is left to the kernel. An operand that is not known is None."""
    if name not in _FOLDED or numbers[0] is None or numbers[-1] is None:
        return None
    with np.errstate(all="ignore"):
        return _FOLDED[name](*numbers)


def of_arrays(name: str, arrays: Sequence[np.ndarray | None]) -> Any:
    """The same for indices and masks."""
    if any(each is None or each.dtype.kind == "f" for each in arrays):
        return None
    return np.where(*arrays) if name == "select" else of_numbers(name, arrays)  # type: ignore[arg-type]


def is_neutral(name: str, number: Any, dtype: np.dtype) -> bool:
    """Whether the operation with this second operand gives its first."""
    if number is None or (own := _WITH_NEUTRAL.get(name)) is None or (own == "and" and dtype.kind != "b"):
        return False
    return bool(number == neutral(own, dtype))


def passed_on(name: str, numbers: Sequence[Any], dtype: np.dtype) -> int | None:
    """The position of the operand that is the result, if the known ones leave it as it is."""
    if name == "select":
        return None if numbers[0] is None else 1 if numbers[0] else 2
    if is_neutral(name, numbers[-1], dtype):
        return 0
    return 1 if name == _WITH_NEUTRAL.get(name) and is_neutral(name, numbers[0], dtype) else None
