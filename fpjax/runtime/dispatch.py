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

from fpjax.runtime import compiler, resources, single_kernel, threads
from fpjax.runtime.tracing import full_precision, hoist, is_traced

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

    def row(own: list[Any]) -> Any:
        return solve(*(shared if array is None else array for array, shared in zip(own, arrays, strict=True)))

    results = None
    if not is_traced(constants) and single_kernel.fits(traced.jaxpr):
        own = [array if each else None for array, each in zip(arrays, mapped, strict=True)]
        results = single_kernel.attempt(partial(lax.map, row) if any(mapped) else row, own)
    return over_draws(solve, mapped, *arrays) if results is None else results


class _Work:
    """One function over one layout of draws, and its compiled forms."""

    def __init__(self, function: Callable[..., Any], mapped: tuple[bool, ...]) -> None:
        def jitted(over: Callable[..., Any], policy: Any, jit: Any = jax.jit) -> Any:
            def solve(*arrays: Any) -> Any:
                token = single_kernel.policy.set(policy)
                try:
                    with full_precision():
                        return over(function, mapped, *arrays)
                finally:
                    single_kernel.policy.reset(token)

            return jit(solve)

        self.transformed = jitted(over_draws, "test")
        self.staged = jitted(_over_concrete_draws, "test")
        self.trusting = jitted(
            _over_concrete_draws, "trust", partial(compiler.Outermost, repeated=any(mapped))
        )
        self.without_kernels = jitted(over_draws, "never")
        self.refused: set[Any] = set()
        """The shapes for which XLA could not build a kernel."""


_kept = lru_cache(maxsize=128)(_Work)


@lru_cache(maxsize=64)
def _shared(traced_jaxpr: Any, device: Any, placement: tuple[Any, ...]) -> list[Callable[..., Any]]:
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
    work = (_kept if keep else _Work)(function, tuple(mapped))
    if is_traced(arrays):
        return work.transformed(*arrays)
    arrays = [_gathered(array) if each else array for array, each in zip(arrays, mapped, strict=True)]
    if is_traced(lax.iota(np.int32, 0)):  # Under an outer `jit`.
        return work.staged(*arrays)
    shapes = tuple(getattr(array, "shape", ()) for array in arrays)
    if shapes not in work.refused:
        try:
            return _run_now(work.trusting, arrays, mapped, keep)
        except jax.errors.JaxRuntimeError:
            pass  # If no kernel was at fault, the same is raised below.
    results = _run_now(work.without_kernels, arrays, mapped, keep)
    work.refused.add(shapes)
    return results


def _gathered(array: Any) -> Any:
    """Draws that lie on several CPU devices, in one place. Threads share them out again."""
    spread = isinstance(array, jax.Array) and len(array.sharding.device_set) > 1
    return np.asarray(array) if spread and jax.default_backend() == "cpu" else array


def _run_now(whole: Any, arrays: Sequence[Any], mapped: Sequence[bool], keep: bool) -> Any:
    numbers = sum(array.size for array, each in zip(arrays, mapped, strict=True) if each)
    if numbers < SHARED_NUMBERS:
        return whole(*arrays)
    on_host = jax.default_backend() == "cpu"
    pairs = [(np.asarray(a) if on_host and each else a, each) for a, each in zip(arrays, mapped, strict=True)]
    count = len(arrays[list(mapped).index(True)])
    # A caller that runs in a thread of its own is already sharing out the cores.
    cores = resources.cores() if on_host and threading.current_thread() is threading.main_thread() else 1
    # As in `jit`, arrays that were put on a device decide where the work is done.
    placed = [array.sharding if getattr(array, "committed", False) else None for array in arrays]
    devices = {device for sharding in filter(None, placed) for device in sharding.device_set}
    home = devices.pop() if len(devices) == 1 else None
    device = home or jax.config.jax_default_device  # type: ignore[attr-defined]

    def piece(first: int, size: int) -> list[Any]:
        return [array[first : first + size] if each else array for array, each in pairs]

    # Traced and compiled in this thread, since JAX's settings are local to a thread.
    with jax.default_device(device):
        size = _piece_size(count, numbers, cores)
        traced = whole.trace(*piece(0, size))
        if is_traced(traced.jaxpr.consts):  # The function closes over a tracer.
            return whole(*arrays)
        leaves, treedef = jax.tree.flatten(traced.out_info)
        results = _allocate(count, leaves)
        smaller = _piece_size(count, sum(result.size for result in results) // 4, cores)
        if smaller < size:  # The results outweigh the data, as histories do.
            size, traced = smaller, whole.trace(*piece(0, smaller))
        program = _shared(traced.jaxpr, device, tuple(placed)) if keep else []
        if not program:
            program.append(threads.compile_shared(traced))
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def solve(first: int) -> None:
        first = min(first, count - size)  # The last piece overlaps the one before, and so has its shape.
        with jax.enable_x64(wide), jax.default_device(device):
            for result, part in zip(results, jax.tree.leaves(program[0](*piece(first, size))), strict=True):
                result[first : first + size] = np.asarray(part)

    with ThreadPoolExecutor(cores) as workers:
        list(workers.map(solve, range(0, count, size)))
    return jax.tree.unflatten(treedef, jax.device_put(results, home))
