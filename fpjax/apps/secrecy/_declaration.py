"""Secure power control, for the checks, the file reader, the command and the sweeps."""

from fpjax.apps import _channel_settings as channel
from fpjax.apps import _link_inputs as links
from fpjax.apps import rules
from fpjax.apps.declaration import Application, ByChannel, CvxpyLoop, Input, Simulation, Table, Unit, option

_EVE_GAIN = Input(
    "eve_gain",
    ("eavesdropper", "link"),
    Unit.GAIN,
    "has a row for each eavesdropper.",
    rule=rules.GAIN,
    swept=False,
    may_be_empty=True,
    remedy="Eavesdropper k listens to transmitter k.",
)
_EVE_NOISE = Input(
    "eve_noise",
    ("eavesdropper",),
    Unit.POWER,
    "Noise power at the eavesdroppers.",
    rule=rules.NOISE,
    usual=ByChannel(fading=1.0, hexagonal=1e-10),
    or_per="link",
    caption="eavesdroppers' noise power",
)
_EAVESDROPPERS = option("eavesdroppers", Unit.COUNT, "Eavesdropper k listens to link k.", 2, least=0)

APPLICATION = Application(
    "secrecy",
    "fpjax.apps.secrecy",
    summary="Power control for the sum of secrecy rates.",
    label="sum secrecy rate (bit/s/Hz)",
    inputs=(links.GAIN, _EVE_GAIN, links.NOISE, _EVE_NOISE, links.P_MAX, *links.OPTIONAL),
    provable=True,
    table=Table("link", {"x": "power", "rates": "secrecy rate", "clipped_rates": "clipped"}),
    also={"clipped_value": "clipped at zero for each link"},
    simulation=Simulation(
        (*links.SETTINGS, _EAVESDROPPERS, *channel.EAVESDROPPING),
        links.draw,
        links.numbers,
        kept=("x", "rates"),
        baselines=links.BASELINES,
        draws=10_000,
    ),
    cvxpy=CvxpyLoop("fpjax.apps.cvx:secrecy"),
)
