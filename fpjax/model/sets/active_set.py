"""The nearest point under linear limits, by the dual active-set method of Goldfarb and Idnani.

It starts from the point clipped to its bounds, and adds the most violated limit until none is left,
dropping any whose multiplier would change sign. The active rows stay linearly independent, so repeated
and degenerate rows do no harm, and it ends after finitely many steps. An active bound only removes its
coordinate, so a step costs variables × rows².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

ROUNDING = 32
"""Units in the last place within which a limit counts as met."""


class Limits(NamedTuple):
    """lower ≤ (rows·x, x) ≤ upper, with rows [m, n] and limits [m + n]."""

    rows: Array
    lower: Array
    upper: Array

    def values(self, x: Array) -> Array:
        return jnp.concatenate([self.rows @ x, x])

    def sizes(self, x: Array) -> Array:
        """The size of the terms of each value, to which its rounding error is proportional."""
        size = jnp.abs(x) + jnp.finfo(x.dtype).eps * jnp.abs(x).max()
        return jnp.concatenate([jnp.abs(self.rows) @ size, size])

    def rescaled(self, unit: Array) -> "Limits":
        """The same limits on x/unit, with rows whose largest entry is one."""
        rows = self.rows * unit[None]
        largest = lax.stop_gradient(jnp.abs(rows).max(1))
        largest = jnp.where(largest > 0, largest, 1)
        divisor = jnp.concatenate([largest, unit])
        return Limits(rows / largest[:, None], self.lower / divisor, self.upper / divisor)


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """basis = mixing·rows, by Gram–Schmidt done twice. Unlike LAPACK's QR it leaves zero rows zero."""
    count, size = rows.shape

    def add(done: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        index, row = item
        for _ in range(2):
            row -= (done[:, :size] @ row[:size]) @ done
        squared = row[:size] @ row[:size]
        return done.at[index].set(row * lax.rsqrt(jnp.where(squared > 0, squared, 1)) * (squared > 0)), None

    both = jnp.concatenate([rows, jnp.eye(count, dtype=rows.dtype)], axis=1)
    done, _ = lax.scan(add, jnp.zeros_like(both), (jnp.arange(count), both))
    return done[:, :size], done[:, size:]


class Active:
    """The limits that hold with equality: `side` is 1 at an upper limit, −1 at a lower one, else 0."""

    def __init__(self, limits: Limits, side: Array) -> None:
        self.count, size = limits.rows.shape
        self.all_rows, self.free = limits.rows, side[self.count :] == 0
        self.held = jnp.where(side > 0, limits.upper, jnp.where(side < 0, limits.lower, 0))
        self.index = jnp.arange(self.count)
        if self.count > size:
            self.index = jnp.argsort(side[: self.count] == 0)[:size]
        self.used = side[self.index] != 0
        self.rows = jnp.where(self.used[:, None], limits.rows[self.index], 0)
        self.basis, self.mixing = _orthonormal(jnp.where(self.free[None], self.rows, 0))

    def tangent(self, vector: Array) -> Array:
        """The part of a vector along the face."""
        return jnp.where(self.free, vector, 0) - (self.basis @ vector) @ self.basis

    def coefficients(self, vector: Array) -> Array:
        """The rest of the vector, as a combination of the active rows and bounds."""
        shares = (self.basis @ vector) @ self.mixing
        of_rows = jnp.zeros(self.count, vector.dtype).at[self.index].set(shares)
        return jnp.concatenate([of_rows, jnp.where(self.free, 0, vector - shares @ self.rows)])

    def nearest(self, x: Array) -> Array:
        """The nearest point at which the active limits hold with equality."""
        x = jnp.where(self.free, x, self.held[self.count :])
        excess = jnp.where(self.used, self.rows @ x - self.held[self.index], 0)
        return x - (self.mixing @ excess) @ self.basis


class Search(NamedTuple):
    x: Array
    side: Array
    multipliers: Array
    """Signed, so that x = point − multipliers·(rows, identity)."""
    entering: Array
    """The limit that is being added, or −1."""
    unseen: Array
    """Equalities not yet tried. They enter even when they are met, since they always shape the face."""
    implied: Array
    """Limits that follow from the active ones, and are missed by rounding only."""
    steps: Array
    found: Array
    empty: Array


def _step(limits: Limits, state: Search) -> Search:
    active, eps = Active(limits, state.side), jnp.finfo(state.x.dtype).eps
    x = active.nearest(active.nearest(state.x))  # Twice, since a far point cancels.
    values, sizes = limits.values(x), limits.sizes(x)
    excess = jnp.maximum(values - limits.upper, limits.lower - values)
    waiting = state.unseen | ((state.side == 0) & ~state.implied & (excess > ROUNDING / 8 * eps * sizes))
    worst = jnp.argmax(jnp.where(state.unseen, jnp.inf, jnp.where(waiting, excess, -jnp.inf)))
    entering = jnp.where(state.entering < 0, worst, state.entering).astype(jnp.int32)
    found = (state.entering < 0) & ~waiting.any()

    order = jnp.arange(values.size)
    chosen = order == entering
    above = values[entering] - limits.upper[entering] >= limits.lower[entering] - values[entering]
    signed = jnp.where(chosen, jnp.where(above, 1, -1), 0).astype(x.dtype)
    normal = signed[: active.count] @ limits.rows + signed[active.count :]
    direction, shares = active.tangent(active.tangent(normal)), active.coefficients(normal)
    noise = ROUNDING * eps * (1 + jnp.abs(shares).max())
    dependent = jnp.abs(direction).max() <= noise
    implied = dependent & (excess[entering] <= ROUNDING * eps * (sizes[entering] + jnp.abs(shares) @ sizes))

    # Go until the entering limit is met, or until an active one is no longer needed.
    to_meet = jnp.where(dependent, jnp.inf, jnp.maximum(excess[entering], 0) / (direction @ direction))
    fading = (state.side * shares > noise / 8) & (limits.lower < limits.upper)
    to_drop = jnp.where(fading, jnp.maximum(state.multipliers / shares, 0), jnp.inf)
    length, met = jnp.minimum(to_meet, to_drop.min()), to_meet <= to_drop.min()
    moves = ~found & ~implied & (length < jnp.inf)
    length = jnp.where(moves, length, 0)
    dropped = moves & ~met & (order == jnp.argmin(to_drop))
    return Search(
        x=x - jnp.where(dependent, 0, length) * direction,
        side=jnp.where(dropped, 0, jnp.where(moves & met & chosen, signed, state.side)),
        multipliers=jnp.where(dropped, 0, state.multipliers + length * (signed - shares)),
        entering=jnp.where(moves & ~met, entering, -1),
        unseen=state.unseen & ~chosen,
        implied=~moves & (state.implied | chosen),
        steps=state.steps + 1,
        found=found,
        empty=~found & ~implied & ~moves,
    )


@jax.jit
def search(limits: Limits, point: Array) -> Search:
    """The Euclidean projection of `point`, if `found`. It is not differentiable; `Active.nearest` is."""
    limits, point = lax.stop_gradient((limits, point))
    count, no = len(limits.rows), jnp.array(False)
    lo, hi = limits.lower[count:], limits.upper[count:]
    x, rows = jnp.clip(point, lo, hi), jnp.zeros(count, point.dtype)
    side = jnp.concatenate([rows, jnp.where(point >= hi, 1, jnp.where(point <= lo, -1, 0)).astype(x.dtype)])
    unseen = (limits.lower == limits.upper) & (side == 0)
    multipliers = jnp.concatenate([rows, point - x])
    start = Search(x, side, multipliers, jnp.int32(-1), unseen, unseen & no, jnp.int32(0), no, no)
    return lax.while_loop(
        lambda state: ~state.found & ~state.empty & (state.steps < 50 + 20 * side.size),
        lambda state: _step(limits, state),
        start,
    )
