"""Linear inequalities and equalities."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.layout import Layout
from fpjax.model.sets import base
from fpjax.model.sets.active_set import ROUNDING, Active, Limits, search
from fpjax.model.sets.base import Face, Local, Outline, Region, Set
from fpjax.model.sets.box import BoxRegion, flat_bound
from fpjax.runtime.ir.tracing import full_precision


class Polytope(Set):
    """A·x ≤ b, A_eq·x = b_eq and lo ≤ x ≤ hi, for real x.

    `A` is [rows, n], or [n] for one row, and acts on the n elements of x in row-major order, leaf after
    leaf. `b` is a scalar or one number a row; +inf lifts a row. The bounds are as in `Box`. Each row may
    have its own units, and rows may repeat or follow from others.

    Every iterate meets the bounds exactly and the rows to rounding. If no point does, the status is
    "infeasible" and x is NaN.

    >>> import fpjax as fp
    >>> print(fp.Polytope([[1, 2]], [2], lo=0).project(jnp.array([3.0, 1.0])).round(6))
    [2. 0.]
    """

    parameters = ("A", "b", "lo", "hi", "A_eq", "b_eq")

    def __init__(
        self, A: Any = None, b: Any = None, lo: Any = None, hi: Any = None, A_eq: Any = None, b_eq: Any = None
    ) -> None:
        for names, matrix, limit in (("A and b", A, b), ("A_eq and b_eq", A_eq, b_eq)):
            if (matrix is None) != (limit is None):
                raise ValueError(f"fp.Polytope: give both {names}, or neither.")
        self.A, self.b, self.A_eq, self.b_eq = map(_as_array, (A, b, A_eq, b_eq))
        self.lo = -np.inf if lo is None else base.parameter(lo)
        self.hi = np.inf if hi is None else base.parameter(hi)

    def bind(self, layout: Layout) -> Region:
        base.require_real(layout, "Polytope")
        lo, hi = (flat_bound(getattr(self, name), layout, f"fp.Polytope: {name}") for name in ("lo", "hi"))
        rows, most = _rows(self.A, self.b, layout, "")
        equal_rows, exactly = _rows(self.A_eq, self.b_eq, layout, "_eq")
        if not most.size + exactly.size:
            return BoxRegion(lo, hi)
        lower = jnp.concatenate([jnp.full_like(most, -jnp.inf), exactly, lo])
        return PolytopeRegion(
            Limits(jnp.concatenate([rows, equal_rows]), lower, jnp.concatenate([most, exactly, hi]))
        )


def _as_array(value: Any) -> Any:
    """Nested lists and SciPy's sparse matrices as arrays."""
    if hasattr(value, "toarray"):
        return value.toarray()
    value = base.parameter(value)
    return jnp.asarray(value) if isinstance(value, list | tuple) else value


def _rows(matrix: Any, limit: Any, layout: Layout, suffix: str) -> tuple[Array, Array]:
    if jnp.iscomplexobj(matrix) or jnp.iscomplexobj(limit):
        raise TypeError(f"fp.Polytope: A{suffix} and b{suffix} must be real.")
    if matrix is None or np.shape(matrix) == (0,):
        return jnp.zeros((0, layout.size), layout.dtype), jnp.zeros(0, layout.dtype)
    rows = jnp.atleast_2d(jnp.asarray(matrix, layout.dtype))
    if rows.shape[1:] != (layout.size,):
        raise ValueError(
            f"fp.Polytope: A{suffix} has shape {np.shape(matrix)}, but x has {layout.size} elements; give "
            f"[rows, {layout.size}]. For one polytope per draw, use over_axis= or vmap."
        )
    return rows, base.spread(limit, rows.shape[:1], layout.dtype, f"fp.Polytope: b{suffix}")


@jax.custom_jvp
def _project(limits: Limits, point: Array, unit: Array) -> tuple[Array, Array]:
    """The nearest point in the norm Σ (·/unit)², or NaN if there is none; and the active sides."""
    found, count = search(limits.rescaled(unit), point / unit), len(limits.rows)
    lo, hi, side = limits.lower[count:], limits.upper[count:], found.side[count:]
    x = jnp.clip(jnp.where(found.x == point / unit, point, found.x * unit), lo, hi)
    x = jnp.where(side > 0, hi, jnp.where(side < 0, lo, x))
    return jnp.where(found.found, x, jnp.nan), found.side


