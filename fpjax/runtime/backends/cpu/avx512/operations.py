"""The instruction for each operation on lanes.

Floats are in vector registers. A scalar integer or boolean is best in a general one, where it can be an index
or decide a jump. Other integers are in vector registers, and other booleans in masks.
"""

from functools import partial
from typing import Any

import numpy as np

from fpjax.runtime.backends.cpu.avx512 import mnemonics
from fpjax.runtime.backends.cpu.avx512.builder import (
    KNOWN,
    alias,
    bank_of,
    general,
    is_zero,
    numbers_of,
)
from fpjax.runtime.backends.cpu.avx512.forms import GENERAL, MASK, Unsupported, part, whole
from fpjax.runtime.backends.cpu.avx512.lanes import Lanes
from fpjax.runtime.backends.cpu.avx512.mnemonics import FLAGS, NEGATIONS, SHIFTS, lane_of, packed
from fpjax.runtime.backends.cpu.avx512.program import Instruction, Numbers
from fpjax.runtime.backends.kernel.arrays import BOOL, INDEX
from fpjax.runtime.backends.kernel.code import LIBRARY, is_ordinary
from fpjax.runtime.backends.kernel.folding import COMPARISONS
from fpjax.runtime.backends.kernel.values import Literal, Value, literal

_COMMUTING = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_SIGNED = frozenset({"add", "sub", "mul", "div", "fneg", "fabs"})
_LIBRARY = {name: name for name in (*LIBRARY, "round")} | {"rem": "fmod"}
_SMALL = frozenset(map(np.dtype, ("i1", "u1", "i2", "u2")))
_WORD = np.dtype(np.int32)


def _bits(number: int, dtype: np.dtype, width: int) -> Value:
    return literal(number, np.dtype(f"u{dtype.itemsize}"), width)


def _sign(value: Value) -> Value:
    return _bits(1 << 8 * value.dtype.itemsize - 1, value.dtype, value.width)


def _is_negative(value: Any) -> bool:
    return type(value) is Instruction and value.form.mnemonic in NEGATIONS


def _unsigned(negative: Any) -> Value:
    return alias(negative.operands[0], negative.dtype, negative.width)


def _is_negation(mask: Any) -> bool:
    return type(mask) is Instruction and mask.form.mnemonic == "knotw"


