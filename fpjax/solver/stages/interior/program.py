"""A model as a smooth program: minimise cost(z) within bounds, with rows(z) ≤ 0 or = 0.

z is x followed by one level for each `smallest`, which rows keep below that minimum's elements. The rows are
the constraints, then the elements of the minima, then those of the set.

Where a ratio, or any other positive quantity, has to reach a target, the row is log(target/quantity), and a
max-min objective is taken on the logarithms too. Such rows have no unit, and see a factor of two as the
same distance at any power level.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.evaluation import Evaluator, add_terms
from fpjax.model.expression import (
    Expression,
    Semidefinite,
    Total,
    terms_of,
)
from fpjax.model.layout import cut, join
from fpjax.solver.flat_problem import FlatProblem, Model, irregular
from fpjax.solver.kinks import Kink, State, in_order, is_inequality
from fpjax.solver.stages.interior import curvature
from fpjax.solver.stages.interior.levels import Brief, Held, Levelled, mark_least, raised_minima
from fpjax.solver.structure import dependence, moduli


class Form(NamedTuple):
    """What is decided at the start of a run, from the signs of the data."""

    logarithmic: Array
    """For each element of a constraint."""
    raised: Array
    """For each minimum, whether it is only ever wanted large. The others keep their kink."""
    on_logarithms: Array
    """Whether the cost is minus the logarithm of a minimum."""
    bends: list[Array | None]
    """See `curvature.blend`."""
    kinks: list[State]
    """These change with every step. Without them a kink only couples its elements, to read patterns."""
    implied: Array | None = None
    """The rows that are set aside, since the equalities imply them."""
    anchor: tuple[Array, Array] | None = None
    """A point, and the weight of each coordinate's distance from it. If there is any, that is the cost."""


class Values(NamedTuple):
    cost: Array
    rows: Array
    terms: Array
    """The elements of the cost that vary."""
    value: Array
    """The true objective."""
    excess: Array
    """The true excess of each constraint."""
    size: Array
    """The size of the terms of each constraint, or zero if it has only one."""
    steepness: Array
    """The derivative of each constraint's row in its excess."""
    least: list[Array]
    """For each minimum, a one at its least element."""


def _coupled(kink: Kink, _: Any) -> Array:
    whole = kink.pair(kink.v, jnp.ones_like(kink.v)) ** 2
    return jnp.repeat(whole[..., None], kink.v.shape[-1], -1) if is_inequality(kink) else whole


def _cones(flat: FlatProblem) -> list[np.ndarray]:
    def shapes(x: Array) -> list[Any]:
        return [each.matrix[..., 0] if isinstance(each, Semidefinite) else None for each in flat.model(x)[1]]

    found = jax.eval_shape(shapes, jax.ShapeDtypeStruct((flat.layout.size,), flat.dtype))
    starts = np.cumsum([0, *flat.constraint_sizes])
    return [
        first + np.arange(each.size).reshape(each.shape)
        for first, each in zip(starts, found, strict=False)
        if each
    ]


