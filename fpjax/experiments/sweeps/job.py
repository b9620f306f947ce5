"""Compute a range of draws on one device, with code compiled for one fixed chunk size."""

import contextlib
import functools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fpjax.experiments.sweeps.experiment import Experiment, SweepError, arguments
from fpjax.experiments.sweeps.statistics import Digest, digest
from fpjax.runtime.threads import compile_shared
from fpjax.solver.solution import Status

Values = dict[str, np.ndarray]
Pairs = tuple[tuple[str, Any], ...]
_RESERVED = (("value", "biuf", "real number"), ("converged", "b", "bool"), ("status", "iu", "status"))


class Span(NamedTuple):
    """Draws `start` to `stop − 1` of one point of the grid."""

    point: int
    start: int
    stop: int

    @property
    def draws(self) -> int:
        return self.stop - self.start


def _caller_config() -> tuple[bool, str, bool]:
    read: Any = jax.config
    return read.jax_enable_x64, read.jax_default_prng_impl, read.jax_threefry_partitionable


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one point. `traced` holds the swept floats, which share compiled code."""

    experiment: Experiment
    fixed: Pairs
    traced: Pairs
    seed: int
    chunk_size: int
    # Another thread or process does not inherit the settings that decide a draw.
    config: tuple[bool, str, bool] = field(default_factory=_caller_config)


def compute(job: Job, span: Span, keep: bool, device: Any) -> tuple[dict[str, Digest], Values]:
    """The digest of a span, and its per-draw values if `keep`."""
    x64, generator, partitionable = job.config
    with (
        jax.enable_x64(x64),
        jax.default_prng_impl(generator),
        jax.threefry_partitionable(partitionable),
        jax.default_device(device),
    ):
        pieces = [_chunk(job, start, device) for start in range(span.start, span.stop, job.chunk_size)]
    values = {name: np.concatenate([piece[name] for piece in pieces])[: span.draws] for name in pieces[0]}
    return digest(values), values if keep else {}


def rehearse(job: Job) -> None:
    """Trace a job without compiling it, to raise now whatever its settings would raise later."""
    body = functools.partial(_body, job.experiment, dict(job.fixed + job.traced), job.chunk_size)
    # A fault of tracing itself shows in the first chunk, with its remedy.
    with contextlib.suppress(jax.errors.JAXTypeError):
        jax.eval_shape(body, np.uint32(0), np.uint32(0), {})


def _chunk(job: Job, start: int, device: Any) -> Values:
    experiment = job.experiment
    try:
        run, traced = _program(job, job.fixed, dict(job.traced), device)
    except Exception:
        if not job.traced:
            raise
        # The model needs a swept value as a Python number. If it has another fault, that shows again.
        run, traced = _program(job, job.fixed + job.traced, {}, device)
    result = run(np.uint32(job.seed), np.uint32(start), traced)
    if not experiment.jit:
        result = experiment.evaluate(result, **arguments(experiment.evaluate, dict(job.fixed + job.traced)))
    return _checked(result, job.chunk_size)


class _Slot:
    """Lets one thread compile while the others on its device wait, and remembers a failure."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Callable[..., Any] | None = None
        self.error: Exception | None = None


@functools.lru_cache(maxsize=128)
def _slot(*key: Any) -> _Slot:
    return _Slot()


_slots_lock = threading.Lock()


def _program(job: Job, fixed: Pairs, traced: dict[str, float], device: Any) -> tuple[Any, dict[str, float]]:
    with _slots_lock:
        # The repr tells 1 from 1.0 and True.
        slot = _slot(job.experiment, fixed, repr(fixed), tuple(traced), job.chunk_size, job.config, device)
    with slot.lock:
        if slot.error is not None and traced:
            raise slot.error
        if slot.program is None:
            body = jax.jit(functools.partial(_body, job.experiment, dict(fixed), job.chunk_size))
            try:
                slot.program = compile_shared(body.trace(np.uint32(0), np.uint32(0), traced))
            except Exception as error:
                if isinstance(error, jax.errors.JAXTypeError):
                    error.add_note("If evaluate is not written in JAX, pass jit=False to Experiment.")
                slot.error = error
                raise
        return slot.program, traced


def _body(
    experiment: Experiment, fixed: dict[str, Any], size: int, seed: Any, start: Any, traced: Any
) -> Any:
    settings = fixed | traced
    generate = functools.partial(experiment.generate, **arguments(experiment.generate, settings))
    root = jax.random.key(seed)
    draws = jax.vmap(lambda i: generate(jax.random.fold_in(root, i)))(
        start + jnp.arange(size, dtype="uint32")
    )
    if not experiment.jit:
        return draws
    # Without the barrier XLA may fuse the generator into each of its consumers, and so run it several times.
    return experiment.evaluate(
        jax.lax.optimization_barrier(draws), **arguments(experiment.evaluate, settings)
    )


def _checked(result: Any, size: int) -> Values:
    if not isinstance(result, Mapping) or "value" not in result:
        got = f"the names {list(result)}" if isinstance(result, Mapping) else type(result).__name__
        raise SweepError(f'evaluate must return a dict with the main result as "value", not {got}.')
    values = {name: np.asarray(result[name]) for name in sorted(result, key=lambda n: (n != "value", n))}
    for name, array in values.items():
        if array.shape[:1] != (size,) or array.dtype.kind not in "biufc":
            raise SweepError(
                f"evaluate gave {name!r} as {array.dtype} of shape {array.shape} for {size} draws. "
                "Return numbers with one entry a draw on the first axis; see jax.vmap."
            )
    if "status" in result and not isinstance(result["status"], Status):
        raise SweepError('"status" is kept for the status of a Solution. Give this output another name.')
    for name, kinds, kind in _RESERVED:
        if name in values and (values[name].ndim != 1 or values[name].dtype.kind not in kinds):
            raise SweepError(
                f"{name!r} must be one {kind} a draw, not {values[name].dtype} of shape {values[name].shape}."
            )
    return values
