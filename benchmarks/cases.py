"""The workloads of `make bench`, and fpjax as one of their solvers."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from benchmarks import workloads
from benchmarks.workloads import Workload


class Case(NamedTuple):
    """A workload, the draws that fpjax solves, and the step limits of peers that would run for hours.

    A peer solves the first of the same draws, as many as fit its time.
    """

    make: Callable[[int], Workload]
    draws: int
    limits: dict[str, int] | None = None


_CVXPY = ("cvxpy", "cvxpy-dual")
CASES = {
    "secure-5": Case(partial(workloads.secure_rate, links=5, eavesdroppers=2), 200_000),
    "secure-20": Case(partial(workloads.secure_rate, links=20, eavesdroppers=8), 20_000),
    "secure-100": Case(
        partial(workloads.secure_rate, links=100, eavesdroppers=40), 1000, dict.fromkeys(_CVXPY, 10)
    ),
    "secure-cells": Case(workloads.secure_rate_cells, 50_000, dict.fromkeys(_CVXPY, 300)),
    "sum-rate-5": Case(workloads.sum_rate, 200_000),
    "aoi-10": Case(workloads.aoi, 20_000),
    "radar": Case(workloads.radar, 1000, {"cvxpy": 30}),
    "beamforming-4": Case(workloads.beamforming, 5000),
    "beamforming-cells": Case(
        workloads.beamforming_cells,
        2,
        {"wmmse": 1000, "wmmse-newton": 1000, "scipy": 1000, "jaxopt": 1000, "control": 1000},
    ),
}


def ours(work: Workload, **options: Any) -> Any:
    """The application's result from the common start, or from its own if `starts` is given."""
    if "starts" not in options:
        options["x0"] = work.x0
    solve = importlib.import_module(f"fpjax.apps.{work.app}").solve
    return jax.block_until_ready(solve(**work.kwargs, **options))
