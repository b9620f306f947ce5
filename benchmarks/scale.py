"""The section "scale": the command from end to end. Importing this module must not import JAX."""

import argparse
import contextlib
import io
import json
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.timing import cores, in_turns, isolated, peak_megabytes


def _output(*arguments: str) -> str:
    from fpjax.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(arguments))
    return output.getvalue()


def command(draws: int) -> dict[str, Any]:
    """`fpjax simulate secrecy` at L=5, imports and compiling included."""
    began = time.perf_counter()
    output = _output(
        "simulate", "secrecy", "--links", "5", "--eavesdroppers", "2", "--draws", str(draws), "--json"
    )
    converged = json.loads(output)["converged_fraction"]
    return {"seconds": time.perf_counter() - began, "megabytes": peak_megabytes(), "converged": converged}


def help_imports_jax() -> bool:
    if "simulate" not in _output("--help"):
        raise RuntimeError("`fpjax --help` did not list the commands.")
    return "jax" in sys.modules


def measure(options: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    def runs(draws: int, *counts: int) -> dict[str, Any]:
        draws = min(draws, options.draws or draws)
        return {f"{draws:,} | {n}": partial(isolated, command, draws, one_core=n == 1) for n in counts}

    yield from in_turns(runs(100_000, 1, cores()) | runs(1_000_000, 1, cores()), options.long_repeats).items()
    if options.full:
        yield from in_turns(runs(10_000_000, cores()), 1).items()


def markdown(results: dict[str, Any]) -> str:
    from benchmarks.report import spread, table  # NumPy's import is part of the command's time.

    rows = [
        [
            *label.split(" | "),
            spread([run["seconds"] for run in runs]),
            f"{max(run['megabytes'] for run in runs):.0f}",
            f"{runs[0]['converged']:.4%}",
        ]
        for label, runs in results.items()
    ]
    return table(["Draws", "Cores", "Seconds", "Peak MB", "Converged"], rows)
