"""The random problems on which the applications are simulated. Each function makes one draw."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.apps import channels, radar
from fpjax.experiments.sweeps.experiment import SweepError, unknown
from fpjax.experiments.sweeps.scenario import whole

Settings = dict[str, Any]

_FADING = {"direct": 1.0, "cross": 0.1}
_CELLS = {
    "site_distance": 500.0,
    "min_distance": 35.0,
    "loss_at_1km_db": 128.1,
    "exponent": 3.76,
    "shadowing_db": 8.0,
}
EAVESDROPPING: Settings = {"eve_direct": 0.5, "eve_cross": 0.1}
CHANNEL: Settings = {"channel": "rayleigh", **_FADING, "k_factor": 10.0, **_CELLS}
SCENE: Settings = {"max_angle": math.pi / 3, "direct": 1.0, "cross": 1.0, "k_factor": 10.0}

_TAKES = {
    "rayleigh": (*_FADING, *EAVESDROPPING),
    "rician": (*_FADING, *EAVESDROPPING, "k_factor"),
    "hexagonal": tuple(_CELLS),
}
FADING_DEFAULTS = {
    "links": 5,
    "cells": 1,
    "noise": 0.1,
    "eve_noise": 1.0,
    "p_max": 10.0,
    "circuit_power": 5.0,
}
# In mW: −100 dBm of noise, 43 dBm of power, and 10 W for the circuits.
CELL_DEFAULTS = {
    "links": 7,
    "cells": 7,
    "noise": 1e-10,
    "eve_noise": 1e-10,
    "p_max": 10**4.3,
    "circuit_power": 1e4,
}


def filled(settings: Mapping[str, Any]) -> Settings:
    """The settings, with the sizes and powers that were left to the kind of channel."""
    usual = CELL_DEFAULTS if settings.get("channel") == "hexagonal" else FADING_DEFAULTS
    return {name: usual.get(name) if value is None else value for name, value in settings.items()}


def unused(channel: str) -> list[str]:
    """The settings that only other kinds of channel have."""
    if channel not in _TAKES:
        raise SweepError(unknown("channel", channel, _TAKES))
    return [name for name in CHANNEL | EAVESDROPPING if name not in ("channel", *_TAKES[channel])]


def _of_channel(settings: Settings) -> Settings:
    """The generator's keywords. A setting that would have no effect is refused."""
    channel = settings["channel"]
    for name in unused(channel):
        usual = (CHANNEL | EAVESDROPPING)[name]
        value = settings.get(name, usual)
        if not isinstance(value, Real) or value != usual:
            others = " or ".join(kind for kind, names in _TAKES.items() if name in names)
            raise SweepError(f"{name} has no effect on the channel {channel}. Set channel to {others}.")
    return {name: settings[name] for name in _TAKES[channel] if name in settings}


def links(key: Array, settings: Settings) -> dict[str, Any]:
    """Interfering links, and their eavesdroppers if the settings name any."""
    generate: Any = channels.hexagonal if settings["channel"] == "hexagonal" else channels.wiretap
    count, eavesdroppers = settings["links"], settings.get("eavesdroppers", 0)
    whole("links", count, 1, 2**31)
    drawn = generate(key, count, eavesdroppers, **_of_channel(settings))
    if eavesdroppers > count:
        raise SweepError(
            f"There are {eavesdroppers} eavesdroppers and {count} links, but eavesdropper k listens to "
            f"link k. Set eavesdroppers to at most {count}."
        )
    return drawn._asdict() if "eavesdroppers" in settings else {"gain": drawn.gain}


def downlink(key: Array, settings: Settings) -> dict[str, Any]:
    """Multi-antenna cells, with the users numbered cell by cell."""
    generate: Any = channels.hexagonal_mimo if settings["channel"] == "hexagonal" else channels.mimo
    sizes = {name: settings[name] for name in ("cells", "users_per_cell", "n_rx", "n_tx")}
    return {"channel": generate(key, **sizes, **_of_channel(settings)).channel}


def scene(key: Array, settings: Settings) -> dict[str, Any]:
    """Radars that see the target at random angles, with Rician reflections."""
    return radar.scenario(key, settings["radars"], **{name: settings[name] for name in SCENE})._asdict()


def priorities(key: Array, settings: Settings) -> dict[str, Any]:
    """Each source's weight, times a factor uniform on 1 ± spread."""
    sources, spread = whole("sources", settings["sources"], 1, 2**31), settings["spread"]
    if isinstance(spread, Real) and not 0 <= float(spread) <= 1:
        raise SweepError(f"spread must lie from 0 (fixed weights) to 1, not {spread}.")
    weights = 1.0 if settings["weights"] is None else settings["weights"]
    if np.shape(weights) not in ((), (sources,)):
        raise SweepError(f"weights must be one number, or one for each of the {sources} sources.")
    factors = 1 + spread * jax.random.uniform(key, (sources,), minval=-1)
    return {"weights": jnp.asarray(weights) * factors}
