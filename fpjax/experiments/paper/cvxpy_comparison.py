"""An application's solver beside the paper's loop in CVXPY, on the same draws."""

import importlib.util
import math
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from fpjax.apps import channels
from fpjax.experiments.sweeps.applications import APPLICATIONS
from fpjax.experiments.sweeps.experiment import arguments
from fpjax.experiments.sweeps.scenario import Scenario

COMPARED_DRAWS = {"secrecy": 10, "sum-rate": 10, "aoi": 10, "radar": 1}
"""The applications that have a CVXPY loop, and how many draws it is given by default."""

# The axes of one draw, for the keywords that may have a batch.
_RANKS = {"gain": 2, "eve_gain": 2, "reflection": 2} | dict.fromkeys(
    ("angles", "noise", "eve_noise", "p_max", "weights"), 1
)


def most_steps(app: str) -> int:
    """The loop's limit. Radar's steps are slow semidefinite programs, and the paper takes 100 of them."""
    return 100 if app == "radar" else 1000


def check_comparable(app: str, keywords: Mapping[str, Any]) -> None:
    """Raise, before any long solve, if the CVXPY loop cannot take this problem."""
    if app not in COMPARED_DRAWS:
        raise ValueError(f"There is a CVXPY loop for {', '.join(COMPARED_DRAWS)}, but not for {app}.")
    for name, neutral in (("min_rate", None), ("power", 1)):
        if (value := keywords.get(name)) is not None and not np.array_equal(value, neutral):  # type: ignore[arg-type]
            raise ValueError(f"The paper's CVXPY loop has no {name}. Leave out {name}, or the comparison.")
    if importlib.util.find_spec("cvxpy") is None:
        raise ValueError("The comparison needs CVXPY: pip install 'fpjax[cvxpy]'.")


def with_cvxpy(app: str, keywords: Mapping[str, Any], batch: tuple[int, ...], draws: int) -> dict[str, Any]:
    """Solve the first `draws` of a batch both ways. Times are seconds a draw, without compiling."""
    from fpjax.apps import cvx

    draws = min(draws, math.prod(batch))
    few = {name: _first(value, _RANKS.get(name), batch, draws) for name, value in keywords.items()}
    loop = getattr(cvx, app.replace("-", "_"))
    # The loop keeps its own start and stopping rule, which mean something else than the solver's.
    shared = {name: value for name, value in few.items() if name not in ("tol", "max_iter", "method")}
    shared |= {"method": "dual" if few.get("method") == "dual" else "direct", "max_iter": most_steps(app)}
    theirs = loop(**arguments(loop, shared, skip=0))
    jax.block_until_ready(APPLICATIONS[app].solve(**few))
    began = time.perf_counter()
    ours = jax.block_until_ready(APPLICATIONS[app].solve(**few))
    seconds = time.perf_counter() - began

    def row(result: Any, seconds: float, **counts: Any) -> dict[str, Any]:
        value = np.ravel(result.value)
        figures = {"value": value, "mean": value[both].mean() if both.any() else math.nan}
        figures |= {"iterations": np.mean(np.asarray(result.iterations)), "seconds": seconds / draws}
        return figures | {name: int(np.sum(each)) for name, each in counts.items()}

    both = np.isfinite(np.ravel(ours.value)) & np.isfinite(np.ravel(theirs.value))
    return {
        "draws": draws,
        "fpjax": row(ours, seconds, converged=ours.converged),
        "cvxpy": row(theirs, theirs.elapsed[..., -1].sum(), settled=theirs.settled, failed=theirs.failed),
    }


def sweep_with_cvxpy(scenario: Scenario, point: Mapping[str, Any], draws: int) -> dict[str, Any]:
    """`with_cvxpy` on the first draws of one point of a sweep."""
    application, settings = APPLICATIONS[scenario.app], scenario.settings | dict(point)
    draws = min(draws, scenario.draws)
    drawn = channels.sample(lambda key: application.generate(key, **settings), draws, seed=scenario.seed)
    return with_cvxpy(scenario.app, application.keywords(drawn, settings), (draws,), draws)


def _first(value: Any, rank: int | None, batch: tuple[int, ...], draws: int) -> Any:
    if rank is None or np.ndim(value) <= rank:
        return value
    core = np.shape(value)[-rank:]
    return np.broadcast_to(value, batch + core)[np.unravel_index(np.arange(draws), batch)]
