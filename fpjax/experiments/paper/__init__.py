"""The numerical figures of Chen, Zhao and Shen, "Mixed Max-and-Min Fractional Programming for Wireless
Networks", computed afresh."""

import os
import pkgutil
from collections.abc import Callable, Iterable
from pathlib import Path

from fpjax.experiments.paper._chart import Row
from fpjax.files.errors import FileError

__all__ = ["FIGURES", "Row", "reproduce"]

# Named, so that the command can list the figures without importing JAX.
_MAKERS = {
    "aoi_convergence": "_aoi:convergence",
    "aoi_sources": "_aoi:against_sources",
    "crb_convergence": "_radar:convergence",
    "crb_power": "_radar:against_power",
    "secrecy_iterations": "_secrecy:against_iterations",
    "secrecy_time": "_secrecy:against_time",
    "secrecy_tradeoff": "_secrecy:tradeoff",
}
FIGURES = tuple(_MAKERS)


def reproduce(
    out: str | os.PathLike[str],
    figures: Iterable[str] = FIGURES,
    *,
    progress: Callable[[str], object] | None = None,
) -> list[Row]:
    """Write NAME.png and NAME.csv for each of `figures` into the folder `out`, computing in float64.

    Returns the published values beside the computed ones. `progress` is called with each figure's name
    before it is computed.
    """
    import jax

    names, folder = [figures] if isinstance(figures, str) else list(figures), Path(out)
    for name in names:
        if name not in _MAKERS:
            raise ValueError(f"There is no figure {name!r}; the figures are {', '.join(FIGURES)}.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    if not os.access(folder, os.W_OK):
        raise FileError(f"Cannot write in the folder {folder}. Choose another.")
    rows = []
    for name in names:
        if progress is not None:
            progress(name)
        with jax.enable_x64(True):
            chart = pkgutil.resolve_name(f"{__name__}.{_MAKERS[name]}")()
        chart.write(folder / name)
        rows += [Row(what, published, float(computed)) for what, published, computed in chart.rows]
    return rows
