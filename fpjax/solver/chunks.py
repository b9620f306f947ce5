"""A function whose `vmap` works through the batch in chunks that stay in cache."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fpjax.solver import lanes
from fpjax.solver.closure import hoist

Flat = Callable[..., list[Array]]


def call(function: Callable[[Array], Any], vector: Array, work: int, light: bool) -> Any:
    """`function(vector)`, which cannot be differentiated.

    `work` is about how many numbers one call holds besides its data, and `light` whether it suits many
    lanes with the batch last. Calls that differ in `vector` alone, as the rows of a Jacobian do, share
    whatever does not depend on it.
    """
    traced, constants, shapes = hoist(function, vector)

    def flat(vector: Array, *constants: Array) -> list[Array]:
        return jax.tree.leaves(traced(constants, vector))

    operands = [vector, *map(jnp.asarray, constants)]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), _batched(flat, (False,) * len(operands), work, light)(*operands)
    )


def _batched(function: Flat, mapped: tuple[bool, ...], work: int, light: bool) -> Flat:
    """`function` over the first axis of the mapped operands, if there are any."""

    @custom_vmap
    def run(*operands: Array) -> list[Array]:
        return _in_chunks(function, operands, mapped, work, light) if any(mapped) else function(*operands)

    @run.def_vmap
    def add_axis(size: int, batched: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        if not any(batched[1:]):
            columns = jax.vmap(function, [0] + [None] * len(batched[1:]))
            vectors = jnp.swapaxes(operands[0], 0, 1) if mapped[0] else operands[0]
            more = size * math.prod(operands[0].shape[1 + mapped[0] :])
            results = _batched(columns, mapped, work + 8 * more, light)(vectors, *operands[1:])
            results = [jnp.swapaxes(result, 0, 1) if any(mapped) else result for result in results]
        elif not any(mapped):
            results = _batched(function, tuple(batched), work, light)(*operands)
        else:
            inner = mapped.index(True)
            shape = size, operands[inner].shape[int(batched[inner])]
            merged = [_merge(*each, shape) for each in zip(operands, batched, mapped, strict=True)]
            either = tuple(outer or inner for outer, inner in zip(batched, mapped, strict=True))
            results = _batched(function, either, work, light)(*merged)
            results = [result.reshape(shape + result.shape[1:]) for result in results]
        return results, [True] * len(results)

    return run


def _merge(array: Array, outer: bool, inner: bool, shape: tuple[int, int]) -> Array:
    """Two batch axes as one."""
    if not (outer or inner):
        return array
    core = array.shape[outer + inner :]
    array = jnp.expand_dims(array, [axis for axis, has in enumerate((outer, inner)) if not has])
    return jnp.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)


def _geometry(numbers: int, light: bool) -> tuple[int, bool]:
    """Draws in a chunk, and whether they go last. The size for an accelerator is an untimed guess."""
    if jax.default_backend() != "cpu":
        return max(1, 2**26 // numbers), False
    return (64, True) if light and numbers <= 400 else (max(1, min(16, 65536 // numbers)), False)


def _in_chunks(
    function: Flat, operands: Sequence[Array], mapped: tuple[bool, ...], work: int, light: bool
) -> list[Array]:
    pairs = list(zip(operands, mapped, strict=True))
    count = len(operands[mapped.index(True)])
    one = [jax.ShapeDtypeStruct(array.shape[int(each) :], array.dtype) for array, each in pairs]
    closed = jax.make_jaxpr(function)(*one)
    width, last = _geometry(work + sum(math.prod(array.shape[1:]) for array, each in pairs if each), light)
    width = min(width, count)

    def chunk(index: Array, results: list[Array]) -> list[Array]:
        # Slices are clamped, so the last chunk overlaps the one before it.
        parts = [lax.dynamic_slice_in_dim(a, index * width, width) if each else a for a, each in pairs]
        if last:
            values = [
                lanes.Value(jnp.moveaxis(part, 0, -1) if each else part, each)
                for part, each in zip(parts, mapped, strict=True)
            ]
            found = lanes.run(closed.jaxpr, [lanes.Value(c, False) for c in closed.consts], values, width)
            found = [jnp.moveaxis(array, -1, 0) for array in found]
        else:
            found = jax.vmap(function, [0 if each else None for each in mapped])(*parts)
        return [
            lax.dynamic_update_slice_in_dim(whole, part, index * width, 0)
            for whole, part in zip(results, found, strict=True)
        ]

    results = [jnp.zeros((count, *aval.shape), aval.dtype) for aval in closed.out_avals]
    return lax.fori_loop(0, math.ceil(count / width), chunk, results) if count else results
