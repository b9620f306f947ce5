"""The solver and the baselines of downlink beamforming."""

import numbers
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.apps import _arguments, _batch
from fpjax.apps.beamforming import _small as small
from fpjax.apps.beamforming import _transmit
from fpjax.apps.beamforming._arguments import Sizes, read, read_beams
from fpjax.apps.beamforming._network import Network
from fpjax.apps.beamforming._reduced import Reduced
from fpjax.model.evaluation import evaluate
from fpjax.solver.api import read_starts
from fpjax.solver.flat_problem import irregular
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import Solution
from fpjax.solver.solve import solve as solve_problem
from fpjax.solver.starts import Starts

SELECTING_STEPS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A `Solution` whose x is the beams [..., user, tx, stream] and whose value is Σ w·R.

    `rates` [..., user] are in bit/s/Hz, and `serving` [..., user] is each user's base station.
    """

    rates: Array
    serving: Array


class Allocation(NamedTuple):
    """Beams that were not optimised by the solver, and what they achieve; the fields are as in `Result`."""

    x: Array
    value: Array
    rates: Array
    serving: Array


def _as_complex(array: Array) -> Array:
    return array.astype(jnp.result_type(array, jnp.complex64))


def _network(sizes: Sizes, data: dict[str, Array]) -> Network:
    return Network(sizes.streams, sizes.seats, **{**data, "channel": _as_complex(data["channel"])})


def _normalised(network: Network, beams: Array) -> Array:
    """Beams in the user's unit, as shares of the limit."""
    radius = jnp.where(network.radius > 0, network.radius, 1)
    return small.scaled(_as_complex(beams), 1 / radius[:, None, None])


def _stepped(network: Network, beams: Array, steps: int) -> Array:
    return lax.fori_loop(0, steps, lambda _, at: _transmit.fp_step(network, at), beams)


def _allocation(network: Network, beams: Array, valid: Array) -> Allocation:
    rates = jnp.where(valid, evaluate(network.rates(beams)), jnp.nan)
    # Rounding must not lift the power above its limit.
    radius = network.radius * (1 - 4 * float(jnp.finfo(network.dtype).eps))
    x = small.scaled(beams, radius[:, None, None])
    return Allocation(x, (network.weights * rates).sum(), rates, network.serving)


@dataclass(frozen=True)
class _Solve:
    sizes: Sizes
    options: Options
    auto: bool
    random: int
    seed: int

    def _uneven(self, beams: Array) -> Array:
        """Surrogate steps keep a symmetry, so from equal powers users with one channel stay on a saddle."""
        if self.options.method == "accelerated":
            return beams
        return small.scaled(beams, 1 - 0.01 * irregular(len(beams), beams.real.dtype)[:, None, None])

    def __call__(
        self, valid: Array, x0: Array | None = None, starts: Array | None = None, **data: Array
    ) -> Result:
        network, fixed = _network(self.sizes, data), _network(self.sizes, lax.stop_gradient(data))
        options = self.options
        problem = Problem(
            lambda beams: network.weights * network.rates(beams),
            over=network.limits,
            valid=valid,
            rewritten=lambda beams: network.weights * network.textbook_rates(beams),
            step=partial(_transmit.fp_step, fixed) if options.method == "dual" else None,
            first_stage=lambda flat, _: Reduced(
                fixed, flat, options.tolerance(network.dtype), options.limit()
            ),
        )
        first = self._uneven(_transmit.zero_forcing(fixed, True)) if x0 is None else _normalised(fixed, x0)
        if starts is not None:
            others = Starts(jax.vmap(partial(_normalised, fixed))(starts))
        elif self.auto:
            # The closed-form steps drop weak users early, which the climb from either start seldom does.
            selective = _stepped(fixed, self._uneven(_transmit.maximum_ratio(fixed)), SELECTING_STEPS)
            others = Starts(jnp.stack([first, selective]))
        else:
            others = Starts(random=self.random, seed=self.seed)
        solution = solve_problem(problem, first, network.dtype, options, others)
        measures = _allocation(network, solution.x, valid)._asdict()
        return Result(**{**vars(solution), **measures, "value": solution.value})


