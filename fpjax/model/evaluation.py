"""The value of an expression."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from fpjax.model import numerics
from fpjax.model.expression import (
    Expression,
    MatrixOuter,
    MatrixRatio,
    Outer,
    Plain,
    Ratio,
    Scaled,
    Smallest,
    Sum,
    Total,
    as_expression,
    terms_of,
)
from fpjax.runtime.ir.tracing import full_precision


def add_terms(values: list[Array]) -> Array:
    """The element-by-element sum of the values of terms."""
    try:
        return reduce(jnp.add, numerics.broadcast(*values))
    except ValueError:
        raise ValueError(
            f"Terms of shapes {[value.shape for value in values]} cannot be added element by element; "
            "give them one shape, or sum them with fp.total."
        ) from None


class Evaluator:
    """Computes an expression from its leaves up. Subclasses change what a leaf or a minimum is worth."""

    def plain(self, array: Array) -> Array:
        return array

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        return numerics.divide(numerator, denominator)

    def matrix_ratio(self, ratio: MatrixRatio) -> Array:
        return numerics.inverse_form(ratio.denominator, ratio.sqrt_numerator)

    def scaled(self, node: Scaled, value: Array) -> Array:
        return numerics.times(node.weight, value)

    def smallest(self, values: Array) -> Array:
        return values.min()

    def __call__(self, node: Expression | Array) -> Array:
        match node:
            case Plain(array):
                return self.plain(array)
            case Ratio(numerator, denominator):
                parts = numerics.broadcast(self(numerator), self(denominator))
                return self.ratio(*(part.astype(jnp.result_type(*parts)) for part in parts))
            case Outer():
                return node.function(self(node.argument))
            case MatrixOuter():
                return node.function(self.matrix_ratio(node.ratio))
            case Scaled(argument=argument):
                return self.scaled(node, self(argument))
            case Sum(terms):
                return add_terms([self(term) for term in terms])
            case Total(argument):
                return reduce(jnp.add, [self(term).sum() for term in terms_of(argument)])
            case Smallest(arguments):
                return self.smallest(jnp.concatenate([self(argument).ravel() for argument in arguments]))
        return jnp.asarray(node)


class _WithLimits(Evaluator):
    """b·log(1 + p/b) and x·log x tend to zero with their weight, whatever the logarithm does."""

    def scaled(self, node: Scaled, value: Array) -> Array:
        inner = node.argument
        while isinstance(inner, Scaled):
            inner = inner.argument
        if isinstance(inner, Outer) and inner.name in ("log", "log1p") and not node.sign:
            weight, value = numerics.broadcast(node.weight, value)
            value = jnp.where((weight == 0) & ~jnp.isfinite(value), 0, value)
        return super().scaled(node, value)


@full_precision()
def evaluate(expression: Any) -> Array:
    """The array that an expression stands for; `evaluate(total(e))` is its value as an objective.

    >>> import fpjax as fp
    >>> float(fp.evaluate(2 * fp.ratio(3.0, 4.0)))
    1.5
    """
    if isinstance(expression, MatrixRatio):
        return Evaluator().matrix_ratio(expression)
    return _WithLimits()(as_expression(expression))
