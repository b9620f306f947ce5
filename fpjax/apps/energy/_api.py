"""The solver and the baselines of energy-efficient power control."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fpjax.apps import _batch, _links
from fpjax.apps._links import BITS, Receivers
from fpjax.apps._scout import Drain
from fpjax.apps.energy._declaration import APPLICATION
from fpjax.model.evaluation import evaluate
from fpjax.model.expression import Expression
from fpjax.model.functions import log1p, ratio, smallest, total
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A `Solution` whose x is the powers [..., L] and whose value is the chosen metric.

    For each link [..., L] it has the `rates` in bit/s/Hz, the power `consumed`, and their quotient, the
    `efficiencies`. A circuit power given for the whole network is shared equally among the links.
    """

    rates: Array
    consumed: Array
    efficiencies: Array


class Allocation(NamedTuple):
    """Powers that were not optimised by the solver, and what they achieve; the fields are as in `Result`."""

    x: Array
    value: Array
    rates: Array
    consumed: Array
    efficiencies: Array


class _Network:
    def __init__(
        self,
        metric: str,
        gain: Array,
        noise: Array,
        p_max: Array,
        circuit_power: Array,
        inefficiency: Array,
        weights: Array | None = None,
        snr_gap: Array | None = None,
    ) -> None:
        links = len(gain)
        if metric == "global" and circuit_power.size == 1:
            circuit_power = circuit_power / links
        self.metric, self.users = metric, Receivers.of(gain, noise, p_max, snr_gap)
        self.p_max, self.circuit_power, self.inefficiency, self.weights = (
            jnp.broadcast_to(each, (links,))
            for each in (
                p_max,
                circuit_power,
                inefficiency,
                jnp.ones_like(p_max) if weights is None else weights,
            )
        )

    def rates(self, share: Array) -> Expression:
        return BITS * log1p(self.users.sinr(share))

    def consumed(self, share: Array) -> Array:
        return self.inefficiency * self.p_max * share + self.circuit_power

    def objective(self, share: Array) -> Expression:
        rates, consumed = self.weights * self.rates(share), self.consumed(share)
        if self.metric == "global":
            return ratio(total(rates), consumed.sum())
        if self.metric == "sum":
            return ratio(rates, consumed)
        # A link of no weight is lifted above what any other can reach.
        ceiling = 2 * (self.weights * jnp.log1p(self.users.own) / self.circuit_power).max()
        return smallest(ratio(rates, consumed) + jnp.where(self.weights > 0, 0, ceiling))

    def measures(self, share: Array) -> dict[str, Array]:
        rates, consumed = evaluate(self.rates(share)), self.consumed(share)
        return {"rates": rates, "consumed": consumed, "efficiencies": rates / consumed}


@dataclass(frozen=True)
class _Solve:
    metric: str
    search: _links.Search

    def __call__(
        self,
        valid: Array,
        min_rate: Array | None = None,
        x0: Array | None = None,
        starts: Array | None = None,
        **data: Array,
    ) -> Result:
        network = _Network(self.metric, **data)

        def problem(users: Receivers) -> Problem:
            seen = copy.copy(network)
            seen.users = users
            return Problem(
                seen.objective,
                over=_links.SHARES,
                subject_to=None
                if min_rate is None
                else lambda share: [_links.at_least(seen.rates(share), min_rate)],
                valid=valid,
            )

        drain = Drain(network.inefficiency * network.p_max, network.circuit_power, self.metric == "global")
        first, others = self.search.starts([network.users], network.weights, network.p_max, x0, starts, drain)
        solution = self.search.solve(problem, [network.users], first, others)
        return _batch.report(
            Result, solution, valid, x=solution.x * network.p_max, **network.measures(solution.x)
        )


def solve(
    gain: Any,
    *,
    noise: Any,
    p_max: Any,
    circuit_power: Any,
    inefficiency: Any = 1.0,
    metric: str = "global",
    weights: Any = None,
    min_rate: Any = None,
    snr_gap: Any = None,
    levels: int | None = None,
    x0: Any = None,
    starts: Any = "auto",
    seed: int = 0,
    method: str = "accelerated",
    inner: Any = "projected_gradient",
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
    gap: float | None = None,
    max_boxes: int | None = None,
) -> Result:
    """Maximise the energy efficiency. Leading axes of any argument are a batch.

    Args:
        gain: [..., L, L].
        noise, p_max, weights: scalars, or one per link on the last axis.
        circuit_power: the power drawn whatever is sent: one per link, or a scalar. For "global" a
            scalar is the whole network's; for "sum" and "min" it is each link's.
        inefficiency: the power drawn per unit sent, the inverse of the amplifier's efficiency; a scalar
            or one per link.
        metric: "global", "sum" or "min".
        min_rate: the least rate, a scalar or one per link; -inf lifts the limit.
        snr_gap, levels: as in `secrecy.solve`.
        x0, starts: as in `secrecy.solve`. For "min", "auto" is full power alone: that problem is convex
            in the logarithms of the powers, unless they have levels.

    The other options are those of `fpjax.maximize`. "dinkelbach" suits "global" and "min".

    >>> result = solve([[1e-12]], noise=1e-13, p_max=0.126, circuit_power=10**-2.5)
    >>> round(float(result.value), 3), round(float(result.x[0]), 4)
    (11.433, 0.0262)
    """
    arguments = _links.read(APPLICATION, locals())
    if metric == "min" and levels is None and isinstance(starts, str) and starts == "auto":
        starts = 1
    search, arrays = _links.read_search(
        arguments, starts, seed, Options(method, inner, tol, max_iter, history, gap, max_boxes)
    )
    return _batch.run(_Solve(metric, search), arrays)


@dataclass(frozen=True)
class _Given:
    metric: str

    def __call__(self, valid: Array, powers: Array | None = None, **data: Array) -> Allocation:
        network = _Network(self.metric, **(data if powers is None else data | {"p_max": powers}))
        full = jnp.ones_like(network.p_max)
        measures = {"value": evaluate(total(network.objective(full))), **network.measures(full)}
        return Allocation(
            network.p_max, **{name: jnp.where(valid, each, jnp.nan) for name, each in measures.items()}
        )


def max_power(
    gain: Any,
    *,
    noise: Any,
    p_max: Any,
    circuit_power: Any,
    inefficiency: Any = 1.0,
    metric: str = "global",
    weights: Any = None,
    snr_gap: Any = None,
) -> Allocation:
    """The baseline in which every link sends at full power."""
    return _batch.run(_Given(metric), _links.read(APPLICATION, locals()).arrays)


def evaluate_powers(
    powers: Any,
    gain: Any,
    *,
    noise: Any,
    circuit_power: Any,
    inefficiency: Any = 1.0,
    metric: str = "global",
    weights: Any = None,
    snr_gap: Any = None,
) -> Allocation:
    """The efficiencies at powers of your own, a scalar or [..., L]."""
    return _batch.run(_Given(metric), _links.read(APPLICATION, locals()).arrays)
