"""What a kernel's loops are written with.

`llvm.py` does it for any processor, and `cpu/avx512/` for one kind.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Self

import numpy as np

from fpjax.runtime.backends.kernel.arrays import BOOL
from fpjax.runtime.backends.kernel.flow import Routine
from fpjax.runtime.backends.kernel.folding import neutral
from fpjax.runtime.backends.kernel.values import Literal, Running, Value, literal

LIBRARY = frozenset({
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "erf", "erfc", "pow",
    "sin", "sinh", "tan", "tanh",
})  # fmt: skip
"""The C library computes these, an element at a time."""


def is_ordinary(value: Value) -> bool:
    """Whether it is a literal other than −0 and NaN, beside which a maximum or minimum is one comparison."""
    if not isinstance(value, Literal):
        return False
    return not math.isnan(value.number) and bool(value.number or math.copysign(1, value.number) > 0)


class Code(ABC):
    """A function that is being written.

    Within a nest of loops an instruction is written once, and in the outermost loop that has its operands.
    That goes for loads too, so a nest must read no element after it has written it. No value is used on both
    sides of the start or the end of a while loop or a branch.
    """

    registers = 0
    """How many whole vectors the processor holds."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._routines: dict[Routine, str] = {}

    def label(self) -> str:
        return f"v{next(self._numbers)}"

    # Memory.

    @abstractmethod
    def argument(self, name: str) -> Value:
        """One of the pointers that the kernel is given."""

    @abstractmethod
    def variable(self, dtype: np.dtype, width: int, count: int = 1) -> Value:
        """Room on the stack for so many vectors. One may stay in registers."""

    @abstractmethod
    def data(self, values: np.ndarray) -> Value:
        """Where these constants lie."""

    @abstractmethod
    def further(self, pointer: Value, index: Value | int, size: int) -> Value:
        """The pointer, moved by `index` times `size` bytes."""

    @abstractmethod
    def address(self, pointer: Value) -> Value:
        """The same pointer with all its moves added up."""

    @abstractmethod
    def load(self, pointer: Value, dtype: np.dtype, width: int) -> Value:
        """So many elements that lie side by side."""

    @abstractmethod
    def store(self, pointer: Value, value: Value) -> None:
        """Its lanes go side by side."""

    @abstractmethod
    def forget(self) -> None:
        """What was loaded may have changed. Call it between nests."""

    # Arithmetic.

    @abstractmethod
    def apply(self, name: str, dtype: np.dtype, *operands: Value) -> Value:
        """An operation on each lane, whose result has this type. Most have the names that LLVM gives them.

        For `max` and `min`, a NaN on either side gives NaN, and −0 is less than 0. `convert` is not to
        booleans, and from floats to integers only for what is in range. A product that is only added to
        something may be rounded once with that sum.
        """

    @abstractmethod
    def element(self, vector: Value, lane: int) -> Value:
        """One lane as a scalar."""

    @abstractmethod
    def vector(self, elements: Sequence[Value]) -> Value:
        """These scalars as its lanes."""

    @abstractmethod
    def shuffle(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        """These lanes of the two, counted one after the other."""

    def spread(self, scalar: Value, width: int) -> Value:
        return self.vector([scalar] * width)

    def by_element(self, function: Callable[..., Value], *vectors: Value) -> Value:
        lanes = range(vectors[0].width)
        return self.vector([function(*(self.element(each, lane) for each in vectors)) for lane in lanes])

    def padded(self, name: str, value: Value, width: int) -> Value:
        """With more lanes, which hold what leaves this reduction unchanged."""
        if value.width == width:
            return value
        filling = literal(neutral(name, value.dtype), value.dtype, value.width)
        return self.shuffle(value, filling, [min(lane, value.width) for lane in range(width)])

    def across(self, name: str, value: Value) -> Value:
        """The reduction of a vector's own lanes. It goes by halves, so floats have one order everywhere."""
        value = self.padded(name, value, 1 << (value.width - 1).bit_length())
        while half := value.width // 2:
            halves = [self.shuffle(value, value, range(first, first + half)) for first in (0, half)]
            value = self.apply(name, value.dtype, *halves)
        return value

    def across_each(self, name: str, values: Sequence[Value]) -> Value:
        """`across` for several vectors of one width, as the lanes of one. They share their instructions."""
        width = 1 << (values[0].width - 1).bit_length()
        values = [self.padded(name, each, width) for each in values]
        count, row = len(values), width
        while half := row // 2:
            pairs = [(values[k], values[min(k + 1, len(values) - 1)]) for k in range(0, len(values), 2)]
            lanes = range(width if len(values) == 1 else 2 * width)
            sides = [[lane for lane in lanes if (lane % row < half) == low] for low in (True, False)]
            values = [
                self.apply(name, pair[0].dtype, *(self.shuffle(*pair, side) for side in sides))
                for pair in pairs
            ]
            row, width = half, len(sides[0])
        return self.shuffle(values[0], values[0], range(count))

    def ordered(self, value: Value, dtype: np.dtype) -> Value:
        """From floats to integers of this type in the order −NaN, −∞, …, −0, 0, …, ∞, NaN; or back."""
        kind = dtype if dtype.kind == "i" else value.dtype
        bits = self.apply("bitcast", kind, value) if dtype.kind == "i" else value
        signs = self.apply("ashr", kind, bits, literal(8 * kind.itemsize - 1, kind, bits.width))
        bits = self.apply("xor", kind, bits, self.apply("lshr", kind, signs, literal(1, kind, bits.width)))
        return bits if dtype.kind == "i" else self.apply("bitcast", dtype, bits)

    def beside_number(self, name: str, number: Value, other: Value) -> Value:
        """`max` or `min` of a number that `is_ordinary` and any other. A tie at zero goes to the number for
        `max`, and away from it for `min`."""
        chosen = self.apply("ge" if name == "max" else "lt", BOOL, number, other)
        return self.apply("select", other.dtype, chosen, number, other)

    # Control.

    @abstractmethod
    def loop(
        self, stop: int | Value, step: int, carried: Sequence[Running] = ()
    ) -> AbstractContextManager[Value]:
        """Over the multiples of `step` below `stop`, which is one of them and is positive."""

    @abstractmethod
    def go_on_if(self, condition: Value) -> None:
        """For the end of a pass of a loop that carries nothing. Otherwise that pass is the last."""

    @abstractmethod
    def only_if(self, condition: Value) -> AbstractContextManager[None]:
        """For the end of a loop's pass, as nothing after it may use a value that is made in it."""

    @abstractmethod
    def while_loop(self, flag: Value) -> AbstractContextManager[None]:
        """For as long as the boolean at this pointer is true."""

    @abstractmethod
    def branches(self, index: Value, count: int) -> Iterator[int]:
        """The number of each branch, while that is being written. An index out of range takes the last."""

    @abstractmethod
    def function(self, name: str, count: int) -> AbstractContextManager[tuple[Self, list[Value]]]:
        """Another function, which this one may `invoke`, and the pointers that it takes."""

    @abstractmethod
    def invoke(self, name: str, pointers: Sequence[Value]) -> None:
        """Call such a function."""

    @abstractmethod
    def invoke_library(self, name: str, pointers: Sequence[Value]) -> None:
        """Call a function of the process."""

    def run(self, routine: Routine, pointers: Sequence[Value]) -> None:
        """Call a routine that works on memory."""
        if isinstance(routine, str):
            self.invoke_library(routine, pointers)
            return
        if not (name := self._routines.get(routine)):
            name = self._routines[routine] = self.label()
            with self.function(name, len(pointers)) as (inner, own):
                routine(inner, own)
        self.invoke(name, pointers)
