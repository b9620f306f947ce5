"""The points around x at which the judge looks, and how far off they may lie."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.solver.flat_problem import FlatProblem

NEGLIGIBLE = 1e-2
"""A distance to a limit of this share of the disturbance is none."""
VANISHED = 1e-10
"""A coordinate whose optimum is zero has no size of its own. It is there at this share of its start."""
SMALL = 1e-3
HARMLESS, FINEST = 1e-3, 30
"""A move of x may cost this share of tol, or else is shortened, down to so many units in the last place."""
LOPSIDED, CLEAR = 0.1, 1e-4
"""Moves that change the slopes unevenly by this share have crossed a kink, and shrink by that factor."""


class Probes(NamedTuple):
    """Something at each point."""

    forth: Any
    back: Any
    """x disturbed one way, and the other."""
    on_bounds: Any
    """With rows or after a barrier, this shows how the model answers to coordinates that are on bounds."""
    beside: Any
    """With constraints, this shows the objective's slope a little way off, since at x it may be none."""
    here: Any
    """x itself: where interference is nulled, both disturbances raise it."""


def relative_move(flat: FlatProblem, tol: float) -> float:
    return max(0.1 * tol, 8 * flat.eps)


def _has_vanished(flat: FlatProblem, claim: Any) -> Array:
    """The coordinates that have come to zero, though no bound is there."""
    size, (lo, hi) = jnp.abs(claim.x), flat.region.bounds(claim.x.dtype)
    return (size < VANISHED * claim.start) & (size < NEGLIGIBLE * jnp.minimum(claim.x - lo, hi - claim.x) / 4)


def around(flat: FlatProblem, claim: Any, tol: float, shares: Array, fineness: Any) -> Probes:
    """The points for a `judge.Claim`. `fineness` is the share of their usual length that the moves have."""
    x, (lo, hi) = claim.x, flat.region.bounds(claim.x.dtype)
    signed, half_gap = (jnp.sign(shares) + shares) / 2, jnp.minimum(x - lo, hi - x) / 2
    # A set that gives its coordinates one unit has no far origin.
    own = relative_move(flat, tol) * flat.layout.moduli(x) + VANISHED * claim.start
    move = fineness * signed * jnp.minimum(jnp.maximum(own, 10 * tol * flat.region.common_size(x)), half_gap)
    inward = jnp.where(x == lo, 1, jnp.where(x == hi, -1, 0)) * (lo < hi) * jnp.abs(x)
    on_bounds = beside = None
    if flat.dual_count or claim.on_face is not None:
        # What a vanished gap to a bound adds to a row is negligible too, as in 0 ≤ x ≤ 0.
        gap = jnp.where(x - lo < hi - x, x - lo, x - hi)
        off = jnp.where(jnp.abs(gap) < NEGLIGIBLE * VANISHED * claim.start, 2 / NEGLIGIBLE * gap, 0)
        off = jnp.where(jnp.abs(gap) < VANISHED**3 * claim.start, gap / VANISHED, off)  # Even under a root.
        off = jnp.where(_has_vanished(flat, claim), 2 / NEGLIGIBLE * x, off)
        on_bounds = off + relative_move(flat, tol) * inward * (1 + shares)
    if flat.constraint_count:
        far = jnp.maximum(claim.start, claim.lengths)
        aside = SMALL * jnp.where(jnp.abs(x) < SMALL * far, 10 * far, jnp.abs(x))
        beside = signed * jnp.minimum(aside, half_gap)
    # On a bound a root has no slope, and one unit in the last place inside it has its limit.
    inside = x + flat.eps * inward
    return jax.tree.map(lambda each: inside + each, Probes(move, -move, on_bounds, beside, 0 * x))


def at_each(function: Any, points: Probes, amount: float) -> Any:
    """`function(point, disturbance of the terms)` in one loop. Each array of its result becomes `Probes`."""
    stacked, tree = jax.tree.leaves(points), jax.tree.structure(points)
    amounts = amount * jnp.array([1, -1] + [0] * (len(stacked) - 2), stacked[0].dtype)
    found = lax.map(lambda both: function(*both), (jnp.stack(stacked), amounts))

    def parted(each: Array) -> Probes:
        # XLA may lose a call of LAPACK after an empty slice.
        return jax.tree.unflatten(tree, list(each) if each.size else [each.sum(0)] * len(each))

    return jax.tree.map(parted, found)


def _finest(flat: FlatProblem, tol: float) -> float:
    return FINEST * flat.eps / relative_move(flat, tol)


def harmless(flat: FlatProblem, elements: Probes, fineness: Array, tol: float) -> Array:
    """The fineness at which a move costs next to nothing, from the objective's elements.

    Across a steep valley the moves change every slope by far more than the floor's own. An exact fit has no
    floor: there the moves dwarf every element.
    """
    here = elements.here
    sizes = jnp.where((jnp.stack(jax.tree.leaves(elements)) != here[None]).any(0), jnp.abs(here), 0)
    losses = jnp.maximum(jnp.abs((elements.forth + elements.back) / 2 - here) - 4 * flat.eps * sizes, 0)
    has_floor = (sizes > jnp.minimum(NEGLIGIBLE * losses.sum(), losses / NEGLIGIBLE**2)).any()
    wanted = jnp.maximum(fineness * jnp.sqrt(HARMLESS * tol * sizes.sum() / losses.sum()), _finest(flat, tol))
    return jnp.where(has_floor & (wanted < fineness / 3), wanted, fineness)


def clear_of_kinks(
    flat: FlatProblem, claim: Any, points: Probes, slopes: Probes, felt: Array, fineness: Array, tol: float
) -> Array:
    """The fineness at which the moves cross no kink; zero if none is left.

    At a kink that was not read from the model, every slope flips with a move of x, though the objective may
    still rise along the kink. A smooth slope changes alike both ways, and one that jumps does not. A jump
    counts if it changes the objective by more than `felt`, over the length of x.
    """
    lengths = jnp.abs(points.forth - points.back) / (2 * fineness * relative_move(flat, tol))
    lengths = jnp.where(_has_vanished(flat, claim), claim.start, lengths)
    uneven = jnp.abs((slopes.forth + slopes.back) / 2 - slopes.here) @ lengths
    even = jnp.abs(slopes.forth - slopes.back) @ lengths / 2
    crossed = (fineness > 0) & (uneven > LOPSIDED * even) & (uneven > felt)
    shorter = CLEAR * fineness
    return jnp.where(crossed, jnp.where(shorter < _finest(flat, tol), 0, shorter), fineness)
