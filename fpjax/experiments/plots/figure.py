"""Make and save a figure, with no display and without touching pyplot's state."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpjax.files.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_axes() -> "Axes":
    from matplotlib.figure import Figure

    return Figure(figsize=(7, 4.5), layout="constrained").subplots()


def save(ax: "Axes", path: str | os.PathLike[str] | None) -> "Figure":
    """The figure of `ax`, written to `path` in the format of its suffix."""
    figure: Any = ax.figure.figure
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=150)
    return figure
