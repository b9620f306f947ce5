"""One pass from the end of a function to its start, which notes where each value is read.

On the way it drops what nothing reads, joins a product with the one sum that reads it, puts a mask on the
instruction whose result it chooses from, and lets an instruction
read memory itself in the place of a load.
"""

from functools import lru_cache
from typing import Any

from fpjax.runtime.backends.cpu.avx512.forms import BYTES, VECTOR, Form, form, reading_memory
from fpjax.runtime.backends.cpu.avx512.mnemonics import NEGATIONS
from fpjax.runtime.backends.cpu.avx512.program import (
    REMADE,
    Address,
    Begin,
    End,
    Instruction,
    Item,
    Loop,
    Variable,
)

_SUMS = frozenset(f"v{name}{kind}" for name in ("add", "sub") for kind in ("pd", "ps", "sd", "ss"))
_MASKABLE = frozenset({"add", "sub", "mul", "div", "sqrt", "max", "min", "and", "xor"})
_CHOICES = frozenset({"kandw", "vblendmpd", "vblendmps", "vmovupd"})


def _is_only_for(value: Any, reader: Instruction) -> bool:
    return value.readers == 1 and value.epoch == reader.epoch


def _is_product_for(value: Instruction, total: Instruction) -> bool:
    return _is_only_for(value, total) and value.form.text == f"vmul{total.form.text[4:]}"


def _ends_at(value: Instruction, reader: Instruction) -> bool:
    return not (value.uses or value.home) and value.depth == reader.depth


@lru_cache(maxsize=512)
def _fused(plain: Form, side: int, order: int) -> Form:
    """The sum with a product on this side. The digits of `order` count the two factors and the other term."""
    name = "vfmadd" if plain.mnemonic[1:4] == "add" else ("vfmsub", "vfnmadd")[side]
    return form(f"{name}{order}{plain.text[4:].replace('=', '+')}")


def _join_product(total: Instruction) -> None:
    """The result takes the register of an operand, so that had better be one which is not needed again."""
    for side, product in enumerate(total.operands):
        if _is_product_for(product, total):
            other, (one, two) = total.operands[1 - side], product.operands
            if not _ends_at(one, total) and _ends_at(two, total) and not (two.copied or two.spread):
                one, two = two, one
            if _ends_at(other, total) or not _ends_at(one, total) or other.wish or total.wish:
                order, total.operands = 231, [other, one, two]
            elif two.copied or two.spread or two.home:
                order, total.operands = 132, [one, other, two]
            else:
                order, total.operands = 213, [one, two, other]
            total.form = _fused(total.form, side, order)
            return


@lru_cache(maxsize=512)
def _masked(plain: Form, choice: Form, is_scalar: bool = False) -> Form | None:
    """The form that takes the choice's other operands first, and gives its result."""
    mnemonic, _, operands = plain.text.partition(" ")
    if choice.mnemonic == "kandw":
        return form(plain.text.replace("=K", "=K{K}")) if "cmp" in mnemonic and "{" not in operands else None
    kinds = choice.mnemonic[-2:], f"s{choice.mnemonic[-1]}" * is_scalar
    if mnemonic[1:-2] not in _MASKABLE or mnemonic[-2:] not in kinds or plain.result != choice.result:
        return None
    start = f"={plain.result}{{K}}{{z}}" if "{z}" in choice.text else f"+{plain.result}{{K}}"
    return None if "{" in operands or "^" in operands else form(f"{mnemonic} {start}{operands[2:]}")


def _join_mask(choice: Instruction) -> None:
    *given, chosen = choice.operands
    if choice.form.mnemonic == "kandw" and not (
        _is_only_for(chosen, choice) and _masked(chosen.form, choice.form)
    ):
        chosen, *given = choice.operands
    if not (_is_only_for(chosen, choice) and (kind := _masked(chosen.form, choice.form, choice.width == 1))):
        return
    if given[1:] and not (_ends_at(given[1], choice) or given[1].epoch == REMADE):
        return
    if chosen.form.mnemonic in _SUMS and any(_is_product_for(each, chosen) for each in chosen.operands):
        return
    choice.form, choice.operands = kind, [*given[::-1], *chosen.operands]


def _join_load(reader: Instruction, load: Instruction) -> None:
    """It must read no byte that the load does not."""
    kind = reader.form
    if load.copied >= BYTES[kind.letters[kind.in_memory]] or (load.spread and kind.spreads):
        reader.form = reading_memory(kind, load.spread)
        reader.operands[kind.in_memory] = load.operands[0]


def _with_address(operands: list[Any]) -> list[Instruction]:
    """The values among the operands, and those in the address."""
    reads = []
    for each in operands:
        if type(each) is not Address:
            reads.append(each)
        elif not each.is_fixed:
            reads += [part for part in (each.base, each.index) if type(part) is Instruction]
    return reads


def _is_idle(item: Instruction) -> bool:
    """Whether it stores in a variable that is never read."""
    target = item.operands[0] if item.operands else None
    return type(target) is Address and type(target.array) is Variable and not target.array.is_read


def marked(items: list[Item]) -> list[tuple[int, Item]]:
    """The items that are needed, each with its position."""
    for item in items:  # Most changes of sign have been passed by, and must not keep a product from its sum.
        if type(item) is Instruction and not item.readers and item.form.mnemonic in NEGATIONS:
            item.operands[0].readers -= 1
    kept: list[tuple[int, Item]] = []
    loops: list[Loop] = []

    def note(reads: list[Instruction], position: int) -> None:
        for value in reads:
            if value.depth < len(loops):  # Each pass of those loops needs it.
                for loop in loops[value.depth :]:
                    if value not in loop.given:
                        value.uses.append(loop.end)
                    loop.given[value] = loop.given.get(value, 0) + 1
            elif loops and not value.uses and value.bank is VECTOR:
                loop = loops[-1]
                loop.vectors += 1
                loop.most_vectors = max(loop.most_vectors, loop.vectors)
            value.uses.append(position)

    for position in range(len(items) - 1, -1, -1):
        item = items[position]
        if type(item) is Instruction:
            if not item.uses and (item.bank or _is_idle(item)):
                continue
            if loops and item.bank is VECTOR:
                loops[-1].vectors -= 1
            if item.form.mnemonic in _SUMS:
                _join_product(item)
            elif item.form.mnemonic in _CHOICES:
                _join_mask(item)
            if item.form.in_memory >= 0:
                load = item.operands[item.form.in_memory]
                if (load.copied or load.spread) and _is_only_for(load, item):
                    _join_load(item, load)
            item.reads = _with_address(item.operands) if item.form.has_address else item.operands
            if loops:
                note(item.reads, position)
            else:
                for value in item.reads:
                    value.uses.append(position)
        elif type(item) is End:
            item.loop.end = position
            loops.append(item.loop)
            note([each.following for each in item.loop.carried], position)
        elif type(item) is Begin:
            note([each.first for each in loops.pop().carried], position)
        kept.append((position, item))
    return kept[::-1]
