"""The command from end to end: time and memory, long sweeps, and two cores against one."""

import contextlib
import io
import json
import time
from typing import Any

from benchmarks.timing import isolated, peak_megabytes


def command(draws: int, *flags: str) -> dict[str, Any]:
    """`fpjax simulate secrecy` at L=5 with no compilation cache, imports and compiling included."""
    began = time.perf_counter()
    from fpjax.cli import main

    arguments = [
        "simulate",
        "secrecy",
        "--links",
        "5",
        "--eavesdroppers",
        "2",
        "--draws",
        str(draws),
        "--json",
    ]
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main([*arguments, *flags])
    converged = json.loads(output.getvalue())["converged_fraction"]
    return {"seconds": time.perf_counter() - began, "megabytes": peak_megabytes(), "converged": converged}


def measure() -> dict[str, Any]:
    return {
        "100,000 draws": isolated(command, 100_000),
        "1 million": isolated(command, 1_000_000),
        "10 million": isolated(command, 10_000_000),
        "1 million, one core": isolated(command, 1_000_000, one_core=True),
    }
