"""Where chunks run: threads on this machine's devices, or a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import jax

from fpjax.experiments.sweeps.experiment import SweepError
from fpjax.experiments.sweeps.job import Job, Span, compute
from fpjax.runtime.resources import cores, free_memory


class Workers(Protocol):
    def count(self) -> int:
        """How many chunks can run at once."""

    def memory(self) -> float:
        """The most bytes that one chunk may take."""

    def reserve(self, size: float) -> None:
        """Prepare for chunks that take `size` bytes each."""

    def submit(self, job: Job, span: Span, keep: bool) -> Future[Any]:
        """Start `compute`."""


@contextlib.contextmanager
def open_workers(scheduler: Any, threads: int | None) -> Iterator[Workers]:
    if scheduler is not None and threads is not None:
        raise SweepError(
            "workers sets the threads on this machine, and a cluster has its own. Give only one."
        )
    workers = _Local(threads) if scheduler is None else _Cluster(scheduler)
    with contextlib.closing(workers):
        yield workers


class _Devices(threading.local):
    """Gives each thread that asks the next local device, for good."""

    def __init__(self, turns: Iterator[int]) -> None:
        self._turns = turns

    def mine(self) -> Any:
        if not hasattr(self, "_device"):
            devices = jax.local_devices()
            self._device = devices[next(self._turns) % len(devices)]
        return self._device


class _Local:
    """One thread a device, each running whole chunks. A lone CPU device gets a thread for each core."""

    def __init__(self, threads: int | None) -> None:
        devices = jax.local_devices()
        self._cpu = devices[0].platform == "cpu"
        self._threads = threads or (cores() if self._cpu and len(devices) == 1 else len(devices))
        self._devices = _Devices(itertools.count())
        self._pool: ThreadPoolExecutor | None = None

    def count(self) -> int:
        return self._threads

    def memory(self) -> float:
        stats = None if self._cpu else jax.local_devices()[0].memory_stats()
        return (stats or {}).get("bytes_limit", free_memory())

    def reserve(self, size: float) -> None:
        if self._cpu:
            self._threads = int(max(1, min(self._threads, self.memory() / size)))

    def submit(self, job: Job, span: Span, keep: bool) -> Future[Any]:
        self._pool = self._pool or ThreadPoolExecutor(self._threads, "fpjax-sweep")
        return self._pool.submit(lambda: compute(job, span, keep, self._devices.mine()))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


class _Cluster:
    """Dask workers, which may come and go. The scheduler hands a lost worker's chunks to another."""

    def __init__(self, scheduler: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise SweepError("A cluster needs Dask: pip install 'fpjax[dask]'.") from None
        self._owned = not isinstance(scheduler, Client)
        try:
            self._client = Client(scheduler, set_as_default=False) if self._owned else scheduler
        except (OSError, ValueError) as error:
            raise SweepError(
                f"No Dask scheduler answers at {scheduler} ({error}). Use the address that it printed."
            ) from error
        self._executor = self._client.get_executor(pure=False)
        self._threads, self._counted = -1, -float("inf")

    def count(self) -> int:
        if self._client.status != "running":
            raise ConnectionError("The connection to the Dask scheduler was lost.")
        if time.monotonic() > self._counted + 2:
            before, self._threads = self._threads, sum(self._client.nthreads().values())
            self._counted = time.monotonic()
            if before != 0 and self._threads == 0:
                logging.getLogger("fpjax").warning("The Dask cluster has no workers. Waiting for one.")
        return max(1, self._threads)

    def memory(self) -> float:
        workers = self._client.scheduler_info()["workers"].values()
        limits = [each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]]
        return min(limits, default=free_memory())

    def reserve(self, size: float) -> None:
        """`memory` already allows for every thread of a worker running at once."""

    def submit(self, job: Job, span: Span, keep: bool) -> Future[Any]:
        return self._executor.submit(_compute_remotely, _pack(job), span, keep)

    def close(self) -> None:
        _pack.cache_clear()
        try:
            if self._client.status == "running":
                self._executor.shutdown(wait=False)
        finally:
            if self._owned:
                self._client.close()


_worker_devices = _Devices(itertools.count())


@functools.lru_cache(maxsize=1)
def _pack(job: Job) -> bytes:
    """As bytes, the user's model passes through the scheduler without being imported there."""
    import cloudpickle

    return cloudpickle.dumps(job)


def _compute_remotely(job: bytes, span: Span, keep: bool) -> Any:
    import cloudpickle

    return compute(cloudpickle.loads(job), span, keep, _worker_devices.mine())
