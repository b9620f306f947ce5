"""Radar waveform design, for the checks, the file reader, the command and the sweeps."""

import dataclasses
import math
from typing import Any

import numpy as np

from fpjax.apps import _channel_settings as channel
from fpjax.apps import rules
from fpjax.apps.declaration import Application, CvxpyLoop, Input, Settings, Simulation, Table, Unit, option

_EACH = ("radar",)
_ANGLE = rules.Rule(
    lambda angle: (abs(angle) < math.pi) & (abs(abs(angle) - math.pi / 2) > 1e-6),
    "must be in radians from broadside (convert degrees with np.deg2rad), and not ±π/2: at end-fire the "
    "array has no information on the angle and the bound is infinite, so leave that radar out.",
)
_INPUTS = (
    Input(
        "angles",
        _EACH,
        Unit.ANGLE,
        "The target's direction from each radar's broadside: radians, or 30deg.",
        rule=_ANGLE,
        swept=False,
        remedy="Give one for each radar.",
    ),
    Input("n_tx", _EACH, Unit.COUNT, "Transmit antennas.", usual=2, caption="transmit antennas"),
    Input("n_rx", _EACH, Unit.COUNT, "Receive antennas.", usual=4, caption="receive antennas"),
    Input("samples", (), Unit.COUNT, "The length of each waveform.", usual=4),
    Input(
        "noise",
        _EACH,
        Unit.POWER,
        "Noise power at the receivers.",
        rule=rules.NOISE,
        usual=10.0,
        caption="noise power",
    ),
    Input(
        "p_max",
        _EACH,
        Unit.POWER,
        "Each radar's power limit.",
        rule=rules.POSITIVE_POWER,
        usual=1000.0,
        caption="transmit power limit",
    ),
    Input(
        "reflection",
        ("radar", "radar"),
        Unit.AMPLITUDE,
        "Echo amplitudes: one, or M×M row by row, such as 0.3+0.4i.",
        default=1.0,
        swept=False,
        remedy="It is indexed [receiving radar, transmitting radar].",
    ),
    option("conjugate_tx", Unit.SWITCH, "Conjugate the transmit steering vector.", False),
)
_SCENE = (
    option(
        "max_angle",
        Unit.ANGLE,
        "Angles are uniform within ± this: radians, or 60deg.",
        math.pi / 3,
        caption="largest angle",
    ),
    channel.DIRECT,
    dataclasses.replace(channel.CROSS, default=1.0),
    channel.K_FACTOR,
)


def _draw(key: Any, settings: Settings) -> dict[str, Any]:
    """Radars that see the target at random angles, with Rician reflections."""
    from fpjax.apps.radar._geometry import scenario

    return scenario(key, settings["radars"], **{each.name: settings[each.name] for each in _SCENE})._asdict()


def _numbers(settings: Settings) -> int:
    radars = settings["radars"]
    return 2 * radars * (2 * radars + int(np.max(settings["n_tx"]))) * settings["samples"]


def _plot(ax: Any, result: dict[str, Any], keywords: dict[str, Any]) -> None:
    from fpjax.apps.radar._plot import draw_beams

    draw_beams(ax, result["x"], keywords["angles"], keywords.get("conjugate_tx", False))


APPLICATION = Application(
    "radar",
    "fpjax.apps.radar",
    summary="Waveforms that minimise several radars' Cramér-Rao bounds.",
    label="sum of Cramér–Rao bounds (rad²)",
    inputs=_INPUTS,
    table=Table("radar", {"bounds": "bound (rad²)"}, x="waveforms", first=1),
    example={
        "angles": tuple(math.pi * share for share in (1 / 6, 1 / 3, 1 / 4, 2 / 5, 3 / 7)),
        "n_tx": (4, 2, 2, 2, 2),
        "n_rx": (6, 4, 4, 4, 4),
        "samples": 4,
        "noise": "10dBm",
        "p_max": "30dBm",
    },
    plot=("the beam patterns", _plot),
    simulation=Simulation(
        (option("radars", Unit.COUNT, "Radars that share the band.", 5), *_SCENE),
        _draw,
        _numbers,
        kept=("bounds",),
        baselines={"selfish": "each radar for itself", "interference_free": "bound with no interference"},
        draws=200,
    ),
    # Its steps are slow semidefinite programs, and the paper takes 100 of them.
    cvxpy=CvxpyLoop("fpjax.apps.cvx:radar", draws=1, steps=100),
)
