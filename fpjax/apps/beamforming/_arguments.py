"""The arguments that beamforming takes, checked."""

import numbers
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fpjax.apps import _inputs
from fpjax.apps._inputs import Input, Rule
from fpjax.runtime.tracing import is_traced

MOST_NUMBERS = 2**27
"""The most entries that one draw's largest working array may have."""


@dataclass(frozen=True)
class Sizes:
    """The sizes of one draw. `seats` is the most users that one base station may serve."""

    users: int
    n_tx: int
    streams: int
    seats: int


@cache
def _station_rule(cells: int) -> Rule:
    return Rule(
        lambda value: (value >= 0) & (value < cells) & (value // 1 == value),
        f"must hold whole numbers from 0 to {cells - 1}, one base station a user; from MATLAB, subtract 1.",
    )


def _read_serving(serving: Any, users: int, cells: int) -> tuple[Input | None, int]:
    if serving is None:
        return None, users
    given = _inputs.one_each(serving, "serving", users, "user", _station_rule(cells))
    if is_traced(given.array) or np.shape(given.array)[-1:] != (users,) or not np.size(given.array):
        return given, users
    array = np.asarray(given.array)
    return given, max(1, *(int((array == cell).sum(-1).max()) for cell in range(cells)))


def read(
    channel: Any, noise: Any, p_max: Any, serving: Any, streams: Any, weights: Any
) -> tuple[Sizes, dict[str, Input | None]]:
    """The sizes, and the inputs that every function of the application takes."""
    channel = _inputs.as_array(channel, "channel", allow_complex=True)
    shape = np.shape(channel)
    if len(shape) < 4 or not all(shape[-4:]):
        raise ValueError(
            f"channel must have shape [..., user, base station, rx antenna, tx antenna]; got {shape}. "
            "For one base station and a matrix H [users, tx antennas], pass H[..., None, None, :]."
        )
    users, cells, n_rx, n_tx = shape[-4:]
    if not isinstance(streams, numbers.Integral) or not 1 <= int(streams) <= min(n_rx, n_tx):
        raise ValueError(
            f"streams must be a Python integer from 1 to {min(n_rx, n_tx)}, as each link has {n_rx} rx and "
            f"{n_tx} tx antennas; got {streams!r}. The last two axes of channel are [rx, tx]."
        )
    streams = int(streams)
    station, seats = _read_serving(serving, users, cells)
    seats = users if cells == 1 else seats
    if (entries := cells * users * seats * n_rx * streams**2) > MOST_NUMBERS:
        raise ValueError(
            f"channel of shape {shape} has {users} users and {cells} base stations, too many for one draw: "
            f"it needs about {64 * entries / 2**30:,.0f} GiB. Put the draws on the leading axes, or "
            "split the network into clusters."
        )
    return Sizes(users, n_tx, streams, seats), {
        "channel": Input(channel, 4, _inputs.FINITE),
        "noise": _inputs.one_each(noise, "noise", users, "user", _inputs.NOISE),
        "p_max": _inputs.one_each(p_max, "p_max", cells, "base station", _inputs.POWER),
        "serving": station,
        "weights": None
        if weights is None
        else _inputs.one_each(weights, "weights", users, "user", _inputs.NONNEGATIVE),
    }


def read_beams(beams: Any, name: str, sizes: Sizes, *, several: bool = False) -> Input | None:
    """Beams [..., user, tx, stream], with one more axis before those if there are `several`."""
    if beams is None:
        return None
    array = _inputs.as_array(beams, name, allow_complex=True)
    shape, core = np.shape(array), (sizes.users, sizes.n_tx, sizes.streams)
    if shape[-3:] != core or len(shape) < 3 + several:
        raise ValueError(
            f"{name} must have shape [..., {'start, ' * several}user, tx antenna, stream], ending in {core}; "
            f"got {shape}. For one stream a user, add the last axis with {name}[..., None]."
        )
    return Input(array, 3 + several, _inputs.FINITE)
