"""Clocks, and measurements in a process of their own."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Wall-clock seconds, and the result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def median_time(call: Callable[[], Any], seconds: float = 1.5) -> float:
    """The median over repeats that fill about `seconds`. Compile before calling this."""
    times = [timed(call)[0]]
    while sum(times) < seconds:
        times.append(timed(call)[0])
    return sorted(times)[len(times) // 2]


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux's `ru_maxrss` would include its parent's."""
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def isolated(function: Callable[..., Any], *arguments: Any, one_core: bool = False) -> Any:
    """`function(*arguments)` in a fresh process, so that its compile time and peak memory are its own."""
    request = json.dumps([function.__module__, function.__name__, arguments, one_core])
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    # On matrices this small, BLAS threads only make SciPy and NumPy slower.
    environment.setdefault("OPENBLAS_NUM_THREADS", "1")
    command = [sys.executable, "-m", "benchmarks.timing", request]
    finished = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(finished.stdout.splitlines()[-1])


if __name__ == "__main__":
    module, name, arguments, one_core = json.loads(sys.argv[1])
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
