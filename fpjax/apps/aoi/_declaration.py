"""Age of information, for the checks, the command and the sweeps."""

from typing import Any

import numpy as np

from fpjax.apps import rules
from fpjax.apps.declaration import Application, CvxpyLoop, Input, Settings, Simulation, Table, Unit, option

_EACH = ("source",)
_INPUTS = (
    Input("sources", (), Unit.COUNT, "Sources, in order of priority.", of="source", usual=10),
    Input("weights", _EACH, Unit.NUMBER, "Weights in the objective.", rule=rules.NONNEGATIVE, default=None),
    option("service_rate", Unit.NUMBER, "The server's rate.", 1.0, rule=rules.POSITIVE),
    option(
        "power",
        Unit.NUMBER,
        "The exponent of each age in the objective.",
        1.0,
        rule=rules.POSITIVE,
        caption="exponent of the age",
    ),
    Input(
        "x0",
        _EACH,
        Unit.NUMBER,
        "The rates to start from.",
        rule=rules.NONNEGATIVE,
        default=None,
        swept=False,
    ),
)
_SPREAD = option(
    "spread",
    Unit.NUMBER,
    "Each draw multiplies each weight by a factor uniform on 1 ± spread.",
    0.5,
    rule=rules.Rule(lambda spread: (spread >= 0) & (spread <= 1), "must lie from 0 (fixed weights) to 1."),
)


def _draw(key: Any, settings: Settings) -> dict[str, Any]:
    """Each source's weight, times a factor uniform on 1 ± spread."""
    import jax

    sources, weights = settings["sources"], 1.0 if settings["weights"] is None else settings["weights"]
    if np.shape(weights) not in ((), (sources,)):
        raise ValueError(f"weights must be one number, or one for each of the {sources} sources.")
    factors = 1 + settings["spread"] * jax.random.uniform(key, (sources,), minval=-1)
    return {"weights": jax.numpy.asarray(weights) * factors}


APPLICATION = Application(
    "aoi",
    "fpjax.apps.aoi",
    summary="Rate control for the age of information.",
    label="weighted sum of ages",
    inputs=_INPUTS,
    table=Table("source", {"x": "rate", "ages": "age"}),
    simulation=Simulation(
        (_SPREAD,),
        _draw,
        lambda settings: 8 * settings["sources"],
        kept=("x", "ages"),
        baselines={"equal_rate": "equal rates", "max_rate": "max rate"},
    ),
    cvxpy=CvxpyLoop("fpjax.apps.cvx:aoi"),
)
