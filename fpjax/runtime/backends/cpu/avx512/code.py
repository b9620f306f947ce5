"""Loops, branches and calls, and the text of a whole function."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from fpjax.runtime.backends.cpu.avx512 import registers, uses
from fpjax.runtime.backends.cpu.avx512.forms import GENERAL, MASK, VECTOR, Unsupported, form, whole
from fpjax.runtime.backends.cpu.avx512.memory import Memory, within_reach
from fpjax.runtime.backends.cpu.avx512.program import (
    GIVEN,
    REMADE,
    Address,
    Begin,
    Carried,
    End,
    Instruction,
    Join,
    Loop,
    Skip,
)
from fpjax.runtime.backends.kernel.arrays import INDEX
from fpjax.runtime.backends.kernel.values import Running, Value, literal

WORK = "rbx"
_IN_REGISTERS = "rdi", "rsi", "rdx", "rcx", "r8", "r9"
"""The first arguments of a C function. A function of our own has all its arguments on the stack, and keeps no
register for its caller."""


@dataclass
class _Open:
    """A loop that is being written, and its pointers, by where each starts and its stride."""

    loop: Loop
    variable: Instruction
    stop: Any
    step: int
    pointers: dict[tuple[Any, int], Instruction] = field(default_factory=dict)


class Avx512Code(Memory):
    """`functions` has the text of those that it calls."""

    def __init__(self, arguments: Sequence[str]) -> None:
        super().__init__()
        self.functions: list[str] = []
        self._arguments = {name: Instruction(form("=R"), [], INDEX, 1, 0, GIVEN) for name in arguments}
        for position, pointer in enumerate(self._arguments.values()):
            pointer.home = f"[rbp+{16 + 8 * position}]"
        self._fixed = {
            name: Instruction(form(f"mov =R,{name}"), [], INDEX, 1, 0, REMADE) for name in ("rsp", WORK)
        }
        for name, pointer in self._fixed.items():
            pointer.home = name
        self._open: list[_Open] = []
        self._passed = 2
        """The most words that a call passes on the stack."""

    def argument(self, name: str) -> Value:
        return Address(self._arguments[name])

    def line(self, text: str) -> None:
        """A label or a jump. Nothing that was made before it is used again."""
        self.items[0].append(text)
        self._epochs[0] = next(self._clock)
        for known in (self._made[0], self._loaded, self._contents):
            known.clear()

    def text(self, name: str, start: Sequence[str] = ()) -> str:
        """The function. `start` comes once its frame is made, in which `[rbp-8]` is spare."""
        lines, size = registers.assigned(uses.marked(self.items[0]), 8 * self._passed)
        frame = f"push rbp\nmov rbp,rsp\nsub rsp,{within_reach(size) + 8}\nand rsp,-64"
        return "\n".join([f".p2align 4\n{name}:", frame, *start, *lines, "leave\nret"])

    def _unset(self, like: Instruction, dtype: Any, width: int, depth: int) -> Instruction:
        """A value that a loop gives, in the same bank as this one."""
        letter = {GENERAL: "R", MASK: "K"}.get(like.bank) or whole(width * dtype.itemsize)
        return Instruction(form(f"={letter}"), [], dtype, width, depth, GIVEN)

    def _carry(self, loop: Loop, first: Instruction, now: Instruction, following: Instruction) -> Instruction:
        if following.depth != now.depth or following.wish:
            raise Unsupported("a loop that carries what it does not make")
        following.wish, following.readers = now, following.readers + 1
        loop.carried.append(
            Carried(first, now, following, self._unset(now, now.dtype, now.width, now.depth - 1))
        )
        return loop.carried[-1].after

    def stepping(self, base: Instruction | str, index: Instruction, size: int) -> Instruction | None:
        own = self._open[index.depth - 1] if index.depth else None
        if not own or own.variable is not index or Address(base).depth >= index.depth:
            return None
        return own.pointers.setdefault((base, size), self._unset(index, INDEX, 1, index.depth))

    @contextmanager
    def loop(self, stop: int | Value, step: int, carried: Sequence[Running] = ()) -> Iterator[Value]:
        loop, depth, zero = (
            Loop(f".L{self.label()}"),
            len(self.items),
            self.in_bank(literal(0, INDEX), GENERAL),
        )
        starts, running = [], []
        for each in carried:
            dtype, width = each.value.dtype, each.value.width
            bank = GENERAL if width == 1 and dtype.kind != "f" else MASK if dtype.kind == "b" else VECTOR
            starts.append(self.in_bank(each.value, bank))
            starts[-1].readers += 1
            running.append(self._unset(starts[-1], dtype, width, depth))
            each.value = running[-1]
        for outer in self._open:
            outer.loop.is_innermost = False
        self._open.append(own := _Open(loop, self._unset(zero, INDEX, 1, depth), stop, step))
        self.items.append([])
        self._made.append({})
        self._epochs.append(next(self._clock))
        yield own.variable

        following = [self.in_bank(each.value, now.bank) for each, now in zip(carried, running, strict=True)]
        self._carry(loop, zero, own.variable, counted := self._stepped(own.variable, step))
        for (base, size), pointer in own.pointers.items():
            first = self._fixed[base] if isinstance(base, str) else base
            first.readers += 1
            self._carry(loop, first, pointer, self._stepped(pointer, step * size))
        for each, *values in zip(carried, starts, running, following, strict=True):
            each.value = self._carry(loop, *values)
        if isinstance(own.stop, int):
            self.do(f"cmp R,{within_reach(own.stop)}", counted)
        else:
            self.do("cmp R,R?", counted, own.stop)
        for stack in (self._open, self._made, self._epochs):
            stack.pop()
        body = self.items.pop()
        self.items[-1] += [Begin(loop), *body, End(loop)]
        self._epochs[-1] = next(self._clock)

    def _stepped(self, value: Instruction, step: int) -> Instruction:
        return self.make(f"add +R,{within_reach(step)}", INDEX, 1, value)

    def go_on_if(self, condition: Value) -> None:
        own = self._open[-1]
        stop = literal(own.stop, INDEX) if isinstance(own.stop, int) else own.stop
        own.stop = self.apply("select", INDEX, condition, stop, self._stepped(own.variable, own.step))

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        name, made = f".L{self.label()}", dict(self._made[-1])
        self.do("test E,1", condition)
        self.items[-1].append(Skip(name))
        yield
        self.items[-1].append(Join(name))
        self._made[-1], self._epochs[-1] = made, next(self._clock)

    @contextmanager
    def while_loop(self, flag: Value) -> Iterator[None]:
        name = f".L{self.label()}"
        self.line(f"jmp {name}.test\n{name}:")
        yield
        self.line(f"{name}.test:")
        self.do("test @B,1", self.escaped(flag))
        self.line(f"jnz {name}")

    def branches(self, index: Value, count: int) -> Iterator[int]:
        name = f".L{self.label()}"
        self.do("mov rax,R?", self._convert(index, INDEX))
        self.line("\n".join(f"cmp rax,{number}\nje {name}.{number}" for number in range(count - 1)))
        for number in reversed(range(count)):
            self.line(f"{name}.{number}:")
            yield number
            self.line(f"jmp {name}" if number else f"{name}:")

    @contextmanager
    def function(self, name: str, count: int) -> Iterator[tuple[Self, list[Value]]]:
        names = [f"at{position}" for position in range(count)]
        inner = type(self)(names)
        inner.constants, inner.tables, inner._numbers = self.constants, self.tables, self._numbers
        yield inner, [inner.argument(each) for each in names]
        self.functions += [*inner.functions, inner.text(f".L{name}")]

    def _pass(self, arguments: Sequence[Any]) -> None:
        """Pointers and integers, onto the stack."""
        self.forget()
        self._passed = max(self._passed, len(arguments))
        for position, argument in enumerate(arguments):
            keep = f"mov qword ptr [rsp+{8 * position}],rax"
            if isinstance(argument, int):
                self.do(f"mov rax,{argument}; {keep}")
            else:
                self.do(f"lea rax,@; {keep}", self.escaped(argument))

    def invoke(self, name: str, pointers: Sequence[Value]) -> None:
        self._pass(pointers)
        self.do(f"call .L{name}")

    def invoke_library(self, name: str, pointers: Sequence[Value | int]) -> None:
        first, rest = pointers[: len(_IN_REGISTERS)], pointers[len(_IN_REGISTERS) :]
        self._pass([*rest, *first])
        loads = [f"mov {_IN_REGISTERS[k]},qword ptr [rsp+{8 * (len(rest) + k)}]" for k in range(len(first))]
        self.do("; ".join([*loads, f"vzeroupper; movabs rax,offset {name}; call rax"]))
