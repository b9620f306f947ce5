"""Roots, powers and moduli at zero, where they have no second derivative.

(g·s)^1.5 with g = 0 is constant in s, yet the chain rule gives it the curvature ∞·0. With the operand
moved off zero by far less than rounding, the product is zero, in forward and in reverse mode.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from fpjax.model.numerics import floor_of
from fpjax.runtime.replay import Replay


def off_zero(x: Array) -> Array:
    """x with its zeros moved by far less than rounding."""
    return x + jnp.where(x == 0, floor_of(x.dtype) ** 0.75, 0).astype(x.dtype)


def _operands(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in ("pow", "sqrt", "rsqrt", "cbrt") or (
            name == "abs" and equation.invars[0].aval.dtype.kind == "c"
        ):
            yield from (atom for atom in equation.invars[:1] if isinstance(atom, core.Var))
    for inner in core.subjaxprs(jaxpr):
        yield from _operands(inner)


class _OffZero(Replay):
    def __init__(self, operands: set[Any]) -> None:
        self.operands = operands

    def keep(self, variable: Any, value: Any) -> Any:
        return off_zero(jnp.asarray(value, variable.aval.dtype)) if variable in self.operands else value


def away_from_zero(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with no root, power or modulus taken of an exact zero."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return _OffZero(set(_operands(closed.jaxpr))).call(closed, shapes, *arguments)
