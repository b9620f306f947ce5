"""Monte-Carlo sweeps, tuning and figures."""

from fpjax.experiments.paper import reproduce
from fpjax.experiments.plots.beams import plot_beams
from fpjax.experiments.plots.summaries import plot_cdf, plot_means
from fpjax.experiments.sweeps.applications import APPLICATIONS as _APPLICATIONS
from fpjax.experiments.sweeps.engine import sweep
from fpjax.experiments.sweeps.experiment import Experiment, SweepError, SweepWarning, register, registered
from fpjax.experiments.sweeps.loading import load_draws, load_result
from fpjax.experiments.sweeps.result import Point, SweepResult
from fpjax.experiments.sweeps.scenario_file import read_scenario
from fpjax.experiments.sweeps.statistics import Summary
from fpjax.experiments.tuning import Tuning, tune

for _application in _APPLICATIONS.values():
    register(_application.experiment())

__all__ = [
    "Experiment",
    "Point",
    "Summary",
    "SweepError",
    "SweepResult",
    "SweepWarning",
    "Tuning",
    "load_draws",
    "load_result",
    "plot_beams",
    "plot_cdf",
    "plot_means",
    "read_scenario",
    "register",
    "registered",
    "reproduce",
    "sweep",
    "tune",
]
