"""The transmit beam patterns of a set of radars."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from fpjax.apps.radar._plot import draw_beams
from fpjax.experiments.plots.figure import drawing, figure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_beams(
    waveforms: Sequence[Any],
    path: str | os.PathLike[str] | None = None,
    *,
    angles: Any = None,
    conjugate_tx: bool = False,
    ax: "Axes | None" = None,
    style: str = "screen",
    title: str | None = None,
) -> "Figure":
    """Draw the power that each radar sends in each direction, in dB over the unit of its power limit.

    `waveforms` is one draw's list of [n_tx, samples], such as `radar.solve(...).x`. The target's `angles`,
    in radians, are marked if given. `path`, `ax`, `style` and `title` are as in `plot_cdf`.
    """
    with drawing(ax, path, style, title) as axes:
        draw_beams(axes, waveforms, angles, conjugate_tx)
    return figure_of(axes)
