"""The examples over seeded draws, plain and poor starts, and units scaled by 1e±6, judged without fpjax.

It exits with 1 unless 99.5% of the feasible cases converge, and no status is false.
"""

import argparse
import ast
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from benchmarks.gallery.cases import Case, batched, cases, named
from benchmarks.gallery.judge import Verdict, judge
from benchmarks.gallery.models import MODELS
from benchmarks.timing import timed

DRAWS = {
    "bandwidth": 20,
    "bandwidth-textbook": 1,
    "power-splitting": 20,
    "power-splitting-2x2": 1,
    "drone": 10,
    "least-power-8x8": 20,
    "least-power-64x16": 4,
    "downlink-max-min-128": 10,
    "downlink-max-min-4000": 1,
    "downlink-sum-rate-128": 10,
    "downlink-sum-rate-4000": 1,
    "uplink": 20,
    "rate-splitting": 20,
    "rate-floors": 10,
    "max-min-10": 10,
}
SINGLE = ("bandwidth-textbook", "power-splitting-2x2")
"""Models with one instance, whatever the seed."""
TARGET = 0.995
HEADER = (
    "Model | Feasible cases | Converged | Within 1e-4 | False converged | False infeasible | "
    "Infeasible, and said so | Iterations: median, most | Compile, s | Solve, ms a case"
)


@dataclass(frozen=True)
class Outcome:
    case: Case
    status: str
    iterations: int
    verdict: Verdict

    def __str__(self) -> str:
        fault, reason, gap, miss, _ = self.verdict
        said = f"{fault or self.status}{f' ({reason})' if reason else ''}"
        return f"{self.case.name}: {said} after {self.iterations} iterations; gap {gap:.1e}, miss {miss:.1e}"


def _compile_and_run(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """Seconds in which JAX was tracing or compiling, the other seconds, and the result."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, began: float, ended: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((began, ended))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        seconds, result = timed(call)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = reached = 0.0
    for began, ended in sorted(spans):
        compiling += max(ended - max(began, reached), 0)
        reached = max(reached, ended)
    return compiling, seconds - compiling, result


def _outcome(case: Case, solution: Any, dtype: Any) -> Outcome:
    status = str(solution.status)
    verdict = judge(case, solution.x, float(solution.value), status, dtype)
    return Outcome(case, status, int(solution.iterations), verdict)


def run(batch: list[Case], dtype: Any = np.float64, **options: Any) -> tuple[list[Outcome], float, float]:
    """The outcomes of one model's cases, and the seconds to compile and to solve them as one batch."""
    compiling, solving, solution = _compile_and_run(batched(batch, dtype, **options))
    solution = jax.device_get(solution)
    each = [jax.tree.map(lambda array, i=i: array[i], solution) for i in range(len(batch))]
    return [_outcome(*pair, dtype) for pair in zip(batch, each, strict=True)], compiling, solving


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.1%}" if flags else ""


def _row(title: str, outcomes: list[Outcome], compiling: float, solving: float) -> str:
    feasible = [each for each in outcomes if each.case.feasible]
    impossible = [each.status == "infeasible" for each in outcomes if not each.case.feasible]
    faults, iterations = Counter(each.verdict.fault for each in outcomes), [e.iterations for e in outcomes]
    accurate = _share([each.verdict.accurate for each in feasible if each.case.known])
    cells = [
        title,
        len(feasible),
        _share([each.status == "converged" for each in feasible]),
        accurate or f"({_share([each.verdict.accurate for each in feasible])})",
        faults["false converged"],
        faults["false infeasible"],
        f"{sum(impossible)} of {len(impossible)}" if impossible else "",
        f"{np.median(iterations):.0f}, {max(iterations)}",
        f"{compiling:.1f}",
        f"{solving / len(outcomes) * 1e3:.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def passes(outcomes: list[Outcome]) -> bool:
    converged = [each.status == "converged" for each in outcomes if each.case.feasible]
    false = any(each.verdict.fault in ("false converged", "false infeasible") for each in outcomes)
    return not false and sum(converged) >= TARGET * len(converged)


def _list_faults(outcomes: list[Outcome], most: int) -> None:
    for model in dict.fromkeys(each.case.model for each in outcomes):
        failed = [each for each in outcomes if each.case.model == model and each.verdict.fault]
        if failed:
            print(f"\n{model}: {len(failed)} faults")
            for part in ("start", "units", "seed"):
                counts = Counter(getattr(each.case, part) for each in failed).most_common()
                print(f"  by {part}: {', '.join(f'{name} ×{count}' for name, count in counts)}")
        for each in sorted(failed, key=lambda each: not each.verdict.fault.startswith("false"))[:most]:
            print(f"  {each}")


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stress_models", description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=list(MODELS), default=list(DRAWS), metavar="MODEL", help="%(choices)s")
    add("--draws", type=int, help="of each model; by default 20 of the small ones, and fewer of the large")
    add("--seed", type=int, default=0, help="of the first draw")
    add("--dtype", choices=["float64", "float32"], default="float64")
    add("--starts", nargs="+", help="only these, such as plain zeros ones low-power maximum-ratio")
    add("--units", nargs="+", help="only these, such as plain power:1e6 gain:1e-6")
    add("--option", nargs="+", type=_option, default=[], help="for the solver, such as max_iter=200")
    add("--show", type=int, default=10, help="the most failing cases to list for a model")
    add("--replay", nargs="+", metavar="CASE", help="solve these cases alone, by their printed names")
    arguments = parser.parse_args(argv)
    if arguments.draws is not None and arguments.draws < 1:
        parser.error("--draws must be at least 1")
    jax.config.update("jax_enable_x64", True)
    dtype, options = np.dtype(arguments.dtype), dict(arguments.option)

    if arguments.replay:
        try:
            chosen = [named(name) for name in arguments.replay]
        except ValueError as error:
            parser.error(str(error))
        outcomes = [_outcome(case, case.solve(dtype, **options), dtype) for case in chosen]
        print(*outcomes, sep="\n")
        return int(not passes(outcomes))

    outcomes, seconds = [], np.zeros(2)
    print(f"| {HEADER} |\n|{' --- |' * (HEADER.count('|') + 1)}")
    for model in arguments.models:
        draws = 1 if model in SINGLE else arguments.draws or DRAWS.get(model, 1)
        batch = [
            case
            for case in cases(model, draws, arguments.seed)
            if case.start in (arguments.starts or [case.start])
            and case.units in (arguments.units or [case.units])
        ]
        if batch:
            found, *times = run(batch, dtype, **options)
            print(_row(model, found, *times), flush=True)
            outcomes, seconds = outcomes + found, seconds + times
    if not outcomes:
        parser.error("none of these models has those starts and units")
    print(_row("All", outcomes, *seconds))
    print("\nA share in brackets is of a model with many local optima, against the best that SciPy found.")
    _list_faults(outcomes, arguments.show)
    return int(not passes(outcomes))


if __name__ == "__main__":
    sys.exit(main())
