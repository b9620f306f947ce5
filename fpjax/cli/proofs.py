"""`--gap`: a proof may take seconds a draw, so draws go in small pieces, which show progress."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from fpjax.apps.declaration import Application
from fpjax.runtime import resources

PIECE = 32


def piece_size(draws: int) -> int:
    """Draws in one call, so that a few still reach every core."""
    return max(1, min(PIECE, math.ceil(draws / (4 * resources.cores()))))


def batch_shape(application: Application, keywords: dict[str, Any]) -> tuple[int, ...]:
    """The leading axes of the inputs; none if they do not fit together, which the solver will explain."""
    shapes = [(np.shape(keywords.get(each.name, 0)), len(each.axes)) for each in application.inputs]
    try:
        return np.broadcast_shapes(*(shape[: max(0, len(shape) - rank)] for shape, rank in shapes))
    except ValueError:
        return ()


def in_pieces(
    application: Application,
    keywords: dict[str, Any],
    solve: Callable[[dict[str, Any]], Any],
    report: Callable[[int], object],
) -> Any:
    """`solve(keywords)`, with a report of the number of draws done after each piece."""
    batch = batch_shape(application, keywords)
    if (draws := math.prod(batch)) < 2:
        return solve(keywords)
    size = piece_size(draws)

    def piece(first: int) -> Any:
        index = np.unravel_index(np.arange(first, min(first + size, draws)), batch)
        return jax.device_get(solve(application.select(keywords, batch, index)))

    try:
        pieces = [piece(0)]
        report(size)
        with ThreadPoolExecutor(resources.cores()) as workers:
            for done in workers.map(piece, range(size, draws, size)):
                pieces.append(done)
                report(min(draws, size * len(pieces)))
    except ValueError:  # Only the whole batch tells a few bad draws from a mistake that runs through it.
        return solve(keywords)
    return jax.tree.map(lambda *parts: np.concatenate(parts).reshape(batch + parts[0].shape[1:]), *pieces)


def tally(proved: int, draws: int) -> str:
    """A sentence on the share proved, rounded down so that 100% means every draw."""
    return (
        f"Proved within the gap: {proved:,} of {draws:,} draws ({10_000 * proved // max(draws, 1) / 100:g}%)."
    )
