"""A problem on the flat real view of x, and the smooth function that first-order steps climb.

Without constraints that function is the objective. With them, or with `smallest`, it is the augmented
Lagrangian, whose gradient at the right multipliers is that of the KKT conditions. The derivatives of a
solution and the surrogate methods' verdicts rest on that.

One backward pass gives the gradient and the objective's *scale*: the largest change of the objective
per relative change of one ratio. Residuals are relative to it, so they depend neither on units nor on
constant offsets. For a sum of rates in nats it is at most the largest weight.
"""

import copy
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model import numerics
from fpjax.model.evaluation import Evaluator, add_terms
from fpjax.model.expression import (
    Constraint,
    Expression,
    MatrixRatio,
    Plain,
    Regrouped,
    Total,
    as_expression,
    children,
    terms_of,
)
from fpjax.model.layout import Layout, cut, join
from fpjax.model.sets.base import extent
from fpjax.model.sets.product import ProductRegion, bind
from fpjax.runtime.ir.tracing import when_needed
from fpjax.solver.kinks import Kinks, read
from fpjax.solver.problem import Problem, constraints_of

Model = Callable[[Array], tuple[Expression, tuple[Constraint, ...]]]
"""Flat x → (the objective to maximise, the constraints)."""


class Dual(NamedTuple):
    """One multiplier and penalty for each element of a constraint, then of a `smallest`."""

    multipliers: Array
    penalty: Array


class Evaluation(NamedTuple):
    merit: Array
    gradient: Array
    scale: Array
    noise: Array
    """The rounding error of `merit`."""
    value: Array
    """The true objective."""
    objective_scale: Array
    multipliers: Array
    """The multipliers that the next update would give."""
    size: Array
    """A typical size of each constrained element."""
    violation: Array
    """The largest excess of a constraint, relative to the size of its terms."""

    @property
    def too_steep(self) -> Array:
        """Whether the gradient is infinite, as that of √x is at zero."""
        return (jnp.abs(self.gradient) >= _steepest(self.gradient.dtype)).any()


def _steepest(dtype: Any) -> float:
    return 1e-3 / numerics.floor_of(dtype)


def irregular(count: int, dtype: Any) -> np.ndarray:
    """Fixed numbers in (0, 1) that share no symmetry with a model."""
    return np.random.default_rng(0).uniform(0.05, 0.95, count).astype(dtype)


def _largest(arrays: list[Array], dtype: Any) -> Array:
    return reduce(jnp.maximum, [jnp.abs(a).max() for a in arrays if a.size] or [jnp.zeros((), dtype)]).astype(
        dtype
    )


class _Survey(Evaluator):
    """Records the leaves and the minima of an expression, in the order of evaluation."""

    def __init__(self) -> None:
        self.leaves: list[Array] = []
        self.plains: list[Array] = []
        self.minima: list[Array] = []

    def plain(self, array: Array) -> Array:
        self.leaves.append(array)
        self.plains.append(array)
        return array

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        self.leaves.append(numerator)
        return super().ratio(numerator, denominator)

    def matrix_ratio(self, ratio: MatrixRatio) -> Array:
        self.leaves.append(jnp.real(ratio.denominator[..., :1, :1]))
        return super().matrix_ratio(ratio)

    def smallest(self, values: Array) -> Array:
        self.minima.append(values)
        return values.min()


class _Smoothed(Evaluator):
    """Scales each leaf by 1 + probe, with probes of zero that exist to be differentiated, and rounds off
    each minimum as min over the simplex of w·v + ‖w − multipliers‖²/(2·penalty)."""

    def __init__(self, probes: list[Array], swings: list[Array], duals: list[Dual]) -> None:
        self.probes, self.swings, self.duals = iter(probes), iter(swings), iter(duals)
        self.multipliers: list[Array] = []
        self.sizes: list[Array] = []

    def plain(self, array: Array) -> Array:
        return array + next(self.probes) * next(self.swings)

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        return super().ratio(numerator, denominator) * (1 + next(self.probes))

    def matrix_ratio(self, ratio: MatrixRatio) -> Array:
        return super().matrix_ratio(ratio) * (1 + next(self.probes))

    def smallest(self, values: Array) -> Array:
        multipliers, penalty = next(self.duals)
        values = values.astype(multipliers.dtype)
        least = lax.stop_gradient(values.min())
        above = jnp.minimum(values - least, 4 / penalty)
        ones = jnp.ones_like(values)
        weights = numerics.project_simplex(multipliers - penalty * above, ones[:1], ones)
        self.multipliers.append(weights)
        self.sizes.append(ones * jnp.maximum(jnp.abs(least), 1e-6 * (weights * above).max()))
        return least + _envelope(above, weights, multipliers, penalty)


