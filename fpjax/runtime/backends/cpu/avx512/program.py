"""A function before its registers are chosen: a list of instructions, with labels and the ends of loops."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fpjax.runtime.backends.cpu.avx512.forms import Form
from fpjax.runtime.backends.kernel.values import Value

GIVEN, REMADE = -1, -2
"""In the place of an epoch: for a value that no instruction makes, and for a constant that is made anew
wherever it is wanted."""


class Instruction(Value):
    """And the value that it makes. Lanes beyond its width hold anything.

    Attributes:
        operands: other instructions and addresses, as its form has them.
        epoch: equal for instructions that follow each other with no loop and no store between them.
        readers: how many instructions were written with it as an operand.
        copied: if it only copies memory, how many bytes.
        spread: if it has one number from memory in all lanes, the bytes of that.
        reads: all values that it needs, with those in its addresses.
        uses: the positions at which it is still to be read, the next one last.
        home: where its value lies in memory, if it does.
        made: its position, its line of text and its first register.
        wish: a value whose first register it would best have.
    """

    __slots__ = (
        "bank", "copied", "epoch", "form", "home", "made", "operands", "readers", "reads", "register",
        "spread", "uses", "wish",
    )  # fmt: skip
    reads: list["Instruction"]
    made: tuple[int, int, int]

    def __init__(
        self, form: Form, operands: list[Any], dtype: Any, width: int, depth: int, epoch: int
    ) -> None:
        self.form, self.operands, self.bank = form, operands, form.bank
        self.dtype, self.width, self.depth, self.epoch = dtype, width, depth, epoch
        self.readers = self.copied = self.spread = 0
        self.uses: list[int] = []
        self.register: int | None = None
        self.home: str | None = None
        self.wish: Instruction | None = None


class Alias(Value):
    """The bits of another value, as another type or with fewer lanes."""

    __slots__ = ("of",)

    def __init__(self, of: Instruction, dtype: Any, width: int) -> None:
        self.of, self.dtype, self.width, self.depth = of, dtype, width, of.depth


class Numbers(Value):
    """A vector that is known now."""

    __slots__ = ("numbers",)

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers, self.dtype, self.width, self.depth = numbers, numbers.dtype, len(numbers), 0


def room_for(size: int) -> int:
    """So many bytes, padded to a power of two or to whole vectors."""
    return 1 << (size - 1).bit_length() if size < 64 else -(-size // 64) * 64


@dataclass(eq=False, slots=True)
class Room:
    """Bytes on the stack. They get a place only once an instruction needs them."""

    size: int
    place: int | None = None


@dataclass(eq=False, slots=True)
class Variable:
    """An array on the stack. If all that reads it takes the values from registers, it is never stored."""

    room: Room
    is_read: bool = False


@dataclass(eq=False, slots=True)
class Table:
    """Constants that lie beside the code."""

    name: str
    data: bytes


class Address(Value):
    """base + index·scale + offset, and the start of a variable or a table.

    `end` is the offset at which the array ends, if the rest of its last vector belongs to it too. It
    `is_fixed` at a known place in the workspace, a variable or a table.
    """

    __slots__ = "array", "base", "end", "index", "is_fixed", "key", "offset", "scale"

    def __init__(
        self,
        base: Instruction | str,
        offset: int = 0,
        array: Variable | Table | None = None,
        end: int | None = None,
        index: Instruction | None = None,
        scale: int = 1,
    ) -> None:
        self.base, self.offset, self.array, self.end, self.index, self.scale = (
            base,
            offset,
            array,
            end,
            index,
            scale,
        )
        self.key, self.is_fixed = (base, offset, array, index, scale), type(base) is str and not index
        self.depth = 0 if isinstance(base, str) else base.depth
        if index and index.depth > self.depth:
            self.depth = index.depth


class Carried(NamedTuple):
    """A value before a loop, at the start of a pass, at its end, and after the loop."""

    first: Instruction
    now: Instruction
    following: Instruction
    after: Instruction


@dataclass(eq=False)
class Loop:
    """It makes at least one pass. The instruction before its end sets the flags that tell whether it goes on.

    Attributes:
        given: the values from outside that it reads, and how often.
        most_vectors: how many of its own it needs at once.
        head: the value in each register at the start of a pass.
    """

    name: str
    is_innermost: bool = True
    carried: list[Carried] = field(default_factory=list)
    given: dict[Instruction, int] = field(default_factory=dict)
    head: dict[Instruction, int] = field(default_factory=dict)
    end: int = 0
    vectors: int = 0
    most_vectors: int = 0


class Begin(NamedTuple):
    loop: Loop


class End(NamedTuple):
    loop: Loop


class Skip(NamedTuple):
    """A jump to the `Join` of this name, if the flags say zero. Values from before it may be used after."""

    name: str


class Join(NamedTuple):
    name: str


Item = Instruction | Begin | End | Skip | Join | str
"""A plain text is a label or a jump, across which no value stays in a register."""
