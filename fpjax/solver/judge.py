"""Whether a point is a solution, or a proof that there is none.

The stages only propose. Every test here compares a coordinate, or a row, with its own terms and with nothing
else. So no change of units alters a verdict, and a term with a tiny weight counts as much as any other.

A point is stationary if each slope would change sign were the model's terms, or x, disturbed within the
tolerance. That is a componentwise backward error, in the sense of W. Oettli and W. Prager, "Compatibility of
approximate solution of linear equations with given error bounds for coefficients and right-hand sides",
Numer. Math. 6 (1964).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.layout import cut, join
from fpjax.model.numerics import floor_of, scrambled
from fpjax.solver import probes
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.loop import feasibility_tolerance
from fpjax.solver.probes import NEGLIGIBLE, SMALL, VANISHED, Probes, relative_move
from fpjax.solver.structure.lagrangian import lagrangian

PATTERNS = 4
"""The disturbances of two terms may happen to cancel, so an unsettled slope gets a few tries."""
TRUSTED = 2
UNSEEN = 10
"""A stage's residual says nothing of a coordinate whose terms are below so many times tol of the whole."""
FAR = 1e3
"""A row that is missed is taken to stay missed, once moves of so many times x's size cannot mend it."""


def of_terms(tol: float) -> float:
    """The relative disturbance of the terms. Where they curve, the gain that such a slope leaves is its
    square, so within tol. Where they do not, the stage's residual bounds the gain."""
    return 0.3 * tol**0.5


class Claim(NamedTuple):
    """A point that a stage takes for a solution."""

    x: Array
    multipliers: Array
    start: Array
    """How large each coordinate was at first."""
    scale: Array
    """The objective's."""
    lengths: Array
    """How far each coordinate must move to matter, as far as the stage knows."""
    error: Any = 0.0
    """The gradient's rounding error, where that has been estimated."""
    way: Array | None = None
    """The direction in which the solve has been travelling."""
    on_face: Array | None = None
    """x on the limits of its set that a barrier keeps it just off. It tells which of them have a price."""
    kinks: Any = ()
    """Their states, which give a slope to each that x is on."""


class Finding(NamedTuple):
    miss: Array
    """For each coordinate, its slope over the change that the disturbance makes. Up to 1 it is settled."""
    spread: Array
    """That change."""
    feasible: Array
    value: Array
    """The objective's mean at the disturbed points."""
    allowed: Array
    """The miss that each coordinate may have."""

    @property
    def accepted(self) -> Array:
        return self.feasible & (self.miss <= self.allowed).all()


def free_slope(flat: FlatProblem, x: Array, slope: Array, start: Array, tol: float) -> Array:
    """The size of each slope, or zero where it presses on a bound that x has reached."""
    lo, hi = flat.region.bounds(x.dtype)
    reached = max(1e-3 * tol, 4 * flat.eps) * jnp.abs(x) + VANISHED * start
    room = jnp.where(slope > 0, hi - x, jnp.where(slope <= 0, x - lo, jnp.inf))
    return jnp.where((room <= reached) | (flat.region.reach(x.dtype) == 0), 0, jnp.abs(slope))


def _disturbed_gradients(gradients: Probes, shares: Array, modest: Array) -> Array:
    """The Lagrangian's gradient as it is, and disturbed each way; from [objective or constraints, x].

    A set's price may cancel the one term that a coordinate has, so the objective's slope as a whole is
    disturbed too, by these shares. Huge multipliers that cancel each other prove nothing: where the objective
    has a slope, the constraints may add no more than `TRUSTED` times its disturbance. A slope that
    is lost in the rounding of a `modest` one of theirs counts as none.
    """
    gradient, *rows = gradients.here
    change, *theirs = (gradients.forth - gradients.back) / 2
    change += shares * gradient
    if rows:
        beside = jnp.abs(gradients.beside[0] - gradient)
        has_slope = jnp.abs(gradient) > 0.1 * beside
        own = jnp.fmax(
            jnp.abs(change), jnp.where(has_slope, jnp.minimum(beside, SMALL * jnp.abs(gradient)), beside)
        )
        # What only float32 would lose is still a slope.
        rounding = 16 * jnp.where(has_slope, np.finfo(np.float64).eps, jnp.finfo(own.dtype).eps).astype(
            own.dtype
        )
        lost = (own < rounding * jnp.abs(theirs[0])) & (jnp.abs(theirs[0]) < modest)
        most = jnp.where((change == 0) | lost, jnp.inf, TRUSTED * own)
        gradient, change = gradient - rows[0], change - jnp.clip(theirs[0], -most, most)
    return jnp.stack([gradient, gradient + change, gradient - change])


