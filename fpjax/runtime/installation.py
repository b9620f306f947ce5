"""The software and the processor that this process compiles with, as one digest."""

import functools
import hashlib
import os
import platform
import re
import sys
import time
from importlib import metadata
from pathlib import Path

import jax
import jaxlib.version
import numpy as np

from fpjax import _lazy

NO_ASSEMBLY = "FPJAX_NO_ASSEMBLY"
"""If this variable is set, LLVM compiles every kernel."""
_PACKAGE = Path(_lazy.__file__).parent
_TRACED_THROUGH = ("jaxopt", "optax", "scipy")
"""Other libraries whose code or numbers can end up in a solve."""
_CLOCK_SKEW = 600
"""Seconds by which a file server's clock may be ahead. A later date says nothing of a change."""


def _sources() -> list[str]:
    return sorted(
        os.path.join(top, name) for top, _, names in os.walk(_PACKAGE) for name in names if name[-3:] == ".py"
    )


def _version(library: str) -> str | None:
    """Its line of the metadata, as parsing all of that would show in a first call."""
    try:
        found = re.search(
            "^Version:.*", metadata.distribution(library).read_text("METADATA") or "", re.MULTILINE
        )
        return found[0] if found else metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, object]:
    import llvmlite
    import llvmlite.binding as llvm

    return {
        "python": sys.version,
        "jax": (jax.__version__, jaxlib.version.__version__, getattr(jaxlib.version, "_git_hash", None)),
        "numpy": np.__version__,
        "llvm": (llvmlite.__version__, llvm.llvm_version_info),
        "assembly": (NO_ASSEMBLY, bool(os.environ.get(NO_ASSEMBLY))),
        "system": (llvm.get_process_triple(), platform.machine()),
        "processor": (llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()),
        **{library: _version(library) for library in _TRACED_THROUGH},
    }


@functools.cache
def _read() -> tuple[bytes, list[str]] | None:
    try:
        found, sources = hashlib.sha256(repr(versions()).encode()), _sources()
        for path in sources:
            with open(path, "rb", buffering=0) as file:
                found.update(path.removeprefix(str(_PACKAGE)).encode() + hashlib.sha256(file.read()).digest())
    except Exception:  # An llvmlite that does not load, or files that cannot be read.
        return None
    return (found.digest(), sources) if sources else None


def digest() -> bytes | None:
    """None if it cannot be told. That is so once fpjax's files were edited or upgraded under this process, as
    they then no longer say what code it runs."""
    if (read := _read()) is None:
        return None
    try:
        changes = [when for each in map(os.stat, read[1]) for when in (each.st_mtime, each.st_ctime)]
    except OSError:
        return None
    latest = time.time() + _CLOCK_SKEW
    return None if any(_lazy.IMPORTED <= when <= latest for when in changes) else read[0]
