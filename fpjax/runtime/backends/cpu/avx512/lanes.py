"""Vectors made from the lanes of others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fpjax.runtime.backends.cpu.avx512.builder import (
    KNOWN,
    Builder,
    alias,
    bank_of,
    general,
    maker,
    numbers_of,
)
from fpjax.runtime.backends.cpu.avx512.forms import BYTES, GENERAL, VECTOR, form, part, whole
from fpjax.runtime.backends.cpu.avx512.program import Instruction, Numbers
from fpjax.runtime.backends.kernel.arrays import BOOL
from fpjax.runtime.backends.kernel.values import Literal, Value, literal

_WORD = np.dtype(np.int32)
_SIDE_BY_SIDE = {
    2: "vpunpcklwd =X,X,X",
    4: "vinsertps =X,X,S?,16",
    8: "vmovlhps =X,X,X",
    16: "vinsertf32x4 =Y,Y,X?,1",
    32: "vinsertf64x4 =Z,Z,Y?,1",
}


class Lanes(Builder):
    def element(self, vector: Any, lane: int) -> Value:
        if vector.width > 1 and self.is_fresh(vector):
            return self.load(self.further(vector.operands[0], lane, vector.dtype.itemsize), vector.dtype, 1)
        return self._from_one(vector, [lane])

    def vector(self, elements: Sequence[Value]) -> Value:
        return self.arranged([(each, 0) for each in elements])

    def spread(self, scalar: Value, width: int) -> Value:
        return self._from_one(scalar, [0] * width) if type(scalar) in KNOWN else self._spread(scalar, width)

    def shuffle(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        if (
            first is second
            and type(lanes) is range
            and lanes.stop <= first.width
            and type(first) not in KNOWN
        ):
            start, width = lanes.start, len(lanes)
            return self.moved_down(first, start, width) if start else alias(first, first.dtype, width)
        return self.arranged([((first, second)[lane // first.width], lane % first.width) for lane in lanes])

    def padded(self, name: str, value: Value, width: int) -> Value:
        size = value.width * value.dtype.itemsize
        if name == "add" and value.width < width and size in (8, 16, 32) and bank_of(value) is VECTOR:
            if type(value) is Instruction and value.form.mnemonic[:-1] == "vmulp" and size >= 16:
                value.form = form(value.form.text.replace("=", "^"))
                return alias(value, value.dtype, width)
            text = "vmovq ^X,D?" if size == 8 else f"vmovups ^{part(size)},{part(size)}?"
            return self.make(text, value.dtype, width, value)
        return super().padded(name, value, width)

    def across(self, name: str, value: Value) -> Value:
        if value.dtype != BOOL or value.width == 1:
            return super().across(name, value)
        own = 2**value.width - 1
        test = {"or": f"and eax,{own}; setnz al", "and": f"not eax; and eax,{own}; setz al"}[name]
        return self.make(f"kmovw eax,K; {test}; movzx =E,al", BOOL, 1, value)

    def arranged(self, picks: Sequence[tuple[Value, int]]) -> Value:
        """The vector of these lanes of these values."""
        sources: dict[Value, list[int | None]] = {}
        for place, (source, lane) in enumerate(picks):
            (sources.get(source) or sources.setdefault(source, [None] * len(picks)))[place] = lane
        if len(sources) == 1:
            return self._from_one(*sources.popitem())
        if all(type(source) in KNOWN for source in sources):
            return Numbers(np.array([numbers_of(source)[lane] for source, lane in picks]))
        if all(source.width == 1 for source in sources) and 2 * len(sources) > len(picks):
            return self._of_scalars([source for source, _ in picks])
        if len(sources) == 2 and (found := self._from_two(picks, *sources)):
            return found
        found = self._from_one(*sources.popitem())
        for source, lanes in sources.items():
            own = Numbers(np.array([lane is not None for lane in lanes]))
            found = self.apply("select", found.dtype, own, self._from_one(source, lanes), found)
        return found

    def _from_two(self, picks: Sequence[tuple[Value, int]], first: Value, second: Value) -> Value | None:
        """In one instruction, unless a choice between the two would need no more."""
        dtype, width, size = first.dtype, len(picks), first.dtype.itemsize
        is_moved = any(lane != place for place, (_, lane) in enumerate(picks))
        if dtype == BOOL or not is_moved or {None, GENERAL} & {bank_of(first), bank_of(second)}:
            return None
        letter = whole(max(width, first.width, second.width) * size)
        places = [lane + (source is second) * BYTES[letter] // size for source, lane in picks]
        text = f"vpermi2{'pd' if size == 8 else 'ps'} +{letter},{letter},{letter}"
        return self.make(text, dtype, width, Numbers(np.array(places, f"i{size}")), first, second)

    def _of_scalars(self, scalars: list[Value]) -> Value:
        if scalars[0].dtype == BOOL:
            words = self._of_scalars([self.apply("convert", _WORD, each) for each in scalars])
            return self.apply("ne", BOOL, words, literal(0, _WORD, len(scalars)))
        while len(scalars) > 1:
            pairs = zip(scalars[::2], scalars[1::2], strict=False)
            scalars = [*(self.joined(*pair) for pair in pairs), *scalars[len(scalars) // 2 * 2 :]]
        return scalars[0]

    def joined(self, low: Value, high: Any) -> Value:
        """One after the other. The first has a power of two of bytes, and the second no more."""
        size, width = low.width * low.dtype.itemsize, low.width + high.width
        if size == 8 and self.is_fresh(high) and high.copied == 8:
            return self.make("vmovhps =X,X,@D", low.dtype, width, low, high.operands[0], loads=True)
        return self.make(_SIDE_BY_SIDE[size], low.dtype, width, low, high)

    def _from_one(self, source: Any, lanes: Sequence[int | None]) -> Value:
        """A lane that is None may hold anything."""
        dtype, width = source.dtype, len(lanes)
        if type(source) is Literal:
            return literal(source.number, dtype, width)
        if type(source) is Numbers:
            return Numbers(source.numbers[[lane or 0 for lane in lanes]])
        moves = {lane - place for place, lane in enumerate(lanes) if lane is not None}
        if moves == {0} and (width == 1 or bank_of(source) is not GENERAL):
            return alias(source, dtype, width)
        if not any(lanes):
            return self._spread(source, width)
        if len(moves) == 1:
            return self.moved_down(source, moves.pop(), width)
        if dtype == BOOL:
            words = self._from_one(self.apply("convert", _WORD, source), lanes)
            return self.apply("ne", BOOL, words, literal(0, _WORD, width))
        letter = part(max(32, max(width, source.width) * dtype.itemsize))
        places = Numbers(np.array([lane or 0 for lane in lanes], f"i{dtype.itemsize}"))
        text = f"vperm{'pd' if dtype.itemsize == 8 else 'ps'} ={letter},{letter},{letter}"
        return self.make(text, dtype, width, places, source)

    def _spread(self, source: Any, width: int) -> Value:
        """Its first lane in all."""
        dtype, size, made = source.dtype, source.dtype.itemsize, self._made[source.depth]
        if (found := made.get(key := (maker(source), dtype))) and found.width >= width:
            return alias(found, dtype, width)
        start = f"vpbroadcast{'q' if size == 8 else 'd'} ={whole(width * size)}"
        if dtype == BOOL:
            found = self.make("mov eax,E; neg eax; kmovw =K,eax", BOOL, 16, source)
        elif self.is_fresh(source):
            found = self.make(f"{start},@{part(size)}", dtype, width, source.operands[0], loads=True)
            maker(found).spread = size
        else:
            own = general(dtype) if bank_of(source) is GENERAL else part(size)
            found = self.make(f"{start},{own}?", dtype, width, source)
        made[key] = maker(found)
        return alias(found, dtype, width)

    def moved_down(self, source: Value, by: int, width: int) -> Value:
        """So many of its lanes from this one on, which may be before the first."""
        dtype = source.dtype
        if dtype == BOOL:
            return self.make(f"kshift{'r' if by > 0 else 'l'}w =K,K,{abs(by)}", BOOL, width, source)
        start, size = by * dtype.itemsize, width * dtype.itemsize
        letter = whole(max(min(start + size, source.width * dtype.itemsize), size))
        if letter == "X":
            return self.make(f"vps{'r' if by > 0 else 'l'}ldq =X,X,{abs(start)}", dtype, width, source)
        if start > 0 and size <= 32 and start % (piece := BYTES[whole(size)]) == 0:
            text = f"vextractf32x{piece // 4} ={whole(size)},{letter},{start // piece}"
            return self.make(text, dtype, width, source)
        text = f"valignd ={letter},{letter},{letter},{start % BYTES[letter] // 4}"
        return self.make(text, dtype, width, source, source)
