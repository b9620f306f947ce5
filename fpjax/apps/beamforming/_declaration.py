"""Beamforming, for the checks, the file reader, the command and the sweeps."""

from typing import Any

import numpy as np

from fpjax.apps import _channel_settings as channel
from fpjax.apps import rules
from fpjax.apps.declaration import Application, ByChannel, Input, Settings, Simulation, Table, Unit, option

_EACH = ("user",)
_INPUTS = (
    Input(
        "channel",
        ("user", "base station", "rx antenna", "tx antenna"),
        Unit.CHANNEL,
        "[..., user, base station, rx antenna, tx antenna], with y = Hx.",
        swept=False,
        remedy="For one base station and a matrix H [users, tx antennas], pass H[..., None, None, :].",
    ),
    Input(
        "noise",
        _EACH,
        Unit.POWER,
        "Noise power at the receivers.",
        rule=rules.NOISE,
        usual=channel.USUAL_NOISE,
        caption="noise power",
    ),
    Input(
        "p_max",
        ("base station",),
        Unit.POWER,
        "Each base station's power limit.",
        rule=rules.POWER,
        usual=channel.USUAL_POWER,
        caption="transmit power limit",
    ),
    Input(
        "serving",
        _EACH,
        Unit.INDEX,
        "Each user's base station, from 0; by default the strongest.",
        of="base station",
        default=None,
        swept=False,
    ),
    option("streams", Unit.COUNT, "Streams for each user.", 1),
    Input("weights", _EACH, Unit.NUMBER, "Weights in the objective.", rule=rules.NONNEGATIVE, default=None),
)
_SIZES = (
    Input("cells", (), Unit.COUNT, "Base stations.", usual=ByChannel(fading=1, hexagonal=7)),
    option("users_per_cell", Unit.COUNT, "Users of each base station.", 4),
    option("n_tx", Unit.COUNT, "Transmit antennas.", 4, caption="transmit antennas"),
    option("n_rx", Unit.COUNT, "Receive antennas.", 1, caption="receive antennas"),
)


def _draw(key: Any, settings: Settings) -> dict[str, Any]:
    """Multi-antenna cells, with the users numbered cell by cell."""
    from fpjax.apps import channels

    generate: Any = channels.hexagonal_mimo if channel.on_cells(settings) else channels.mimo
    sizes = {each.name: settings[each.name] for each in _SIZES}
    return {"channel": generate(key, **sizes, **channel.generator_keywords(settings)).channel}


def _serving(settings: Settings) -> dict[str, Any]:
    """Known at compile time, it bounds the users of a base station, and so the solver's arrays."""
    return {"serving": np.repeat(np.arange(settings["cells"]), settings["users_per_cell"])}


def _numbers(settings: Settings) -> int:
    users = settings["cells"] * settings["users_per_cell"]
    return 2 * users * settings["n_rx"] * (settings["cells"] * settings["n_tx"] + users * settings["streams"])


APPLICATION = Application(
    "beamforming",
    "fpjax.apps.beamforming",
    summary="Multi-cell MIMO beamforming for the weighted sum rate.",
    label="sum rate (bit/s/Hz)",
    inputs=_INPUTS,
    table=Table("user", {"serving": "base station", "rates": "rate"}, x="beams"),
    simulation=Simulation(
        (*_SIZES, *channel.SETTINGS),
        _draw,
        _numbers,
        kept=("rates",),
        baselines={
            "wmmse": "WMMSE, 100 steps",
            "zero_forcing": "zero forcing",
            "maximum_ratio": "maximum ratio",
        },
        constants=_serving,
    ),
)
