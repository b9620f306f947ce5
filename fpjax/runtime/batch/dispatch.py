"""The way into the runtime: run one draw's function on a draw or a batch, under any transformation."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from fpjax.runtime import backends, progress, resources
from fpjax.runtime.backends import gpu
from fpjax.runtime.batch import (
    batched_loop,
    derived,
    each_draw,
    legs,
    on_device,
    over_draws,
    sharded,
    whole_call,
)
from fpjax.runtime.batch.compiled import Program, debugging
from fpjax.runtime.batch.kept import Kept
from fpjax.runtime.batch.pieces import Batch, placement
from fpjax.runtime.ir import digest, shortcuts
from fpjax.runtime.ir.extension import in_spread_vmap, on_a_mesh, target_of
from fpjax.runtime.ir.tracing import full_precision, is_traced, unhindered

UNCHECKED_BYTES = 2**24
"""Results this small are not worth a look at the free memory."""


def _vmapped(function: Callable[..., Any], mapped: tuple[bool, ...], *arrays: Any) -> Any:
    if not any(mapped):
        return function(*arrays)
    return jax.vmap(function, [0 if each else None for each in mapped])(*arrays)


def _opaque(array: Any) -> Any:
    """If the caller's `jit` closes over a batch, XLA would work on it while compiling, and very slowly."""
    return lax.optimization_barrier(array) if np.ndim(array) else array


class _HoldsTracer(Exception):
    """The function closes over a value that its caller is transforming."""


class _Work:
    """One function over one layout of draws."""

    def __init__(self, function: Callable[..., Any], mapped: tuple[bool, ...], keep: bool = True) -> None:
        @unhindered
        def solve(*arrays: Any) -> Any:
            with full_precision(), shortcuts.taken():
                return function(*arrays)

        self.function, self.mapped, self.keep = function, mapped, keep
        self._solve, self._one_draw = solve, jax.jit(solve)
        self.transformed = jax.jit(self._transformed)
        self.staged = jax.jit(self._staged)
        self._programs: dict[Any, Program] = {}
        self._functions: dict[Any, derived.Function | None] = {}
        self._lock = threading.Lock()

    def draw_types(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        pairs = zip(map(jax.typeof, arrays), self.mapped, strict=True)
        return tuple((whole.shape[each:], whole.dtype, whole.weak_type) for whole, each in pairs)

    def trace(self, types: tuple[Any, ...], wanted: batched_loop.Wanted | None = None) -> Any:
        """With only the wanted loops, if that is given."""

        def partly(*arrays: Any) -> Any:
            with batched_loop.tracing_only(wanted):  # type: ignore[arg-type]
                return self._solve(*arrays)

        function = jax.jit(partly) if wanted else self._one_draw
        traced = function.trace(*(jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in types))
        if is_traced(traced.jaxpr.consts):
            raise _HoldsTracer
        return traced

    def program(self, arrays: Sequence[Any], device: Any) -> Program | None:
        """None if the function closes over a tracer."""
        config: Any = jax.config
        settings = config.jax_enable_x64, config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion
        types, backend = self.draw_types(arrays), backends.choose(target_of(device))
        with self._lock:
            if (key := (settings, types, backend)) not in self._programs:
                kept = Kept(self.function, self.mapped, types, backend) if self.keep else Kept()
                try:
                    self._programs[key] = Program(
                        partial(self.trace, types), self.mapped, backend if kept else backend.keeping(), kept
                    )
                except _HoldsTracer:
                    return None
        return self._programs[key]

    def _whole(self, arrays: Sequence[Any]) -> derived.Function | None:
        """One draw's function, if it is worth keeping as one operation and nothing else has a part in it."""
        if not self.keep or jax.config.jax_disable_jit or on_a_mesh(arrays):  # type: ignore[attr-defined]
            return None
        types, backend = self.draw_types(arrays), backends.choose(target_of())
        if not backend.has_kernel:
            return None
        if (key := (digest.of_settings(), types)) not in self._functions:
            name = digest.of(self.function, types)
            self._functions[key] = derived.of_solve(Kept(name), partial(self.trace, types)) if name else None
        return self._functions[key]

    def _transformed(self, *arrays: Any) -> Any:
        arrays = tuple(map(_opaque, arrays))
        if function := self._whole(arrays):
            return whole_call.run(function, arrays, self.mapped)
        return _vmapped(self._solve, self.mapped, *arrays)

    @unhindered
    def traced(self, arrays: Sequence[Any]) -> Any:
        """For arrays that the caller may be mapping or differentiating."""
        if in_spread_vmap():
            return sharded.under_spread_vmap(self.transformed, each_draw.run, arrays)
        if spread := sharded.spread_of(arrays, self.mapped):
            placed = sharded.spread_like(spread, arrays, self.mapped)
            return _vmapped(
                lambda *draw: sharded.under_spread_vmap(self._one_draw, each_draw.run, draw),
                self.mapped,
                *placed,
            )
        if backends.cuda.is_wanted() and self._stands_alone(arrays):
            # In its parts, a solve would be a launch for each stage, with XLA's own in between.
            return each_draw.unless_differentiated(self.staged, self.transformed, *arrays)
        return self.transformed(*arrays)

    def _stands_alone(self, arrays: Sequence[Any]) -> bool:
        """Whether one draw's function can be traced apart from the caller's."""
        try:
            return not jax.config.jax_disable_jit and bool(self.trace(self.draw_types(arrays)))  # type: ignore[attr-defined]
        except _HoldsTracer:
            return False

    def _staged(self, *arrays: Any) -> Any:
        """For arrays that nobody is transforming, under the caller's own `jit`."""
        try:
            traced = self.trace(self.draw_types(arrays))
        except _HoldsTracer:
            return self.transformed(*arrays)
        _check_room(_count(arrays, self.mapped), jax.tree.leaves(traced.out_info), resources.free_memory)
        results = each_draw.run(*arrays, jaxpr=traced.jaxpr, mapped=self.mapped)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)


