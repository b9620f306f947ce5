"""`vmap` with the batch on the last axis of every intermediate array.

`jax.vmap` moves the batch to the front. For problems of a few variables that leaves the vector units
a last axis of length five, and turns `gain @ p` into many tiny matrix products. Here the traced
function is replayed so that each operation runs across lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

ELEMENTWISE = frozenset({
    "abs", "add", "add_any", "and", "atan2", "ceil", "clamp", "complex", "conj", "convert_element_type",
    "copy", "cos", "div", "eq", "exp", "exp2", "expm1", "floor", "ge", "gt", "imag", "integer_pow",
    "is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow",
    "real", "rem", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic", "sign", "sin", "sqrt",
    "square", "stop_gradient", "sub", "tanh", "xor",
})  # fmt: skip
REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum"})
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class Value(NamedTuple):
    array: Any
    laned: bool


def run(jaxpr: Any, constants: Sequence[Value], arguments: Sequence[Value], width: int) -> list[Array]:
    """The outputs of a jaxpr, each with a last axis of `width` lanes. The result cannot be differentiated."""
    return [_widen(value, width) for value in _replay(jaxpr, constants, arguments, width)]


def _widen(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """The value with lanes, and broadcast to `shape` as an element-wise operation would."""
    array = value.array if isinstance(value.array, Array) else jnp.asarray(value.array)
    own = array.shape[:-1] if value.laned else array.shape
    shape = own if shape is None else shape
    if value.laned and own == shape:
        return array
    return lax.broadcast_in_dim(array, (*shape, width), [*range(len(own))] + [len(shape)] * value.laned)


def _replay(jaxpr: Any, constants: Sequence[Value], arguments: Sequence[Value], width: int) -> list[Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, core.Literal):
            return Value(jnp.asarray(atom.val, getattr(atom.aval, "dtype", None)), False)
        return known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], width)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Value], width: int) -> list[Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in CALLS:
        called = params[CALLS[primitive.name]]
        return _replay(called.jaxpr, [Value(constant, False) for constant in called.consts], inputs, width)

    def original(*arrays: Any) -> list[Array]:
        bound = primitive.get_bind_params(params)
        functions, keywords = bound if isinstance(bound, tuple) else ((), bound)
        result = primitive.bind(*functions, *arrays, **keywords)
        return list(result) if primitive.multiple_results else [result]

    arrays = [value.array for value in inputs]
    if not any(value.laned for value in inputs):
        return [Value(array, False) for array in original(*arrays)]
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    same_size = primitive.name == "bitcast_convert_type" and shape == equation.invars[0].aval.shape
    if primitive.name in ELEMENTWISE or same_size:
        outputs = original(*(_widen(value, width, shape) for value in inputs))
    elif primitive.name in REDUCTIONS:
        outputs = original(*arrays)
    elif (output := _rearrange(primitive.name, params, inputs, shape, width)) is not None:
        outputs = [output.astype(equation.outvars[0].aval.dtype)]
    else:
        outputs = jax.vmap(original, [-1 if value.laned else None for value in inputs], -1)(*arrays)
    return [Value(array, True) for array in outputs]


def _rearrange(
    name: str, params: Any, inputs: list[Value], shape: tuple[int, ...], width: int
) -> Array | None:
    first = inputs[0].array
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, (*shape, width), (*params["broadcast_dimensions"], len(shape)))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(*shape, width)
    if name == "transpose":
        return first.transpose(*params["permutation"], len(shape))
    if name == "concatenate":
        return lax.concatenate([_widen(value, width) for value in inputs], params["dimension"])
    if name == "dot_general":
        return _contract(inputs[0], inputs[1], params["dimension_numbers"], width)
    return None


def _contract(left: Value, right: Value, dimensions: Any, width: int) -> Array:
    """A product of small matrices as multiplications and sums across lanes."""
    arrays = _widen(left, width), _widen(right, width)
    summed, shared = dimensions
    free = [[a for a in range(arrays[s].ndim - 1) if a not in (*summed[s], *shared[s])] for s in (0, 1)]
    aligned = []
    for side, array in enumerate(arrays):
        ordered = array.transpose(*summed[side], *shared[side], *free[side], array.ndim - 1)
        start = len(summed[side]) + len(shared[side]) + (0 if side else len(free[0]))
        aligned.append(jnp.expand_dims(ordered, range(start, start + len(free[1 - side]))))
    return (aligned[0] * aligned[1]).sum(tuple(range(len(summed[0]))))
