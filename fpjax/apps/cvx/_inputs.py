"""Checking and broadcasting the arguments of the CVXPY baselines, in NumPy."""

import numpy as np
from numpy.typing import ArrayLike


def nonnegative(name: str, value: ArrayLike, *, strict: bool = False) -> np.ndarray:
    """Return `value` in float64, refusing negative entries (and zeros, if strict). NaN passes."""
    if np.iscomplexobj(value):
        raise ValueError(f"{name} must be real, but it is complex. Give its magnitude.")
    array = np.asarray(value, dtype=float)
    if np.any(array <= 0 if strict else array < 0):
        raise ValueError(
            f"{name} must be {'positive' if strict else 'zero or more'}, but it holds {np.nanmin(array):g}. "
            "Values are linear: convert decibels with 10 ** (dB / 10)."
        )
    return array


def power_gain(name: str, value: ArrayLike) -> np.ndarray:
    """Return power gains; a complex array is a channel, and |h|² is taken."""
    return nonnegative(name, np.abs(np.asarray(value, complex)) ** 2 if np.iscomplexobj(value) else value)


def broadcast(
    **arguments: tuple[np.ndarray, tuple[int, ...]],
) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """Broadcast each `name=(array, shape of one draw)` to a common batch; return the batch and the arrays."""
    batch: tuple[int, ...] = ()
    for name, (array, core) in arguments.items():
        try:
            full = np.broadcast_shapes(array.shape, batch + core)
        except ValueError:
            full = None
        if full is None or full[len(full) - len(core) :] != core:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to {batch + core}. "
                f"Give a scalar, or shape {core} for each draw with any batch axes first."
            )
        batch = full[: len(full) - len(core)]
    return batch, {name: np.broadcast_to(array, batch + core) for name, (array, core) in arguments.items()}
