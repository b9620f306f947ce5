"""One draw's program for every draw of a batch, as one operation within a larger program.

Its `vmap` works through the batch in a kernel, or else in chunks that stay in cache.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fpjax.runtime import backends
from fpjax.runtime.backends.base import Backend
from fpjax.runtime.batch import hard_draws, over_draws, sharded
from fpjax.runtime.ir import tracing
from fpjax.runtime.ir.extension import as_type
from fpjax.runtime.ir.program import is_smooth

NAME = "each_draw"


def call(function: Callable[[Array], Any], vector: Array) -> Any:
    """`function(vector)`, which cannot be differentiated.

    Calls that differ in `vector` alone, as the rows of a Jacobian do, share whatever does not depend on it.
    """
    traced, constants, _ = tracing.hoist(function, vector)
    operands = [*map(jnp.asarray, constants), vector]
    mapped = (False,) * len(operands)
    return traced.outputs.unflatten(run(*operands, jaxpr=traced.closed(), mapped=mapped, sharing=True))


def unless_differentiated(whole: Callable[..., Any], in_parts: Callable[..., Any], *arrays: Any) -> Any:
    """`whole(*arrays)`, which cannot be differentiated, and so gives way to its equal `in_parts` if it is."""

    def with_changes(arrays: Sequence[Any], changes: Sequence[Any]) -> Any:
        moving = {k: c for k, c in enumerate(changes) if is_smooth(c) and not isinstance(c, SymbolicZero)}

        def of_moving(moved: dict[int, Any]) -> Any:
            return in_parts(*(moved.get(*pair) for pair in enumerate(arrays)))

        return jax.jvp(of_moving, ({k: arrays[k] for k in moving},), (moving,))

    function: Any = jax.custom_jvp(lambda *arrays: whole(*arrays))
    function.defjvp(with_changes, symbolic_zeros=True)
    return function(*arrays)


def _count(operands: Sequence[Any], mapped: Sequence[bool]) -> tuple[int, ...]:
    """The length of the batch, or nothing for one draw alone."""
    return next((operand.shape[:1] for operand, each in zip(operands, mapped, strict=True) if each), ())


def _types(*types: Any, jaxpr: Any, mapped: tuple[bool, ...], **_: Any) -> tuple[list[Any], Any]:
    results = [as_type(each, *_count(types, mapped)) for each in jaxpr.out_avals]
    if spread := sharded.spread_of(types, mapped):
        results = [
            r.update(sharding=spread.update(spec=jax.P(spread.spec[0], *[None] * (r.ndim - 1))))
            for r in results
        ]
    return results, jaxpr.effects


def _work(backend: Backend, *operands: Array, jaxpr: Any, mapped: tuple[bool, ...], **_: Any) -> list[Array]:
    if spread := sharded.spread_of(operands, mapped):
        return sharded.on_each_device(
            spread, jaxpr, partial(run, jaxpr=jaxpr, mapped=mapped), operands, mapped
        )
    if (count := _count(operands, mapped)) == (0,):
        return [jnp.zeros((0, *each.shape), each.dtype) for each in jaxpr.out_avals]
    whole = over_draws.whole(jaxpr, mapped)
    if count and backend.threaded and backend.fits(step.operation for step in whole.steps):
        return hard_draws.solve(backend, jaxpr, mapped, operands, *count)
    return whole(backend, operands, math.prod(count))


def _merged(array: Array, outer: bool, inner: bool, shape: tuple[int, int]) -> Array:
    """Two batch axes as one."""
    if not (outer or inner):
        return array
    own = array.shape[outer + inner :]
    array = jnp.expand_dims(array, [axis for axis, has in enumerate((outer, inner)) if not has])
    return jnp.broadcast_to(array, shape + own).reshape(math.prod(shape), *own)


def _with_axis(
    operands: list[Array], batched: list[bool], jaxpr: Any, mapped: tuple[bool, ...], sharing: bool = False
) -> list[Array]:
    (size,), again = _count(operands, batched), partial(run, sharing=sharing)
    if sharing and not any(batched[:-1]) and not sharded.spread_of(operands, batched):
        across = jax.vmap(lambda *row: tracing.call(jaxpr, *row), [None] * len(batched[:-1]) + [0])
        types = [*jaxpr.in_avals[:-1], as_type(jaxpr.in_avals[-1], size)]
        last = jnp.swapaxes(operands[-1], 0, 1) if mapped[-1] else operands[-1]
        results = again(*operands[:-1], last, jaxpr=jax.make_jaxpr(across)(*types), mapped=mapped)
        return [jnp.swapaxes(result, 0, 1) for result in results] if any(mapped) else results
    if not any(mapped):
        return again(*operands, jaxpr=jaxpr, mapped=tuple(batched))
    first = mapped.index(True)
    shape = size, operands[first].shape[batched[first]]
    merged = [_merged(*each, shape) for each in zip(operands, batched, mapped, strict=True)]
    results = again(*merged, jaxpr=jaxpr, mapped=tuple(map(max, batched, mapped)))
    return [result.reshape(shape + result.shape[1:]) for result in results]


run = backends.operation(NAME, _types, _work, _with_axis)
"""(*arrays, jaxpr=one draw's, mapped=which arrays have the draws on a first axis) → the results.

With `sharing=True`, a `vmap` over the last array alone goes inside the draw.
"""