@jax.custom_jvp
def _envelope(values: Array, weights: Array, multipliers: Array, penalty: Array) -> Array:
    return (weights * values + (weights - multipliers) ** 2 / (2 * penalty)).sum()


@_envelope.defjvp
def _envelope_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The weights are optimal, so their change adds nothing but rounding error.
    return _envelope(*primals), (primals[1] * tangents[0]).sum()


class FlatProblem:
    """A model over a region, with the sizes that make the loop independent of units."""

    def __init__(
        self,
        model: Model,
        region: ProductRegion,
        layout: Layout,
        x: Array,
        unit: Array | None = None,
        kinks: Kinks | None = None,
    ):
        self.kinks = kinks
        self.model, self.region, self.layout, self.dtype = model, region, layout, layout.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self._leaves, self._objective_leaves, plains, minima, constraints = jax.eval_shape(self._survey, x)
        self._has_plain = bool(plains)
        self.constraint_sizes = [constraint.excess.size for constraint in constraints]
        self.constraint_count = sum(self.constraint_sizes)
        self.minimum_sizes = [minimum.size for minimum in minima]
        self.dual_count = self.constraint_count + sum(self.minimum_sizes)
        kinds = [constraint.equality for constraint in constraints] + [False] * len(minima)
        self.equalities = np.repeat(np.array(kinds, bool), [*self.constraint_sizes, *self.minimum_sizes])
        # Each is traced once, however many stages call it.
        self._evaluate_once = jax.jit(self._evaluate)

        self.start = x = lax.stop_gradient(x)
        blocks = [jnp.abs(part).max() * jnp.ones_like(part) for part in cut(x, region.sizes)]
        self.unit = jnp.where(join(blocks) > 0, join(blocks), 1) if unit is None else unit
        self._references = when_needed(partial(self._measure_constraints, x))
        if unit is None and not region.sized:
            self.unit = lax.stop_gradient(self._natural_unit(x))

    def with_model(self, model: Model) -> "FlatProblem":
        """The same problem, with a smooth model that has the same terms."""
        other = copy.copy(self)
        other.model, other.kinks, other._evaluate_once = model, None, jax.jit(other._evaluate)
        return other

    def evaluate(self, x: Array, dual: Dual | None = None) -> Evaluation:
        return self._evaluate_once(x, dual or self._first_dual(), self._references()[0])

    def _first_dual(self) -> Dual:
        return Dual(self.first_multipliers(), jnp.ones(self.dual_count, self.dtype))

    def blank_evaluation(self, x: Array) -> Evaluation:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(self.evaluate, x))

    def first_multipliers(self) -> Array:
        equal = [np.full(size, 1 / size) for size in self.minimum_sizes]
        return jnp.asarray(np.concatenate([np.zeros(self.constraint_count), *equal]), self.dtype)

    def penalty(self, size: Array, objective_scale: Array, strength: Any) -> Array:
        """Penalties that curve the merit `strength` times as much as the objective curves."""
        is_constraint = np.arange(self.dual_count) < self.constraint_count
        return strength / size * jnp.where(is_constraint, objective_scale / size, 1)

    def dual_at(self, x: Array, multipliers: Array, strength: Any) -> tuple[Dual, Array]:
        """The multipliers with penalties to suit x, and the objective's scale there."""
        usual = self._references()[1]
        if not self.dual_count:
            return Dual(multipliers, multipliers), usual
        at = self.evaluate(
            x, Dual(multipliers, jnp.full_like(multipliers, 1 / numerics.floor_of(self.dtype)))
        )
        scale = jnp.where(
            (at.objective_scale > 0) & (at.objective_scale < jnp.inf), at.objective_scale, usual
        )
        return lax.stop_gradient((Dual(multipliers, self.penalty(at.size, scale, strength)), scale))

    def elsewhere(self, x: Array) -> Array:
        """A fixed feasible point in general position."""
        return self.region.sample(jnp.asarray(irregular(x.size, self.dtype)), x, self.unit)

    def _survey(self, x: Array) -> tuple[list[Any], ...]:
        objective, constraints = self.model(x)
        survey = _Survey()
        survey(Total(objective))
        own = list(survey.leaves)
        excesses = [Constraint(survey(each.excess), each.equality) for each in constraints]  # type: ignore[arg-type]
        return survey.leaves, own, survey.plains, survey.minima, excesses

    def _evaluate(self, x: Array, dual: Dual, reference: Array) -> Evaluation:
        swings: list[Array] = []
        if self._has_plain:  # A plain term's scale is its change when x changes by about its own size.
            direction = x * (0.5 + irregular(x.size, self.dtype))
            swings = lax.stop_gradient(jax.jvp(lambda at: self._survey(at)[2], (x,), (direction,))[1])
            swings = [jnp.where(jnp.isfinite(swing), swing, 0) for swing in swings]
        probes = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in self._leaves]
        climb = jax.grad(self._merit, argnums=(0, 1), has_aux=True)
        (gradient, elasticities), found = climb(x, probes, swings, dual, reference)
        scale = _largest(elasticities, self.dtype)
        steepest = _steepest(self.dtype)
        return found._replace(
            gradient=jnp.clip(gradient, -steepest, steepest),
            scale=scale,
            noise=8 * self.eps * (found.noise + 2 * scale),
            objective_scale=_largest(elasticities[: len(self._objective_leaves)], self.dtype),
        )

    def _merit(
        self, x: Array, probes: list[Array], swings: list[Array], dual: Dual, reference: Array
    ) -> tuple[Array, Evaluation]:
        objective, constraints = self.model(x)
        sizes = [self.constraint_count, *self.minimum_sizes]
        own, *of_minima = (Dual(*p) for p in zip(*(cut(part, sizes) for part in dual), strict=True))
        smooth = _Smoothed(probes, swings, of_minima)
        terms = [smooth(term).sum().astype(self.dtype) for term in terms_of(objective)]
        merit = value = reduce(jnp.add, terms)
        magnitude = reduce(jnp.add, map(jnp.abs, terms))
        if of_minima:
            value = Evaluator()(Total(objective)).astype(self.dtype)
        zero, empty = jnp.zeros((), self.dtype), jnp.zeros(0, self.dtype)
        multipliers, size, violation = empty, empty, zero
        if self.constraint_count:
            rows = zip(*(self._constraint(smooth, each.excess) for each in constraints), strict=True)
            excess, exact, size, anchored = (join(list(row)) for row in rows)
            size = jnp.where(anchored, size, jnp.maximum(size, reference[: self.constraint_count]))
            multipliers = own.multipliers + own.penalty * excess
            equal = self.equalities[: self.constraint_count]
            active, exact = (multipliers > 0) | equal, jnp.where(equal, jnp.abs(exact), exact)
            excess = jnp.where(active, excess, -own.multipliers / own.penalty)
            merit -= (excess * (own.multipliers + own.penalty / 2 * excess)).sum()
            multipliers = jnp.where(active | jnp.isnan(multipliers), multipliers, 0)
            merit += jnp.where(jnp.isnan(multipliers).any(), jnp.nan, 0)
            magnitude += jnp.where(active, jnp.abs(multipliers) * size, 0).sum()
            violation = jnp.where(exact <= 0, 0, exact / size).max(initial=0)
            # A constraint with much slack is sized as it would be when active.
            size = jnp.maximum(size + jnp.minimum(exact, 0), 1e-3 * size)
        size = join([size, *smooth.sizes])
        size = jnp.where(size > 0, size, reference)
        multipliers = join([multipliers, *smooth.multipliers])
        return merit, Evaluation(merit, x, zero, magnitude, value, zero, multipliers, size, violation)

    def _constraint(self, smooth: _Smoothed, excess: Expression) -> tuple[Array, Array, Array, Array]:
        """Its smoothed and exact excess, the size of its terms, and whether two of them are non-zero."""
        parts = [smooth(term) for term in terms_of(excess)]
        total = add_terms(parts)
        exact = Evaluator()(excess) if self.minimum_sizes else total
        size = add_terms([jnp.abs(part) for part in parts])
        fixed = [
            part != 0 for part, term in zip(parts, terms_of(excess), strict=True) if isinstance(term, Plain)
        ]
        several = add_terms([(part != 0).astype(jnp.int32) for part in parts]) > 1
        anchored = several & (add_terms([jnp.zeros(total.shape, jnp.int32), *fixed]) > 0)
        total, exact, size = (part.ravel().astype(self.dtype) for part in (total, exact, size))
        return total, exact, size, anchored.ravel()

    def _measure_constraints(self, x: Array) -> tuple[Array, Array]:
        """Sizes to fall back on where a constraint's own terms vanish, as in `x − y <= 0`; and the same for
        the objective's scale."""
        none = jnp.zeros(self.dual_count, self.dtype)
        if not self.dual_count:
            return none, jnp.ones((), self.dtype)
        points = jnp.stack([x, self.elsewhere(x)])
        found = lax.stop_gradient(
            lax.map(lambda at: self._evaluate_once(at, self._first_dual(), none), points)
        )

        def typical(values: Array) -> Array:
            largest = jnp.where(jnp.isfinite(values), values, 0).max(0)
            return jnp.where(largest > 0, largest, 1)

        return typical(found.size), typical(found.objective_scale)

    def _natural_unit(self, x: Array) -> Array:
        """For each block of x that no set bounds: its size, or the distance over which the merit changes."""
        dual, _ = self.dual_at(x, self.first_multipliers(), 1.0)
        at, units, start = self.evaluate(x, dual), [], 0
        for region, part in zip(self.region.regions, cut(x, self.region.sizes), strict=True):
            unit = jnp.abs(part).max()
            if not region.sized:
                inside = (np.arange(x.size) >= start) & (np.arange(x.size) < start + part.size)
                gradient = jnp.where(inside, at.gradient, 0)
                slope = jnp.abs(gradient).max()
                along = gradient / slope
                change = jax.jvp(lambda point: self.evaluate(point, dual).gradient, (x,), (along,))[1]
                curvature = jnp.abs(along @ change) / (along @ along)
                reach = jnp.fmin(at.scale / slope, jnp.sqrt(at.scale / curvature))
                reach = jnp.where(at.scale > 0, reach, slope / curvature)
                unit = extent(part, jnp.where(jnp.isfinite(reach), reach, 0))
            units.append(jnp.where(unit > 0, unit, 1) * jnp.ones_like(part))
            start += part.size
        return join(units)


