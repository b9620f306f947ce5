"""Try to beat the bounds of `gap=`, on seeded networks from −10 to 60 dB with zero and tied gains.

    python -m benchmarks.soundness

The rival is a search from many starts in NumPy, which shares no code with fpjax. The proofs begin from zero
power, so that they cannot lean on a good first answer.
"""

import argparse
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from fpjax.apps import energy, secrecy

LINKS = 4


class Family(NamedTuple):
    eavesdroppers: int = 0
    metric: str | None = None
    floors: bool = False
    levels: int | None = None
    dtype: type = np.float64
    gap: float = 1e-3
    max_boxes: int = 50_000


FAMILIES = {
    "sum rate": Family(),
    "secrecy": Family(2),
    "secrecy, float32": Family(2, dtype=np.float32, gap=1e-2),
    "secrecy, 100 boxes": Family(2, max_boxes=100),
    "secrecy, floors": Family(2, floors=True),
    "secrecy, 4 levels": Family(2, levels=4),
    "sum rate, floors, float32": Family(floors=True, dtype=np.float32, gap=1e-2),
    "global efficiency, floors": Family(metric="global", floors=True),
    "sum of efficiencies": Family(metric="sum"),
    "least efficiency": Family(metric="min"),
}


class Cases(NamedTuple):
    """Noise and power limits are 1. The eavesdroppers' rows of `gain` are last."""

    gain: np.ndarray
    weights: np.ndarray
    floors: np.ndarray


def _rates(gain: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """[case, point, link] from powers of that shape."""
    listens = np.arange(gain.shape[1])[:, None] % LINKS == np.arange(LINKS)
    signal, interference = (powers @ np.swapaxes(gain * mask, 1, 2) for mask in (listens, ~listens))
    rates = np.log1p(signal / (1 + interference)) / np.log(2)
    rates[..., : gain.shape[1] - LINKS] -= rates[..., LINKS:]
    return rates[..., :LINKS]


def draw(family: Family, count: int, rng: np.random.Generator) -> Cases:
    def some(share: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) < share

    shape = count, LINKS + family.eavesdroppers, LINKS
    gain = rng.exponential(size=shape) * np.where(some(0.3, 1, 1), 10 ** rng.uniform(-4, 0, shape), 1)
    gain = np.where(some(0.25, 1, 1), np.ceil(gain), gain)
    gain = np.where(some(0.05, 1, 1), 1, gain)
    listens = np.arange(shape[1])[:, None] % LINKS == np.arange(LINKS)
    gain *= np.where(listens, 1, rng.choice([1, 0.1, 0.01], (count, 1, 1)))
    gain *= ~(some(0.4, 1, 1) & some(0.3, *shape[1:])) * 10 ** rng.uniform(-1, 6, (count, 1, 1))
    weights = np.where(some(0.5, 1), 1, rng.uniform(0.1, 2, (count, LINKS)) * some(0.9, LINKS))
    weights[:, 0] = 1
    floors = np.full((count, LINKS), -np.inf)
    if family.floors:  # Near the rates of some point, so that most can just be met and some cannot.
        reached = _rates(gain, 10 ** rng.uniform(-2, 0, (count, 1, LINKS)))[:, 0]
        floors = np.where(some(0.7, LINKS), reached * rng.uniform(0.5, 1.1, (count, 1)), floors)
    return Cases(*(each.astype(family.dtype).astype(float) for each in (gain, weights, floors)))


def worth(family: Family, cases: Cases, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective at each point, and by how much it misses the floors."""
    rates, weights = _rates(cases.gain, powers), cases.weights[:, None]
    earned, spent = weights * rates, 2 * powers + 1
    if family.metric == "min":
        value = np.where(weights > 0, earned / spent, np.inf).min(-1)
    elif family.metric == "sum":
        value = (earned / spent).sum(-1)
    else:
        value = earned.sum(-1) / (2 * powers.sum(-1) + 1 if family.metric else 1)
    return value, np.maximum(cases.floors[:, None] - rates, 0).sum(-1)


def rival(family: Family, cases: Cases, rng: np.random.Generator, steps: int = 300) -> np.ndarray:
    """The best feasible value of all levels, or else of random climbs from all corners and 16 more starts."""
    count = len(cases.gain)
    grid = np.array(list(itertools.product(np.linspace(0, 1, family.levels or 2), repeat=LINKS)))
    powers = np.broadcast_to(grid, (count, *grid.shape))
    if not family.levels:
        powers = np.concatenate([powers, 10 ** rng.uniform(-5, 0, (count, 16, LINKS))], 1)
    value, missed = worth(family, cases, powers)
    for size in np.geomspace(3, 1e-3, 0 if family.levels else steps):
        factors = np.exp(size * rng.normal(size=powers.shape[1:]) * (rng.random(powers.shape[1:]) < 0.6))
        tried = np.minimum(powers * factors * np.exp(size * rng.normal() * (rng.random() < 0.3)), 1)
        found, short = worth(family, cases, tried)
        better = (short < missed) | ((short == missed) & (found > value))
        powers = np.where(better[..., None], tried, powers)
        value, missed = np.where(better, found, value), np.where(better, short, missed)
    return np.where(missed == 0, value, -np.inf).max(1)


def solve(family: Family, cases: Cases) -> Any:
    gain = cases.gain.astype(family.dtype)
    shared = {"noise": 1, "p_max": 1, "weights": cases.weights, "levels": family.levels, "x0": 0.0}
    shared |= {"min_rate": cases.floors if family.floors else None}
    shared |= {"gap": family.gap, "max_boxes": family.max_boxes}
    if family.metric:
        return energy.solve(gain, circuit_power=1, inefficiency=2, metric=family.metric, **shared)
    return secrecy.solve(gain[:, :LINKS], gain[:, LINKS:], eve_noise=1, **shared)


def trial(name: str, count: int, seed: int = 0) -> dict[str, int]:
    """Counts of cases. "beaten" and "misreported" are faults; in "pressed" the rival came close."""
    family, rng = FAMILIES[name], np.random.default_rng([seed, list(FAMILIES).index(name)])
    cases = draw(family, count, rng)
    result, best = jax.device_get(solve(family, cases)), rival(family, cases, rng)
    value, missed = (each[:, 0] for each in worth(family, cases, result.x.astype(float)[:, None]))
    slack = 1e-6 if family.dtype is np.float64 else 2e-3
    wrong = (np.abs(value - result.value) > slack) | (missed > slack) | (best > value + family.gap + slack)
    none = result.bound == -np.inf
    counts = {
        "proved": none | ((result.status != "infeasible") & (result.bound <= result.value + family.gap)),
        "pressed": best >= result.bound - 1.1 * family.gap,
        "beaten": ~(result.bound >= best),
        "misreported": result.converged & wrong,
    }
    return {key: int(each.sum()) for key, each in counts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--cases", type=int, default=1000, help="in each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Family | Cases | Proved | Pressed | Beaten | Misreported |\n" + "|---" * 6 + "|")
    faults = 0
    for name in options.families:
        counts = trial(name, options.cases, options.seed)
        print(f"| {name} | {options.cases} | {' | '.join(map(str, counts.values()))} |", flush=True)
        faults += counts["beaten"] + counts["misreported"]
    raise SystemExit(f"{faults} faults." if faults else 0)


if __name__ == "__main__":
    main()
