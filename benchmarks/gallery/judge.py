"""Whether a result deserves its status, decided without fpjax."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.gallery.cases import Case
from benchmarks.gallery.ipopt import Ipopt
from benchmarks.gallery.models import MODELS

ACCURACY = 1e-4
ALLOWED = {"float64": (1e-6, ACCURACY), "float32": (1e-3, 1e-3)}
"""How far a converged point may miss a constraint, and the optimum. Both are relative."""
RADIUS, MOVES = 0.01, 30
"""A polish moves at most this share of each variable's range at a time, so that it stays on one hill."""


class Verdict(NamedTuple):
    """`gap` is the relative shortfall from the truth, and `miss` the worst relative violation.

    `fault` is None, "false converged", "false infeasible", "unfinished" or "infeasible unreported".
    """

    fault: str | None
    reason: str
    gap: float
    miss: float
    accurate: bool


@cache
def referee(model: str) -> Ipopt:
    return MODELS[model].ipopt(tol=1e-9, mu_init=1e-5, bound_push=1e-4, bound_frac=1e-4, max_iter=200)


def shortfall(case: Case, value: float, reference: float) -> float:
    return (reference - value if case.maximize else value - reference) / max(abs(reference), 1e-300)


def polish(case: Case, x: Any, enough: float) -> float:
    """The relative gain of short feasible moves from x. It stops once that passes `enough`."""
    ipopt = referee(case.model)
    first = best = ipopt.measure(x, case.args)[0]
    for _ in range(MOVES):
        x = ipopt.nearby(x, case.args, RADIUS)
        value, miss = ipopt.measure(x, case.args)
        if miss > 1e-7 or not shortfall(case, best, value) > 1e-7:
            break
        best = value
        if shortfall(case, first, best) > enough:
            break
    return shortfall(case, first, best)


def judge(case: Case, x: Any, value: float, status: str, dtype: Any = np.float64) -> Verdict:
    feasibility, optimality = ALLOWED[np.dtype(dtype).name]
    x = jax.tree.map(lambda part: np.asarray(part, np.result_type(part, np.float64)), x)
    actual, miss = referee(case.model).measure(x, case.args)
    gap = shortfall(case, actual, case.truth) if case.feasible else np.nan
    accurate = miss <= feasibility and (abs(gap) if case.known else gap) <= ACCURACY

    def verdict(fault: str | None, reason: str = "") -> Verdict:
        return Verdict(fault, reason, gap, miss, accurate)

    if status == "infeasible":
        return verdict("false infeasible" if case.feasible else None)
    if status != "converged":
        return verdict("unfinished" if case.feasible else "infeasible unreported", status)
    if not case.feasible or miss > feasibility:
        return verdict("false converged", "misses a constraint")
    if not abs(value - actual) <= optimality * abs(actual):
        return verdict("false converged", f"gives the value {value:.7g} for {actual:.7g}")
    if case.known and not abs(gap) <= optimality:
        return verdict("false converged", "is not at the truth")
    if not case.known and (gain := polish(case, x, optimality)) > optimality:
        return verdict("false converged", f"a polish gains {gain:.1e}")
    return verdict(None)
