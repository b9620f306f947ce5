"""The settings that choose a sweep's random channels, for the applications that run on them."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from fpjax.apps.declaration import ByChannel, Settings, Unit, option

DIRECT = option(
    "direct",
    Unit.RATIO,
    "Mean power gain of a wanted path: linear, or -3dB.",
    1.0,
    caption="mean direct gain",
)
CROSS = option("cross", Unit.RATIO, "Mean power gain of an interfering path.", 0.1, caption="mean cross gain")
K_FACTOR = option(
    "k_factor", Unit.RATIO, "Rician: line-of-sight over scattered power.", 10.0, caption="Rician factor"
)
EAVESDROPPING = (
    option(
        "eve_direct",
        Unit.RATIO,
        "Mean gain to an eavesdropper from the link that it listens to.",
        0.5,
        caption="eavesdroppers' direct gain",
    ),
    option(
        "eve_cross",
        Unit.RATIO,
        "Mean gain to an eavesdropper from the other links.",
        0.1,
        caption="eavesdroppers' cross gain",
    ),
)
_CELLS = (
    option(
        "site_distance",
        Unit.NUMBER,
        "Hexagonal: metres between base stations.",
        500.0,
        caption="distance between sites (m)",
    ),
    option(
        "min_distance",
        Unit.NUMBER,
        "Hexagonal: least metres from a user to its base station.",
        35.0,
        caption="least distance to a site (m)",
    ),
    option(
        "loss_at_1km_db",
        Unit.NUMBER,
        "Hexagonal: path loss at 1 km.",
        128.1,
        caption="path loss at 1 km (dB)",
    ),
    option("exponent", Unit.NUMBER, "Hexagonal: path-loss exponent.", 3.76, caption="path-loss exponent"),
    option(
        "shadowing_db",
        Unit.NUMBER,
        "Hexagonal: standard deviation of the shadowing.",
        8.0,
        caption="shadowing deviation (dB)",
    ),
)
_PAIRS = (
    option("density", Unit.NUMBER, "D2D: links in a square kilometre.", 200.0, caption="links per km²"),
    option(
        "shortest", Unit.NUMBER, "D2D: least length of a link, in metres.", 2.0, caption="shortest link (m)"
    ),
    option(
        "longest", Unit.NUMBER, "D2D: greatest length of a link, in metres.", 65.0, caption="longest link (m)"
    ),
)
_TAKES = {
    "rayleigh": (DIRECT, CROSS, *EAVESDROPPING),
    "rician": (DIRECT, CROSS, *EAVESDROPPING, K_FACTOR),
    "hexagonal": _CELLS,
    "d2d": _PAIRS,
}
KIND = option(
    "channel", Unit.CHOICE, "Fading alone, or cells with path loss.", "rayleigh", choices=tuple(_TAKES)[:-1]
)
SETTINGS = (KIND, DIRECT, CROSS, K_FACTOR, *_CELLS)
LINK_SETTINGS = (
    replace(
        KIND, help="Fading alone, cells with path loss, or device-to-device pairs.", choices=tuple(_TAKES)
    ),
    *SETTINGS[1:],
    *_PAIRS,
)
"""For single-antenna links, which may also be device-to-device pairs."""

# For cells, −100 dBm of noise and 43 dBm of power. For pairs, −169 dBm/Hz over 5 MHz, and 40 dBm.
USUAL_NOISE = ByChannel(fading=0.1, hexagonal=1e-10, d2d=5e6 * 10**-16.9)
USUAL_POWER = ByChannel(fading=10.0, hexagonal=10**4.3, d2d=1e4)


def on_cells(settings: Mapping[str, Any]) -> bool:
    return settings.get(KIND.name) == "hexagonal"


def unused(settings: Mapping[str, Any]) -> Settings:
    """The settings that only other kinds of channel have, with their defaults."""
    taken = _TAKES[settings[KIND.name]]
    return {each.name: each.default for kind in _TAKES.values() for each in kind if each not in taken}


def generator_keywords(settings: Settings) -> Settings:
    """The keywords for the chosen kind of channel. A setting that would have no effect is refused."""
    channel = settings[KIND.name]
    for name, usual in unused(settings).items():
        value = settings.get(name, usual)
        if not isinstance(value, Real) or value != usual:
            kinds = (kind for kind, taken in _TAKES.items() if any(each.name == name for each in taken))
            raise ValueError(
                f"{name} has no effect on the channel {channel}. Set channel to {' or '.join(kinds)}."
            )
    return {each.name: settings[each.name] for each in _TAKES[channel] if each.name in settings}
