"""The figures on age of information, with a service rate of 1."""

import numpy as np

from fpjax.apps import aoi
from fpjax.experiments.paper._chart import BASELINE, DEFAULT, DIRECT, LIMIT, PUBLISHED, Chart, Curve

AGE = "sum of average ages"


def convergence() -> Chart:
    steps = np.arange(13)
    direct = aoi.solve(3, x0=1.0, method="direct", max_iter=12, history=True)
    default = aoi.solve(3, x0=1.0, max_iter=12, history=True)
    curves = [
        Curve("FP (direct)", steps, direct.history, DIRECT | {"marker": "o"}),
        Curve("default method", steps, default.history, DEFAULT | {"marker": "s"}),
        Curve("exhaustive search", steps, aoi.exhaustive(3, points=64).value, LIMIT),
    ]
    return Chart("Age of information, 3 sources, from the max rate", "iteration", AGE, curves)


def against_sources() -> Chart:
    sources = np.arange(3, 11)
    # Sources of weight zero at the end of the queue change nothing, so one batch serves every K.
    weights = 1.0 * (np.arange(10) < sources[:, None])
    found = np.asarray(aoi.solve(10, weights=weights, method="direct").value)
    equal, greatest = (np.asarray(each(10, weights=weights).value) for each in (aoi.equal_rate, aoi.max_rate))
    rows = [
        ("AoI, 10 sources: FP", 131.8, found[-1]),
        ("AoI, 10 sources: equal rate", 218.8, equal[-1]),
        ("AoI, 10 sources: max rate", 447.1, greatest[-1]),
    ]
    curves = [
        Curve("max rate", sources, greatest, {"color": "C3", "linestyle": "--", "marker": "^"}),
        Curve("equal rate", sources, equal, BASELINE | {"marker": "s"}),
        Curve("FP (direct)", sources, found, DIRECT | {"marker": "o"}),
        Curve("published", 10, [published for _, published, _ in rows], PUBLISHED),
    ]
    return Chart("Age of information against the number of sources", "sources K", AGE, curves, rows)
