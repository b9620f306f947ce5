"""What the power-control applications declare in common: their inputs and their random networks."""

from typing import Any

from fpjax.apps import _channel_settings as channel
from fpjax.apps import rules
from fpjax.apps.declaration import ByChannel, Input, Settings, Unit, option

EACH = ("link",)

GAIN = Input(
    "gain",
    ("link", "link"),
    Unit.GAIN,
    "[..., receiver, transmitter]: powers, or complex channels.",
    rule=rules.GAIN,
    swept=False,
    remedy="It is indexed [receiver, transmitter]. If the draws are on the last axis, move them first with "
    "np.moveaxis(gain, -1, 0).",
)
NOISE = Input(
    "noise",
    EACH,
    Unit.POWER,
    "Noise power at the receivers.",
    rule=rules.NOISE,
    usual=channel.USUAL_NOISE,
    caption="noise power",
)
P_MAX = Input(
    "p_max",
    EACH,
    Unit.POWER,
    "Each transmitter's power limit.",
    rule=rules.POWER,
    usual=channel.USUAL_POWER,
    caption="transmit power limit",
)
OPTIONAL = (
    Input("weights", EACH, Unit.NUMBER, "Weights in the objective.", rule=rules.NONNEGATIVE, default=None),
    Input(
        "min_rate",
        EACH,
        Unit.NUMBER,
        "Each link's least rate in bit/s/Hz; -inf for no limit.",
        rule=rules.LOWER_LIMIT,
        constrains=True,
        default=None,
        caption="minimum rate (bit/s/Hz)",
    ),
    Input(
        "snr_gap",
        EACH,
        Unit.RATIO,
        "What each SINR is divided by in its rate: linear, or 6dB.",
        rule=rules.POSITIVE_POWER,
        default=None,
        caption="SNR gap",
    ),
    option(
        "levels",
        Unit.COUNT,
        "Allow only so many powers from 0 to the limit; 2 is link scheduling.",
        None,
        least=2,
        caption="power levels",
    ),
    Input(
        "x0", EACH, Unit.NUMBER, "The powers to start from; it means one start.", default=None, swept=False
    ),
)
"""The inputs that every kind of power control may be given."""

SETTINGS = (
    Input(
        "links", (), Unit.COUNT, "Transmitter-receiver pairs.", usual=ByChannel(fading=5, hexagonal=7, d2d=50)
    ),
    *channel.LINK_SETTINGS,
)
BASELINES = {"max_power": "max power", "linear_search": "max power + linear search"}


def draw(key: Any, settings: Settings) -> dict[str, Any]:
    """Interfering links, and their eavesdroppers if the settings name any."""
    from fpjax.apps import channels

    placed: dict[str, Any] = {"hexagonal": channels.hexagonal, "d2d": channels.device_to_device}
    generate = placed.get(settings[channel.KIND.name], channels.wiretap)
    links, eavesdroppers = settings["links"], settings.get("eavesdroppers", 0)
    drawn = generate(key, links, eavesdroppers, **channel.generator_keywords(settings))
    if eavesdroppers > links:
        raise ValueError(
            f"There are {eavesdroppers} eavesdroppers and {links} links, but eavesdropper k listens to "
            f"link k. Set eavesdroppers to at most {links}."
        )
    return drawn._asdict() if "eavesdroppers" in settings else {"gain": drawn.gain}


def numbers(settings: Settings) -> int:
    links = settings["links"]
    return links * (max(links // 2, 8) + settings.get("eavesdroppers", 0))
