"""The solver and the baselines of sum-rate power control."""

from dataclasses import dataclass, fields
from typing import Any

import jax
from jax import Array

from fpjax.apps import secrecy
from fpjax.apps.secrecy import Allocation
from fpjax.solver.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A `Solution` whose x is the powers [..., L], with the `rates` [..., L] in bit/s/Hz."""

    rates: Array


def solve(
    gain: Any, *, noise: Any, p_max: Any, weights: Any = None, min_rate: Any = None, **options: Any
) -> Result:
    """Maximise the weighted sum rate for `gain` [..., L, L]. See `secrecy.solve` for arguments and options.

    >>> round(float(solve([[1, 0.5], [0.5, 1]], noise=0.01, p_max=1).value), 4)
    6.6582
    """
    result = secrecy.solve(
        gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights, min_rate=min_rate, **options
    )
    return Result(**{field.name: getattr(result, field.name) for field in fields(Result)})


def evaluate_powers(powers: Any, gain: Any, *, noise: Any, weights: Any = None) -> Allocation:
    """The rates at powers of your own, a scalar or [..., L]."""
    return secrecy.evaluate_powers(powers, gain, None, noise=noise, eve_noise=None, weights=weights)


def max_power(gain: Any, *, noise: Any, p_max: Any, weights: Any = None) -> Allocation:
    """The baseline in which every link sends at full power."""
    return secrecy.max_power(gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights)


def linear_search(gain: Any, *, noise: Any, p_max: Any, weights: Any = None) -> Allocation:
    """The baseline that searches one link's power with the others at their limit, and keeps the best."""
    return secrecy.linear_search(gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights)


def exhaustive(
    gain: Any, *, noise: Any, p_max: Any, weights: Any = None, points: int | None = None
) -> Allocation:
    """The best powers on a grid; see `secrecy.exhaustive`."""
    return secrecy.exhaustive(
        gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights, points=points
    )
