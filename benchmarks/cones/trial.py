"""One model on fresh draws and starts: fpjax's verdicts against the conic optimum, and the times."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import fpjax as fp
from benchmarks.cones.models import MODELS, fading

CLOSE = 1e-5
PEERS = {"CLARABEL": {}, "SCS": {"eps": 1e-6}, "ECOS": {}}
"""Each is timed only where it comes within `CLOSE` too."""
SCOUTED = 5
"""Draws on which the quickest of them is chosen."""
PATIENCE = 20
"""Seconds after which the peer is timed no further."""


def start(model: Any, data: Any, seed: int) -> Any:
    """In turn the model's own, zero, that times a factor of up to a thousand either way, and a random one."""
    random, own = np.random.default_rng([seed, 1]), model.start(data)

    def scattered(leaf: np.ndarray) -> np.ndarray:
        noise = fading(random, *leaf.shape)
        return np.abs(leaf).max() * (noise if np.iscomplexobj(leaf) else np.abs(noise))

    factor = [1, 0, 10 ** random.uniform(-3, 3)]
    return jax.tree.map(scattered if seed % 4 == 3 else lambda leaf: factor[seed % 4] * leaf, own)


def conic(model: Any, data: Any, solver: str, options: dict[str, Any]) -> tuple[float, float]:
    """The optimum, infinite if there is no feasible point; and the time in the solver alone."""
    problem, unit = model.conic(data)
    try:
        compiled, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
        began = time.process_time()
        found = chain.solve_via_data(problem, compiled, solver_opts=dict(options))
        seconds = time.process_time() - began
        with warnings.catch_warnings(action="ignore"):
            problem.unpack_results(found, chain, inverse)
    except cp.SolverError:
        return np.nan, np.nan
    return unit * problem.value, seconds


def compiled_once(model: Any, data: Any, solver: str) -> float:
    """CVXPY's time for a problem that it has compiled and solved before. With parameters to set, it takes
    longer. Clarabel keeps its workspace; SCS would begin at the answer, so it keeps nothing."""
    solve = partial(model.conic(data)[0].solve, solver, warm_start=solver == "CLARABEL", **PEERS[solver])
    with warnings.catch_warnings(action="ignore"):
        solve()
        return _seconds(solve)


def _seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def truth(model: Any, data: Any, ours: float) -> float:
    """Clarabel's optimum, or where that differs from ours, that of SCS at a far finer tolerance."""
    if ours == np.inf and hasattr(model, "infeasible") and model.infeasible(data):
        return np.inf
    large = max(leaf.size for leaf in jax.tree.leaves(model.start(data))) > 1000
    first = conic(model, data, *(("SCS", {"eps": 1e-7}) if large else ("CLARABEL", {})))[0]
    if first == ours or abs(ours / first - 1) <= CLOSE:
        return first
    return conic(model, data, "SCS", {"eps": 1e-9, "max_iters": 20_000})[0]


def solve(model: Any, draws: list[Any], starts: list[Any]) -> fp.Solution:
    data, x0 = (jax.tree.map(lambda *leaves: np.stack(leaves), *each) for each in (draws, starts))
    options = {"over": model.limits(draws[0]), "subject_to": model.constraints, "x0_axis": 0}
    return jax.block_until_ready(fp.minimize_batch(model.objective, x0, data, **options))


def verdicts(model: Any, seeds: range) -> tuple[list[str], np.ndarray]:
    """For each draw "right", "false" or "unfinished"; and the optima."""
    draws = [model.draw(seed) for seed in seeds]
    found = solve(model, draws, [start(model, *pair) for pair in zip(draws, seeds, strict=True)])
    ours = np.where(found.status == "infeasible", np.inf, found.value)
    optima = np.array([truth(model, *pair) for pair in zip(draws, ours, strict=True)])
    right = np.isclose(ours, optima, rtol=CLOSE, atol=0)
    decided = np.asarray(found.converged) | (ours == np.inf)
    return list(np.where(decided, np.where(right, "right", "false"), "unfinished")), optima


def differences(function: Callable[[Any], Any], at: Any, way: Any, step: float = 1e-2) -> Any:
    """The derivative along a way, to fourth order. Over a short step, a solution's own error would show."""
    ends = (function(at + count * step * way) for count in (2, 1, -1, -2))
    return jax.tree.map(lambda a, b, c, d: (8 * (b - c) - (a - d)) / (12 * step), *ends)


def _peer(model: Any, draws: list[Any], optima: np.ndarray) -> tuple[str, float, float]:
    """The quickest solver, its own time, and that with CVXPY's."""

    def run(solver: str, count: int) -> float:
        rows, began = [], time.process_time()
        for data in draws[:count]:
            rows.append(conic(model, data, solver, PEERS[solver]))
            if time.process_time() - began > PATIENCE:
                break
        values, seconds = np.transpose(rows)
        close = np.isclose(values, optima[: len(rows)], rtol=CLOSE, atol=0).mean()
        return float(np.nanmean(seconds)) if close >= 0.8 else np.inf

    large = max(leaf.size for leaf in jax.tree.leaves(model.start(draws[0]))) > 1000
    solvers = ["SCS"] if large else [each for each in PEERS if each in cp.installed_solvers()]
    best = min(solvers, key=lambda solver: run(solver, SCOUTED)) if len(solvers) > 1 else solvers[0]
    alone = run(best, len(draws))
    count = max(int(PATIENCE / 2 / alone), 1)
    return best, alone, float(np.mean([compiled_once(model, data, best) for data in draws[:count]]))


def measure(name: str, first: int, count: int, timed: int) -> dict[str, Any]:
    """The first `timed` draws are also timed, from the model's own start."""
    model, seeds = MODELS[name], range(first, first + count)
    words, optima = verdicts(model, seeds)
    draws = [model.draw(seed) for seed in seeds[:timed]]
    ours_on_all = partial(solve, model, draws, list(map(model.start, draws)))
    iterations = ours_on_all().iterations
    ours = np.median([_seconds(ours_on_all) for _ in range(3)]) / len(draws)
    feasible = np.flatnonzero(np.isfinite(optima[: len(draws)]))
    peer, alone, theirs = _peer(model, [draws[index] for index in feasible], optima[feasible])
    wrong = [seed for seed, word in zip(seeds, words, strict=True) if word != "right"]
    speed = {
        "ours": float(ours),
        "theirs": theirs,
        "alone": alone,
        "iterations": float(np.median(iterations)),
    }
    return {"verdicts": Counter(map(str, words)), "missed": wrong, "peer": peer, **speed}
