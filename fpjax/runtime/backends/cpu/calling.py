"""From a graph to a call of its machine code, among JAX's own operations."""

import contextlib
import json
import re
from typing import Any

import jax
import numpy as np

from fpjax.runtime import disk_cache
from fpjax.runtime.backends.cpu import factorisations
from fpjax.runtime.backends.kernel import translation
from fpjax.runtime.backends.kernel.dialect import Dialect
from fpjax.runtime.backends.kernel.inside import InKernel
from fpjax.runtime.ir import digest, extension
from fpjax.runtime.ir.graph import Graph

DIALECT = Dialect("cpu", InKernel(), factorisations.factorise)


class Unusable(Exception):
    """Kernels cannot be built or called on this machine. The text says why."""


def kernels_in(text: str) -> list[str]:
    """The names of the kernels that a program for XLA calls."""
    return sorted(set(re.findall(r"@(fpjax_[0-9a-f]{32})", text)))


def restore(name: str) -> bool:
    """Whether XLA can now call a kernel that an earlier process compiled."""
    from fpjax.runtime.backends.cpu import machine

    return machine.restore(name)


def _compile(graph: Graph) -> tuple[str, int]:
    """The kernel's name, and the bytes of its workspace."""
    try:
        from fpjax.runtime.backends.cpu import machine
    except Exception as error:  # A library that is missing, or was built for another system.
        raise Unusable(f"llvmlite does not load ({type(error).__name__}: {error})") from error
    root = translation.translate(graph, DIALECT)
    try:
        return machine.register(root, len(graph.inputs), len(graph.outputs))
    except (RuntimeError, LookupError) as error:
        raise Unusable(str(error)) from error


def _kept(graph: Graph) -> tuple[str, int]:
    """The same, without translating a graph that an earlier process has compiled."""
    if not (disk_cache.folder() and (found := digest.of_values(graph))):
        return _compile(graph)
    entry = f"kernel of {found} {digest.of_settings()}"
    if saved := disk_cache.read(entry):
        name, workspace = json.loads(saved)
        with contextlib.suppress(RuntimeError, LookupError):
            if restore(name):
                return name, workspace
    disk_cache.write(entry, json.dumps(made := _compile(graph)).encode())
    return made


def call_compiled(graph: Graph, arguments: list[Any], keep: bool = False) -> list[Any]:
    """The graph's outputs. It must be called under `jit`."""
    name, workspace = (_kept if keep else _compile)(graph)
    types = [*(graph.types[number] for number in graph.outputs), jax.ShapeDtypeStruct((workspace,), np.uint8)]
    return extension.call_foreign(name, arguments, types)[:-1]
