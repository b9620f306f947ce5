"""The scalars, vectors and pointers that a kernel's instructions work on."""

import struct
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from fpjax.runtime.backends.kernel.arrays import BOOL

BYTE = np.dtype(np.uint8)


@cache
def type_of(dtype: np.dtype | None, width: int = 1) -> str:
    """As LLVM writes it. None is a pointer. A width of one is a scalar."""
    if dtype is None:
        return "ptr"
    scalar = {"f4": "float", "f8": "double", "b1": "i1"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")
    return scalar if width == 1 else f"<{width} x {scalar}>"


def stored(dtype: np.dtype) -> np.dtype:
    """The type in memory."""
    return BYTE if dtype == BOOL else dtype


class Value:
    """Two are equal only if they are the same object. `depth` is how many of a nest's loops it depends on.
    `name` and `text` are how LLVM's language refers to it, without its type and with it."""

    __slots__ = "depth", "dtype", "name", "text", "width"

    def __init__(self, name: str, dtype: Any = None, width: int = 1, depth: int = 0) -> None:
        self.name, self.dtype, self.width, self.depth = name, dtype, width, depth
        self.text = f"{type_of(dtype, width)} {name}"

    def __str__(self) -> str:
        return self.text


class Literal(Value):
    """One number in every lane."""

    __slots__ = ("number",)

    def __init__(self, number: bytes | int, dtype: np.dtype, width: int) -> None:
        """A float comes as its bytes, which tell the zeros and the NaNs apart."""
        text = f"0x{number.hex()}" if isinstance(number, bytes) else str(number)
        super().__init__(text if width == 1 else f"splat ({type_of(dtype)} {text})", dtype, width)
        self.number = struct.unpack(">d", number)[0] if isinstance(number, bytes) else number


_literal = lru_cache(maxsize=4096)(Literal)


def literal(number: Any, dtype: np.dtype, width: int = 1) -> Literal:
    """None stands for any number."""
    number = 0 if number is None else number
    return _literal(struct.pack(">d", number) if dtype.kind == "f" else int(number), dtype, width)


@dataclass(slots=True)
class Running:
    """A value that loops carry from pass to pass."""

    value: Value
