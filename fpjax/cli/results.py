"""The result of `fpjax solve`, by name for files and as tables for the terminal."""

from collections import Counter
from typing import Any

import jax
import numpy as np

from fpjax.apps.declaration import Application
from fpjax.cli import proofs
from fpjax.cli.printing import say, show_rows
from fpjax.cli.values import written
from fpjax.experiments.sweeps.applications import answer, proved
from fpjax.experiments.sweeps.given import of_constraints
from fpjax.experiments.sweeps.result import explain
from fpjax.experiments.sweeps.statistics import summarise
from fpjax.files.errors import flag

Fields = dict[str, Any]

_MOST_DRAWS, _MOST_ROWS = 10, 30
# A constraint that is missed by less than this share of the worst is met, but for rounding.
_ROUNDING = 1e-6


def fields(application: Application, result: Any, unit: str | None) -> tuple[Fields, list[str]]:
    """A result's arrays by name, and a line for each status but "converged"."""
    result = jax.device_get(result)
    found = {"value": None} | {name: each for name, each in vars(result).items() if each is not None}
    found["status"] = result.status.name
    found |= {name: answer(result, name) for name in ("value", *application.also) if name in found}
    for name in ("multipliers", "violations"):
        del found[name]
        found |= of_constraints(result, name)
    if "bound" in found:
        found["proved"] = proved(result)
    if "history" in found:
        found["history"] = result.history[..., : result.iterations.max(initial=0) + 1]
    if unit == "mW":
        found |= {name: factor * answer(result) for name, factor in application.in_watts.items()}
    return found, explain(Counter(np.ravel(result.status.code).tolist()))


def summary(found: Fields) -> dict[str, Any]:
    return {
        "draws": found["value"].size,
        "mean": summarise(found["value"]).mean,
        "converged_fraction": found["converged"].sum() / max(1, found["converged"].size),
        "statuses": Counter(np.ravel(found["status"]).tolist()),
    } | (
        {"proved_fraction": found["proved"].sum() / max(1, found["proved"].size)} if "proved" in found else {}
    )


def show(
    application: Application, found: Fields, keywords: dict[str, Any], unit: str | None, spaced: bool
) -> None:
    label = "\n" * spaced + application.label_for(keywords, unit)
    if found["value"].size == 1:
        _show_one(application, label, found, unit)
    elif found["value"].size:
        _show_batch(application, label, found)


def show_missed(application: Application, found: Fields, keywords: dict[str, Any]) -> None:
    """For the infeasible draws: which constraints the nearest point misses, where, and by how much."""
    draws, batch = np.flatnonzero(np.ravel(found["status"]) == "infeasible"), found["value"].shape
    arrays = [each for name, each in found.items() if name.startswith("violations")]
    limits = [each for each in application.inputs if each.constrains and keywords.get(each.name) is not None]
    names = [(flag(each.name), " ".join(each.axes)) for each in limits]
    if len(names) != len(arrays):
        names = [(f"constraint {i}", "") for i in range(len(arrays))]
    rows = []
    for draw in draws[: _MOST_ROWS + 1]:
        for (name, item), array in zip(names, arrays, strict=True):
            missed = np.ravel(array[np.unravel_index(draw, batch)])
            for i in np.flatnonzero(missed > _ROUNDING * missed.max(initial=0)):
                place = f"{item} {i + application.table.first}" if item else i
                rows.append((draw, name, place, missed[i])[found["value"].size == 1 :])
    if rows:
        say("\nMissed at the nearest point found, each in its own unit:\n")
        show_rows(("draw", "constraint", "at", "missed by")[-len(rows[0]) :], rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        say("... and more; --out FILE or --json gives them all, as violations.")


def _show_one(application: Application, label: str, found: Fields, unit: str | None) -> None:
    one = {name: np.ravel(each) for name, each in found.items() if not isinstance(each, list)}
    say(f"{label}: {written(one['value'][0], 9)}")
    if "bound" in one:
        verdict = "proved" if one["proved"][0] else "not proved"
        say(f"upper bound: {written(one['bound'][0], 9)}, {verdict} within the gap")
    for name in (name for name in application.also if name in one):
        say(f"{application.also[name]}: {written(one[name][0], 9)}")
    status, iterations, residual = (one[name][0] for name in ("status", "iterations", "residual"))
    say(f"status: {status}, after {iterations} iterations; residual {residual:.1e}\n")
    item, columns, solution, first = application.table
    headings = [
        f"{heading} ({unit})" if heading == "power" and unit else heading for heading in columns.values()
    ]
    rows = list(zip(*(one[name] for name in columns), strict=True))
    show_rows([item, *headings], [(index, *row) for index, row in enumerate(rows[:_MOST_ROWS], first)])
    if len(rows) > _MOST_ROWS:
        say(f"... {len(rows) - _MOST_ROWS:,} more; --out FILE or --json gives them all.")
    elif "x" not in columns:
        say(f"--out FILE or --json gives the {solution}.")


def _show_batch(application: Application, label: str, found: Fields) -> None:
    draws = found["value"].size
    say(f"{label}: {draws:,} draws, of which {found['converged'].sum():,} converged\n")
    rows, captions = [], {"value": "optimised", "bound": "upper bound", **application.also}
    for name in (name for name in captions if name in found):
        each = summarise(found[name])
        half = f"±{each.interval()[1] - each.mean:.2g}"
        rows.append(
            (
                captions[name],
                each.mean,
                half,
                *(float(f"{each.percentile(p):.4g}") for p in (5, 50, 95)),
            )
        )
    show_rows(("output", "mean", "95% CI", "5%", "50%", "95%"), rows)
    if dropped := np.sum(~np.isfinite(found["value"])):
        say(f"{dropped:,} without a usable answer are left out.")
    if "proved" in found:
        say(proofs.tally(int(found["proved"].sum()), draws))
    say("")
    names = [name for name in ("value", "bound", "iterations", "status") if name in found]
    columns = [np.ravel(found[name])[:_MOST_DRAWS] for name in names]
    show_rows(("draw", *names), zip(range(draws), *columns, strict=False))
    more = f"... {draws - _MOST_DRAWS:,} more. " * (draws > _MOST_DRAWS)
    say(f"{more}--out FILE or --json gives every draw's solution.")
