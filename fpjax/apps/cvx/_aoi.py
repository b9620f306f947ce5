"""Rate control for age of information: the paper's Algorithm 1.

With load ρₖ = λₖ/μ and cₖ = 1 + ρ₁ + … + ρₖ₋₁, source k has μ·age = (cₖ² + cₖ − 1)/cₖ + cₖ²/ρₖ. Each ratio
A/B with value r̂ at the anchor is replaced by r̂/(2√(B/B̂) − A/Â). The convex problem's variables are ρ and c
relative to the anchor, linked by a recursion, so that its data grow linearly with the number of sources.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fpjax.apps.cvx._convex import ConvexProblem, import_cvxpy
from fpjax.apps.cvx._inputs import broadcast, nonnegative
from fpjax.apps.cvx._loop import Result, run


@lru_cache(maxsize=16)
def _compile(sources: int) -> ConvexProblem:
    cp = import_cvxpy()
    names = ("anchor", "carried", "added", "square", "linear", "constant", "waiting", "arrival")
    given = {name: cp.Parameter(sources, name=name, nonneg=True) for name in names}
    load, ahead, squared = cp.Variable(sources), cp.Variable(sources + 1), cp.Variable(sources)
    margin, busy = cp.Variable(sources), ahead[:-1]
    numerator = cp.multiply(given["square"], squared) + cp.multiply(given["linear"], busy) - given["constant"]
    constraints = [
        cp.multiply(given["anchor"], load) <= 1,
        ahead[0] == 1,
        ahead[1:] == cp.multiply(given["carried"], busy) + cp.multiply(given["added"], load),
        squared >= cp.square(busy),
        margin <= 2 * cp.sqrt(busy) - numerator,
    ]
    age = given["waiting"] @ cp.inv_pos(margin) + given["arrival"] @ cp.inv_pos(2 * cp.sqrt(load) - squared)
    return ConvexProblem(cp.Minimize(age), constraints, load)


class _Queue:
    """One draw, with rates as shares of the service rate."""

    def __init__(self, service_rate: np.ndarray, weights: np.ndarray, x0: np.ndarray) -> None:
        self.weights = weights / service_rate
        self.start = np.minimum(x0 / service_rate, 1.0)
        self.problem = _compile(len(weights))

    def value(self, x: np.ndarray) -> float:
        busy = 1 + np.cumsum(x) - x
        return float(self.weights @ (busy + 1 - 1 / busy + busy**2 / x))

    def step(self, x: np.ndarray, cautious: bool) -> np.ndarray | None:
        busy = 1 + np.cumsum(x) - x
        numerator = busy**2 + busy - 1
        weights = self.weights * len(x) / (self.value(x) or 1.0)
        data = {
            "anchor": x,
            "carried": busy / (busy + x),
            "added": x / (busy + x),
            "square": busy**2 / numerator,
            "linear": busy / numerator,
            "constant": 1 / numerator,
            "waiting": weights * numerator / busy,
            "arrival": weights * busy**2 / x,
        }
        load = self.problem.solve(data, cautious)
        return None if load is None else np.clip(x * load, 0.0, 1.0)


def aoi(
    sources: int,
    *,
    service_rate: ArrayLike = 1.0,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> Result:
    """Minimise the weighted sum of average ages in a preemptive priority M/M/1 queue, over 0 < λ ≤ μ.

    Args:
        sources: The number of sources K; the first has the highest priority.
        service_rate: μ, in packets per unit of time; a scalar or `[...]`.
        weights: A scalar or `[..., K]`; 1 by default.
        x0: Starting rates `[..., K]`, positive and cut to μ; μ/K by default.
        tol: Stop when a step changes the objective by at most this share.
        max_iter: The most steps for one draw.

    Returns:
        A `Result` with rates `x` of shape `[..., K]` and `value` in units of time.
    """
    if not isinstance(sources, int | np.integer) or sources < 1:
        raise ValueError(f"sources must be a whole number, 1 or more; got {sources!r}.")
    rate = nonnegative("service_rate", service_rate, strict=True)
    batch, data = broadcast(
        service_rate=(rate, ()),
        weights=(nonnegative("weights", 1.0 if weights is None else weights), (sources,)),
        x0=(rate[..., None] / sources if x0 is None else nonnegative("x0", x0, strict=True), (sources,)),
    )
    result = run(
        lambda i: _Queue(**{name: array[i] for name, array in data.items()}),
        batch,
        maximize=False,
        tol=tol,
        max_iter=max_iter,
    )
    return replace(result, x=result.x * data["service_rate"][..., None])
