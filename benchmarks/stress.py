"""Secure-rate networks chosen to be hard, judged by NumPy alone: `python -m benchmarks.stress`."""

import argparse
from typing import Any

import jax
import numpy as np

from fpjax.apps import secrecy

HISTORY = 400
"""Iterations over which the objective is watched for a fall."""


def hard_cases(draws: int, links: int = 6, eavesdroppers: int = 3, seed: int = 0) -> dict[str, Any]:
    """SNRs from -30 to 90 dB, with weak to strong coupling, shadowing, and sparse, tied and zero gains."""
    rng = np.random.default_rng(seed)
    shape, each = (draws, links + eavesdroppers, links), (draws, 1, 1)
    own = np.concatenate([np.eye(links), np.eye(eavesdroppers, links)]).astype(bool)
    gain = rng.exponential(size=shape) * 10 ** (rng.uniform(0, 1, each) * rng.normal(size=shape))
    gain = np.where(rng.random(each) < 0.15, np.ceil(np.minimum(gain, 2) * 2) / 2, gain)
    gain *= np.where(own, 1, 10.0 ** rng.integers(-3, 1, each))
    gain *= rng.random(shape) >= np.where(own, 0.05, rng.choice([0, 0.3, 0.7], each))
    noise = 10 ** (-rng.uniform(-30, 90, (draws, 1)) / 10)
    return {
        "gain": gain[:, :links],
        "eve_gain": gain[:, links:],
        "noise": noise,
        "eve_noise": noise,
        "p_max": 1.0,
    }


def slope(case: dict[str, Any], power: np.ndarray) -> np.ndarray:
    """The gradient in nats, in extended precision so that the check's own rounding does not count."""
    power, total = power.astype(np.longdouble), np.zeros(power.shape, np.longdouble)
    for sign, gain in ((1, case["gain"]), (-1, case["eve_gain"])):
        own = np.eye(*gain.shape[1:], dtype=bool)
        signal, cross = np.where(own, gain, 0).astype(np.longdouble), np.where(own, 0, gain)
        wanted, unwanted = (signal * power[:, None]).sum(-1), (cross * power[:, None]).sum(-1) + case["noise"]
        heard = (signal - cross * (wanted / unwanted)[..., None]) / (wanted + unwanted)[..., None]
        total += sign * heard.sum(1)
    return total


def judge(case: dict[str, Any], dtype: Any = np.float64, **options: Any) -> dict[str, float]:
    """Counts of each fault, and the share converged."""
    case = {name: np.asarray(value, dtype) for name, value in case.items()}
    tol, rounding = (1e-5, 1e-12) if dtype == np.float64 else (1e-3, 1e-4)
    result = secrecy.solve(**case, **options)
    power, converged = np.asarray(result.x), np.asarray(result.converged)
    gradient = slope(case, power)
    step = np.abs(power - np.clip(power + gradient, 0, 1)).max(-1)
    gain_left = (np.abs(gradient) * np.where(gradient > 0, 1 - power, power)).max(-1)
    start = np.asarray(secrecy.max_power(**case).value)
    reached = secrecy.evaluate_powers(power, **{name: case[name] for name in case if name != "p_max"}).value
    falling = np.asarray(reached) < np.maximum(start, np.asarray(result.value)) - rounding * (
        1 + np.abs(start)
    )
    if result.history is not None:
        falling |= (np.diff(np.asarray(result.history)) < 0).any(-1)
    return {
        "NaN": int((~np.isfinite(power).all(-1) | ~np.isfinite(np.asarray(result.value))).sum()),
        "infeasible": int(((power < 0) | (power > 1)).any(-1).sum()),
        "falling": int(falling.sum()),
        "false converged": int((converged & (np.maximum(step, gain_left) > tol)).sum()),
        "share converged": float(converged.mean()),
        "share stationary": float((step <= tol).mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    case = hard_cases(arguments.draws, seed=arguments.seed)
    jax.config.update("jax_enable_x64", True)
    print("float64, one start  ", judge(case, starts=1), flush=True)
    print("float64, auto starts", judge(case), flush=True)
    print("float64, history    ", judge(case, starts=1, history=True, max_iter=HISTORY), flush=True)
    print("float32, one start  ", judge(case, np.float32, starts=1))


if __name__ == "__main__":
    main()
