"""LLVM's assembly language: one function as text, and the operations on scalars and vectors."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from fpjax.runtime.backends.kernel.arrays import BOOL, INDEX
from fpjax.runtime.backends.kernel.code import LIBRARY, Code, is_ordinary
from fpjax.runtime.backends.kernel.folding import COMPARISONS
from fpjax.runtime.backends.kernel.values import BYTE, Running, Value, literal, type_of

ATTRIBUTES = 'nounwind "min-legal-vector-width"="512"'
_BINARY = {  # For floats, signed and unsigned integers.
    "add": ("fadd contract", "add", "add"), "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"), "div": ("fdiv", "sdiv", "udiv"), "rem": ("frem", "srem", "urem"),
    **{name: (name,) * 3 for name in ("and", "or", "xor", "shl", "lshr", "ashr")},
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in ("lt", "le", "gt", "ge")},
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"), "ne": ("fcmp une", "icmp ne", "icmp ne"),
}  # fmt: skip
_KIND = {"f": 0, "i": 1, "u": 2, "b": 2}
_LANE = np.dtype(np.int32)


class Moved(Value):
    """A pointer and so many bytes more. They are added only where it is used, so that the processor's own
    addressing adds them, and arrays with the same stride share the rest of the work."""

    __slots__ = "base", "offset"

    def __init__(self, base: Value, offset: int) -> None:
        self.base, self.offset, self.name, self.depth = base, offset, base.name, base.depth


class Passes(Value):
    """The variable of a loop, and the pointers that move with it: by where each starts, and its stride."""

    __slots__ = ("pointers",)

    def __init__(self, name: str, depth: int) -> None:
        super().__init__(name, INDEX, 1, depth)
        self.pointers: dict[tuple[Value, int], Value] = {}


class LlvmCode(Code):
    scales: Container[int] = (1, 2, 4, 8)
    """The strides by which an address may multiply a loop's variable. For others a pointer takes steps."""

    def __init__(self) -> None:
        super().__init__()
        self.outside: dict[str, None] = {}
        self.entry: list[str] = []
        self.lines: list[list[str]] = [[]]
        self._known: list[dict[str, Value]] = [{}]
        self._loops: list[str] = []

    def write(self, text: str) -> None:
        self.lines[-1].append(text)

    def forget(self) -> None:
        self._known[0].clear()

    def value(self, dtype: Any, width: int, text: str, *operands: Value) -> Value:
        depth = 0
        for operand in operands:
            depth = operand.depth if operand.depth > depth else depth
        if (found := self._known[depth].get(text)) is None:
            found = self._known[depth][text] = Value(f"%v{next(self._numbers)}", dtype, width, depth)
            self.lines[depth].append(f"{found.name} = {text}")
        return found

    def argument(self, name: str) -> Value:
        return Value(f"%{name}")

    def variable(self, dtype: np.dtype, width: int, count: int = 1) -> Value:
        pointer = Value(f"%{self.label()}")
        self.entry.append(f"{pointer.name} = alloca {type_of(dtype, width)}, i32 {count}")
        return pointer

    def data(self, values: np.ndarray) -> Value:
        pointer, text = Value(f"@{self.label()}"), values.tobytes().hex("\\")
        self.outside[f'{pointer.name} = private constant [{values.nbytes} x i8] c"\\{text}", align 64'] = None
        return pointer

    @contextmanager
    def function(self, name: str, count: int) -> Iterator[tuple[Self, list[Value]]]:
        inner, pointers = type(self)(), [Value(f"%at{index}") for index in range(count)]
        inner.outside, inner._numbers, inner.registers = self.outside, self._numbers, self.registers
        yield inner, pointers
        head = f"define private void @{name}({', '.join(map(str, pointers))}) {ATTRIBUTES} {{"
        self.outside["\n".join([head, *inner.entry, *inner.lines[0], "ret void\n}"])] = None

    @contextmanager
    def loop(self, stop: int | Value, step: int, carried: Sequence[Running] = ()) -> Iterator[Value]:
        name, depth, first = self.label(), len(self.lines), [each.value for each in carried]
        self.lines.append([])
        self._known.append({})
        for index, each in enumerate(carried):
            each.value = Value(f"%{name}.{index}", each.value.dtype, each.value.width, depth)
        self._loops.append(name)
        yield (passes := Passes(f"%{name}", depth))
        self._loops.pop()
        self._known.pop()
        body, lines = self.lines.pop(), list[str]()
        lines.append(f"br label %{name}.in\n{name}.in:\nbr label %{name}.top\n{name}.top:")
        lines.append(f"%{name} = phi i64 [0, %{name}.in], [%{name}.next, %{name}.end]")
        for index, (each, start) in enumerate(zip(carried, first, strict=True)):
            last, kind = each.value, type_of(start.dtype, start.width)
            lines.append(
                f"%{name}.{index} = phi {kind} [{start.name}, %{name}.in], [{last.name}, %{name}.end]"
            )
            each.value = Value(last.name, last.dtype, last.width, depth - 1)
        moves, test = [], f"i64 %{name}.next, {stop if isinstance(stop, int) else stop.name}"
        for (start, size), at in passes.pointers.items():
            if isinstance(stop, int):  # The loop's variable is then often not needed.
                test = f"ptr {at.name}.next, {self.address(Moved(start, stop * size)).name}"
            lines.append(f"{at.name} = phi ptr [{start.name}, %{name}.in], [{at.name}.next, %{name}.end]")
            moves.append(f"{at.name}.next = getelementptr i8, {at.text}, i64 {step * size}")
        lines += [
            *body,
            f"br label %{name}.end\n{name}.end:\n%{name}.next = add nuw nsw i64 %{name}, {step}",
            *moves,
            f"%{name}.more = icmp ne {test}",
            f"br i1 %{name}.more, label %{name}.top, label %{name}.out\n{name}.out:",
        ]
        self.lines[-1] += lines

    def go_on_if(self, condition: Value) -> None:
        name = self._loops[-1]
        self.write(f"br {condition}, label %{name}.on, label %{name}.out\n{name}.on:")

    @contextmanager
    def while_loop(self, flag: Value) -> Iterator[None]:
        name = self.label()
        self.write(f"br label %{name}.test\n{name}.test:")
        self.forget()
        self.write(f"br {self.load(flag, BOOL, 1)}, label %{name}.body, label %{name}.out\n{name}.body:")
        yield
        self.write(f"br label %{name}.test\n{name}.out:")

    def branches(self, index: Value, count: int) -> Iterator[int]:
        name, index = self.label(), self._convert(index, INDEX)
        cases = " ".join(f"i64 {number}, label %{name}.{number}" for number in range(count - 1))
        self.write(f"switch {index}, label %{name}.{count - 1} [{cases}]")
        for number in range(count):
            self.write(f"{name}.{number}:")
            yield number
            self.write(f"br label %{name}.out")
        self.write(f"{name}.out:")

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        name = self.label()
        self.write(f"br {condition}, label %{name}.then, label %{name}.after\n{name}.then:")
        yield
        self.write(f"br label %{name}.after\n{name}.after:")

    def further(self, pointer: Value, index: Value | int, size: int) -> Value:
        if not (index and size):
            return pointer
        pointer, offset = (pointer.base, pointer.offset) if isinstance(pointer, Moved) else (pointer, 0)
        if not isinstance(index, Value):
            return Moved(pointer, offset + index * size)
        if type(index) is Passes and pointer.depth < index.depth and size not in self.scales:
            if (key := (pointer, size)) not in index.pointers:
                index.pointers[key] = Value(f"%{self.label()}", depth=index.depth)
            return Moved(index.pointers[key], offset)
        if size < 0:
            index = self.apply("sub", INDEX, literal(0, INDEX), index)
        text = f"getelementptr [{abs(size)} x i8], {pointer.text}, {index.text}"
        return Moved(self.value(None, 1, text, pointer, index), offset)

    def address(self, pointer: Value) -> Value:
        if not isinstance(pointer, Moved):
            return pointer
        base, offset = pointer.base, pointer.offset
        return self.value(None, 1, f"getelementptr i8, {base.text}, i64 {offset}", base) if offset else base

    def invoke(self, name: str, pointers: Sequence[Value], rest: str = "") -> None:
        self.forget()
        self.write(f"call void @{name}({', '.join([self.address(each).text for each in pointers])}{rest})")

    def invoke_library(self, name: str, pointers: Sequence[Value]) -> None:
        self.outside[f"declare void @{name}({', '.join(['ptr'] * len(pointers))}) nounwind"] = None
        self.invoke(name, pointers)

    def load(self, pointer: Value, dtype: np.dtype, width: int) -> Value:
        if dtype.kind == "b":
            return self.apply("ne", BOOL, self.load(pointer, BYTE, width), literal(0, BYTE, width))
        text = f"load {type_of(dtype, width)}, {self.address(pointer).text}, align {dtype.itemsize}"
        return self.value(dtype, width, text, pointer)

    def store(self, pointer: Value, value: Value) -> None:
        value = self._convert(value, BYTE) if value.dtype.kind == "b" else value
        self.write(f"store {value.text}, {self.address(pointer).text}, align {value.dtype.itemsize}")

    def element(self, vector: Value, lane: int) -> Value:
        if vector.width == 1:
            return vector
        return self.value(vector.dtype, 1, f"extractelement {vector}, i32 {lane}", vector)

    def vector(self, elements: Sequence[Value]) -> Value:
        if len(elements) == 1:
            return elements[0]
        whole = Value("poison", elements[0].dtype, len(elements))
        alike = len({each.name for each in elements}) == 1
        for lane, each in enumerate(elements[:1] if alike else elements):
            whole = self.value(
                whole.dtype, whole.width, f"insertelement {whole}, {each}, i32 {lane}", whole, each
            )
        return self.shuffle(whole, whole, [0] * len(elements)) if alike else whole

    def shuffle(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        if first.width == 1:
            return self.vector([(first, second)[lane] for lane in lanes])
        if len(lanes) == 1:
            return self.element((first, second)[lanes[0] // first.width], lanes[0] % first.width)
        mask = f"{type_of(_LANE, len(lanes))} <{', '.join([f'i32 {lane}' for lane in lanes])}>"
        return self.value(first.dtype, len(lanes), f"shufflevector {first}, {second}, {mask}", first, second)

    def across(self, name: str, value: Value) -> Value:
        if value.dtype.kind == "f" or value.width == 1:
            return super().across(name, value)
        sign = {"i": "s", "u": "u"}[value.dtype.kind] if name in ("max", "min") else ""
        return self.intrinsic(f"vector.reduce.{sign}{name}", 1, value)

    def call(self, name: str, dtype: np.dtype, width: int, *arguments: Value) -> Value:
        types = ", ".join(type_of(each.dtype, each.width) for each in arguments)
        self.outside[f"declare {type_of(dtype, width)} @{name}({types}) memory(none) nounwind willreturn"] = (
            None
        )
        text = f"call {type_of(dtype, width)} @{name}({', '.join(map(str, arguments))})"
        return self.value(dtype, width, text, *arguments)

    def intrinsic(self, name: str, width: int, *arguments: Value) -> Value:
        dtype, given = arguments[0].dtype, arguments[0].width
        scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype)
        return self.call(f"llvm.{name}.{f'v{given}' * (given > 1)}{scalar}", dtype, width, *arguments)

    def _convert(self, value: Value, dtype: np.dtype) -> Value:
        old = value.dtype
        if type_of(old) == type_of(dtype):
            return value if old == dtype else Value(value.name, dtype, value.width, value.depth)
        wider = old == BOOL or dtype.itemsize > old.itemsize
        if old.kind == "f":
            name = ("fpext" if wider else "fptrunc", "fptosi", "fptoui")[_KIND[dtype.kind]]
        elif dtype.kind == "f":
            name = "sitofp" if old.kind == "i" else "uitofp"
        else:
            name = "trunc" if not wider else "sext" if old.kind == "i" else "zext"
        return self.value(dtype, value.width, f"{name} {value} to {type_of(dtype, value.width)}", value)

    def _extreme(self, name: str, first: Value, second: Value) -> Value:
        dtype, width, test = first.dtype, first.width, "gt" if name == "max" else "lt"

        def beyond(one: Value, other: Value) -> Value:
            return self.apply("select", dtype, self.apply(test, BOOL, one, other), one, other)

        if dtype.kind != "f":
            return self.intrinsic(f"{'s' if dtype.kind == 'i' else 'u'}{name}", width, first, second)
        for number, other in ((first, second), (second, first)):
            if is_ordinary(number):
                return self.beside_number(name, number, other)
        # Taken both ways round, the two differ only for zeros and NaN, which their bits then settle.
        bits = np.dtype(f"i{dtype.itemsize}")
        both = [self.apply("bitcast", bits, beyond(*pair)) for pair in ((first, second), (second, first))]
        found = self.apply("or", bits, *both)
        if name == "max":
            signs = self.apply(
                "and", bits, self.apply("xor", bits, *both), literal(np.iinfo(bits).min, bits, width)
            )
            found = self.apply("xor", bits, found, signs)
        return self.apply("bitcast", dtype, found)

    def apply(self, name: str, dtype: np.dtype, *operands: Value) -> Value:
        """What is not named here is one of LLVM's intrinsics."""
        first, width = operands[0], operands[0].width
        if name in _BINARY:
            text = f"{_BINARY[name][_KIND[first.dtype.kind]]} {first.text}, {operands[1].name}"
            return self.value(BOOL if name in COMPARISONS else dtype, width, text, *operands)
        if name in ("select", "fneg"):
            return self.value(
                dtype, width, f"{name} {', '.join([each.text for each in operands])}", *operands
            )
        if name in ("convert", "copy"):
            return self._convert(first, dtype)
        if name == "bitcast":
            return self.value(dtype, width, f"bitcast {first} to {type_of(dtype, width)}", first)
        if name in ("max", "min"):
            return self._extreme(name, *operands)
        if name in LIBRARY:
            name += "f" * (dtype.itemsize == 4)
            return self.by_element(lambda *scalars: self.call(name, dtype, 1, *scalars), *operands)
        return self.intrinsic(name, width, *operands)
