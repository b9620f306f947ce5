"""How the results of a traced function depend on its arguments, read from the operations alone."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from fpjax.runtime.graph import CALLS

CONSTANT, AFFINE, SMOOTH, SINGULAR, STEEP = range(5)
"""A SINGULAR function, such as log x or 1/x, may be infinite somewhere. A STEEP one, such as √x or x·log x,
may have an infinite slope where it is finite."""

_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "convert_element_type", "copy",
    "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "imag", "neg", "pad", "real", "reduce_sum",
    "reshape", "rev", "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub",
    "tile", "transpose", "unstack",
})  # fmt: skip
_STEEP = frozenset({"acos", "asin", "cbrt", "pow", "sqrt"})


def degrees(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of the function, with one of those degrees in the place of each array."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    found = _through(closed.jaxpr, [AFFINE] * len(closed.jaxpr.invars))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _through(jaxpr: Any, given: list[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(atoms: Any) -> list[int]:
        return [CONSTANT if isinstance(atom, core.Literal) else known.get(atom, CONSTANT) for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, name = read(equation.invars), equation.primitive.name
        if name in CALLS:
            outputs = _through(equation.params[CALLS[name]].jaxpr, inputs)
        else:
            outputs = [_degree(equation, inputs) if any(inputs) else CONSTANT] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _degree(equation: Any, inputs: list[int]) -> int:
    name = equation.primitive.name
    if name in _STEEP or (name in ("mul", "dot_general") and all(inputs) and max(inputs) >= SINGULAR):
        return STEEP
    inverts = (name == "div" and inputs[1]) or (name == "integer_pow" and equation.params["y"] < 0)
    if inverts or name in ("log", "rsqrt"):
        return max(SINGULAR, *inputs)
    if name in _LINEAR or (name in ("mul", "div", "dot_general") and not all(inputs)):
        return max(inputs)
    inside = [_through(each, [AFFINE] * len(each.invars)) for each in core.jaxprs_in_params(equation.params)]
    return max(SMOOTH, *inputs, *(degree for each in inside for degree in each))
