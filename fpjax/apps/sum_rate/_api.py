"""The solver and the baselines of sum-rate power control."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.apps import _batch, _links, secrecy
from fpjax.apps.secrecy import Allocation
from fpjax.apps.secrecy._api import _Network
from fpjax.apps.sum_rate._declaration import APPLICATION
from fpjax.solver.solution import Solution

FPLINQ_STEPS = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A `Solution` whose x is the powers [..., L], with the `rates` [..., L] in bit/s/Hz."""

    rates: Array


def solve(
    gain: Any,
    *,
    noise: Any,
    p_max: Any,
    weights: Any = None,
    min_rate: Any = None,
    snr_gap: Any = None,
    levels: int | None = None,
    **options: Any,
) -> Result:
    """Maximise the weighted sum rate for `gain` [..., L, L]. See `secrecy.solve` for arguments and options.

    >>> round(float(solve([[1, 0.5], [0.5, 1]], noise=0.01, p_max=1).value), 4)
    6.6582
    """
    result = secrecy.solve(
        gain,
        None,
        noise=noise,
        eve_noise=None,
        p_max=p_max,
        weights=weights,
        snr_gap=snr_gap,
        min_rate=min_rate,
        levels=levels,
        **options,
    )
    return Result(**{field.name: getattr(result, field.name) for field in fields(Result)})


def evaluate_powers(
    powers: Any, gain: Any, *, noise: Any, weights: Any = None, snr_gap: Any = None
) -> Allocation:
    """The rates at powers of your own, a scalar or [..., L]."""
    return secrecy.evaluate_powers(
        powers, gain, None, noise=noise, eve_noise=None, weights=weights, snr_gap=snr_gap
    )


def max_power(gain: Any, *, noise: Any, p_max: Any, weights: Any = None, snr_gap: Any = None) -> Allocation:
    """The baseline in which every link sends at full power."""
    return secrecy.max_power(
        gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights, snr_gap=snr_gap
    )


def linear_search(
    gain: Any, *, noise: Any, p_max: Any, weights: Any = None, snr_gap: Any = None
) -> Allocation:
    """The baseline that searches one link's power with the others at their limit, and keeps the best."""
    return secrecy.linear_search(
        gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights, snr_gap=snr_gap
    )


def exhaustive(
    gain: Any, *, noise: Any, p_max: Any, weights: Any = None, points: int | None = None, snr_gap: Any = None
) -> Allocation:
    """The best powers on a grid; see `secrecy.exhaustive`."""
    return secrecy.exhaustive(
        gain, None, noise=noise, eve_noise=None, p_max=p_max, weights=weights, snr_gap=snr_gap, points=points
    )


def _fplinq(valid: Array, snr_gap: Array | None = None, **data: Array) -> Allocation:
    network = _Network(**data)
    users, weights = network.users, network.weights

    def step(_: Array, share: Array) -> Array:
        signal, interference = users.signal(share), users.interference(share)
        sinr = signal / interference
        heard = weights * sinr / (signal + interference)  # The square of the quadratic transform's variable.
        cost = heard @ users.cross + heard * users.own
        wanted = (heard / cost) * (weights * (1 + sinr) * users.own / cost)
        return jnp.where(cost > 0, jnp.minimum(wanted, 1), 0)

    share = lax.fori_loop(0, FPLINQ_STEPS, step, jnp.ones_like(users.own))
    return _Network(**data, snr_gap=snr_gap).allocation((share > 0.25).astype(share.dtype), valid)


def fplinq(gain: Any, *, noise: Any, p_max: Any, weights: Any = None, snr_gap: Any = None) -> Allocation:
    """The scheduling baseline FPLinQ: 100 closed-form FP steps from full power, after which a link is on if
    it has over a quarter of its limit. The steps take no account of `snr_gap`; the rates do.

    >>> print(fplinq([[1, 2], [2, 0.5]], noise=0.01, p_max=1).x)
    [1. 0.]
    """
    return _batch.run(_fplinq, _links.read(APPLICATION, locals()).arrays)
