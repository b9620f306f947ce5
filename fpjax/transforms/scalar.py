"""Surrogates of scalar ratios, element by element.

Each takes the numerator A and denominator B at x, then Â and B̂ at the anchor. They are written in
a = A/Â and b = B/B̂, so they need no ε and do not depend on units. Where Â is zero the paper's
auxiliary variable is zero or infinite; there the ratio itself is kept, which is a bound on both
sides and has the right gradient.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fpjax.model.numerics import as_inexact, broadcast, concave_root, divide, log1p


def _operands(*values: ArrayLike) -> list[Array]:
    arrays = broadcast(*(as_inexact(value) for value in values))
    return [array.astype(jnp.result_type(*arrays)) for array in arrays]


def _relative(bound: Callable[[Array, Array], Array], *values: ArrayLike) -> Array:
    numerator, denominator, anchor_numerator, anchor_denominator = _operands(*values)
    zero = anchor_numerator <= 0
    a = jnp.where(zero, 1, numerator) / jnp.where(zero, 1, anchor_numerator)
    b = jnp.where(zero, 1, denominator / anchor_denominator)
    exact = divide(numerator, jnp.where(zero, denominator, 1))
    return jnp.where(zero, exact, anchor_numerator / anchor_denominator * bound(a, b))


def quadratic(
    numerator: ArrayLike, denominator: ArrayLike, anchor_numerator: ArrayLike, anchor_denominator: ArrayLike
) -> Array:
    """The quadratic transform r̂·(2√a − b) ≤ A/B, concave for concave A and convex B.

    >>> float(quadratic(4.0, 1.0, 1.0, 1.0))
    3.0
    """
    return _relative(
        lambda a, b: 2 * concave_root(a) - b, numerator, denominator, anchor_numerator, anchor_denominator
    )


def inverse_quadratic(
    numerator: ArrayLike, denominator: ArrayLike, anchor_numerator: ArrayLike, anchor_denominator: ArrayLike
) -> Array:
    """The inverse quadratic transform r̂/[2√b − a]₊ ≥ A/B, convex for convex A and concave B."""

    def bound(a: Array, b: Array) -> Array:
        flipped = 2 * concave_root(b) - a
        return jnp.where(flipped > 0, 1 / jnp.where(flipped > 0, flipped, 1), jnp.inf)

    return _relative(bound, numerator, denominator, anchor_numerator, anchor_denominator)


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
        return log1p(a0 / b0) + (ratio - a0 / b0) / (1 + a0 / b0)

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
