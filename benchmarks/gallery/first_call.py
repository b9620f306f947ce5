"""One solve in a fresh process: its first call, a later one, and its memory. fpjax may be any checkout."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.timing import peak_megabytes


def cpu_timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """CPU seconds of all threads, and the result."""
    began = time.process_time()
    result = call()
    return time.process_time() - began, result


def one_solve(
    name: str, checkout: str | None = None, again: bool = False, judged: bool = False
) -> dict[str, Any]:
    """CPU seconds, with the imports and the start of JAX left out. `again` adds a warm call."""
    if checkout:
        sys.path.insert(0, checkout)
    import jax

    import fpjax
    from benchmarks.gallery.cases import named

    if checkout and not Path(fpjax.__file__).is_relative_to(checkout):
        raise FileNotFoundError(f"{checkout} holds no fpjax package.")
    case, _ = named(name), fpjax.maximize  # It is imported on first use.
    jax.jit(lambda x: x + 1)(jax.tree.leaves(case.x0)[0]).block_until_ready()

    def solve() -> Any:
        return jax.block_until_ready(case.solve())

    before = peak_megabytes()
    first, solution = cpu_timed(solve)
    row = {"first": first, "status": str(solution.status), "iterations": int(solution.iterations)}
    if again:
        row |= {"seconds": cpu_timed(solve)[0], "megabytes": peak_megabytes(), "megabytes before": before}
    if judged:
        from benchmarks.gallery.judge import judge

        verdict = judge(case, solution.x, float(solution.value), row["status"])
        row |= {"gap": verdict.gap, "fault": verdict.fault}
    return row
