"""Run a solve over a batch: compiled once, in pieces of bounded size, and on every core."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from fpjax.runtime import resources, single_kernel, threads
from fpjax.runtime.tracing import hoist, is_traced

PIECE_NUMBERS = 2**20
"""Input numbers in one piece. Larger pieces gain no speed, and their temporaries fall out of cache."""
SHARED_NUMBERS = 2**14
"""Input numbers below which a second thread does not pay."""


def over_draws(function: Callable[..., Any], mapped: tuple[bool, ...], *arrays: Any) -> Any:
    """`run`, without compiling or cutting."""
    if not any(mapped):
        return function(*arrays)
    return jax.vmap(function, [0 if each else None for each in mapped])(*arrays)


def _over_concrete_draws(function: Callable[..., Any], mapped: tuple[bool, ...], *arrays: Any) -> Any:
    """`over_draws` for arrays that nobody is transforming, in one kernel if the work fits in one."""
    one_draw = [
        jax.ShapeDtypeStruct(array.shape[1:], array.dtype, weak_type=array.weak_type) if each else array
        for array, each in zip(arrays, mapped, strict=True)
    ]
    token = single_kernel.enclosing.set(True)
    try:
        traced, constants, shapes = hoist(function, *one_draw)
    finally:
        single_kernel.enclosing.reset(token)
    batched = [array for array, each in zip(arrays, mapped, strict=True) if each]
    if batched and sum(array.size for array in batched) < SHARED_NUMBERS:  # A larger batch is checked whole.
        _check_room(len(batched[0]), jax.tree.leaves(shapes))
    solve = partial(traced, constants)
    if is_traced(constants) or not single_kernel.fits(traced.jaxpr):
        return over_draws(solve, mapped, *arrays)
    if not any(mapped):
        return single_kernel.call(solve, *arrays)

    def row(own: list[Any]) -> Any:
        return solve(*(shared if array is None else array for array, shared in zip(own, arrays, strict=True)))

    return single_kernel.call(
        partial(lax.map, row), [a if each else None for a, each in zip(arrays, mapped, strict=True)]
    )


@lru_cache(maxsize=128)
def _jitted(function: Callable[..., Any], mapped: tuple[bool, ...], concrete: bool) -> Any:
    return jax.jit(partial(_over_concrete_draws if concrete else over_draws, function, mapped))


@lru_cache(maxsize=64)
def _shared(traced_jaxpr: Any, device: Any) -> list[Callable[..., Any]]:
    """A place for the compiled form of one trace. JAX returns the same jaxpr for the same work."""
    return []


def _piece_size(count: int, numbers: int, cores: int) -> int:
    """Draws in each of the equal pieces, of which every core gets as many."""
    limit = PIECE_NUMBERS * (1 if jax.default_backend() == "cpu" else 256)
    return math.ceil(count / (cores * math.ceil(max(numbers, 1) / (limit * cores))))


def _check_room(count: int, one_draw: list[Any]) -> None:
    """Refuse a batch whose results cannot fit, before any work is done."""
    needed = count * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in one_draw)
    if needed > (free := resources.free_memory()):
        raise ValueError(
            f"The results of {count:,} draws would need {needed / 2**30:,.0f} GiB, and {free / 2**30:,.1f} "
            "GiB is free. Solve fewer draws at a time, lower max_iter if history is on, or use a sweep."
        )


def _allocate(count: int, leaves: list[Any]) -> list[np.ndarray]:
    """Room for the results of the whole batch."""
    _check_room(count, [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves])
    return [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]


def run(
    function: Callable[..., Any], arrays: Sequence[Any], mapped: Sequence[bool], keep: bool = True
) -> Any:
    """`function(*arrays)`, mapped over the first axis of the arrays marked in `mapped`.

    `function` is a compilation key, so it must be hashable, and equal for equal work. With `keep`
    false it is compiled afresh, and no cache holds on to it.
    """
    mapped = tuple(mapped)
    concrete = not is_traced(arrays)
    whole = (_jitted if keep else _jitted.__wrapped__)(function, mapped, concrete)
    if not (concrete and any(mapped)):
        return whole(*arrays)
    on_host = jax.default_backend() == "cpu"
    pairs = [(np.asarray(a) if on_host and each else a, each) for a, each in zip(arrays, mapped, strict=True)]
    arrays, batched = [array for array, _ in pairs], [array for array, each in pairs if each]
    numbers = sum(array.size for array in batched)
    if numbers < SHARED_NUMBERS:
        return whole(*arrays)

    count = len(batched[0])
    # A caller that runs in a thread of its own is already sharing out the cores.
    cores = resources.cores() if on_host and threading.current_thread() is threading.main_thread() else 1

    def piece(first: int, size: int) -> list[Any]:
        return [array[first : first + size] if each else array for array, each in pairs]

    # Traced and compiled in this thread, since JAX's settings are local to a thread.
    size = _piece_size(count, numbers, cores)
    traced = whole.trace(*piece(0, size))
    if is_traced(traced.jaxpr.consts) or is_traced(lax.iota(np.int32, 0)):
        return whole(*arrays)  # Closing over a tracer, or under an outer `jit`.
    leaves, treedef = jax.tree.flatten(traced.out_info)
    results = _allocate(count, leaves)
    smaller = _piece_size(count, sum(result.size for result in results) // 4, cores)
    if smaller < size:  # The results outweigh the data, as histories do.
        size, traced = smaller, whole.trace(*piece(0, smaller))
    program = _shared(traced.jaxpr, jax.config.jax_default_device) if keep else []  # type: ignore[attr-defined]
    if not program:
        program.append(threads.compile_shared(traced))
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def work(first: int) -> None:
        first = min(first, count - size)  # The last piece overlaps the one before, and so has its shape.
        with jax.enable_x64(wide):
            for result, part in zip(results, jax.tree.leaves(program[0](*piece(first, size))), strict=True):
                result[first : first + size] = np.asarray(part)

    with ThreadPoolExecutor(cores) as workers:
        list(workers.map(work, range(0, count, size)))
    return jax.tree.unflatten(treedef, jax.device_put(results))
