"""Run an experiment over a grid times N draws."""

import contextlib
import math
import os
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from fpjax.experiments.sweeps import resuming, sizing
from fpjax.experiments.sweeps.cluster import Cluster
from fpjax.experiments.sweeps.experiment import Experiment, SweepWarning
from fpjax.experiments.sweeps.job import Job, Resend, Span, Values, rehearse
from fpjax.experiments.sweeps.registry import find
from fpjax.experiments.sweeps.result import Collector, SweepResult, failures
from fpjax.experiments.sweeps.scenario import MAX_DRAWS, Scenario, defaults, resolve, whole
from fpjax.experiments.sweeps.statistics import digest
from fpjax.experiments.sweeps.store import Store, open_for_writing
from fpjax.experiments.sweeps.workers import Workers, open_workers

Progress = Callable[[int, int], object]


def sweep(
    experiment: Experiment | str,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    draws: int,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
    chunk_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> SweepResult:
    """Evaluate `draws` random draws at every point of `grid`, and summarise each output.

    Draw i has the key `fold_in(key(seed), i)` at every point, so points are compared on the same draws.
    Draws that did not converge or are not finite are counted, and raise a `SweepWarning`.

    Args:
        experiment: an `Experiment`, or the name of a registered one.
        grid: {setting: values}; every combination is a point. None is plain Monte-Carlo.
        settings: the fixed settings.
        out: a folder for the per-draw values. The same call resumes it, and more `draws` extend it.
        progress: True for a bar on standard error, or a function `progress(done, total)` of draws.
        chunk_size: the draws in one call of `evaluate`; by default chosen from the size of a draw.
        workers: the threads on this machine; by default one a device, or one a core on a CPU.
        scheduler: the address of a Dask scheduler, or a `distributed.Client`.
    """
    experiment = find(experiment) if isinstance(experiment, str) else experiment
    scenario = resolve(experiment, settings or {}, grid or {}, draws, seed)
    chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size, 1, MAX_DRAWS)
    workers = None if workers is None else whole("workers", workers, 1, 4096)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(open_workers(scheduler, workers))
        jobs = _plan(experiment, scenario, pool, chunk_size)
        store = None
        if out is not None:
            store = stack.enter_context(
                open_for_writing(out, scenario, defaults(experiment, scenario.settings))
            )
        report = stack.enter_context(reporter(progress, scenario))
        run = _Run(scenario, jobs, pool, store, report)
        result = run.finish()
    if run.damaged:
        warnings.warn(f"Recomputed {run.damaged} damaged chunk(s) in {out}.", SweepWarning, stacklevel=2)
    if notes := failures(result):
        warnings.warn(" ".join(notes + result.causes()), SweepWarning, stacklevel=2)
    return result


def _plan(experiment: Experiment, scenario: Scenario, pool: Workers, chunk_size: int | None) -> list[Job]:
    """A job for each point. Settings that the generator rejects, or that are too large, fail here."""
    points, memory, jobs, largest = scenario.points(), pool.memory(), [], 1.0
    ways, call = math.ceil(pool.count() / len(points)), uuid.uuid4()
    for point in points:
        settings = scenario.settings | point
        per_draw = sizing.draw_memory(experiment, settings)
        size = chunk_size or sizing.choose_chunk_size(per_draw, memory, scenario.draws, ways)
        size = min(size, scenario.draws)
        sizing.check_memory(per_draw, size, memory, f" at {scenario.describe(point)}" if point else "")
        largest = max(largest, per_draw * size)
        traced = {name: value for name, value in point.items() if isinstance(value, float)}
        fixed = {name: value for name, value in settings.items() if name not in traced}
        jobs.append(Job(experiment, tuple(fixed.items()), tuple(traced.items()), scenario.seed, size, call))
    # A mistyped method at the end of the grid must not show only after hours.
    for job in list({job.fixed: job for job in jobs}.values())[1:]:
        rehearse(job)
    pool.reserve(largest)
    return jobs