_kept = lru_cache(maxsize=128)(_Work)
_keeping = threading.Lock()


def _work(function: Callable[..., Any], mapped: Sequence[bool], keep: bool) -> _Work:
    with _keeping:
        return _kept(function, tuple(mapped)) if keep else _Work(function, tuple(mapped), keep)


def _count(arrays: Sequence[Any], mapped: Sequence[bool]) -> int:
    return len(arrays[list(mapped).index(True)]) if any(mapped) else 1


def _home(arrays: Sequence[Any]) -> Any:
    """As in `jit`, arrays that were put on a device decide where the work is done."""
    devices = {device for where in filter(None, map(placement, arrays)) for device in where.device_set}
    return devices.pop() if len(devices) == 1 else None


def _check_room(count: int, one_draw: list[Any], free_memory: Callable[[], int]) -> None:
    """Refuse a batch whose results cannot fit, before any work is done."""
    needed = count * sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in one_draw)
    if needed > UNCHECKED_BYTES and needed > (free := free_memory()):
        raise ValueError(
            f"The results of {count:,} draws would need {needed / 2**30:,.0f} GiB, and {free / 2**30:,.1f} "
            "GiB is free. Solve fewer draws at a time, lower max_iter if history is on, or use a sweep."
        )


def _check_finite(results: Sequence[Any]) -> None:
    """As JAX does under `debug_nans` or `debug_infs`."""
    numbers = [np.asarray(each) for each in results if jax.dtypes.issubdtype(each.dtype, np.inexact)]
    for name, test in (("nan", np.isnan), ("inf", np.isinf)):
        if getattr(jax.config, f"jax_debug_{name}s") and any(test(each).any() for each in numbers):
            raise FloatingPointError(
                f"invalid value ({name}) in the result of a solve. Without jax_debug_{name}s, its status "
                "says which draw failed and why."
            )


def _alone(program: Program, arrays: Sequence[Any]) -> list[Any]:
    places = jax.config.jax_default_device, *map(placement, arrays)  # type: ignore[attr-defined]
    leg, count, found = program.first, len(program.results), dict[int, list[Any]]()
    while True:
        arguments = [None, *arrays, *leg.inputs(found)]
        outputs = leg.ready(1, places, arguments.copy)[0](*arguments)
        if len(outputs) == count or (following := int(np.asarray(outputs[count]))) == legs.FINISHED:
            return outputs[:count]
        found |= leg.found(list(map(np.asarray, outputs[count + 1 :])))
        leg = program.leg(following)


def plan_of(
    function: Callable[..., Any], arrays: Sequence[Any], mapped: Sequence[bool], keep: bool
) -> tuple[over_draws.Part, backends.Backend] | None:
    """All that `run` might compile for concrete arrays, and for what. None if the function holds a tracer."""
    work = _work(function, mapped, keep)
    try:
        traced = work.trace(work.draw_types(arrays))
    except _HoldsTracer:
        return None
    return over_draws.whole(traced.jaxpr, mapped), backends.choose(target_of(_home(arrays)))


def run(
    function: Callable[..., Any],
    arrays: Sequence[Any],
    mapped: Sequence[bool],
    keep: bool = True,
    shape: tuple[int, ...] | None = None,
) -> Any:
    """`function(*arrays)`, mapped over the first axis of the arrays marked in `mapped`.

    `function` is a compilation key, so it must be hashable, and equal for equal work. With `keep`
    false it is compiled afresh, and no cache holds on to it, in memory or on disk.
    `shape` replaces that axis in the results.
    Threads may call it at once: one compiles, and the others wait.
    """

    def shaped(results: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results) if shape else results

    config: Any = jax.config
    work = _work(function, mapped, keep)
    if is_traced(arrays) or config.jax_disable_jit:
        return shaped(work.traced(arrays))
    if is_traced(lax.stop_gradient(np.float32(0))):  # Under an outer `jit`.
        return shaped(work.staged(*arrays))
    home, count, report = _home(arrays), _count(arrays, mapped), progress.listener.get()
    if report and any(mapped):
        report(0, count)
    if (program := work.program(arrays, home)) is None:
        return shaped(work.transformed(*arrays))
    if any(mapped) and not program.backend.serial:
        device = on_device.device_or_default(home)
        _check_room(count, program.results, lambda: gpu.memory_of(device).free)
        results = shaped(on_device.DeviceBatch(program, arrays, mapped, count, home, report).solve())
    elif any(mapped):
        _check_room(count, program.results, resources.free_memory)
        batch = Batch(program, arrays, mapped, count, home or config.jax_default_device, report)
        results = jax.device_put(shaped(batch.solve()), home)
    else:
        results = _alone(program, arrays)
    if debugging():
        _check_finite(results)
    return program.treedef.unflatten(results)
