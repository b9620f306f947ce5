"""What the worked uses of `tune` share: their size, and a paired comparison on held-out draws."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from fpjax.experiments.plots.figure import new_axes, save
from fpjax.experiments.tuning.descent import Tuning, draws_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Folder = str | os.PathLike[str] | None

BATCH = 128


@dataclass(frozen=True, eq=False)
class Study:
    """A tuned design against its baseline, both measured on the same held-out draws.

    Attributes:
        name: the study, and the stem of its plots' file names.
        measure: what `tuned` and `baseline` are, with the unit. More is better.
        baseline_name: the design that `baseline` measures.
        error: the standard error of `tuned − baseline`.
        draws: the number of held-out draws.
        details: further results, as plain numbers and lists.
    """

    name: str
    measure: str
    baseline_name: str
    tuned: float
    baseline: float
    error: float
    draws: int
    details: dict[str, Any]
    tuning: Tuning

    @property
    def gain(self) -> float:
        """tuned/baseline − 1."""
        return self.tuned / self.baseline - 1

    def to_dict(self) -> dict[str, Any]:
        """Everything but the loss curves, ready for JSON."""
        fields = {name: value for name, value in vars(self).items() if name != "tuning"}
        return fields | {"gain": self.gain, "steps": len(self.tuning.losses), "skipped": self.tuning.skipped}

    def __str__(self) -> str:
        return (
            f"{self.measure} on {self.draws:,} held-out draws: tuned {self.tuned:.4f}, {self.baseline_name} "
            f"{self.baseline:.4f} ({self.gain:+.2%} ± {self.error / self.baseline:.2%})"
        )


def prepare(
    generate: Callable[[Array], Any], steps: int, size: float, seed: int, out: Folder
) -> tuple[int, Any]:
    """The steps at this size, and the held-out draws. A folder that cannot be made fails before the work."""
    if not (isinstance(size, numbers.Real) and 0 < size <= 100):
        raise ValueError(f"size scales the steps and the draws, and must be in (0, 100]; got {size!r}.")
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    held_out_key = jax.random.split(jax.random.key(seed))[1]
    return math.ceil(steps * size), draws_from(generate, held_out_key, BATCH * math.ceil(64 * size))


def standard_error(differences: Any) -> float:
    """That of the mean of paired differences."""
    return float(np.std(differences, ddof=1) / math.sqrt(len(differences)))


def write_plots(study: Study, out: Folder, draw: Callable[["Axes"], None]) -> Study:
    """Write the loss curve and the study's own figure into `out`, if it is given."""
    if out is not None:
        study.tuning.plot(Path(out) / f"{study.name}_loss.png")
        ax = new_axes()
        draw(ax)
        ax.set_title(str(study).replace(": ", "\n", 1), fontsize="small")
        save(ax, Path(out) / f"{study.name}.png")
    return study
