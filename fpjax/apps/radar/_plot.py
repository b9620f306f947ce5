"""Draw the radars' transmit beam patterns on Matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fpjax.apps.radar._geometry import beam_pattern

DEPTH_DB = 40


def draw_beams(ax: Any, waveforms: Sequence[Any], angles: Any, conjugate_tx: bool) -> None:
    """See `fpjax.experiments.plot_beams`."""
    if not len(waveforms) or any(np.ndim(waveform) != 2 for waveform in waveforms):
        raise ValueError(
            "plot_beams takes one draw: a list of waveforms [n_tx, samples]. "
            "From a batch, pick draw i with [s[i] for s in result.x]."
        )
    if angles is not None and np.shape(angles) != (len(waveforms),):
        raise ValueError(f"angles must hold one angle for each of the {len(waveforms)} radars.")
    degrees = np.linspace(-90, 90, 721)
    powers = np.array([beam_pattern(s, np.deg2rad(degrees), conjugate_tx=conjugate_tx) for s in waveforms])
    if not 0 < powers.max() < np.inf:
        raise ValueError("The waveforms are all zero or not finite; look at the status of the solve.")
    levels = 10 * np.log10(np.maximum(powers, 1e-30 * powers.max()))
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
