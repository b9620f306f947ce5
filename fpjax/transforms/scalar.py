"""Surrogates of scalar ratios, element by element.

Each takes the numerator A and denominator B at x, then Â and B̂ at the anchor. They are written in
a = A/Â and b = B/B̂, so they need no ε and do not depend on units. Where Â is zero the paper's
auxiliary variable is zero or infinite; there the ratio itself is kept, which is a bound on both
sides and has the right gradient.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from fpjax.model.numerics import as_inexact, broadcast, divide, log1p


def _operands(*values: ArrayLike) -> list[Array]:
    arrays = broadcast(*(as_inexact(value) for value in values))
    return [array.astype(jnp.result_type(*arrays)) for array in arrays]


class _Relative(NamedTuple):
    a: Array
    b: Array
    ratio: Array
    """r̂."""
    inverse: Array
    """1/B̂."""


def _relative(
    numerator: Array, denominator: Array, anchor_numerator: Array, anchor_denominator: Array
) -> _Relative:
    """Where Â is zero the anchor moves with x, which keeps the ratio itself."""
    zero = anchor_numerator <= 0
    a = jnp.where(zero, 1, numerator * (1 / jnp.where(zero, 1, anchor_numerator)))
    held = jnp.where(zero, denominator, anchor_denominator)
    inverse = jnp.where(held > 0, 1 / held, jnp.nan)
    return _Relative(
        a, denominator * inverse, jnp.where(zero, numerator, anchor_numerator) * inverse, inverse
    )


def _root(value: Array) -> tuple[Array, Array]:
    """√value and twice its slope. Below eps² it is continued by its chord, and so stays concave."""
    eps = float(jnp.finfo(value.dtype).eps)
    over_root = 1 / jnp.sqrt(jnp.maximum(value, eps**2))
    return value * over_root, jnp.where(value < eps**2, 2 / eps, over_root)


def _with_slopes(both: Callable[[_Relative], tuple[Array, ...]]) -> Callable[..., Array]:
    """The bound r̂·h(a, b), from h and its two slopes. Written out, its derivative compiles in half the
    time."""

    @jax.custom_jvp
    def bound(*parts: Array) -> Array:
        at = _relative(*parts)
        return at.ratio * both(at)[0]

    def derivative(parts: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        at = _relative(*parts)
        value, along_a, along_b = both(at)
        slopes = (
            lambda: along_a,
            lambda: at.ratio * along_b,
            lambda: jnp.where(value < jnp.inf, value, 0) - at.a * along_a,
            lambda: -at.ratio * (jnp.where(value < jnp.inf, value, 0) + at.b * along_b),
        )
        pairs = zip(slopes, changes, strict=True)
        terms = [
            at.inverse * slope() * change for slope, change in pairs if not isinstance(change, SymbolicZero)
        ]
        return at.ratio * value, reduce(jnp.add, terms)

    bound.defjvp(derivative, symbolic_zeros=True)
    return bound


@_with_slopes
def _quadratic(at: _Relative) -> tuple[Array, ...]:
    root, slope = _root(at.a)
    return 2 * root - at.b, slope, -jnp.ones_like(slope)


@_with_slopes
def _inverse_quadratic(at: _Relative) -> tuple[Array, ...]:
    root, slope = _root(at.b)
    flipped = 2 * root - at.a
    inverse = 1 / jnp.where(flipped > 0, flipped, jnp.inf)
    return jnp.where(flipped > 0, inverse, jnp.inf), inverse * inverse, -inverse * inverse * slope


def quadratic(
    numerator: ArrayLike, denominator: ArrayLike, anchor_numerator: ArrayLike, anchor_denominator: ArrayLike
) -> Array:
    """The quadratic transform r̂·(2√a − b) ≤ A/B, concave for concave A and convex B.

    >>> float(quadratic(4.0, 1.0, 1.0, 1.0))
    3.0
    """
    return _quadratic(*_operands(numerator, denominator, anchor_numerator, anchor_denominator))


def inverse_quadratic(
    numerator: ArrayLike, denominator: ArrayLike, anchor_numerator: ArrayLike, anchor_denominator: ArrayLike
) -> Array:
    """The inverse quadratic transform r̂/[2√b − a]₊ ≥ A/B, convex for convex A and concave B."""
    return _inverse_quadratic(*_operands(numerator, denominator, anchor_numerator, anchor_denominator))


def by_side(maximize: Any, lower: Callable[..., Array], upper: Callable[..., Array], *parts: Array) -> Array:
    """`lower(*parts)` where `maximize` holds and `upper(*parts)` elsewhere.

    `parts` are two values at x and then the same two at the anchor; `maximize` covers their leading
    axes. The side not taken is evaluated at the anchor, where it and its gradient are finite.
    """
    if isinstance(maximize, bool):
        return (lower if maximize else upper)(*parts)

    def where(side: Array, chosen: Array, other: Array) -> Array:
        return jnp.where(side.reshape(side.shape + (1,) * (chosen.ndim - side.ndim)), chosen, other)

    def on(side: Array, bound: Callable[..., Array]) -> Array:
        return bound(where(side, parts[0], parts[2]), where(side, parts[1], parts[3]), *parts[2:])

    return where(maximize, on(maximize, lower), on(~maximize, upper))


def _sided(maximize: Any, lower: Callable[..., Array], upper: Callable[..., Array], *values: Any) -> Array:
    parts = _operands(*values)
    if not isinstance(maximize, bool):
        maximize, *parts = broadcast(jnp.asarray(maximize, bool), *parts)
    return by_side(maximize, lower, upper, *parts)


def unified(
    numerator: ArrayLike,
    denominator: ArrayLike,
    anchor_numerator: ArrayLike,
    anchor_denominator: ArrayLike,
    maximize: ArrayLike,
) -> Array:
    """The unified quadratic transform: `quadratic` where `maximize` is true, else `inverse_quadratic`."""
    return _sided(
        maximize, quadratic, inverse_quadratic, numerator, denominator, anchor_numerator, anchor_denominator
    )


def lagrangian_dual(
    numerator: ArrayLike,
    denominator: ArrayLike,
    anchor_numerator: ArrayLike,
    anchor_denominator: ArrayLike,
    maximize: ArrayLike = True,
    *,
    decouple: bool = False,
) -> Array:
    """The generalized Lagrangian dual transform: a bound on log(1 + A/B) with no logarithm of x.

    Where `maximize` is true it is log(1 + r̂) − r̂ + (1 + r̂)·A/(A + B), from below; elsewhere
    log(1 + r̂) + (A/B − r̂)/(1 + r̂), from above. With `decouple` the ratio that remains gets the
    unified transform too, which gives the paper's fast FP.
    """

    def lower(a: Array, b: Array, a0: Array, b0: Array) -> Array:
        share = quadratic(a, a + b, a0, a0 + b0) if decouple else divide(a, a + b)
        return log1p(a0 / b0) + (1 + a0 / b0) * (share - a0 / (a0 + b0))

    def upper(a: Array, b: Array, a0: Array, b0: Array) -> Array:
        ratio = inverse_quadratic(a, b, a0, b0) if decouple else divide(a, b)
        return log1p(a0 / b0) + (ratio - a0 / b0) * (b0 / (a0 + b0))

    return _sided(maximize, lower, upper, numerator, denominator, anchor_numerator, anchor_denominator)


def dinkelbach(
    numerator: ArrayLike, denominator: ArrayLike, anchor_numerator: ArrayLike, anchor_denominator: ArrayLike
) -> Array:
    """Dinkelbach's transform r̂ + (A − r̂·B)/B̂.

    It touches A/B in value and gradient but is no bound: it exceeds r̂ exactly where A/B does. That
    is enough for one ratio, and for the smallest or largest of several.
    """
    a, b, a0, b0 = _operands(numerator, denominator, anchor_numerator, anchor_denominator)
    return a0 / b0 + (a - a0 / b0 * b) / b0