class Program:
    def __init__(self, flat: FlatProblem) -> None:
        self.flat, self.dtype = flat, flat.dtype
        self.variables, self.levels = flat.layout.size, len(flat.minimum_sizes)
        self.size = self.variables + self.levels
        x = jax.ShapeDtypeStruct((self.variables,), self.dtype)
        self.degrees, rest, elements, self._leaf_degrees = dependence.degrees(self._parts, x)
        self.has_curved_rows = any(max(row, default=0) > dependence.AFFINE for row in self.degrees[1:])
        self._max_min = self.levels == 1 and not any(rest) and elements[0] > dependence.AFFINE

        self.outlines = outlines = [region.outline() for region in flat.region.regions]
        self._opaque = [not (outline.exact or outline.along) for outline in outlines]
        self.exact = not any(self._opaque)
        """False if some region is known only by its projection."""
        self.has_surface = any(outline.along for outline in outlines)
        inexact = [not outline.exact for outline in outlines] + [False]
        self.projected = np.repeat(inexact, [*flat.region.sizes, self.levels])
        """The coordinates of those regions, and of surfaces."""
        self.set_counts = [
            jax.eval_shape(outline.rows, jax.ShapeDtypeStruct((size,), self.dtype)).size
            if outline.rows
            else 0
            for outline, size in zip(outlines, flat.region.sizes, strict=True)
        ]
        self.own_rows, self.rows = flat.dual_count, flat.dual_count + sum(self.set_counts)
        equal = [jnp.broadcast_to(o.equal, count) for o, count in zip(outlines, self.set_counts, strict=True)]
        self.equal = jnp.concatenate([flat.equalities, *equal]).astype(bool)
        self.reach = self._spread([outline.reach for outline in outlines], np.inf)
        sides = {
            sign: self._spread([-sign * np.inf if each is None else each for each in bounds], -sign * np.inf)
            for sign, bounds in ((1, [o.lo for o in outlines]), (-1, [o.hi for o in outlines]))
            if any(each is not None for each in bounds)
        }
        self.signs = np.array(list(sides), self.dtype)[:, None]
        self.bounds = jnp.stack(list(sides.values())) if sides else jnp.zeros((0, self.size), self.dtype)
        self.bounded = jnp.isfinite(self.bounds) & (self.reach > 0)[None]
        """[side, z]: where there is a barrier."""
        self.blocks = [size for size in flat.layout.sizes if size] + [1] * self.levels
        self.has_lower_bounds = 1 in sides
        self.cones = _cones(flat) if flat.kinks and flat.kinks.has_inequality else []
        """The rows of each matrix inequality, as [..., eigenvalue]."""
        self.in_cone = np.isin(
            np.arange(self.rows), np.concatenate([[], *(rows.ravel() for rows in self.cones)])
        )
        of_kinks = flat.kinks.barriers if flat.kinks else 0
        self.pairs = jnp.maximum(self.rows + self.bounded.sum() + of_kinks, 1).astype(self.dtype)
        """How many barriers there are."""
        self.values, self.with_kinks = jax.jit(self._values), jax.jit(self._with_kinks)

    def _spread(self, parts: list[Any], of_levels: float) -> Array:
        pairs = zip([*parts, of_levels], [*self.flat.region.sizes, self.levels], strict=True)
        return join([jnp.broadcast_to(jnp.asarray(part, self.dtype), size) for part, size in pairs if size])

    def _parts(self, x: Array) -> tuple[Any, ...]:
        """Every term; the objective's terms without its minima; the minima's elements; the leaves."""
        objective, constraints = self.flat.model(x)
        plain = Levelled(np.zeros(self.levels, self.dtype), np.zeros(self.levels, bool))
        sums = [objective, *(constraint.excess for constraint in constraints)]
        terms = [[plain(term) for term in terms_of(each)] for each in sums]
        return (
            terms,
            [Held()(term) for term in terms_of(objective)],
            plain.minima,
            curvature.arrays((objective, constraints)),
        )

    def gaps(self, z: Array) -> Array:
        """[side, z]: the distance to each bound, and one where there is none."""
        return jnp.where(self.bounded, self.signs * (z[None] - self.bounds), 1)

    def largest_in_block(self, values: Array) -> Array:
        """For each coordinate, the largest of the values of its leaf, since a leaf has one unit."""
        return join([jnp.full_like(part, part.max()) for part in cut(values, self.blocks)])

    def moduli(self, z: Array) -> Array:
        x, levels = cut(z, [self.variables, self.levels])
        return join([self.flat.layout.moduli(x), jnp.abs(levels)])

    def largest_in_region(self, values: Array) -> Array:
        return join([jnp.full_like(part, part.max()) for part in self._cut(values) if part.size])

    def _cut(self, z: Array) -> list[Array]:
        return cut(z, [*self.flat.region.sizes, self.levels])

    def cut_rows(self, rows: Array) -> list[Array]:
        """Those of the constraints, of each minimum, and of the set."""
        return cut(rows, [self.flat.constraint_count, *self.flat.minimum_sizes, sum(self.set_counts)])

    def pull_in(self, z: Array, most: Array, tight: Any = False) -> Array:
        """z scaled so that the rows of its set are at most `most`, and reach it where `tight`."""
        *parts, levels = self._cut(z)
        limits = (
            cut(jnp.broadcast_to(each, self.rows), [self.own_rows, *self.set_counts])[1:]
            for each in (most, tight)
        )
        moved = [
            outline.pull_in(*arguments) if outline.pull_in else arguments[0]
            for outline, *arguments in zip(self.outlines, parts, *limits, strict=True)
        ]
        return join([*moved, levels] if self.levels else moved)

    def _projected(self, z: Array, target: Array, chosen: list[bool]) -> Array:
        *parts, levels = self._cut(z)
        trios = zip(self.flat.region.regions, self._cut(target), parts, chosen, strict=False)
        moved = [region.project(aim, jnp.ones_like(aim)) if use else part for region, aim, part, use in trios]
        return join([*moved, levels] if self.levels else moved)

    def project(self, z: Array) -> Array:
        """z in the regions that bounds and rows do not describe."""
        chosen = [not outline.exact for outline in self.outlines]
        return self._projected(z, z, chosen) if any(chosen) else z

    def project_opaque(self, z: Array) -> Array:
        """z in the regions that are known only by their projection."""
        return self._projected(z, z, self._opaque)

    def tangent(self, z: Array, vector: Array) -> Array:
        """The part of a vector that follows the surfaces."""
        if not self.has_surface:
            return vector
        *parts, levels = self._cut(vector)
        trios = zip(self.outlines, self._cut(z), parts, strict=False)
        moved = [outline.along(at, part) if outline.along else part for outline, at, part in trios]
        return join([*moved, levels] if self.levels else moved)

    def _charted(self, z: Array) -> Array:
        """z, with the first two derivatives of a point that keeps to the surfaces.

        A function of it has the Riemannian gradient and Hessian: see Absil, Mahony and Sepulchre,
        "Optimization Algorithms on Matrix Manifolds" (2008), section 5.5.
        """
        if not self.has_surface:
            return z
        here = lax.stop_gradient(z)
        step = self.tangent(here, z - here)
        return here + step + jax.jvp(lambda at: self.tangent(at, step), (here,), (step,))[1] / 2

    def pull_onto_rows(self, z: Array, within: Any) -> Array:
        """z scaled onto each row of its set that it is `within` so much of."""
        rows = jnp.concatenate([jnp.zeros(self.own_rows, z.dtype), *self._set_rows(z)])
        return self.pull_in(z, 0 * rows, rows > -within)

    def onto_set(self, z: Array, beyond: Array, within: Array) -> Array:
        """z in the set, and on each row that it is `within` so much of. A region that scaling cannot reach
        takes the point nearest to `beyond`."""
        z = self.pull_onto_rows(z, within)
        return self._projected(z, beyond, [bool(o.rows and not o.pull_in) for o in self.outlines])

    def _set_rows(self, z: Array) -> list[Array]:
        parts = zip(self.outlines, self._cut(z), strict=False)
        return [outline.rows(part) for outline, part in parts if outline.rows]

    def worth(self, z: Array, form: Form) -> Array:
        """The change of the objective per unit of the cost."""
        if not self._max_min:
            return jnp.ones((), self.dtype)

        def objective(level: Array) -> Array:
            return Levelled([level], [True])(Total(self.flat.model(z[:-1])[0])).astype(self.dtype)

        return jnp.where(form.on_logarithms, jax.jvp(objective, (jnp.exp(z[-1]),), (jnp.exp(z[-1]),))[1], 1)

    def _split(self, evaluator: Evaluator, excess: Expression, degrees: list[int]) -> tuple[Any, ...]:
        """The sum of the terms that vary and that of the others, the size of the terms, and whether the
        first is one curved quantity."""
        parts = [evaluator(term).astype(self.dtype) for term in terms_of(excess)]
        zero = jnp.zeros(jnp.broadcast_shapes(*(part.shape for part in parts)), self.dtype)
        varying, fixed = (
            add_terms([zero, *(p for p, d in zip(parts, degrees, strict=True) if bool(d) == kind)]).ravel()
            for kind in (True, False)
        )
        count = sum(map(bool, degrees))
        size = add_terms([jnp.abs(part) for part in parts]).ravel()
        size = size if count > 1 else jnp.where(fixed == 0, 0, size)
        return varying, fixed, size, count == 1 and max(degrees) > dependence.AFFINE

    def begin(self, x: Array, logarithms: Array) -> tuple[Array, Form]:
        """z with each level a little below its minimum, and the form that suits the signs at x."""
        objective, constraints = self.flat.model(x)
        raised = list(raised_minima(objective, True, False))
        plain = Levelled(np.zeros(self.levels, self.dtype), np.zeros(self.levels, bool))
        plain(Total(objective))
        logarithmic = [jnp.zeros(0, bool)]
        for constraint, degrees in zip(constraints, self.degrees[1:], strict=True):
            raised += raised_minima(constraint.excess, constraint.equality, True)
            varying, fixed, _, curved = self._split(plain, constraint.excess, degrees)
            logarithmic.append((varying < 0) & (fixed > 0) & (curved and not constraint.equality))
        form = Form(join(logarithmic), jnp.array(raised, bool), jnp.array(False), self._bends(x), [])
        if not self.levels:
            return x, form
        least = jnp.stack([values.min() for values in plain.minima]).astype(self.dtype)
        levels = least - 0.1 * jnp.abs(least)
        if self._max_min:
            form = form._replace(on_logarithms=logarithms & form.raised[0] & (least[0] > 0))
            levels = jnp.where(form.on_logarithms, jnp.log(levels), levels)
        return join([x, levels]), form

    def _bends(self, x: Array) -> list[Array | None]:
        """The sign of each leaf's curvature, along one line through x in each block.

        A leaf of logarithms or quotients, such as a whole rate, curves both ways, and is left as it is.
        """
        degrees, sizes = self._leaf_degrees, self.blocks[: len(self.blocks) - self.levels]
        curved = dependence.SMOOTH, dependence.STEEP
        if not any(degree in curved for degree in degrees):
            return [jnp.zeros(0) if degree else None for degree in degrees]
        lines = np.repeat(np.eye(len(sizes), dtype=self.dtype), sizes, 1)

        def second(line: Array) -> list[Array]:
            along = x * line * (2 * irregular(x.size, self.dtype) - 1)

            def slopes(point: Array) -> list[Array]:
                return jax.jvp(lambda at: curvature.arrays(self.flat.model(at)), (point,), (along,))[1]

            return jax.jvp(slopes, (x,), (along,))[1]

        return [
            jnp.sign(bend.sum(0)) if degree in curved else jnp.zeros(0) if degree else None
            for bend, degree in zip(lax.map(second, lines), degrees, strict=True)
        ]

    def unitless(self, form: Form) -> Array:
        """Which rows are logarithms, or eigenvalues of a scaled matrix."""
        minima = jnp.full(self.own_rows - form.logarithmic.size, form.on_logarithms)
        return (
            jnp.concatenate([form.logarithmic, minima, jnp.zeros(self.rows - self.own_rows, bool)])
            | self.in_cone
        )

    def _rows(self, levelled: Levelled, constraints: Any, z: Array, form: Form) -> tuple[list[Array], ...]:
        """The rows of each constraint, minimum and region; the constraints' excess, size and steepness."""
        groups, measures = [], []
        flags = cut(form.logarithmic, self.flat.constraint_sizes)
        for constraint, degrees, logarithmic in zip(constraints, self.degrees[1:], flags, strict=True):
            varying, fixed, size, curved = self._split(levelled, constraint.excess, degrees)
            row, quantity = varying + fixed, jnp.ones_like(fixed)
            excess = Brief()(constraint.excess).astype(self.dtype).ravel() if self.levels else row
            if curved:
                quantity, target = (jnp.where(logarithmic, each, 1) for each in (-varying, fixed))
                row = jnp.where(logarithmic, -jnp.log(quantity / target), row)
            groups.append(row)
            measures.append((excess, size, 1 / quantity))
        for index, values in enumerate(levelled.minima):
            values = values.astype(self.dtype)
            if self._max_min:
                logarithms = jnp.log(jnp.where(form.on_logarithms, values, 1))
                values = jnp.where(form.on_logarithms, logarithms, values)
            groups.append(jnp.where(form.raised[index], z[self.variables + index] - values, -1))
        columns = zip((z[:0],) * 3, *measures, strict=True)
        return [*groups, *self._set_rows(z)], [jnp.concatenate(column) for column in columns]

    def _model(self, form: Form, shifts: list[Any] | None, met: dict[int, Kink]) -> Model:
        if not (kinks := self.flat.kinks):
            return self.flat.model
        return kinks.rounded(form.kinks, shifts, met) if form.kinks else kinks.model(_coupled)

    def _evaluate(
        self, z: Array, form: Form, share: Array | None, shifts: list[Array] | None = None
    ) -> tuple[list[Array], Values, list[Kink]]:
        x, levels = cut(z := self._charted(z), [self.variables, self.levels])
        met: dict[int, Kink] = {}
        objective, constraints = self._model(form, shifts, met)(x)
        if share is not None:
            objective, constraints = curvature.blend((objective, constraints), form.bends, share)
        levelled = Levelled(jnp.where(form.on_logarithms, 1, levels), form.raised)
        parts = [levelled(term).astype(self.dtype).ravel() for term in terms_of(objective)]
        terms = join([part for part, degree in zip(parts, self.degrees[0], strict=True) if degree] or [0 * z])
        cost = jnp.where(form.on_logarithms, -levels[0], -terms.sum()) if self._max_min else -terms.sum()
        if form.anchor:
            distance = (((z - form.anchor[0]) * form.anchor[1]) ** 2).sum()
            cost, terms = (
                jnp.where(form.anchor[1].any(), distance / each.size, each) for each in (cost, terms)
            )
        groups, measures = self._rows(levelled, constraints, z, form)
        rows = join(groups or [z[:0]])
        value = Brief()(Total(objective)) if self.levels else sum(part.sum() for part in parts)
        kinks = in_order(met)
        if self.flat.kinks and form.kinks:
            objective, constraints = self.flat.kinks.exact(form.kinks)(lax.stop_gradient(x))
            excesses = [Brief()(each.excess).astype(self.dtype).ravel() for each in constraints]
            value, measures[0] = Brief()(Total(objective)), join(excesses or [z[:0]])
        least = [mark_least(values).astype(self.dtype) for values in levelled.minima]
        rows = jnp.where(rows == -math.inf, -1, rows)  # An infinite bound lifts its constraint.
        if form.implied is not None:
            rows = jnp.where(form.implied, jnp.where(self.equal, 0, -1), rows)
        rest: Any = terms, jnp.asarray(value, self.dtype), *measures, least
        return groups, Values(cost, rows, *lax.stop_gradient(rest)), kinks

    def _squared(self, *arguments: Any) -> tuple[list[Array], Values, list[Kink]]:
        if any(self.flat.layout.is_complex):
            return moduli.without_roots(self._evaluate, *arguments)
        return self._evaluate(*arguments)

    def _values(self, z: Array, form: Form, share: Array | None = None) -> Values:
        """`share` blends in the surrogate's curvature."""
        return self._squared(z, form, share)[1]

    def _with_kinks(
        self, z: Array, form: Form, shifts: list[Array] | None = None, share: Array | None = None
    ) -> tuple[Array, Array, list[Kink]]:
        """The cost, the rows and the kinks, with `shifts` added to the value of each kink."""
        _, at, kinks = self._squared(z, form, share, shifts)
        return at.cost, at.rows, kinks

    def row_groups(self, z: Array, form: Form) -> list[Array]:
        return self._evaluate(z, form, None)[0]
