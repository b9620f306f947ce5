"""What the power-control applications share: interfering links, their starts, and their search baselines."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.apps import _inputs
from fpjax.apps._inputs import Input
from fpjax.model.expression import Expression
from fpjax.model.functions import ratio
from fpjax.model.sets import Box
from fpjax.solver.api import read_starts
from fpjax.solver.problem import Options
from fpjax.solver.starts import Starts

BITS = 1 / math.log(2)
SHARES = Box(0.0, 1.0)
"""The variable is each link's share of its power limit."""
MOST_STARTS = 32
MOST_LINKS = 4096


def diagonal(matrix: Array) -> Array:
    """The diagonal of a wide matrix, as a slice: cheaper than the gather of `jnp.diagonal`."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [matrix.shape[1] + 1])


class Receivers(NamedTuple):
    """Signal and interference at full power, over the noise. Receiver i listens to transmitter i."""

    own: Array
    cross: Array

    @classmethod
    def of(cls, gain: Array, noise: Array, p_max: Array) -> "Receivers":
        count, links = gain.shape
        if jnp.iscomplexobj(gain):
            gain = (gain * jnp.conj(gain)).real
        heard = (
            gain * jnp.broadcast_to(1 / noise, (count,))[:, None] * jnp.broadcast_to(p_max, (links,))[None]
        )
        return cls(
            diagonal(heard),
            jnp.where(np.eye(count, links, dtype=bool), 0, heard),
        )

    def signal(self, share: Array) -> Array:
        return self.own * share[: len(self.own)]

    def interference(self, share: Array) -> Array:
        return self.cross @ share + 1

    def sinr(self, share: Array) -> Expression:
        return ratio(self.signal(share), self.interference(share))


def link_inputs(gain: Any, noise: Any, p_max: Any, weights: Any) -> dict[str, Input | None]:
    """The arguments that every power-control application takes, checked."""
    gain = _inputs.as_array(gain, "gain", allow_complex=True)
    shape = np.shape(gain)
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(
            f"gain must have shape [..., links, links], indexed [receiver, transmitter]; got {shape}. "
            "If the draws are on the last axis, move them first with np.moveaxis(gain, -1, 0)."
        )
    links = shape[-1]
    if links > MOST_LINKS:
        raise ValueError(
            f"gain has {links} links, above the limit of {MOST_LINKS}; one draw would need about "
            f"{64 * links**2 / 2**30:.1f} GiB. Split the network into clusters."
        )
    return {
        "gain": Input(gain, 2, _inputs.GAIN),
        "noise": _inputs.one_each(noise, "noise", links, "link", _inputs.NOISE),
        "p_max": _inputs.one_each(p_max, "p_max", links, "link", _inputs.POWER),
        "weights": None
        if weights is None
        else _inputs.one_each(weights, "weights", links, "link", _inputs.NONNEGATIVE),
    }


def link_count(inputs: dict[str, Any]) -> int:
    return inputs["gain"].array.shape[-1]


@dataclass(frozen=True)
class Search:
    """The static settings of a power-control solve."""

    options: Options
    auto: bool
    random: int
    seed: int

    def starts(
        self, own: Array, p_max: Array, x0: Array | None, points: Array | None
    ) -> tuple[Array, Starts]:
        """The first start and the others, as shares of the power limit. `own` ranks the links."""
        links = len(own)
        limit = jnp.broadcast_to(jnp.where(p_max > 0, p_max, 1), (links,))
        first = jnp.ones_like(own) if x0 is None else jnp.broadcast_to(x0, (links,)) / limit
        if points is not None:
            return first, Starts(points / limit[None])
        if not self.auto or links == 1:
            return first, Starts(random=self.random, seed=self.seed)
        leaders = np.arange(links) if links < MOST_STARTS else lax.top_k(own, MOST_STARTS - 1)[1]
        alone = jnp.where(leaders[:, None] == np.arange(links)[None], 1, 1e-3).astype(own.dtype)
        return first, Starts(jnp.concatenate([first[None], alone]), screen=(7, 3))


def read_search(
    links: int, x0: Any, starts: Any, seed: int, options: Options
) -> tuple[Search, dict[str, Any]]:
    """The settings for `starts=` and `x0=`, and the inputs that they add."""
    auto = isinstance(starts, str) and starts == "auto"
    points, random = read_starts(starts, auto=1)
    if points is not None:
        points = _inputs.as_array(starts, "starts")
        if points.ndim < 2 or points.shape[-1] != links:
            raise ValueError(
                f"starts must be 'auto', a count, or powers [..., starts, {links}]; got {points.shape}."
            )
    return Search(options, auto and x0 is None, random, seed), {
        "x0": None if x0 is None else _inputs.one_each(x0, "x0", links, "link", _inputs.FINITE),
        "starts": None if points is None else Input(points, 2, _inputs.FINITE),
    }


def at_least(rates: Expression, min_rate: Array) -> Any:
    """rates ≥ min_rate, where -inf lifts the limit."""
    limited = min_rate > -jnp.inf
    return limited.astype(min_rate.dtype) * rates >= jnp.where(limited, min_rate, 0)


def _levels(points: int) -> np.ndarray:
    """Shares from 0 to 1: half evenly spaced, half evenly in dB."""
    decibels = np.logspace(-6, 0, points // 2, endpoint=False)
    return np.sort(np.concatenate([np.linspace(0, 1, points - points // 2), decibels]))


def grid_search(
    value: Callable[[Array], Array], size: int, points: int, zooms: int, dtype: Any
) -> tuple[Array, Array]:
    """The best point of [0, 1]^size on a grid, which then closes in on it; and the value there."""

    def best_on(levels: Array, best: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        count = levels.shape[1]

        def row(index: Array) -> Array:
            digits = jnp.stack(jnp.unravel_index(index, (count,) * size))
            return jnp.take_along_axis(levels, digits[:, None], axis=1)[:, 0]

        def keep_better(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            point = row(index)
            found = value(point)
            return jnp.where(found > best[1], point, best[0]), jnp.maximum(found, best[1])

        best = lax.fori_loop(0, count**size, keep_better, best)
        here = best[0][:, None]
        low = jnp.minimum(jnp.where(levels < here, levels, 0).max(1), best[0])
        high = jnp.where(levels > here, levels, 1).min(1)
        sides = np.linspace(0, 1, 3, dtype=dtype)[None]
        finer = [low[:, None] + sides * (here - low[:, None]), here + sides[:, 1:] * (high[:, None] - here)]
        return best, jnp.concatenate(finer, axis=1)

    def zoom(_: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        return best_on(carry[1], carry[0])

    coarse = jnp.broadcast_to(jnp.asarray(_levels(points), dtype), (size, points))
    nothing = jnp.ones(size, dtype), jnp.asarray(-jnp.inf, dtype)
    return lax.fori_loop(0, zooms, zoom, best_on(coarse, nothing))[0]