def solve(
    channel: Any,
    *,
    noise: Any,
    p_max: Any,
    serving: Any = None,
    streams: int = 1,
    weights: Any = None,
    x0: Any = None,
    starts: Any = "auto",
    seed: int = 0,
    method: str = "accelerated",
    inner: Any = "projected_gradient",
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
) -> Result:
    """Maximise the weighted sum rate. Leading axes of any argument are a batch.

    Args:
        channel: amplitudes [..., user, base station, rx antenna, tx antenna], with y = Hx.
        noise: the noise power at each rx antenna; a scalar, or one per user on the last axis.
        p_max: the power limit; a scalar, or one per base station on the last axis.
        serving: [..., user], each user's base station, counted from 0. By default it is the one with the
            largest mean gain |h|² over the antennas.
        streams: streams a user, at most the smaller number of antennas. Useless ones get no power.
        weights: a scalar, or one per user.
        x0: beams [..., user, tx antenna, stream] to start from. Giving it means one start.
        starts: "auto" is regularised zero-forcing, and maximum ratio after 10 closed-form steps. A count N
            is regularised zero-forcing (or x0) and N − 1 random starts. An array is
            [..., start, user, tx antenna, stream].
        method: "accelerated" climbs in the space of the receive filters. "dual" is the closed-form FP
            step, which is also that of WMMSE. "direct" solves each matrix surrogate iteratively.

    The other options are those of `fpjax.maximize`.

    """
    sizes, inputs = read(locals())
    points, random = read_starts(starts, auto=1)
    inputs["x0"] = read_beams(x0, "x0", sizes)
    inputs["starts"] = None if points is None else read_beams(starts, "starts", sizes, several=True)
    options = Options(method, inner, tol, max_iter, history)
    return _batch.run(_Solve(sizes, options, isinstance(starts, str) and x0 is None, random, seed), inputs)


@dataclass(frozen=True)
class _Baseline:
    sizes: Sizes
    name: str
    iterations: int = 0

    def __call__(self, valid: Array, x: Array | None = None, **data: Array) -> Allocation:
        network = _network(self.sizes, data)
        if x is not None:
            beams = _normalised(network, x)
            if self.name == "given":
                return _allocation(network, beams, valid)._replace(x=_as_complex(x))
        elif self.name == "maximum ratio":
            beams = _transmit.maximum_ratio(network)
        else:
            beams = _transmit.zero_forcing(network, self.name == "regularised")
        beams = network.limits.project(beams)
        if self.iterations:
            beams = _stepped(network, beams, self.iterations)
        return _allocation(network, beams, valid)


def evaluate_beams(
    beams: Any, channel: Any, *, noise: Any, serving: Any = None, weights: Any = None
) -> Allocation:
    """The rates of beams of your own [..., user, tx antenna, stream], whatever their power."""
    beams = _arguments.as_array(beams, "beams", allow_complex=True)
    streams = beams.shape[-1] if np.ndim(beams) >= 3 else 1
    sizes, inputs = read(locals() | {"p_max": 1.0, "streams": streams})
    return _batch.run(_Baseline(sizes, "given"), inputs | {"x": read_beams(beams, "beams", sizes)})


def maximum_ratio(
    channel: Any, *, noise: Any, p_max: Any, serving: Any = None, streams: int = 1, weights: Any = None
) -> Allocation:
    """The baseline that sends each stream along one of its user's strongest directions, at equal power."""
    sizes, inputs = read(locals())
    return _batch.run(_Baseline(sizes, "maximum ratio"), inputs)


def zero_forcing(
    channel: Any,
    *,
    noise: Any,
    p_max: Any,
    serving: Any = None,
    streams: int = 1,
    weights: Any = None,
    regularised: bool = False,
) -> Allocation:
    """The baseline that cancels each stream at all the others, in every cell, at equal power.

    Users listen along their strongest directions. With more streams in the network than tx antennas the
    beams are those of the pseudo-inverse. `regularised` weighs the leakage against the noise.
    """
    sizes, inputs = read(locals())
    return _batch.run(_Baseline(sizes, "regularised" if regularised else "zero forcing"), inputs)


def wmmse(
    channel: Any,
    *,
    noise: Any,
    p_max: Any,
    serving: Any = None,
    streams: int = 1,
    weights: Any = None,
    x0: Any = None,
    iterations: int = 100,
) -> Allocation:
    """The baseline of so many plain WMMSE iterations, from `x0` or else from maximum ratio."""
    if not isinstance(iterations, numbers.Integral) or iterations < 0:
        raise ValueError(f"iterations must be a Python integer, at least 0; got {iterations!r}.")
    sizes, inputs = read(locals())
    baseline = _Baseline(sizes, "maximum ratio", int(iterations))
    return _batch.run(baseline, inputs | {"x": read_beams(x0, "x0", sizes)})
