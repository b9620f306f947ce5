"""The modelling language: ratios and the functions that may be applied to them."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fpjax.model import numerics
from fpjax.model.expression import (
    Expression,
    MatrixOuter,
    MatrixRatio,
    OnePlus,
    Outer,
    Ratio,
    Smallest,
    Sum,
    Total,
    as_expression,
    as_real,
)


def ratio(numerator: Any, denominator: Any) -> Expression:
    """A/B, element by element, with A ≥ 0 and B > 0.

    Where the ratio is to be large, A should be concave and B convex; where small, the reverse.
    A and B may themselves be expressions, as in a sum of rates over the power spent.
    """
    parts = [
        part if isinstance(part, Expression) else as_real(part, f"The {role} of fp.ratio")
        for part, role in ((numerator, "numerator"), (denominator, "denominator"))
    ]
    shapes = [part.shape for part in parts if not isinstance(part, Expression)]
    try:
        jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"fp.ratio: the numerator has shape {shapes[0]} and the denominator {shapes[1]}; "
            "they must broadcast."
        ) from None
    return Ratio(*parts)


def matrix_ratio(sqrt_A: Any, B: Any) -> MatrixRatio:
    """√Aᴴ B⁻¹ √A, of shape [..., k, k], from √A [..., d, k] and Hermitian positive definite B [..., d, d]."""
    root, denominator = numerics.as_inexact(sqrt_A), numerics.as_inexact(B)
    if root.ndim < 2 or denominator.shape[-2:] != (root.shape[-2],) * 2:
        raise ValueError(
            f"fp.matrix_ratio needs sqrt_A [..., d, k] and B [..., d, d], not {root.shape} and "
            f"{denominator.shape}; for a vector a, pass a[..., None]."
        )
    leading = jnp.broadcast_shapes(root.shape[:-2], denominator.shape[:-2])
    dtype = jnp.result_type(root, denominator)
    return MatrixRatio(
        *(jnp.broadcast_to(part, leading + part.shape[-2:]).astype(dtype) for part in (root, denominator))
    )


def plain(array: Any) -> Expression:
    """An array as an expression that no transform changes, so that it can be compared: `plain(x) <= 1`."""
    return as_expression(array)


def log1p(r: Any) -> Expression:
    """log(1 + r), in nats."""
    return Outer(as_expression(r), True, numerics.log1p, "log1p")


def log1m(r: Any) -> Expression:
    """log(1 − r), for r < 1."""
    return Outer(as_expression(r), False, lambda value: numerics.log1p(-value), "log1m")


def log(r: Any) -> Expression:
    """log r, for r > 0. `log(1 + r)` is `log1p(r)`."""
    if isinstance(r, OnePlus):
        return log1p(r.terms[0] if len(r.terms) == 2 else Sum(r.terms[:-1]))
    return Outer(as_expression(r), True, jnp.log, "log")


def log2(r: Any) -> Expression:
    """log₂ r, for r > 0. A rate in bits is `log2(1 + sinr)`.

    >>> import fpjax as fp
    >>> round(float(fp.evaluate(fp.log2(1 + fp.ratio(14.0, 2.0)))), 6)
    3.0
    """
    return log(r) / math.log(2)


def inverse(r: Any) -> Expression:
    """1/r, for r > 0."""
    return Outer(as_expression(r), False, jnp.reciprocal, "inverse")


def apply(f: Callable[[Array], Array], r: Any, *, increasing: bool) -> Expression:
    """Your own monotone function of a ratio.

    For scalar ratios `f` acts element by element. For a matrix ratio it maps one [k, k] matrix to a
    real number, is monotone in the positive semidefinite order, and is mapped over leading axes.
    """
    if not callable(f):
        raise TypeError("fp.apply takes the function first: fp.apply(f, r, increasing=...).")
    if isinstance(r, MatrixRatio):
        each = jnp.vectorize(lambda matrix: jnp.real(f(matrix)), signature="(k,k)->()")
        return MatrixOuter(r, bool(increasing), each, "apply")
    return Outer(as_expression(r), bool(increasing), f, "apply")


def _of_matrix(r: Any, increasing: bool, function: Callable[[Array], Array], name: str) -> Expression:
    if not isinstance(r, MatrixRatio):
        raise TypeError(f"fp.{name} takes an fp.matrix_ratio, not {type(r).__name__}.")
    return MatrixOuter(r, increasing, function, name)


def trace(r: MatrixRatio) -> Expression:
    """tr R."""
    return _of_matrix(r, True, numerics.real_trace, "trace")


def logdet1p(r: MatrixRatio) -> Expression:
    """log det(I + R), in nats."""
    return _of_matrix(r, True, numerics.logdet1p, "logdet1p")


def trace_inverse(r: MatrixRatio) -> Expression:
    """tr R⁻¹, for √A of full column rank."""

    def function(matrix: Array) -> Array:
        return numerics.real_trace(numerics.solve_positive(matrix, numerics.identity_like(matrix)))

    expression = _of_matrix(r, False, function, "trace_inverse")
    rows, columns = r.sqrt_numerator.shape[-2:]
    if columns > rows:
        raise ValueError(f"fp.trace_inverse: sqrt_A is {rows}×{columns}, so the ratio is singular.")
    return expression


def total(expression: Any) -> Expression:
    """The sum of all elements. Each term of a sum is added up on its own, as in an objective."""
    return Total(as_expression(expression))


def smallest(*expressions: Any) -> Expression:
    """The least element of the arguments, for max-min problems."""
    if len(expressions) == 1 and isinstance(expressions[0], list | tuple):
        expressions = tuple(expressions[0])
    if not expressions:
        raise ValueError("fp.smallest and fp.largest need at least one expression.")
    return Smallest(tuple(as_expression(expression) for expression in expressions))


def largest(*expressions: Any) -> Expression:
    """The greatest element of the arguments, for min-max problems."""
    arguments = smallest(*expressions).arguments  # type: ignore[attr-defined]
    return -Smallest(tuple(-argument for argument in arguments))
