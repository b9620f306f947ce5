"""`vmap` with the batch on the last axis of every intermediate array.

`jax.vmap` moves the batch to the front. For problems of a few variables that leaves the vector units
a last axis of length five, and turns `gain @ p` into many tiny matrix products. Here the traced
function is replayed so that each operation runs across lanes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime.ir.graph import Graph, Step, needed, trace
from fpjax.runtime.ir.primitives import Trait


class Value(NamedTuple):
    array: Any
    laned: bool


def run(graph: Graph, arguments: Sequence[Value], width: int) -> list[Array]:
    """The outputs of a graph, each with a last axis of `width` lanes. They cannot be differentiated."""
    outputs = graph.run(arguments, partial(apply, width=width), lambda value, _: Value(value, False))
    return [widen(value, width) for value in outputs]


def of_columns(function: Callable[[Array], Any], columns: Array) -> Any:
    """`vmap(function, -1, -1)(columns)`, as for the products of a Hessian. It cannot be differentiated."""
    graph, results = trace(function, jax.ShapeDtypeStruct(columns.shape[:-1], columns.dtype))
    graph.steps = needed(graph.steps, graph.outputs)
    return results.unflatten(run(graph, [Value(columns, True)], columns.shape[-1]))


def widen(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """The value with lanes, and broadcast to `shape` as an element-wise operation would."""
    array = value.array if isinstance(value.array, Array) else jnp.asarray(value.array)
    own = array.shape[:-1] if value.laned else array.shape
    shape = own if shape is None else shape
    if value.laned and own == shape:
        return array
    return lax.broadcast_in_dim(array, (*shape, width), [*range(len(own))] + [len(shape)] * value.laned)


def apply(step: Step, inputs: list[Value], width: int) -> list[Value]:
    """One step, across the lanes."""
    operation, arrays = step.operation, [value.array for value in inputs]
    if not any(value.laned for value in inputs):
        return [Value(array, False) for array in operation(*arrays)]
    shape = operation.out_types[0].shape if step.outputs else ()
    same_size = operation.name == "bitcast_convert_type" and shape == operation.in_types[0].shape
    if Trait.ELEMENTWISE in operation.traits or same_size:
        outputs = operation(*(widen(value, width, shape) for value in inputs))
    elif Trait.REDUCTION in operation.traits:
        outputs = operation(*arrays)
    elif (output := _rearrange(operation.name, operation.params, inputs, shape, width)) is not None:
        outputs = [output.astype(operation.out_types[0].dtype)]
    else:
        outputs = jax.vmap(operation, [-1 if value.laned else None for value in inputs], -1)(*arrays)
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
        return lax.concatenate([widen(value, width) for value in inputs], params["dimension"])
    if name == "dot_general":
        return _contract(inputs[0], inputs[1], params["dimension_numbers"], width)
    return None


def _contract(left: Value, right: Value, dimensions: Any, width: int) -> Array:
    """A product of small matrices as multiplications and sums across lanes."""
    summed, shared = dimensions
    if not left.laned:
        return lax.dot_general(left.array, right.array, dimensions, lax.Precision.HIGHEST)
    if not right.laned:
        swapped = _contract(right, left, (summed[::-1], shared[::-1]), width)
        first, count = len(shared[0]), jnp.ndim(right.array) - len(summed[1]) - len(shared[1])
        return jnp.moveaxis(swapped, range(first, first + count), range(-1 - count, -1))
    arrays = left.array, right.array
    free = [[a for a in range(arrays[s].ndim - 1) if a not in (*summed[s], *shared[s])] for s in (0, 1)]
    aligned = []
    for side, array in enumerate(arrays):
        ordered = array.transpose(*summed[side], *shared[side], *free[side], array.ndim - 1)
        start = len(summed[side]) + len(shared[side]) + (0 if side else len(free[0]))
        aligned.append(jnp.expand_dims(ordered, range(start, start + len(free[1 - side]))))
    return (aligned[0] * aligned[1]).sum(tuple(range(len(summed[0]))))
