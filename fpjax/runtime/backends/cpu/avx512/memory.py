"""Addresses, loads and stores.

What a straight run of code stores in a variable, it reads back from the registers. A vector that fills no
whole register goes in pieces of powers of two. A masked store would be shorter, but a later load would have
to wait for it.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from fpjax.runtime.backends.cpu.avx512.builder import KNOWN, alias, bank_of, general, maker, numbers_of
from fpjax.runtime.backends.cpu.avx512.forms import BYTES, GENERAL, Unsupported
from fpjax.runtime.backends.cpu.avx512.operations import Operations
from fpjax.runtime.backends.cpu.avx512.program import (
    Address,
    Instruction,
    Numbers,
    Room,
    Table,
    Variable,
    room_for,
)
from fpjax.runtime.backends.kernel.arrays import BOOL, INDEX
from fpjax.runtime.backends.kernel.values import BYTE, Value

FARTHEST = 2**31 - 2**24
"""An instruction holds offsets and steps of 32 bits. This leaves room for the place of a variable."""
_LOADS = {1: "vpbroadcastb =X,@B", 2: "vpbroadcastw =X,@W", 4: "vmovss =X,@S", 8: "vmovsd =X,@D"} | {
    BYTES[letter]: f"vmovups ={letter},@{letter}" for letter in "XYZ"
}
_STORES = {1: "vpextrb @B,X,0", 2: "vpextrw @W,X,0", 4: "vmovss @S,X", 8: "vmovsd @D,X"} | {
    BYTES[letter]: f"vmovups @{letter},{letter}" for letter in "XYZ"
}
_GENERAL = {BYTES[letter]: letter for letter in "BWER"}
_ONES = Numbers(np.full(4, 0x01010101, np.int32))


def within_reach(number: int) -> int:
    if abs(number) > FARTHEST:
        raise Unsupported("an array of 2 GB")
    return number


def _may_fill(pointer: Address, size: int) -> int:
    """So many bytes; or the next power of two, if the rest lies in the padding after an array."""
    full = 1 << (size - 1).bit_length()
    return full if pointer.offset + size == pointer.end and not pointer.offset % full else size


class Memory(Operations):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[Table] = []
        self._contents: dict[Variable, list[tuple[Value, int] | None]] = {}
        """For each element of a variable, the value that holds it and the first element of that value."""

    def forget(self) -> None:
        self._loaded.clear()

    def variable(self, dtype: np.dtype, width: int, count: int = 1) -> Value:
        size = dtype.itemsize * width * count
        return Address("rsp", 0, Variable(Room(room_for(size))), size)

    def variable_in(self, earlier: Any, size: int) -> Value:
        """So many bytes, in the room of a variable that is no longer needed."""
        return Address("rsp", 0, Variable(earlier.array.room), size)

    def data(self, values: np.ndarray) -> Value:
        self.tables.append(Table(f".L{self.label()}", values.tobytes()))
        return Address("rip", 0, self.tables[-1])

    def address(self, pointer: Any) -> Value:
        return Address(self.make("lea =R,@", INDEX, 1, self.escaped(pointer)))

    def escaped(self, pointer: Any) -> Address:
        """The pointer, through which any element of its array may now be read and written."""
        if type(pointer.array) is Variable:
            pointer.array.is_read = True
            self._contents.pop(pointer.array, None)
        return pointer

    def further(self, pointer: Any, index: Any, size: int) -> Value:
        if not (index and size):
            return pointer
        if type(index) in KNOWN:
            index = int(numbers_of(index)[0])
        base, array = pointer.base, pointer.array
        if not isinstance(index, Value):
            offset = within_reach(pointer.offset + index * size)
            return Address(base, offset, array, pointer.end, pointer.index, pointer.scale)
        index = self.in_bank(self._convert(index, INDEX), GENERAL)
        if base == "rip" or pointer.index:
            own = array if base == "rip" else None
            base = self.make("lea =R,@", INDEX, 1, Address(base, 0, own, None, pointer.index, pointer.scale))
            array = None if own else array
        if size not in (1, 2, 4, 8):
            if stepping := self.stepping(base, index, within_reach(size)):
                return Address(stepping, pointer.offset, array)
            index, size = self.make(f"imul =R,R?,{size}", INDEX, 1, index), 1
        return Address(base, pointer.offset, array, None, index, size)

    @abstractmethod
    def stepping(self, base: Instruction | str, index: Instruction, size: int) -> Instruction | None:
        """A pointer that moves with a loop's variable, if the index is one."""

    def load(self, pointer: Any, dtype: np.dtype, width: int) -> Value:
        array = pointer.array
        if array and pointer.is_fixed:
            if type(array) is Table:
                if 0 <= pointer.offset <= len(array.data) - width * dtype.itemsize:
                    return Numbers(np.frombuffer(array.data, dtype, width, pointer.offset))
            elif found := self._remembered(array, pointer.offset // dtype.itemsize, dtype, width):
                return found
        if type(array) is Variable:
            array.is_read = True
        found = self._fetch(pointer, dtype, width)
        if type(array) is Variable and pointer.is_fixed and (dtype.kind == "b" or bank_of(found) is GENERAL):
            self._remember(array, pointer.offset, found)
        return found

    def _fetch(self, pointer: Any, dtype: np.dtype, width: int) -> Value:
        if dtype.kind == "b":
            if width == 1:
                return self.make("movzx =E,@B; and =E,1", BOOL, 1, pointer, loads=True)
            flags = self._read(pointer, BYTE, width)
            return self.make("vptestmb =K,X,X", BOOL, width, flags, flags)
        if dtype.itemsize < 4:
            raise Unsupported(f"an array of {dtype}")
        if width > 1 or dtype.kind == "f":
            return self._read(pointer, dtype, width)
        found = self.make(f"mov ={general(dtype)},@{general(dtype)}", dtype, 1, pointer, loads=True)
        maker(found).copied = dtype.itemsize
        return found

    def _read(self, pointer: Any, dtype: np.dtype, width: int) -> Value:
        if text := _LOADS.get(size := _may_fill(pointer, width * dtype.itemsize)):
            found = self.make(text, dtype, width, pointer, loads=True)
            maker(found).copied = size
            return found
        low = 1 << width.bit_length() - 1
        high = self._read(self.further(pointer, low, dtype.itemsize), dtype, width - low)
        return self.joined(self._read(pointer, dtype, low), high)

    def _remembered(self, variable: Variable, first: int, dtype: np.dtype, width: int) -> Value | None:
        """None if memory must be read, or is quicker, as it is for a number from the middle of a vector."""
        held: list[Any] = self._contents.get(variable, [])[first : first + width]
        if len(held) < width or first < 0 or None in held or held[0][0].dtype != dtype:
            return None
        if held[0][1] == first and held.count(held[0]) == width:
            return alias(held[0][0], dtype, width)
        if width == 1 and dtype != BOOL and type(held[0][0]) not in KNOWN:
            return None
        return self.arranged([(value, first + place - start) for place, (value, start) in enumerate(held)])

    def _remember(self, variable: Variable, offset: int, value: Value) -> None:
        size = value.dtype.itemsize
        contents = self._contents.setdefault(variable, [None] * (variable.room.size // size))
        contents[offset // size : offset // size + value.width] = [(value, offset // size)] * value.width

    def store(self, pointer: Any, value: Any) -> None:
        dtype, width = value.dtype, value.width
        if type(pointer.array) is Variable:
            if pointer.is_fixed and len(self.items) == 1:
                self._remember(pointer.array, pointer.offset, value)
            else:
                self._contents.pop(pointer.array, None)
        if width == 1 and (dtype.itemsize < 4 or bank_of(value) is GENERAL):
            letter = _GENERAL[dtype.itemsize]
            self.do(f"mov @{letter},{letter}", pointer, value)
        elif dtype.kind == "b":
            self._write(pointer, self.make("vmovdqu8 =X{K}{z},X?", BYTE, width, value, _ONES))
        else:
            self._write(pointer, value)

    def _write(self, pointer: Any, value: Value) -> None:
        size = value.dtype.itemsize
        if text := _STORES.get(_may_fill(pointer, value.width * size)):
            self.do(text, pointer, value)
            return
        low = 1 << value.width.bit_length() - 1
        self.do(_STORES[low * size], pointer, value)
        self._write(self.further(pointer, low, size), self._from_one(value, range(low, value.width)))
