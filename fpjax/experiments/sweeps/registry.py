"""Experiments by name: the applications, and those that the user has registered."""

import functools

from fpjax.apps.catalogue import applications
from fpjax.experiments.sweeps.applications import as_experiment
from fpjax.experiments.sweeps.experiment import Experiment, SweepError, unknown

built_in = functools.cache(as_experiment)
"""The one experiment of an application."""
_registered: dict[str, Experiment] = {}


def register(experiment: Experiment) -> Experiment:
    """Make `experiment.name` usable in `sweep` and as a scenario's `app`, replacing any of that name."""
    _registered[experiment.name] = experiment
    return experiment


def registered() -> dict[str, Experiment]:
    """The registered experiments by name."""
    return {name: built_in(application) for name, application in applications().items()} | _registered


def find(name: str) -> Experiment:
    """The registered experiment of this name; case, and hyphen or underscore, do not matter."""
    for known, experiment in registered().items():
        if known.lower().replace("-", "_") == name.strip().lower().replace("-", "_"):
            return experiment
    raise SweepError(unknown("app", name, registered()))