class _Search(NamedTuple):
    pattern: Array
    found: Finding
    miss_along: Array
    levers: Array
    """The change that the disturbance makes to each row."""
    multipliers: Array
    fineness: Array
    """The share of their usual length that the moves of x have."""


def _without(flat: FlatProblem, multipliers: Array, dropped: Array) -> Array:
    """Those that are left of each minimum still sum to one."""
    own, *of_minima = cut(jnp.where(dropped, 0, multipliers), [flat.constraint_count, *flat.minimum_sizes])
    return join([own, *(weights / weights.sum() for weights in of_minima)])


def examine(
    flat: FlatProblem, claim: Claim, tol: float, enough: Any = 1.0, wanted: Any = True, unseen: Any = 0.0
) -> Finding:
    """Disturb the model both ways, in more patterns until no slope misses by more than `enough`.

    A term that is too weak for the stage to see may also be nearly linear, and then gain in proportion to
    its slope. So where a coordinate's terms are below the share `unseen` of the objective's scale, its slope
    is held to the order of tol.
    """
    x, tol = claim.x, max(tol, flat.eps)
    amount, steepest = of_terms(tol), 1e-3 / floor_of(x.dtype)
    negligible = max(NEGLIGIBLE, 16 * flat.eps / relative_move(flat, tol))
    region, (lo, hi) = flat.region.measured(claim.lengths), flat.region.bounds(x.dtype)
    # The start may have been in quite another unit, so it stands only for the size of what tends to zero.
    to_zero = (jnp.where(x - lo < hi - x, lo, hi) == 0) | (jnp.abs(x) < jnp.minimum(x - lo, hi - x))
    claim = claim._replace(start=jnp.where(to_zero, claim.start, jnp.minimum(claim.start, jnp.abs(x))))
    # In a valley far from the origin, the steep sides hide the slope of the floor in every coordinate.
    ways = jnp.stack([x] if claim.way is None else [x, claim.way])

    on_face = x if claim.on_face is None else claim.on_face

    def attempt(search: _Search) -> _Search:
        pattern, found, miss_along, levers, multipliers, fineness = search
        if flat.constraint_count:
            # No disturbance makes a multiplier vanish that should. So the last tries do without those that
            # are next to nothing, and then without any.
            without = (pattern == PATTERNS) | (pattern == PATTERNS + 2)
            idle = jnp.abs(multipliers) * levers < NEGLIGIBLE * tol * claim.scale * relative_move(flat, tol)
            dropped = without & (idle | (pattern > PATTERNS)) & (np.arange(idle.size) < flat.constraint_count)
            multipliers = jnp.where(dropped, 0, multipliers)
            found = found._replace(miss=jnp.where(without, jnp.inf, found.miss))
            miss_along = jnp.where(without, jnp.inf, miss_along)
        shares = scrambled(x.shape, ~pattern * jnp.int32(0x3C6EF372), x.dtype)

        def disturbed(probe: Array, amount: Array) -> tuple[Array, Any]:
            def parts(point: Array) -> tuple[Array, Any]:
                kinks = flat.kinks if claim.kinks else None
                model = kinks.disturbed(claim.kinks, tol, amount, pattern) if kinks else None
                return lagrangian(flat, point, multipliers, amount, pattern, model)

            _, pull, rows = jax.vjp(parts, probe, has_aux=True)
            which = jnp.eye(2, dtype=x.dtype)[: 1 + bool(flat.constraint_count)]
            return jnp.clip(jax.vmap(pull)(which)[0], -steepest, steepest), rows

        def net(gradient: Array) -> tuple[Array, Array]:
            slope = region.local(on_face, gradient, claim.scale, flat.unit).slope
            return slope, region.slope_error(x, gradient, slope, tol) + claim.error

        points = probes.around(flat, claim, tol, shares, fineness)
        gradients, rows = probes.at_each(disturbed, points, amount)
        slopes, errors = lax.map(
            net, _disturbed_gradients(gradients, amount * shares, tol * claim.scale / jnp.abs(x))
        )
        slope, changes = slopes[0], slopes[1:] - slopes[:1]
        spread = jnp.abs(changes).max(0) + errors[0]
        if claim.on_face is not None:  # A power that is spent for no time has no slope, but for a trace.
            trace = gradients.on_bounds[0] - gradients.here[0]
            spread += jnp.where((x == lo) | (x == hi), 0, jnp.abs(trace))
        open_ = free_slope(flat, x, slope, claim.start, tol)
        free = jnp.where(open_[None] != 0, ways, 0)
        along = jnp.abs(free @ slope), jnp.abs(changes @ free.T).max(0) + jnp.abs(free) @ errors[0]

        excess, size = rows.excess.here, rows.size.here
        near = jnp.stack(jax.tree.leaves(rows.excess._replace(beside=None)))
        levers = jnp.fmax(levers, jnp.abs(near - excess[None]).max(0))
        allowed = 10 * feasibility_tolerance(tol, flat.eps) * size + negligible * levers
        met = (jnp.where(flat.equalities, jnp.abs(excess), excess) <= allowed)[: flat.constraint_count].all()
        met &= jnp.abs(x).max() < float(jnp.finfo(x.dtype).max) ** 0.9  # Slopes that underflow prove nothing.
        # A row with slack has no say, so what was found with its multiplier does not count.
        slack = (multipliers != 0) & ~flat.equalities & (-excess > tol * size + negligible * levers)

        finer = fineness if flat.dual_count else probes.harmless(flat, rows.elements, fineness, tol)
        whole = jax.tree.map(lambda each: each[0] - each[1] if len(each) > 1 else each[0], gradients)
        clear = probes.clear_of_kinks(flat, claim, points, whole, amount * claim.scale, fineness, tol)
        coarse = ((finer < fineness) & (pattern < PATTERNS - 1)) | (clear < fineness)
        finer = jnp.minimum(finer, clear)

        def least(before: Array, slope: Array, spread: Array) -> Array:
            miss = jnp.fmin(before, jnp.where(slope == 0, 0, slope / spread))
            return jnp.where(slack.any() | coarse, jnp.inf, miss)

        miss, spread = least(found.miss, open_, spread), jnp.where(coarse, 0, jnp.fmax(found.spread, spread))
        weak = spread * flat.layout.moduli(x) < amount * unseen * claim.scale
        most = jnp.minimum(enough, jnp.where(weak, 3 * tol / amount, 1)).astype(x.dtype)
        found = Finding(miss, spread, met, (rows.value.forth + rows.value.back) / 2, most)
        return _Search(
            pattern + 1, found, least(miss_along, *along), levers, _without(flat, multipliers, slack), finer
        )

    def undecided(search: _Search) -> Array:
        unsettled = ~search.found.accepted | (search.miss_along.max() > 1)
        return wanted & (search.pattern < PATTERNS + 4 * bool(flat.constraint_count)) & unsettled

    zeros = jnp.zeros_like(x)
    nothing = Finding(zeros + jnp.inf, zeros, jnp.array(False), zeros[0], zeros)
    unknown, levers = jnp.full(len(ways), jnp.inf, x.dtype), jnp.zeros_like(claim.multipliers)
    last = lax.while_loop(
        undecided, attempt, _Search(jnp.int32(0), nothing, unknown, levers, claim.multipliers, zeros[0] + 1)
    )
    along = last.miss_along.max()
    return last.found._replace(miss=jnp.maximum(last.found.miss, jnp.where(along > 1, along, 0)))


