"""Run a solve over a batch: compiled once, in pieces of bounded size, and on every core."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from fpjax.model.numerics import is_traced

PIECE_NUMBERS = 2**20
"""Input numbers in one piece. Larger pieces gain no speed, and their temporaries fall out of cache."""
SHARED_NUMBERS = 2**14
"""Input numbers below which a second thread does not pay."""


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], mapped: tuple[bool, ...], *arrays: Any) -> Any:
    if not any(mapped):
        return function(*arrays)
    return jax.vmap(function, [0 if each else None for each in mapped])(*arrays)


def _cores() -> int:
    """Threads to use. A caller that runs in a thread of its own is already sharing out the cores."""
    if jax.default_backend() != "cpu" or threading.current_thread() is not threading.main_thread():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(function: Callable[..., Any], arrays: Sequence[Any], mapped: Sequence[bool]) -> Any:
    """`function(*arrays)`, mapped over the first axis of the arrays marked in `mapped`.

    `function` is a compilation key, so it must be hashable, and equal for equal work.
    """
    call = partial(_compiled, function, tuple(mapped))
    batched = [array for array, each in zip(arrays, mapped, strict=True) if each]
    numbers = sum(array.size for array in batched)
    if numbers < SHARED_NUMBERS or is_traced(arrays):
        return call(*arrays)
    count, cores = len(batched[0]), _cores()
    limit = PIECE_NUMBERS * (1 if jax.default_backend() == "cpu" else 256)
    pieces = min(count, cores * math.ceil(numbers / (limit * cores)))
    size = math.ceil(count / pieces)
    # The last piece overlaps the one before it, so that all have one shape and compile once.
    firsts = [min(first, count - size) for first in range(0, count, size)]
    if len(firsts) == 1:
        return call(*arrays)
    on_host = jax.default_backend() == "cpu"
    sources = [
        np.asarray(array) if on_host and each else array for array, each in zip(arrays, mapped, strict=True)
    ]

    def piece(first: int) -> list[Any]:
        return [
            array[first : first + size] if each else array
            for array, each in zip(sources, mapped, strict=True)
        ]

    # Compiled in this thread, since JAX's settings are local to a thread.
    traced = _compiled.trace(function, tuple(mapped), *piece(0))
    if is_traced(traced.jaxpr.consts) or is_traced(lax.iota(np.int32, 0)):
        return call(*arrays)  # Under an outer `jit`, or closing over a tracer.
    compiled, wide = traced.lower().compile(), jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    leaves, treedef = jax.tree.flatten(compiled.out_info)
    results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]

    def work(first: int) -> None:
        with jax.enable_x64(wide):
            for whole, part in zip(results, jax.tree.leaves(compiled(*piece(first))), strict=True):
                whole[first : first + size] = np.asarray(part)

    with ThreadPoolExecutor(cores) as threads:
        list(threads.map(work, firsts))
    return jax.tree.unflatten(treedef, jax.device_put(results))
