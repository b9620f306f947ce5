"""What beamforming returns."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.apps.beamforming import _small as small
from fpjax.apps.beamforming._network import Network
from fpjax.model.evaluation import evaluate
from fpjax.solver.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A `Solution` whose x is the beams [..., user, tx, stream] and whose value is Σ w·R, or the least w·R.

    `rates` [..., user] are in bit/s/Hz, and `serving` [..., user] is each user's base station.
    """

    rates: Array
    serving: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PowerResult(Result):
    """A `Result` whose value is the total power.

    `powers` [..., user] is what is sent to each user, and `sinr` is linear; None with several streams.
    """

    powers: Array
    sinr: Array | None


class Allocation(NamedTuple):
    """Beams that were not optimised by the solver, and what they achieve; the fields are as in `Result`."""

    x: Array
    value: Array
    rates: Array
    serving: Array


def allocation(network: Network, beams: Array, valid: Array, metric: str = "sum") -> Allocation:
    """The network's beams in the user's unit, and their rates."""
    rates = jnp.where(valid, evaluate(network.rates(beams)), jnp.nan)
    # Rounding must not lift the power above its limit.
    radius = network.radius * (1 - 4 * float(jnp.finfo(network.dtype).eps))
    x, worth = small.scaled(beams, radius[:, None, None]), network.weights * rates
    value = worth.sum() if metric == "sum" else jnp.where(network.weights > 0, worth, worth.max()).min()
    return Allocation(x, value, rates, network.serving)
