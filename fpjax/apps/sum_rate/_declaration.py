"""Sum-rate power control, for the file reader, the command and the sweeps."""

from fpjax.apps import _link_inputs as links
from fpjax.apps.declaration import Application, CvxpyLoop, Simulation, Table

APPLICATION = Application(
    "sum-rate",
    "fpjax.apps.sum_rate",
    summary="Power control for the weighted sum rate.",
    label="sum rate (bit/s/Hz)",
    inputs=(links.GAIN, links.NOISE, links.P_MAX, *links.OPTIONAL),
    provable=True,
    table=Table("link", {"x": "power", "rates": "rate"}),
    simulation=Simulation(
        links.SETTINGS,
        links.draw,
        links.numbers,
        kept=("x", "rates"),
        baselines=links.BASELINES | {"fplinq": "FPLinQ"},
        only_with={"fplinq": "levels"},
        draws=10_000,
    ),
    cvxpy=CvxpyLoop("fpjax.apps.cvx:sum_rate"),
)