class _Run:
    """Keeps the workers busy with a bounded number of chunks. Only this thread touches the folder."""

    def __init__(
        self, scenario: Scenario, jobs: list[Job], pool: Workers, store: Store | None, report: Progress
    ) -> None:
        self._scenario, self._jobs, self._pool, self._store = scenario, jobs, pool, store
        self._report = report
        self._collector = Collector(scenario)
        self._running: dict[Future[Any], Span] = {}
        self._provenance = {} if store is None else resuming.provenance(jobs, not isinstance(pool, Cluster))
        self._recorded = False
        self._sized: set[Any] = set()
        self.damaged = 0

    def finish(self) -> SweepResult:
        self._report(0, self._collector.total)
        if self._store is not None:
            resuming.check_same_model(self._store, self._jobs, self._provenance, self._probe)
        for span in self._missing():
            while len(self._running) >= 2 * self._pool.count() + 1:
                self._collect()
            self._submit(span)
        while self._running:
            self._pool.count()  # Notices a lost cluster.
            self._collect()
        return self._collector.result(self._store.earlier_draws(self._scenario.draws) if self._store else 0)

    def _missing(self) -> Iterator[Span]:
        """Add up the saved chunks, and yield the spans between them and the damaged ones."""
        draws, store = self._scenario.draws, self._store
        for point, job in enumerate(self._jobs):
            reached = 0
            for span in store.spans(point) if store else ():
                if span.start >= draws:
                    break
                yield from _cut(Span(point, reached, span.start), job.chunk_size)
                if store and (values := store.read(span)) is not None:
                    self._add_values(span, values)
                else:
                    self.damaged += 1
                    yield span
                reached = span.stop
            yield from _cut(Span(point, reached, draws), job.chunk_size)

    def _submit(self, span: Span) -> None:
        self._running[self._pool.submit(self._jobs[span.point], span, self._store is not None)] = span

    def _collect(self) -> None:
        # The timeout lets Ctrl-C through on Windows, and lets new workers of a cluster get work.
        for future in wait(self._running, timeout=1, return_when=FIRST_COMPLETED).done:
            span = self._running.pop(future)
            if _to_resend(future):
                self._submit(span)
                continue
            digests, values = self._outcome(future, span)
            if self._store is not None:
                self._save(self._store, span, values)
            if span.stop > self._scenario.draws:
                self._add_values(span, values)
            else:
                self._collector.add(span.point, span.draws, digests)
                self._report(self._collector.done, self._collector.total)

    def _outcome(self, future: Future[Any], span: Span) -> Any:
        if future.cancelled():
            raise ConnectionError("The Dask scheduler was lost, or it cancelled the sweep.")
        try:
            return future.result()
        except Exception as error:
            point = self._scenario.describe(self._scenario.points()[span.point])
            error.add_note(f"In draws {span.start} to {span.stop - 1}{' at ' if point else ''}{point}.")
            raise

    def _add_values(self, span: Span, values: Values) -> None:
        wanted = min(span.stop, self._scenario.draws) - span.start
        self._collector.add(
            span.point, wanted, digest({name: each[:wanted] for name, each in values.items()})
        )
        self._report(self._collector.done, self._collector.total)

    def _save(self, store: Store, span: Span, values: Values) -> None:
        shape = self._jobs[span.point].fixed
        if shape not in self._sized:
            self._sized.add(shape)
            draws = self._scenario.draws
            alike = [point for point, job in enumerate(self._jobs) if job.fixed == shape]
            left = sum(max(0, draws - sum(each.draws for each in store.spans(point))) for point in alike)
            sizing.check_disk(store.folder, left * sum(each[0].nbytes for each in values.values()))
        # A model that fails on its first chunk leaves the folder free for the mended scenario.
        if not self._recorded:
            store.record(
                self._provenance, lambda: resuming.uses_default_starts(store, self._jobs, self._probe)
            )
            self._recorded = True
        store.write(span, values)

    def _probe(self, job: Job, span: Span) -> Values:
        while True:
            future = self._pool.submit(job, span, True)
            while not wait([future], timeout=1).done:
                self._pool.count()
            if not _to_resend(future):
                return self._outcome(future, span)[1]


def _to_resend(future: Future[Any]) -> bool:
    return not future.cancelled() and isinstance(future.exception(), Resend)


def _cut(span: Span, size: int) -> Iterator[Span]:
    for start in range(span.start, span.stop, size):
        yield Span(span.point, start, min(start + size, span.stop))


@contextlib.contextmanager
def reporter(progress: bool | Progress, scenario: Scenario) -> Iterator[Progress]:
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TextColumn("{task.completed:,.0f}/{task.total:,.0f} draws"),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    bar = bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False)
    task = bar.add_task(scenario.app, total=scenario.draws)

    def report(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total, description=scenario.app if done else "compiling")

    bar.start()
    try:
        yield report
    except BaseException:
        # The bar of a failed run is erased, so that the error stands alone.
        bar.live.transient = True
        bar.live.stop()
        raise
    bar.stop()