def settled_by_last_step(
    flat: FlatProblem, x: Array, before: Array, slope: Array, change: Array, scale: Array, tol: float
) -> Array:
    """A test that costs no evaluation, for a point whose residual is within tol: whether each slope that is
    free has changed so much over the last step that a small part of x's size would cancel it."""
    lo, hi = flat.region.bounds(x.dtype)
    reach = flat.region.reach(x.dtype)
    # A signed coordinate may belong at zero, so it borrows a size from its set, which may be far too wide.
    borrowed = jnp.where(lo >= 0, 0, jnp.maximum(flat.region.common_size(x), reach / 30))
    size = jnp.minimum(jnp.maximum(jnp.abs(x) + jnp.abs(before), borrowed), reach)
    stride = jnp.where(x == before, 0, jnp.abs(x - before) / size).max()
    free = jnp.where(slope > 0, x < hi, x > lo)
    unseen = jnp.abs(change) * size < UNSEEN * tol * scale * stride
    allowed = jnp.where(unseen, 3 * tol, tol**0.5).astype(x.dtype) * jnp.abs(change)
    return (jnp.where(free, jnp.abs(slope), 0) * jnp.where(stride > 0, stride, 1) <= allowed).all()


def proves_infeasible(
    excess: Array, slope: Array, terms: Array, room: Array, size: Array, tol: float
) -> Array:
    """Whether a positive combination of the rows, missed by `excess`, cannot be brought down to zero.

    For convex rows that is Farkas's proof, and for others it says that no feasible point is near.

    Args:
        slope, terms: the combination's gradient, and the same had nothing cancelled.
        room: how far each coordinate can go down that slope.
        size: that of the coordinate, or the distance over which its terms change if that is more.
    """
    unexplained = jnp.maximum(jnp.abs(slope) - 0.1 * tol * terms, 0)
    gain = jnp.where(unexplained > 0, unexplained * jnp.minimum(room, FAR * size), 0).sum()
    return excess > 2 * gain
