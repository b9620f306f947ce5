"""The coefficients of affine functions, read from the operations that compute them.

Nothing is sampled: a result is affine only if each operation between it and x is. The same operations, run on
absolute values, give the sizes against which rounding and cancellation are measured.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from fpjax.runtime.graph import CALLS
from fpjax.runtime.program import Bind

_CALLS = CALLS | {"custom_vjp_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "tile", "transpose",
    "unstack",
})  # fmt: skip
"""Linear in all floating operands together. An index or a mask that depends on x is never affine."""
_ON_SIZES: dict[str, Callable[..., list[Array]]] = {"neg": lambda a: [a], "sub": lambda a, b: [a + b]}


@dataclass(frozen=True)
class Affine:
    """base + Σ slope[j]·(x[j] − origin[j]). Each size is its coefficient, had nothing cancelled."""

    base: Array
    slope: Array
    base_size: Array
    slope_size: Array


@dataclass(frozen=True)
class NotAffine:
    cause: str


def read(function: Callable[[Array], Any], origin: Array) -> Any:
    """The function's result, with an `Affine` or a `NotAffine` for each array that depends on x."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(origin)
    identity = jnp.eye(origin.size, dtype=origin.dtype)
    x = Affine(origin, identity, jnp.abs(origin), identity)
    found = _through(closed.jaxpr, lax.stop_gradient(list(closed.consts)), [x], origin.dtype)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _through(jaxpr: Any, constants: list[Any], arguments: list[Any], dtype: Any) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def look_up(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, name = look_up(equation.invars), equation.primitive.name
        operation = Bind(equation.primitive, equation.params, None, equation.ctx)
        if not any(isinstance(each, Affine | NotAffine) for each in inputs):
            outputs = operation(*inputs)
        elif name in _CALLS:
            inner = equation.params[_CALLS[name]]
            outputs = _through(getattr(inner, "jaxpr", inner), getattr(inner, "consts", []), inputs, dtype)
        elif name == "stop_gradient" or (name == "integer_pow" and equation.params["y"] == 1):
            outputs = inputs
        elif fault := _fault(equation, inputs, dtype):
            outputs = [fault] * len(equation.outvars)
        else:
            outputs = _linear(operation, _ON_SIZES.get(name, operation), inputs)
        known.update(zip(equation.outvars, outputs, strict=True))
    return look_up(jaxpr.outvars)


def _fault(equation: Any, inputs: list[Any], dtype: Any) -> NotAffine | None:
    if earlier := [each for each in inputs if isinstance(each, NotAffine)]:
        return earlier[0]
    name, varies = equation.primitive.name, [isinstance(each, Affine) for each in inputs]
    if name in ("mul", "dot_general") and all(varies):
        return NotAffine("it multiplies two values that depend on x")
    if name == "div" and varies[1]:
        return NotAffine("it divides by a value that depends on x, which only fp.ratio may do")
    if name not in _LINEAR | {"mul", "dot_general", "div"}:
        return NotAffine(f"x passes through the operation `{name}`")
    for result in (variable.aval.dtype for variable in equation.outvars):
        if not jnp.issubdtype(result, jnp.floating) or result.itemsize < dtype.itemsize:
            return NotAffine(f"x is converted to {result}")
    return None


def _linear(operation: Callable[..., Any], on_sizes: Callable[..., Any], inputs: list[Any]) -> list[Affine]:
    varying = {index: each for index, each in enumerate(inputs) if isinstance(each, Affine)}

    def push(function: Callable[..., Any], fixed: list[Any], bases: Any, slopes: Any) -> Any:
        def of_varying(values: dict[int, Array]) -> list[Array]:
            return function(*(values.get(index, each) for index, each in enumerate(fixed)))

        return jax.vmap(lambda slope: jax.jvp(of_varying, (bases,), (slope,)), out_axes=(None, 0))(slopes)

    def field(name: str) -> dict[int, Array]:
        return {index: getattr(each, name) for index, each in varying.items()}

    sizes = [
        jnp.abs(each)
        if index not in varying and jnp.issubdtype(jnp.result_type(each), jnp.floating)
        else each
        for index, each in enumerate(inputs)
    ]
    values = push(operation, inputs, field("base"), field("slope"))
    base_sizes, slope_sizes = push(on_sizes, sizes, field("base_size"), field("slope_size"))
    return list(map(Affine, *values, map(jnp.abs, base_sizes), slope_sizes))
