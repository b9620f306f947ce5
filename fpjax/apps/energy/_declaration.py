"""Energy-efficient power control, for the checks, the file reader, the command and the sweeps."""

from fpjax.apps import _link_inputs as links
from fpjax.apps import rules
from fpjax.apps.declaration import Application, ByChannel, Input, Simulation, Table, Unit, option

_OWN = (
    Input(
        "circuit_power",
        links.EACH,
        Unit.POWER,
        "Static power; one value is the network's for global, else each link's.",
        rule=rules.Rule(
            rules.POSITIVE.holds,
            "must be a finite linear power above 0: without it the efficiency is greatest as the powers "
            f"vanish. {rules.FROM_DECIBELS}",
        ),
        usual=ByChannel(fading=5.0, hexagonal=1e4),
    ),
    Input(
        "inefficiency",
        links.EACH,
        Unit.NUMBER,
        "Power drawn for each unit sent.",
        rule=rules.NONNEGATIVE,
        default=1.0,
    ),
    option(
        "metric",
        Unit.CHOICE,
        "The network's efficiency, or the links' sum or least.",
        "global",
        choices=("global", "sum", "min"),
    ),
)

APPLICATION = Application(
    "energy",
    "fpjax.apps.energy",
    summary="Power control for energy efficiency.",
    label="energy efficiency (bit/s/Hz per mW)",
    inputs=(links.GAIN, links.NOISE, links.P_MAX, *_OWN, *links.OPTIONAL),
    provable=True,
    table=Table("link", {"x": "power", "rates": "rate", "efficiencies": "efficiency"}),
    also={"bits_per_joule": "in bit/J/Hz"},
    in_watts={"bits_per_joule": 1000},
    simulation=Simulation(
        links.SETTINGS,
        links.draw,
        links.numbers,
        kept=("x", "rates"),
        baselines={"max_power": "max power"},
        draws=10_000,
    ),
)
