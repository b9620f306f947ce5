"""Clocks, and measurements in a process of their own."""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[1]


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


def in_turns(measures: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, list[Any]]:
    """Each measure's results. They take turns, forwards and then backwards, so all see the same machine."""
    results: dict[str, list[Any]] = {name: [] for name in measures}
    for repeat in range(repeats):
        for name in list(measures)[:: -1 if repeat % 2 else 1]:
            results[name].append(measures[name]())
    return results


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux's `ru_maxrss` would include its parent's."""
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class Worker:
    """A fresh process, in float64 and with no compilation cache, that keeps its compiled code between calls.

    `worker(function, *arguments)` takes a module's function, and arguments and results that JSON can carry.
    With `checkout`, the process imports fpjax from that folder, and the benchmarks still from this one.
    """

    def __init__(self, *, one_core: bool = False, checkout: str | None = None) -> None:
        environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
        # On matrices this small, BLAS threads only make SciPy and NumPy slower.
        environment.setdefault("OPENBLAS_NUM_THREADS", "1")
        command = [sys.executable, "-m", "benchmarks.timing", json.dumps([one_core, checkout])]
        self._process = subprocess.Popen(
            command, cwd=ROOT, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        request = json.dumps([function.__module__, function.__name__, arguments])
        print(request, file=self._process.stdin, flush=True)
        if reply := self._process.stdout.readline():
            return json.loads(reply)
        raise ChildProcessError(f"{request} ended with status {self._process.wait()}; its error is above.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0]:
            self._process.kill()
        self._process.__exit__(*error)


def isolated(
    function: Callable[..., Any], *arguments: Any, one_core: bool = False, checkout: str | None = None
) -> Any:
    """`function(*arguments)` in a fresh process, so that its compile time and peak memory are its own."""
    with Worker(one_core=one_core, checkout=checkout) as worker:
        return worker(function, *arguments)


def _serve(one_core: bool, checkout: str | None) -> None:
    if one_core and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if checkout:
        if not (Path(checkout) / "fpjax" / "__init__.py").exists():
            raise FileNotFoundError(f"{checkout} holds no fpjax package.")
        sys.path.insert(0, checkout)
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # What a solver prints is no reply.
        for request in sys.stdin:
            module, name, arguments = json.loads(request)
            result = getattr(importlib.import_module(module), name)(*arguments)
            print(json.dumps(result), file=replies, flush=True)


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
