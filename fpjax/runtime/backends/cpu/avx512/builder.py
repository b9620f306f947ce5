"""Instructions are added once each, and their operands are brought into the right bank of registers."""

import itertools
from typing import Any

import numpy as np

from fpjax.runtime.backends.cpu.avx512.forms import (
    BYTES,
    GENERAL,
    MASK,
    POINTS_TO,
    VECTOR,
    Unsupported,
    form,
    part,
    whole,
)
from fpjax.runtime.backends.cpu.avx512.program import REMADE, Alias, Instruction, Item, Numbers
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.values import Literal, Value

KNOWN = Literal, Numbers


def numbers_of(value: Any) -> np.ndarray:
    """Of a value that is `KNOWN`."""
    return value.numbers if type(value) is Numbers else np.full(value.width, value.number, value.dtype)


def is_zero(value: Any) -> bool:
    """Whether it is known to have no bit set."""
    return type(value) in KNOWN and not any(numbers_of(value).tobytes())


def maker(value: Any) -> Any:
    return value.of if type(value) is Alias else value


def bank_of(value: Any) -> str | None:
    """None for a constant, which may be had in any."""
    return None if type(value) in KNOWN else maker(value).bank


def alias(value: Any, dtype: np.dtype, width: int) -> Value:
    if value.dtype == dtype and value.width == width:
        return value
    if type(value) in KNOWN:
        return Numbers(np.resize(numbers_of(value).view(dtype), width))
    return Alias(maker(value), dtype, width)


def general(dtype: np.dtype) -> str:
    """The letter for a scalar in a general register. A boolean there is 0 or 1."""
    return "R" if dtype.itemsize == 8 else "E"


class Builder(Code):
    """Attributes:
    items: for the function and each loop that is open, what has been written.
    constants: the name of each that the module's instructions read, by its bytes.
    """

    registers = 32

    def __init__(self) -> None:
        super().__init__()
        self.items: list[list[Item]] = [[]]
        self.constants: dict[bytes, str] = {}
        self._made: list[dict[Any, Instruction]] = [{}]
        self._loaded: dict[Any, Instruction] = {}
        self._known: dict[Any, Instruction] = {}
        self._clock = itertools.count(1)
        self._epochs = [0]

    def make(self, text: str, dtype: Any, width: int, *operands: Any, loads: bool = False) -> Any:
        """The result of an instruction in the notation of `forms`. Any address is its last operand."""
        kind, given, depth = form(text), [*operands], 0
        for position, bank in enumerate(kind.banks):
            operand = given[position]
            if bank and (type(operand) is not Instruction or operand.bank is not bank):
                operand = given[position] = self._known.get((operand, bank)) or self.in_bank(operand, bank)
            if operand.depth > depth:
                depth = operand.depth
        made = self._loaded if loads and not depth else self._made[depth]
        key = (kind, *given[:-1], given[-1].key) if kind.has_address else (kind, *given)
        if found := made.get(key):
            return alias(found, dtype, width)
        found = made[key] = Instruction(kind, given, dtype, width, depth, self._epochs[depth])
        self.items[depth].append(found)
        for operand in given[:-1] if kind.has_address else given:
            operand.readers += 1
        return found

    def do(self, text: str, *operands: Any) -> None:
        """An instruction without a result, such as a store."""
        kind, given = form(text), [*operands]
        for position, bank in enumerate(kind.banks):
            if bank:
                given[position] = self.in_bank(given[position], bank)
                given[position].readers += 1
        self.items[-1].append(Instruction(kind, given, None, 0, len(self.items) - 1, self._epochs[-1]))
        self._epochs[-1] = next(self._clock)

    def is_fresh(self, value: Any) -> bool:
        """Whether it is a plain copy of memory that has not been written since."""
        return type(value) is Instruction and value.copied > 0 and value.epoch == self._epochs[value.depth]

    def in_bank(self, value: Any, bank: str) -> Instruction:
        if type(value) in KNOWN:
            return self._known.get((value, bank)) or self._constant(value, bank)
        if (made := value.of if type(value) is Alias else value).bank is bank:
            return made
        if bank is MASK:
            text = "kmovw =K,E"
        elif made.bank is MASK:
            text = "kmovw =E,K; and =E,1"
        else:
            move = "vmovq" if value.dtype.itemsize == 8 else "vmovd"
            letter = general(value.dtype)
            text = f"{move} =X,{letter}?" if bank is VECTOR else f"{move} ={letter},X"
        return maker(self.make(text, value.dtype, 1, made))

    def _constant(self, value: Any, bank: str) -> Instruction:
        numbers, spread = numbers_of(value), 0
        data = np.packbits(numbers, bitorder="little").tobytes() if bank is MASK else numbers.tobytes()
        if bank is VECTOR:
            if (size := numbers.itemsize) < 4:
                raise Unsupported(f"a vector of {numbers.dtype}")
            if data == data[:size] * value.width:
                data, spread = data[:size], size
        if not (found := self._known.get((data, bank, spread))):
            found = self._known[data, bank, spread] = self._new_constant(data, bank, spread)
        self._known[value, bank] = found
        return found

    def _new_constant(self, data: bytes, bank: str, spread: int) -> Instruction:
        """With `spread`, it has one number of so many bytes, and serves vectors of any width."""
        letter = whole(len(data)) if bank is VECTOR and not spread else "R"
        data = data.ljust(BYTES[letter], b"\0")
        home = f"[rip+{self.constants.setdefault(data, f'.Lc{len(self.constants)}')}]"
        if bank is GENERAL:
            text = f"mov =R,{int.from_bytes(data, 'little', signed=True)}"
        elif bank is MASK:
            text = f"kmovw =K,word ptr {home}"
        elif not spread:
            text = f"vmovups ={letter},{POINTS_TO[letter]}{home}"
        elif any(data):
            text = f"vbroadcasts{'d' if spread == 8 else 's'} =Z,{POINTS_TO[part(spread)]}{home}"
        else:
            text = "vxorps ^X,^X,^X"
        found = Instruction(form(text), [], None, 0, 0, REMADE)
        found.home, found.spread = home, spread
        return found
