"""The transmit beam patterns of a set of radars."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fpjax.apps import radar
from fpjax.experiments.plots.figure import new_axes, save

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DEPTH_DB = 40


def plot_beams(
    waveforms: Sequence[Any],
    path: str | os.PathLike[str] | None = None,
    *,
    angles: Any = None,
    conjugate_tx: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the power that each radar sends in each direction, in dB over the unit of its power limit.

    `waveforms` is one draw's list of [n_tx, samples], such as `radar.solve(...).x`. The target's `angles`,
    in radians, are marked if given. `path` and `ax` are as in `plot_cdf`.
    """
    if not len(waveforms) or any(np.ndim(waveform) != 2 for waveform in waveforms):
        raise ValueError(
            "plot_beams takes one draw: a list of waveforms [n_tx, samples]. "
            "From a batch, pick draw i with [s[i] for s in result.x]."
        )
    if angles is not None and np.shape(angles) != (len(waveforms),):
        raise ValueError(f"angles must hold one angle for each of the {len(waveforms)} radars.")
    degrees = np.linspace(-90, 90, 721)
    powers = np.array(
        [radar.beam_pattern(s, np.deg2rad(degrees), conjugate_tx=conjugate_tx) for s in waveforms]
    )
    if not 0 < powers.max() < np.inf:
        raise ValueError("The waveforms are all zero or not finite; look at the status of the solve.")
    levels = 10 * np.log10(np.maximum(powers, 1e-30 * powers.max()))
    ax = ax or new_axes()
    for index, level in enumerate(levels):
        ax.plot(degrees, level, color=f"C{index}", label=f"radar {index + 1}")
        if angles is not None:
            target = np.rad2deg(np.arcsin(np.sin(angles[index])))
            ax.plot(target, np.interp(target, degrees, level), "o", color=f"C{index}")
    if angles is not None:
        ax.plot([], [], "o", color="0.3", label="target")
    ax.set(xlabel="direction from broadside (degrees)", ylabel="power sent (dB)", xticks=range(-90, 91, 30))
    peaks = levels.max(1)
    ax.set(xlim=(-90, 90), ylim=(max(peaks.min(), peaks.max() - 60) - DEPTH_DB, peaks.max() + 3))
    ax.legend(fontsize="small")
    ax.grid(alpha=0.3)
    return save(ax, path)