@_project.defjvp
@full_precision()
def _project_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    x, side = _project(*primals)
    unit = lax.stop_gradient(primals[2])

    def onto_face(limits: Limits, point: Array) -> Array:
        return Active(limits.rescaled(unit), side).nearest(point / unit) * unit

    return (x, side), (jax.jvp(onto_face, primals[:2], tangents[:2])[1], jnp.zeros_like(side))


def _enclosure(limits: Limits) -> tuple[Array, Array]:
    """A box around the polytope: each row bounds each variable, given the bounds on the others."""
    count = len(limits.rows)
    rows = jnp.concatenate([limits.rows, -limits.rows])
    most = jnp.concatenate([limits.upper[:count], -limits.lower[:count]])[:, None]
    margin = jnp.finfo(rows.dtype).eps ** 0.5

    def tighten(_: int, box: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.where(rows == 0, 0, rows * jnp.where(rows > 0, box[0][None], box[1][None]))
        unbounded = jnp.isinf(least)
        least = jnp.where(unbounded, 0, least)
        room = most - (least.sum(1, keepdims=True) - least)
        room += margin * (jnp.abs(most) + jnp.abs(least).sum(1, keepdims=True))
        bound = jnp.where(unbounded.sum(1, keepdims=True) > unbounded, jnp.inf, room) / rows
        return (
            jnp.maximum(box[0], jnp.where(rows < 0, bound, -jnp.inf).max(0)),
            jnp.minimum(box[1], jnp.where(rows > 0, bound, jnp.inf).min(0)),
        )

    return lax.fori_loop(0, 3, tighten, (limits.lower[count:], limits.upper[count:]))


class PolytopeRegion(Region):
    sized, takes_uneven_steps = False, True
    lengths: Any = 0

    def __init__(self, limits: Limits) -> None:
        self.limits, self.count = limits, len(limits.rows)
        self.fixed = fixed = lax.stop_gradient(limits)
        self.valid = jnp.isfinite(fixed.rows).all() & ~(jnp.isnan(fixed.lower) | jnp.isnan(fixed.upper)).any()
        self.lo, self.hi = _enclosure(fixed)
        # Emptiness is judged in units that balance the columns.
        origin = jnp.zeros_like(self.lo)
        column = jnp.abs(fixed.rescaled(origin + 1).rows).max(0)
        found = search(fixed.rescaled(1 / jnp.where(column > 0, column, 1)), origin).found
        ordered = (fixed.lower <= fixed.upper) & (fixed.lower < jnp.inf) & (fixed.upper > -jnp.inf)
        self.feasible = found & ordered.all()

    def project(self, point: Array, metric: Array) -> Array:
        return jnp.where(self.feasible, _project(self.limits, point, jnp.sqrt(metric))[0], jnp.nan)

    def _width(self, x: Array, unit: Array) -> Array:
        """The size of each variable. Bounds far from a signed x say nothing of it, nor does an open side."""
        reach, size = jnp.maximum(jnp.abs(self.lo), jnp.abs(self.hi)), base.extent(x, unit)
        width = jnp.where((self.lo >= 0) & (self.hi < jnp.inf), reach, jnp.minimum(reach, size))
        return jnp.where(self.lengths > 0, self.lengths, self.capped(jnp.where(width > 0, width, size)))

    def measured(self, lengths: Array) -> Region:
        region = copy.copy(self)
        region.lengths = lengths
        return region

    def local(self, x: Array, gradient: Array, scale: Array, unit: Array) -> Local:
        width, eps = self._width(x, unit), jnp.finfo(x.dtype).eps
        limits, here, pull = self.fixed.rescaled(width), x / width, gradient * width / scale
        # A unit projected-gradient step, shortened where it is so long that x would be lost in rounding.
        length = jnp.minimum(1, eps**-0.5 / jnp.abs(pull).max())
        step = search(limits, here + length * pull)
        slack = jnp.abs(jnp.where(step.side > 0, limits.upper, limits.lower) - limits.values(here))
        tight = slack <= ROUNDING * eps * limits.sizes(here)
        pull -= jnp.where(tight, step.multipliers / length, 0)[: self.count] @ limits.rows
        # As in `open_gain`: the step itself, or the gain that it promises.
        move = jnp.abs(step.x - here)
        residual = jnp.where(step.found, (move * jnp.maximum(jnp.abs(pull), 1)).max(), jnp.inf)
        metric = base.positive_metric(jnp.abs(x), jnp.abs(pull), width)
        # In a very uneven metric a projection may miss the rows. Such a point has no slope, and is dropped.
        values = self.fixed.values(x)
        missed = jnp.maximum(values - self.fixed.upper, self.fixed.lower - values)
        allowed = eps**0.7 * self.fixed.sizes(x) + ROUNDING * eps * self.fixed.sizes(
            jnp.minimum(width, base.extent(x, unit))
        )
        pull = jnp.where(jnp.any(self.lengths > 0) & (missed > allowed).any(), jnp.nan, pull)
        return Local(jnp.where(self.lo >= 0, metric, width**2), pull * scale / width, residual, gradient)

    def fit_uneven(self, metric: Array) -> Array:
        """The coordinates of a row may differ only so much in their effect on it, or rounding hides some."""
        rows, length = jnp.abs(self.fixed.rows), jnp.log(metric) / 2
        used, entries = rows > 0, jnp.log(jnp.where(rows > 0, rows, 1))
        middle = jnp.where(used, entries + length[None], 0).sum(1) / jnp.maximum(used.sum(1), 1)
        widest = middle[:, None] - entries - 0.25 * np.log(jnp.finfo(metric.dtype).eps)
        return jnp.minimum(metric, jnp.exp(2 * jnp.where(used, widest, jnp.inf).min(0)))

    def slope_error(self, x: Array, gradient: Array, slope: Array, tol: float) -> Array:
        """The rows' prices are found together, so each has the rounding error of the largest. So has x, and
        a bound within that error holds it."""
        price, width = jnp.abs(gradient - slope), self._width(x, jnp.ones_like(x))
        rounding, rows = ROUNDING * jnp.finfo(x.dtype).eps, jnp.abs(self.fixed.rows)
        lo, hi = (side[self.count :] for side in self.fixed[1:])
        blur = jnp.where(rows > 0, (rows @ jnp.abs(x))[:, None] / rows, jnp.inf).min(0)
        held = jnp.where(slope > 0, hi - x, x - lo) <= rounding * jnp.where(blur < jnp.inf, blur, 0)
        # A width that is not yet measured may be in another coordinate's unit, and then excuses nothing.
        largest = jnp.where(self.lengths > 0, price * width, 0).max()
        return jnp.where(held, 2 * jnp.abs(slope), 0) + tol * price + rounding * largest / width

    def loose(self, x: Array) -> Array:
        return base.dwarfs(jnp.where(self.lo >= 0, self.hi, 0), x)

    def face(self, x: Array, target: Array, metric: Array) -> Face:
        unit = jnp.sqrt(metric)
        limits = self.fixed.rescaled(unit)
        landing = search(limits, target / unit)
        along, values = Active(limits, landing.side).tangent, limits.values(landing.x)

        def trim(bend: Array) -> Array:
            """As far as the first limit in the way."""
            rate = limits.values(bend / unit)
            noise = ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(rate).max()
            room = jnp.where(rate > 0, limits.upper, limits.lower) - values
            blocks = (landing.side == 0) & (jnp.abs(rate) > noise)
            return bend * jnp.clip(jnp.where(blocks, room / rate, 1).min(), 0, 1)

        return Face(lambda move: along(move / unit) * unit, lambda slope: along(slope * unit) / unit, trim)

    def outline(self) -> Outline:
        rows, lower, upper = self.fixed
        most, (lo, hi) = upper[: self.count], (side[self.count :] for side in (lower, upper))
        reach = jnp.where(lo < hi, jnp.maximum(jnp.abs(self.lo), jnp.abs(self.hi)), 0)
        return Outline(lo, hi, reach, lambda x: rows @ x - most, lower[: self.count] == most)

    def sample(self, uniform: Array, x: Array, unit: Array) -> Array:
        drawn = BoxRegion(self.lo, self.hi).sample(uniform, x, unit)
        nearest = _project(self.fixed, drawn, self._width(x, unit))[0]
        # Draws from outside land on the boundary; a random part of the way back to x lies inside.
        back = jnp.where((nearest == drawn).all(), 0, (16 * uniform.sum() % 1) ** 2)
        return nearest + back * (x - nearest)