class Operations(Lanes):
    def apply(self, name: str, dtype: np.dtype, *operands: Any) -> Value:
        first = operands[0]
        if name in ("copy", "convert"):
            return self._convert(first, dtype)
        if operands[-1].dtype in _SMALL:
            raise Unsupported(f"{name} of {operands[-1].dtype}")
        if name == "select":
            return self._select(*operands)
        if name == "bitcast":
            return alias(first, dtype, first.width)
        # Only the last operand can be in memory.
        if name in _COMMUTING and (type(first) is not Instruction or first.copied or first.spread):
            operands = (
                operands[::-1] if type(first) in KNOWN or type(operands[1]) is Instruction else operands
            )
        kind, result = first.dtype.kind, BOOL if name in COMPARISONS else dtype
        if kind == "b":
            return self._on_booleans(name, *operands)
        if kind == "f":
            signed = name in _SIGNED and (_is_negative(first) or _is_negative(operands[-1]))
            if signed and (found := self._without_sign(name, *operands)):
                return found
            if text := mnemonics.on_floats(name, first.dtype, first.width):
                return self.make(text, result, first.width, *operands)
            return self._on_floats(name, *operands)
        return self._on_integers(name, result, *operands)

    def _on_integers(self, name: str, result: np.dtype, first: Any, *others: Any) -> Value:
        dtype, width = first.dtype, first.width
        if name in ("div", "rem"):
            return self.by_element(partial(self._divide, name), first, *others)
        number = others[0].number if others and type(others[0]) is Literal else None
        if width > 1 or GENERAL not in map(bank_of, (first, *others)):
            number = number if name in SHIFTS and number in range(8 * dtype.itemsize) else None
            text = mnemonics.on_integers(name, dtype, width, number)
        elif name in ("max", "min"):
            own, flags = general(dtype), FLAGS["lt" if name == "max" else "gt"][dtype.kind == "u"]
            return self.make(f"cmp +{own},{own}; cmov{flags} ={own},{own}", dtype, 1, first, *others, *others)
        else:
            number = number if name not in SHIFTS and abs(number or 0) < 2**31 else None
            text = mnemonics.on_scalars(name, dtype, number)
        if not text:
            raise Unsupported(name)
        return self.make(text, result, width, first, *(others if number is None else ()))

    def _on_booleans(self, name: str, first: Any, second: Any) -> Value:
        name = {"max": "or", "min": "and", "ne": "xor"}.get(name, name)
        if name in COMPARISONS:
            return self.apply(name, BOOL, self._convert(first, _WORD), self._convert(second, _WORD))
        if name not in ("and", "or", "xor"):
            raise Unsupported(f"{name} of booleans")
        if first.width == 1 and GENERAL in (bank_of(first), bank_of(second)):
            return self.make(f"{name} +E,E?", BOOL, 1, first, second)
        if name == "xor" and type(second) in KNOWN and numbers_of(second).all():
            return self._negated(first)
        for one, other in ((first, second), (second, first)):
            if name == "and" and _is_negation(one):
                return self.make("kandnw =K,K,K", BOOL, first.width, one.operands[0], other)
        return self.make(f"k{name}w =K,K,K", BOOL, first.width, first, second)

    def _without_sign(self, name: str, first: Any, second: Any = None) -> Value | None:
        """A change of sign moves on through products, until it meets a sum or another."""
        dtype = first.dtype
        if not second:
            plain = _unsigned(first)
            return plain if name == "fneg" else self.apply(name, dtype, plain)
        if name in ("add", "sub"):
            if _is_negative(second):
                return self.apply("sub" if name == "add" else "add", dtype, first, _unsigned(second))
            return self.apply("sub", dtype, second, _unsigned(first)) if name == "add" else None
        if _is_negative(first) and first.depth >= second.depth:
            return self.apply("fneg", dtype, self.apply(name, dtype, _unsigned(first), second))
        if _is_negative(second) and second.depth >= first.depth:
            return self.apply("fneg", dtype, self.apply(name, dtype, first, _unsigned(second)))
        return None

    def _is_comparison(self, mask: Any) -> bool:
        """And one so recent that its operands are still at hand."""
        is_made = type(mask) is Instruction and mask.bank is MASK
        return is_made and "cmp" in mask.form.mnemonic and mask.epoch == self._epochs[mask.depth]

    def _negated(self, mask: Any) -> Value:
        if self._is_comparison(mask):
            start, _, test = mask.form.text.rpartition(",")
            return self.make(f"{start},{int(test) ^ 4}", BOOL, mask.width, *mask.operands)
        return self.make("knotw =K,K", BOOL, mask.width, mask)

    def _on_floats(self, name: str, first: Any, *others: Any) -> Value:
        """What takes more than an instruction of its own."""
        dtype, width, letter = first.dtype, first.width, whole(first.width * first.dtype.itemsize)
        if name in ("fabs", "fneg"):
            sign = 1 << 8 * dtype.itemsize - 1
            logic, bits = ("and", sign - 1) if name == "fabs" else ("xor", sign)
            text = f"v{logic}{packed(dtype)} ={letter},{letter},{letter}*"
            return self.make(text, dtype, width, first, _bits(bits, dtype, width))
        if name == "sqrt":
            return self.make(f"vsqrts{packed(dtype)[1]} =X,X,X", dtype, 1, first, first)
        if name == "copysign":
            return self._bit_by_bit(0xD8, first, *others, _sign(first))
        if name in ("max", "min"):
            return self._extreme(name, first, *others)
        if name not in _LIBRARY:
            raise Unsupported(name)
        given = "vmovups xmmword ptr [rsp],X; vmovaps xmm0,X; vmovups xmm1,xmmword ptr [rsp]"
        call = f"vzeroupper; movabs rax,offset {_LIBRARY[name]}{'f' * (dtype.itemsize == 4)}; call rax"
        text = f"{given if others else 'vmovaps xmm0,X'}; {call}; vmovaps =X,xmm0"
        return self.by_element(lambda *scalars: self.make(text, dtype, 1, *scalars), *others, first)

    def _bit_by_bit(self, table: int, *three: Value) -> Value:
        """Each bit of the result is the table's bit at the number that theirs spell."""
        dtype, width = three[0].dtype, three[0].width
        letter = whole(width * dtype.itemsize)
        return self.make(
            f"vpternlog{lane_of(dtype)} +{letter},{letter},{letter}*,{table}", dtype, width, *three
        )

    def _extreme(self, name: str, first: Value, second: Value) -> Value:
        """The processor's maximum and minimum give their second operand in a tie, and for any NaN."""
        dtype, width, own = first.dtype, first.width, "greater" if name == "max" else "lesser"
        for number, other in ((first, second), (second, first)):
            if is_ordinary(number):
                if name == "max" and not numbers_of(number)[0]:
                    return self.beside_number(name, number, other)
                return self.apply(own, dtype, number, other)
        # Taken both ways round, the two differ only for zeros and NaN, which their bits then settle.
        both = self.apply(own, dtype, first, second), self.apply(own, dtype, second, first)
        if name == "max":
            return self._bit_by_bit(0xD4, *both, _sign(first))
        letter = whole(width * dtype.itemsize)
        return self.make(f"vor{packed(dtype)} ={letter},{letter},{letter}", dtype, width, *both)

    def ordered(self, value: Value, dtype: np.dtype) -> Value:
        kind, width = dtype if dtype.kind == "i" else value.dtype, value.width
        bits, top = alias(value, kind, width), 8 * kind.itemsize - 1
        signs = self.apply("ashr", kind, bits, literal(top, kind, width))
        return alias(self._bit_by_bit(0x6C, signs, bits, _bits(2**top - 1, kind, width)), dtype, width)

    def _divide(self, name: str, first: Value, second: Value) -> Value:
        wide = np.dtype(f"{first.dtype.kind}8")
        divides = "cqo; idiv rcx" if wide == INDEX else "xor edx,edx; div rcx"
        taken = "; mov rax,rdx" * (name == "rem")
        text = f"push rcx; push rdx; mov rax,R; mov rcx,R; {divides}{taken}; pop rdx; pop rcx; mov =R,rax"
        found = self.make(text, wide, 1, self._convert(first, wide), self._convert(second, wide))
        return alias(found, first.dtype, 1)

    def _select(self, which: Any, chosen: Value, other: Value) -> Value:
        dtype, width = chosen.dtype, chosen.width
        if type(which) in KNOWN and len(set(known := numbers_of(which))) == 1:
            return chosen if known[0] else other
        if width == 1 and dtype.kind != "f":
            banks = {bank_of(chosen), bank_of(other)} - {None} or {bank_of(which)}
            if GENERAL in banks:
                own = general(dtype)
                return self.make(f"test E,1; cmovnz +{own},{own}?", dtype, 1, which, other, chosen)
        if _is_negation(which):
            which, chosen, other = alias(which.operands[0], BOOL, width), other, chosen
        if dtype == BOOL:
            rest = self.make("kandnw =K,K,K", BOOL, width, which, other)
            return self.apply("or", BOOL, self.apply("and", BOOL, which, chosen), rest)
        letter = whole(width * dtype.itemsize)
        if is_zero(chosen) and self._is_comparison(which):
            which, chosen, other = self._negated(which), other, chosen
        if is_zero(other):
            return self.make(
                f"vmovu{packed(dtype)} ={letter}{{K}}{{z}},{letter}?", dtype, width, which, chosen
            )
        text = f"vblendm{packed(dtype)} ={letter}{{K}},{letter},{letter}*"
        return self.make(text, dtype, width, which, other, chosen)

    def _convert(self, value: Any, dtype: np.dtype) -> Value:
        old, width = value.dtype, value.width
        if old == dtype:
            return value
        if type(value) in KNOWN and old.kind != "f":
            return Numbers(numbers_of(value).astype(dtype))
        if dtype.itemsize < 4:
            raise Unsupported(f"a conversion to {dtype}")
        if old == BOOL:
            if dtype.kind != "f" and width == 1:
                return alias(self.in_bank(value, GENERAL), dtype, 1)
            return self._select(value, literal(1, dtype, width), literal(0, dtype, width))
        if "f" not in (old.kind, dtype.kind):
            if old.itemsize == dtype.itemsize or (bank_of(value) is GENERAL and dtype.itemsize == 4):
                return alias(value, dtype, width)
            if bank_of(value) is GENERAL:
                return self.make("movsxd =R,E?" if old.kind == "i" else "mov =E,E?", dtype, 1, value)
        if width == 1 and dtype.kind == "i" and old.kind == "f":
            return self.make(
                f"vcvtts{packed(old)[1]}2si ={general(dtype)},{part(old.itemsize)}?", dtype, 1, value
            )
        return self.make(mnemonics.conversion(old, dtype, width), dtype, width, value)