def _may_lose_rows(node: Any) -> bool:
    return isinstance(node, Regrouped) or any(map(_may_lose_rows, children(node)))


def has_rows(constraint: Constraint) -> bool:
    if all(map(np.size, jax.tree.leaves(constraint))) and not _may_lose_rows(constraint.excess):
        return True
    return bool(jax.eval_shape(lambda: Evaluator()(constraint.excess)).size)


def flat_model(problem: Problem, objective: Callable[[Any], Any], layout: Layout) -> Model:
    def model(point: Array) -> tuple[Expression, tuple[Constraint, ...]]:
        x = layout.unflatten(point)
        expression = as_expression(objective(x))
        constraints = constraints_of(problem.subject_to(x)) if problem.subject_to else ()
        return expression if problem.maximize else -expression, tuple(filter(has_rows, constraints))

    return model


def flatten_problem(problem: Problem, x0: Any, dtype: Any) -> tuple[FlatProblem, Array]:
    """The problem on the flat real view, and x0 projected into the set."""
    layout = Layout.of(x0, dtype)
    if not layout.size:
        raise ValueError("x0 has no elements; there is nothing to optimise.")
    region = bind(problem.over, x0, dtype)
    x = layout.flatten(x0)
    x = region.project(x, jnp.ones_like(x))
    model, kinks = read(flat_model(problem, problem.objective, layout), x)
    return FlatProblem(model, region, layout, x, kinks=kinks), x
