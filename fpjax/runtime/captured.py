"""What a Python function reads from outside itself, as part of a compilation key.

A solve is compiled for the function that it is given. In a notebook that function often reads a global
or an enclosing variable that changes between solves; without this key the old value would stay compiled
in, and the old problem's answer would come back marked converged.
"""

import contextlib
import dis
import functools
import os
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_STORES = ("STORE_DEREF", "STORE_GLOBAL")
_FOLDERS = *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), Path(__file__).parent.parent
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)
"""Functions from these folders are not looked into."""


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that the code reads, and the outer names that it assigns."""
    read, written = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in _STORES:
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_written = _names(constant)
            read |= inner_read
            written |= inner_written
    return frozenset(read), frozenset(written)


def _outer_values(function: types.FunctionType) -> Iterator[Any]:
    read, written = _names(function.__code__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            with contextlib.suppress(ValueError):  # The variable is not assigned yet.
                yield cell.cell_contents
    yield from (function.__globals__[name] for name in sorted(read - written) if name in function.__globals__)


def _walk(value: Any, seen: set[int], depth: int) -> Iterator[Any]:
    """Numbers, arrays and functions reachable from a value. Whole numbers inside containers are left
    out, since those are usually counters that the function itself keeps."""
    if isinstance(value, float | complex | np.generic) or (depth == 0 and isinstance(value, int | str)):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield value.shape, hash(value.tobytes())
    elif isinstance(value, jax.Array):
        if depth == 0 or not isinstance(value, jax.core.Tracer):
            yield _Identity(value)
    elif id(value) not in seen and depth < 4:
        seen.add(id(value))
        inside: Any = ()
        if isinstance(value, types.FunctionType):
            if not value.__code__.co_filename.startswith(_LIBRARIES):
                yield value.__code__
                inside, depth = _outer_values(value), -1
        elif isinstance(value, functools.partial):
            inside = value.func, value.args, value.keywords
        elif isinstance(value, types.MethodType):
            inside = value.__func__, value.__self__
        elif isinstance(value, dict):
            inside = value.values()
        elif isinstance(value, list | tuple):
            inside = value
        elif not isinstance(value, types.ModuleType | type):
            inside = getattr(value, "__dict__", {}).values()
        for item in list(inside):
            yield from _walk(item, seen, depth + 1)


def captured(*functions: Any) -> tuple[Any, ...]:
    """A hashable summary that changes when data captured by the functions changes."""
    seen: set[int] = set()
    return tuple(item for function in functions for item in (_Identity(function), *_walk(function, seen, 0)))


def holds_tracer(summary: tuple[Any, ...]) -> bool:
    """Whether the functions close over a tracer, which must not be kept in a compilation cache."""
    return any(isinstance(item, _Identity) and isinstance(item.held, jax.core.Tracer) for item in summary)
