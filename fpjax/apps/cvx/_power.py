"""Power control for secure rate and sum rate: the paper's direct and fast algorithms.

The convex problem's variable is z = p / p̂, the power relative to the anchor p̂. Each ratio A/B with value r̂
at the anchor is replaced by r̂·(2√a − b) on the max side and r̂/(2√b − a) on the min side, where a = A/Â and
b = B/B̂. These are the paper's surrogates, written so that every coefficient is a share between 0 and 1.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fpjax.apps.cvx._convex import ConvexProblem, import_cvxpy
from fpjax.apps.cvx._inputs import broadcast, nonnegative, power_gain
from fpjax.apps.cvx._loop import Result, run

# A power of exactly zero could never rise again. This is the least power, as a share of the one that
# reaches the noise floor at some receiver.
_OFF = 1e-12


@lru_cache(maxsize=16)
def _compile(links: int, eves: int, method: str) -> ConvexProblem:
    cp = import_cvxpy()

    def parameter(name: str, *shape: int) -> object:
        return cp.Parameter(shape, name=name, nonneg=True)

    z = cp.Variable(links)
    constraints = [cp.multiply(parameter("anchor", links), z) <= 1]
    reward = parameter("reward", links)
    if method == "direct":
        # DPP forbids a parameter inside a term that another parameter weights, hence the extra variables.
        growth = cp.Variable(links)
        offset = cp.Parameter(links, name="offset")
        constraints += [
            growth <= offset + cp.multiply(reward, cp.sqrt(z)) - parameter("cost", links, links) @ z
        ]
        objective = parameter("weights", links) @ cp.log(growth)
    else:
        objective = reward @ cp.sqrt(z) - parameter("cost", links) @ z
    if eves:
        margin = cp.Variable(eves)
        masking = parameter("eve_share", eves, links) @ z + parameter("eve_floor", eves)
        constraints += [margin <= 2 * cp.sqrt(masking) - cp.multiply(parameter("tapped", eves), z[:eves])]
        leak = parameter("leak", eves)
        if method == "direct":
            kept = cp.Variable(eves)
            constraints += [kept <= 1 - cp.multiply(leak, cp.inv_pos(margin))]
            objective += parameter("eve_weights", eves) @ cp.log(kept)
        else:
            objective -= leak @ cp.inv_pos(margin)
    return ConvexProblem(cp.Maximize(objective), constraints, z)


class _Network:
    """One draw, with powers as shares of their limits and every noise scaled to 1."""

    def __init__(self, data: dict[str, np.ndarray], method: str) -> None:
        p_max = data["p_max"]
        self.gain = data["gain"] * p_max / data["noise"][:, None]
        self.eve_gain = data["eve_gain"] * p_max / data["eve_noise"][:, None]
        self.eves, links = self.eve_gain.shape
        self.cross = self.gain * (1 - np.eye(links))
        self.eve_cross = self.eve_gain * (1 - np.eye(self.eves, links))
        self.weights = data["weights"]
        self.floor = _OFF / np.vstack([self.gain, self.eve_gain]).max(axis=0, initial=1.0)
        self.start = np.minimum(data["x0"] / np.where(p_max > 0, p_max, 1.0), 1.0)
        self.method = method
        self.problem = _compile(links, self.eves, method)

    def value(self, x: np.ndarray) -> float:
        rates = np.log1p(self.gain.diagonal() * x / (self.cross @ x + 1))
        rates[: self.eves] -= np.log1p(self.eve_gain.diagonal() * x[: self.eves] / (self.eve_cross @ x + 1))
        return float(self.weights @ rates / np.log(2))

    def step(self, x: np.ndarray, cautious: bool) -> np.ndarray | None:
        anchor = np.maximum(x, self.floor)
        weights = self.weights / (self.weights.max() or 1.0)
        data = {"anchor": anchor, **self._max_side(anchor, weights), **self._min_side(anchor, weights)}
        z = self.problem.solve(data, cautious)
        return None if z is None else np.clip(anchor * z, 0.0, 1.0)

    def _max_side(self, anchor: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        signal, interference = self.gain.diagonal() * anchor, self.cross @ anchor + 1
        total = signal + interference
        if self.method == "dual":
            price = weights * signal / interference
            return {"reward": 2 * price, "cost": (price / total) @ self.gain * anchor}
        # The logarithm's argument is divided by its value at the anchor. A link of zero weight gets a
        # constant argument, so that its domain does not hold the other links back.
        share = np.where(weights > 0, signal / total, 0.0)
        return {
            "weights": weights,
            "reward": 2 * share,
            "cost": (share / interference)[:, None] * self.cross * anchor,
            "offset": 1 - share - share / interference,
        }

    def _min_side(self, anchor: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        weights = weights[: self.eves]
        leak = self.eve_gain.diagonal() * anchor[: self.eves] / (self.eve_gain @ anchor + 1)
        tapped = weights * leak > 0
        heard = self.eve_gain if self.method == "direct" else self.eve_cross
        masking = heard @ anchor + 1
        return {
            "eve_weights": weights,
            "leak": leak * (tapped if self.method == "direct" else weights),
            "tapped": tapped.astype(float),
            "eve_share": heard * anchor / masking[:, None],
            "eve_floor": 1 / masking,
        }


def secrecy(
    gain: ArrayLike,
    eve_gain: ArrayLike | None,
    *,
    noise: ArrayLike,
    eve_noise: ArrayLike,
    p_max: ArrayLike,
    weights: ArrayLike | None = None,
    method: Literal["direct", "dual"] = "direct",
    x0: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> Result:
    """Maximise Σ wᵢ·(log₂(1 + SINRᵢ) − log₂(1 + eavesdropper's SINRᵢ)) over 0 ≤ p ≤ p_max.

    Args:
        gain: `[..., L, L]` power gains, receiver first. A complex array is a channel, and |h|² is taken.
        eve_gain: `[..., K, L]`, K ≤ L; eavesdropper k listens to link k. None for no eavesdropper.
        noise: Noise power at the receivers, a scalar or `[..., L]`, in the unit of `p_max`.
        eve_noise: Noise power at the eavesdroppers, a scalar or `[..., K]`.
        p_max: Power limits, a scalar or `[..., L]`.
        weights: A scalar or `[..., L]`; 1 by default.
        method: "direct" applies the unified quadratic transform; "dual" applies the Lagrangian dual
            transform first (the paper's fast FP), which gives cheaper but shorter steps.
        x0: Starting powers, cut to `p_max`; full power by default.
        tol: Stop when a step changes the objective by at most this share.
        max_iter: The most steps for one draw.

    Returns:
        A `Result` with powers `x` of shape `[..., L]` and `value` in bit/s/Hz.
    """
    if method not in ("direct", "dual"):
        raise ValueError(f'method must be "direct" or "dual" for the CVXPY loop; got {method!r}.')
    gain = power_gain("gain", gain)
    if gain.ndim < 2 or not 0 < gain.shape[-1] == gain.shape[-2]:
        raise ValueError(f"gain has shape {gain.shape}. Give [..., L, L], with any batch axes first.")
    links = gain.shape[-1]
    eve_gain = np.zeros((0, links)) if eve_gain is None else power_gain("eve_gain", eve_gain)
    if eve_gain.ndim < 2 or not eve_gain.shape[-2] <= eve_gain.shape[-1] == links:
        raise ValueError(f"eve_gain has shape {eve_gain.shape}. Give [..., K, {links}] with K ≤ {links}.")
    eves = eve_gain.shape[-2]
    batch, data = broadcast(
        gain=(gain, (links, links)),
        eve_gain=(eve_gain, (eves, links)),
        noise=(nonnegative("noise", noise, strict=True), (links,)),
        eve_noise=(nonnegative("eve_noise", eve_noise if eves else 1.0, strict=True), (eves,)),
        p_max=(nonnegative("p_max", p_max), (links,)),
        weights=(nonnegative("weights", 1.0 if weights is None else weights), (links,)),
        x0=(nonnegative("x0", p_max if x0 is None else x0), (links,)),
    )
    result = run(
        lambda i: _Network({name: array[i] for name, array in data.items()}, method),
        batch,
        maximize=True,
        tol=tol,
        max_iter=max_iter,
    )
    return replace(result, x=result.x * data["p_max"])


def sum_rate(
    gain: ArrayLike,
    *,
    noise: ArrayLike,
    p_max: ArrayLike,
    weights: ArrayLike | None = None,
    method: Literal["direct", "dual"] = "direct",
    x0: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
) -> Result:
    """Maximise Σ wᵢ·log₂(1 + SINRᵢ) over 0 ≤ p ≤ p_max: `secrecy` with no eavesdropper."""
    return secrecy(
        gain,
        None,
        noise=noise,
        eve_noise=1.0,
        p_max=p_max,
        weights=weights,
        method=method,
        x0=x0,
        tol=tol,
        max_iter=max_iter,
    )
