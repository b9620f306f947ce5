"""One pass from the start of a function to its end, which gives each value a register and writes the text.

When a bank is full, the value that is needed last gives way (L. A. Belady, IBM Systems Journal 5, 1966). No
value ever changes, so it is stored just after it was made, outside any later loop, and at most once. The end
of a loop puts back what its start had in registers.
"""

from collections import deque
from collections.abc import Sequence

from fpjax.runtime.backends.cpu.avx512.forms import (
    BANKS,
    BYTES,
    GENERAL,
    MASK,
    NAMES,
    POINTS_TO,
    VECTOR,
    in_all_lanes,
)
from fpjax.runtime.backends.cpu.avx512.program import (
    REMADE,
    Address,
    Begin,
    End,
    Instruction,
    Item,
    Join,
    Loop,
    Skip,
    Table,
)

_MOVES = {VECTOR: "vmovups", GENERAL: "mov", MASK: "kmovw"}
SPARE = {VECTOR: 4, GENERAL: 4, MASK: 3}
"""The fewest registers that a loop leaves to the values of a pass."""


class _Frame:
    """Room on the stack."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._free: dict[int, deque[tuple[int, str]]] = {size: deque() for size in BYTES.values()}
        self._lent: dict[Instruction, int] = {}

    def room(self, size: int) -> int:
        """The size is a power of two, or whole vectors."""
        unit = min(64, size)
        start = -(-self.size // unit) * unit
        self.size = start + size
        return start

    def lend(self, value: Instruction) -> str:
        """A place that nothing has needed since the value was made."""
        size = self._lent[value] = BYTES[value.form.kept]
        free = self._free[size]
        return free.popleft()[1] if free and free[0][0] < value.made[0] else f"[rsp+{self.room(size)}]"

    def take_back(self, value: Instruction, position: int) -> None:
        if (size := self._lent.pop(value, None)) and value.home:
            self._free[size].append((position, value.home))


def _name(value: Instruction, register: int) -> str:
    return NAMES[value.form.kept][register]


def _place(value: Instruction) -> str:
    """Where it is now."""
    if value.register is not None:
        return _name(value, value.register)
    return f"{POINTS_TO[value.form.kept]}{value.home}"


def _stored(value: Instruction, register: int) -> str:
    letter = value.form.kept
    return f"{_MOVES[BANKS[letter]]} {POINTS_TO[letter]}{value.home},{NAMES[letter][register]}"


class _Writer:
    def __init__(self, reserved: int) -> None:
        self.lines: list[str] = []
        self.frame, self.position = _Frame(reserved), 0
        counts = {BANKS[letter]: len(names) for letter, names in NAMES.items()}
        self.held: dict[str, dict[int, Instruction]] = {bank: {} for bank in counts}
        self.free: dict[str, list[int]] = {bank: [*range(count)][::-1] for bank, count in counts.items()}
        self.skipped: list[dict[str, dict[int, Instruction]]] = []

    def _hold(self, value: Instruction, register: int) -> int:
        self.held[value.bank][register], value.register = value, register
        return register

    def _drop(self, value: Instruction) -> None:
        if value.register is not None:
            del self.held[value.bank][value.register]
            self.free[value.bank].append(value.register)
            value.register = None

    def _evict(self, value: Instruction) -> None:
        if not value.home:
            value.home = self.frame.lend(value)
            self.lines[value.made[1]] += "\n" + _stored(value, value.made[2])
        self._drop(value)

    def _evict_all(self) -> None:
        for held in self.held.values():
            for value in list(held.values()):
                self._evict(value)

    def _vacant(self, bank: str, wish: Instruction | None = None) -> int:
        free = self.free[bank]
        if not free:
            self._evict(max(self.held[bank].values(), key=lambda value: value.uses[-1]))
        elif wish and (register := wish.made[2]) in free:
            free.remove(register)
            return register
        return free.pop()

    def _copy(self, value: Instruction, register: int) -> None:
        if value.epoch == REMADE:
            self.lines.append(value.form.pattern.format(NAMES[value.form.result][register]))
        else:
            self.lines.append(f"{_MOVES[value.bank]} {_name(value, register)},{_place(value)}")

    def _register(self, value: Instruction) -> int:
        if value.register is not None:
            return value.register
        self._copy(value, register := self._vacant(value.bank))
        return self._hold(value, register)

    def _have_read(self, values: Sequence[Instruction]) -> None:
        for value in values:
            uses = value.uses
            del uses[-1]
            if not uses:
                self._drop(value)
                if value.home:
                    self.frame.take_back(value, self.position)

    def _taken_over(self, value: Instruction, wish: Instruction | None = None) -> int:
        """A register that holds the value and may be overwritten."""
        if value.register is not None and value.uses[0] == self.position:
            register, value.register = value.register, None
            del self.held[value.bank][register]
            return register
        self._copy(value, register := self._vacant(value.bank, wish))
        return register

    def _address(self, address: Address) -> str:
        base, array, offset = address.base, address.array, address.offset
        text = base if isinstance(base, str) else NAMES["R"][self._register(base)]
        if address.index:
            text += f"+{address.scale}*{NAMES['R'][self._register(address.index)]}"
        if isinstance(array, Table):
            text += f"+{array.name}"
        elif array:
            room = array.room
            room.place = self.frame.room(room.size) if room.place is None else room.place
            offset += room.place
        return f"[{text}{offset:+}]"

    def instruction(self, item: Instruction) -> None:
        kind, names, register = item.form, [""], None
        for position, value in enumerate(item.operands):
            letter = kind.letters[position]
            if letter == "@":
                names.append(self._address(value))
            elif value.register is not None:
                names.append(NAMES[letter][value.register])
            elif position == kind.in_memory and (not value.spread or value.spread == BYTES[letter]):
                names.append(POINTS_TO[letter] + value.home)
            elif position == kind.in_memory and kind.spreads:
                names.append(in_all_lanes(value.home, value.spread, letter))
            else:
                names.append("" if position == kind.tied else NAMES[letter][self._register(value)])
        if kind.tied >= 0:
            register = self._taken_over(item.operands[kind.tied], item.wish)
        self._have_read(item.reads)
        if kind.calls:
            self._evict_all()
        if kind.bank:
            register = self._hold(item, self._vacant(kind.bank, item.wish) if register is None else register)
            item.made, names[0] = (self.position, len(self.lines), register), NAMES[kind.result][register]
        self.lines.append(kind.pattern.format(*names))

    def _begin(self, loop: Loop) -> None:
        """What the loop carries gets registers while they last, and then does what it is given."""
        room = {bank: len(self.free[bank]) + len(self.held[bank]) - SPARE[bank] for bank in SPARE}
        carried: dict[Instruction, int] = {}
        starts = [each.first for each in loop.carried]
        for index, (first, now, *_) in enumerate(loop.carried):
            room[now.bank] -= 1
            if room[now.bank] < 0:
                now.home, now.made = f"[rsp+{self.frame.room(BYTES[now.form.kept])}]", (0, 0, -1)
                self.lines.append(_stored(now, self._register(first)))
            elif first in starts[index + 1 :]:
                self._copy(first, carried.setdefault(now, self._vacant(now.bank)))
            else:
                carried[now] = self._taken_over(first)
            self._have_read([first])
        room[VECTOR] = min(room[VECTOR], len(NAMES["Z"]) - 1 - loop.most_vectors)
        for value in sorted(loop.given, key=lambda value: (bool(value.home), -loop.given[value])):
            room[value.bank] -= 1
            if room[value.bank] < 0 and value.home:
                self._drop(value)
            elif loop.is_innermost and room[value.bank] >= 0:
                self._register(value)
        loop.head = {value: value.register for value in loop.given if value.register is not None}
        for now, register in carried.items():
            now.made = self.position, len(self.lines), self._hold(now, register)
            if not now.uses:
                self._drop(now)
        self.lines.append(f".p2align 4\n{loop.name}:" if loop.is_innermost else f"{loop.name}:")

    def _end(self, loop: Loop) -> None:
        """Moves leave the flags as they are."""
        wanted = dict(loop.head)
        for _, now, following, _ in loop.carried:
            if now.made[2] < 0:
                self.lines.append(_stored(now, self._register(following)))
            else:
                wanted[following] = now.made[2]
        while astray := [
            (value, register) for value, register in wanted.items() if value.register != register
        ]:
            ready = [(value, register) for value, register in astray if register in self.free[value.bank]]
            if not ready:
                self._evict(self.held[astray[0][0].bank][astray[0][1]])
            for value, register in ready:
                self._copy(value, register)
                self._drop(value)
                self.free[value.bank].remove(self._hold(value, register))
        self.lines.append(f"jne {loop.name}")
        self._have_read([*loop.given, *(each.following for each in loop.carried)])
        for _, now, _, after in loop.carried:
            if now.made[2] < 0:
                after.home = now.home
            elif after.uses:
                self.free[after.bank].remove(self._hold(after, now.made[2]))
                after.made = self.position, len(self.lines) - 1, now.made[2]

    def control(self, item: Begin | End | Skip | Join | str) -> None:
        match item:
            case Begin(loop):
                self._begin(loop)
            case End(loop):
                self._end(loop)
            case Skip(name):
                self.skipped.append({bank: dict(held) for bank, held in self.held.items()})
                self.lines.append(f"jz {name}")
            case Join(name):
                self._join(name)
            case str(text):
                self._evict_all()
                self.lines.append(text)

    def _join(self, name: str) -> None:
        """A value stays only where it is on both ways here."""
        for bank, before in self.skipped.pop().items():
            for register, value in list(self.held[bank].items()):
                if before.get(register) is not value:
                    self._evict(value)
        self.lines.append(f"{name}:")


def assigned(items: list[tuple[int, Item]], reserved: int) -> tuple[list[str], int]:
    """The lines of these marked items, and the bytes of stack that they need, with those `reserved`."""
    writer = _Writer(reserved)
    for writer.position, item in items:
        if isinstance(item, Instruction):
            writer.instruction(item)
        else:
            writer.control(item)
    return writer.lines, writer.frame.size
