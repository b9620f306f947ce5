"""The section "release": this checkout beside another, each in fresh processes pinned to one core."""

import argparse
import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import scale
from benchmarks.cases import CASES, ours
from benchmarks.report import claim, digits, paired, ratio, spread, table
from benchmarks.timing import Worker, in_turns, isolated, timed

_AUTO = {"starts": "auto"}
WARM = {
    "L=5, one start": ("secure-5", 100_000, {}),
    "L=20, one start": ("secure-20", 10_000, {}),
    "L=100, one start": ("secure-100", 400, {}),
    'L=5, `starts="auto"`': ("secure-5", 20_000, _AUTO),
    'L=20, `starts="auto"`': ("secure-20", 600, _AUTO),
    'L=100, `starts="auto"`': ("secure-100", 30, _AUTO),
}
FIRST = {
    "Secure rate, L=5, one start": ("secure-5", 1000, {}),
    'Secure rate, L=5, `starts="auto"`': ("secure-5", 1000, _AUTO),
    "Secure rate, L=5, `direct`": ("secure-5", 100, {"method": "direct"}),
    "Radar": ("radar", 100, {}),
    "Beamforming, 4 × 4": ("beamforming-4", 100, {}),
}
BATCHES = (1000, 37, 1500, 30_000)
COMMAND_DRAWS = 1_000_000

_held: list[Callable[[], Any]] = []


def first_call(name: str, draws: int, options: dict[str, Any]) -> float:
    """Seconds, without the imports."""
    work = CASES[name].make(draws)
    _ = importlib.import_module(f"fpjax.apps.{work.app}").solve  # It is imported on first use.
    return timed(partial(ours, work, **options))[0]


def hold(name: str, draws: int, options: dict[str, Any]) -> list[float]:
    """Compile the call that `again` times, and return its objectives by the workload's own judge."""
    work = CASES[name].make(draws)
    _held[:] = [partial(ours, work, **options)]
    return work.objective(_held[0]().x).tolist()


def again() -> float:
    return timed(_held[0])[0]


def compilations(sizes: list[int]) -> list[int]:
    """The programs that XLA compiles for secure rate at each batch size in turn, and then for new draws.

    Every size repeats the first one's draws, since a harder draw may need a stage that is not compiled yet.
    """
    events, counts = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    fresh = CASES["secure-5"].make(max(sizes))
    for work in [*(fresh.take(np.arange(size) % sizes[0]) for size in sizes), fresh]:
        events.clear()
        ours(work)
        counts.append(events.count("/jax/core/compile/backend_compile_duration"))
    if not counts[0]:
        raise RuntimeError("No compilation was seen in a first call, so this JAX does not report them.")
    return counts


def measure(options: argparse.Namespace) -> Iterator[tuple[str, Any]]:
    checkouts = {"here": None, "release": options.release}

    def capped(draws: int) -> int:
        return min(draws, options.draws or draws)

    def fresh(repeats: int, function: Callable[..., Any], *arguments: Any) -> dict[str, list[Any]]:
        run = partial(isolated, function, *arguments, one_core=True)
        return in_turns({side: partial(run, checkout=folder) for side, folder in checkouts.items()}, repeats)

    yield "help", fresh(1, scale.help_imports_jax)
    for label, (name, draws, keywords) in FIRST.items():
        yield (
            label,
            {"draws": capped(draws), **fresh(options.repeats, first_call, name, capped(draws), keywords)},
        )
    runs = fresh(options.long_repeats, scale.command, capped(COMMAND_DRAWS))
    seconds = {side: [run["seconds"] for run in own] for side, own in runs.items()}
    yield "command", {"draws": capped(COMMAND_DRAWS), **seconds}
    with Worker(one_core=True) as here, Worker(one_core=True, checkout=options.release) as release:
        workers = {"here": here, "release": release}
        sizes = list(dict.fromkeys(map(capped, BATCHES)))
        yield (
            "batches",
            {"sizes": sizes, **{side: each(compilations, sizes) for side, each in workers.items()}},
        )
        for label, (name, draws, keywords) in WARM.items():
            values = [each(hold, name, capped(draws), keywords) for each in workers.values()]
            turns = in_turns(
                {side: partial(each, again) for side, each in workers.items()}, options.repeats + 2
            )
            yield label, {"draws": capped(draws), "gap": paired(*values), **turns}


def markdown(results: dict[str, Any]) -> str:
    warm = [
        [label, f"{row['draws']:,}"]
        + [digits(np.median(row[side]) / row["draws"] * 1e6) for side in ("here", "release")]
        + [ratio(row["release"], row["here"]), claim(row["gap"])]
        for label in WARM
        if (row := results.get(label))
    ]
    waits = [
        [
            label,
            f"{row['draws']:,}",
            spread(row["here"]),
            spread(row["release"]),
            ratio(row["here"], row["release"]),
        ]
        for key, label in {**{key: key for key in FIRST}, "command": "`fpjax simulate secrecy`"}.items()
        if (row := results.get(key))
    ]
    facts = [
        ["`fpjax --help` imports JAX", *("yes" if each[0] else "no" for each in results["help"].values())]
    ]
    if batches := results.get("batches"):
        first, *later = batches["sizes"]
        labels = [f"Compilations in a first call on {first:,} draws"]
        labels += [f"Then for those draws in a batch of {size:,}" for size in later]
        for place, label in enumerate([*labels, f"Then for {max(batches['sizes']):,} different draws"]):
            facts.append([label, str(batches["here"][place]), str(batches["release"][place])])
    tables = [
        (["Secure rate, warm", "Draws", "µs a draw", "The release", "Times as fast", "Better by"], warm),
        (["First call", "Draws", "Seconds", "The release", "Share of the release's time"], waits),
        (["Check", "This checkout", "The release"], facts),
    ]
    return "\n".join(table(header, rows) for header, rows in tables if rows)
