"""The wait for a first answer, with an empty cache and in a second process: `python -m benchmarks.waits`.

Each call has a fresh process on one core, and its time is CPU time without the imports. Given the folder of
another checkout, the table adds each time as a share of that one's first call, and compares warm calls, which
take turns. Last comes the wall time of a large batch on one core and on two, which needs an idle machine.
"""

import argparse
import contextlib
import importlib
import os
import queue
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.report import short, table
from benchmarks.timing import ROOT, Worker, cores, in_turns, isolated

Solve = Callable[[], Any]
CORES = "cores"
WARM_TURNS, WARM_SECONDS = 6, 0.03


def example(page: str) -> Solve:
    """The first solve of a page in examples/, with the page's own arguments."""
    import fpjax as fp

    calls = []

    def note(solve: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        calls.append(partial(solve, *arguments, **options))
        raise StopIteration

    names = "maximize", "minimize", "maximize_batch", "minimize_batch"
    noting = {name: partial(note, getattr(fp, name)) for name in names}
    with mock.patch.multiple(fp, **noting), contextlib.suppress(StopIteration):
        importlib.import_module(f"examples.{page}").main()
    return lambda: calls[0]().value


def covariance(users: int = 3, antennas: int = 4) -> Solve:
    """The least power under SINR targets, with a covariance matrix for each user."""
    import jax.numpy as jnp

    import fpjax as fp

    channel = np.random.default_rng(0).normal(size=(users, antennas, 2)) @ [1, 1j]

    def power(covariances: Any, _: Any) -> Any:
        return fp.plain(jnp.trace(covariances, axis1=1, axis2=2).real)

    def targets(covariances: Any, channel: Any) -> Any:
        heard = jnp.einsum("ki,jil,kl->kj", channel.conj(), covariances, channel).real
        return [fp.ratio(jnp.diagonal(heard), heard.sum(1) - jnp.diagonal(heard) + 1) >= 2]

    start = np.tile(np.eye(antennas, dtype=complex), (users, 1, 1))
    solve = partial(fp.minimize, power, start, channel, over=fp.Psd(100.0), subject_to=targets)
    return lambda: solve().value


def _gains(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=shape) * 0.1 / shape[-1] + np.eye(shape[-1])


def _rates(power: Any, gain: Any) -> Any:
    import fpjax as fp

    own = np.eye(len(power))
    return fp.log1p(fp.ratio((gain * own) @ power, (gain * (1 - own)) @ power + 0.1))


def gradient(links: int = 10, draws: int = 64) -> Solve:
    """Of the powers that meet rate floors, in the gains, for a batch under the caller's `jit`."""
    import jax

    import fpjax as fp

    maximize, box, gains = fp.maximize, fp.Box(0, 1), _gains(draws, links, links)

    def powers(gain: Any) -> Any:
        return maximize(_rates, np.ones(links), gain, over=box, subject_to=lambda *at: [_rates(*at) >= 1.6]).x

    return partial(jax.jit(jax.grad(lambda gains: jax.vmap(powers)(gains).sum())), gains)


def loop(links: int) -> Solve:
    """The sum rate, with an SINR floor for each link that is made in a Python loop."""
    import fpjax as fp

    def floors(power: Any, gain: Any) -> Any:
        signals = [gain[k, k] * power[k] for k in range(links)]
        return [fp.ratio(signals[k], gain[k] @ power - signals[k] + 0.1) >= 3.0 for k in range(links)]

    solve = partial(fp.maximize, _rates, np.ones(links), _gains(links, links), over=fp.Box(0, 1))
    return lambda: solve(subject_to=floors).value


MODELS: dict[str, Callable[[], Solve]] = {
    "covariance": covariance,
    "gradient": gradient,
    "loop-16": partial(loop, 16),
    "loop-50": partial(loop, 50),
}


def prepared(name: str) -> Solve:
    """The call, with all imports made and JAX started."""
    import jax

    solve = MODELS[name]() if name in MODELS else example(name)
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    return lambda: jax.block_until_ready(solve())


_held: list[Solve] = []


def first_call(name: str, core: int | None, cache: str) -> tuple[float, float]:
    """Its CPU seconds, and the sum of its result."""
    if core is not None:
        os.sched_setaffinity(0, {core})
    os.environ.update(FPJAX_CACHE_DIR=cache, JAX_ENABLE_COMPILATION_CACHE="true")
    _held[:] = [prepared(name)]
    began = time.process_time()
    result = _held[0]()
    return time.process_time() - began, float(np.sum(np.asarray(result)))


def warm_call() -> float:
    """The least CPU seconds of a few more calls of the same."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < WARM_SECONDS:
        began = time.process_time()
        _held[0]()
        times.append(time.process_time() - began)
    return min(times)


def measure(name: str, other: str | None, core: int | None) -> list[float]:
    """The seconds with an empty cache, in a second process and when warm; and the other checkout's first and
    warm seconds, if there is one."""
    with tempfile.TemporaryDirectory() as cache, contextlib.ExitStack() as stack:
        runs, workers = [], {}
        for checkout in [None, *filter(None, [other]), None]:
            workers[checkout] = worker = stack.enter_context(Worker(checkout=checkout))
            runs.append(worker(first_call, name, core, cache if checkout is None else f"{cache}/other"))
        turns = in_turns({str(side): partial(each, warm_call) for side, each in workers.items()}, WARM_TURNS)
    if runs[0][1] != runs[-1][1]:
        raise RuntimeError(f"{name} gave {runs[0][1]} with an empty cache, and then {runs[-1][1]}.")
    warm = [min(each) for each in turns.values()]
    return [runs[0][0], runs[-1][0], warm[0], *([runs[1][0], warm[1]] if other else [])]


def large_batch(count: int, draws: int) -> float:
    """The least wall time of a few warm solves of five links, on so many cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    import jax

    from fpjax.apps import sum_rate

    gains = _gains(draws, 5, 5)

    def seconds() -> float:
        began = time.perf_counter()
        jax.block_until_ready(sum_rate.solve(gains, noise=0.1, p_max=10, starts=1))
        return time.perf_counter() - began

    return min(seconds() for _ in range(8))


def row(title: str, seconds: Sequence[float]) -> list[str]:
    empty, second, warm, *other = seconds
    shares = [other[0], empty / other[0], second / other[0], warm / other[1]] if other else []
    return [title, *map(short, [empty, second, 1e3 * warm, *shares])]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.waits", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="another checkout")
    parser.add_argument(
        "--only", nargs="+", metavar="NAME", help=f"{', '.join(MODELS)}, {CORES}, or pages of examples/"
    )
    parser.add_argument("--jobs", type=int, default=cores(), help="calls at once, each on a core of its own")
    options = parser.parse_args(arguments)
    other = options.folder and str(options.folder.resolve())
    pages = sorted(path.stem for path in Path(other or ROOT).glob("examples/[a-z]*.py"))
    names = options.only or [*reversed(MODELS), *(page for page in pages if page != "simulation_section")]
    names = [name for name in names if name != CORES]
    free: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for core in sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None] * cores():
        free.put(core)

    def on_a_free_core(name: str) -> list[float]:
        core = free.get()
        try:
            return measure(name, other, core)
        finally:
            free.put(core)

    header = ["Model", "Empty cache, s", "Second process, s", "Warm, ms"]
    header += ["The other, s", "Empty ÷ the other", "Second ÷ the other", "Warm ÷ its warm"] * bool(other)
    print(table(header, []), end="")
    of_examples = []
    with ThreadPoolExecutor(options.jobs) as pool:
        for name, seconds in zip(names, pool.map(on_a_free_core, names), strict=True):
            print("|", " | ".join(row(name, seconds)), "|", flush=True)
            of_examples += [seconds] * (name not in MODELS)
    if of_examples:
        print("|", " | ".join(row("The examples, geometric mean", np.exp(np.log(of_examples).mean(0)))), "|")
    if CORES in (options.only or [CORES]) and cores() > 1 and hasattr(os, "sched_setaffinity"):
        one, two = (isolated(large_batch, count, 10**6) for count in (1, 2))
        print(f"\nA million draws: {short(one)} s on one core, {short(two)} s on two; ratio {one / two:.2f}.")


if __name__ == "__main__":
    from benchmarks import waits  # Workers look a function up by the name of its module.

    waits.main()
