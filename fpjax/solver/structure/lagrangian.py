"""The Lagrangian of a model, with the slope of each of its terms disturbed if asked."""

from functools import reduce
from itertools import count
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import Evaluator, add_terms
from fpjax.model.expression import MatrixRatio, terms_of
from fpjax.model.layout import cut, join
from fpjax.model.numerics import scrambled
from fpjax.solver.flat_problem import FlatProblem, Model


class Rows(NamedTuple):
    """The constraints' elements, then those of each minimum, as the amount by which each is below their
    mix."""

    value: Array
    """The objective."""
    excess: Array
    size: Array
    """Of each row's terms."""
    elements: Array
    """Those of the objective."""


class _Weighted(Evaluator):
    """A minimum has its own value, and the slope of its elements mixed by their multipliers."""

    def __init__(self, weights: list[Array], amount: Any, pattern: Any) -> None:
        self.weights, self.amount, self.pattern, self.leaves = iter(weights), amount, pattern, count(1)
        self.minima: list[tuple[Array, Array]] = []

    def _disturbed(self, array: Array) -> Array:
        if self.amount is None:
            return array
        key = self.pattern * jnp.int32(0x3C6EF372) + jnp.int32(next(self.leaves) * 0x61C88647 % 2**31)
        real, held = jnp.finfo(array.dtype).dtype, lax.stop_gradient(array)
        shares = (self.amount * scrambled(array.shape, key, real)).astype(array.dtype)
        return array + shares * jnp.where(jnp.isfinite(held), array - held, 0)

    def plain(self, array: Array) -> Array:
        return self._disturbed(jnp.asarray(array))

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        return super().ratio(self._disturbed(numerator), self._disturbed(denominator))

    def matrix_ratio(self, ratio: MatrixRatio) -> Array:
        parts = map(self._disturbed, (ratio.sqrt_numerator, ratio.denominator))
        return super().matrix_ratio(MatrixRatio(*parts))

    def smallest(self, values: Array) -> Array:
        weights, held = next(self.weights).astype(values.dtype), lax.stop_gradient(values)
        self.minima.append((held, jnp.where(weights != 0, weights * held, 0).sum() / weights.sum()))
        return held.min() + self._disturbed(jnp.where(weights != 0, weights * (values - held), 0)).sum()


def lagrangian(
    flat: FlatProblem, x: Array, multipliers: Array, amount: Any, pattern: Any, model: Model | None = None
) -> tuple[Array, Rows]:
    """The objective and the cost of the constraints at these prices, side by side; and the rows.

    The slope of each element of each numerator, denominator and plain term is scaled by up to 1 ± `amount`,
    in the numbered pattern. No value changes.
    """
    objective, constraints = (model or flat.model)(x)
    prices = cut(multipliers, [*flat.constraint_sizes, *flat.minimum_sizes])
    weighted = _Weighted(prices[len(constraints) :], amount, pattern)
    elements = [weighted(term).astype(x.dtype).ravel() for term in terms_of(objective)]
    value = reduce(jnp.add, [each.sum() for each in elements])
    excesses, sizes, cost = [], [], jnp.zeros_like(value)
    for constraint, price in zip(constraints, prices, strict=False):
        parts = [weighted(term).astype(x.dtype) for term in terms_of(constraint.excess)]
        excesses.append(add_terms(parts).ravel())
        sizes.append(add_terms(list(map(jnp.abs, parts))).ravel())
        cost += jnp.where(price != 0, price * excesses[-1], 0).sum()
    for values, level in weighted.minima:
        excesses.append((level - values).astype(x.dtype))
        sizes.append(jnp.full(values.shape, jnp.abs(values.min()), x.dtype))
    none = [jnp.zeros(0, x.dtype)]
    excess = jnp.maximum(
        join(excesses or none), -jnp.finfo(x.dtype).max / 4
    )  # An infinite bound lifts its row.
    return jnp.stack([value, cost]), lax.stop_gradient(
        Rows(value, excess, join(sizes or none), join(elements))
    )
