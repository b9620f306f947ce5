"""Every application as a sweep experiment: random problems, the solver, and the usual baselines."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.apps import aoi, beamforming, energy, radar, secrecy, sum_rate
from fpjax.experiments.sweeps import problems
from fpjax.experiments.sweeps.experiment import Experiment, arguments
from fpjax.experiments.sweeps.problems import Settings

POWERS = ("noise", "eve_noise", "p_max", "circuit_power")

_OPTIONS = {
    "starts": "auto",
    "method": "accelerated",
    "inner": "projected_gradient",
    "tol": None,
    "max_iter": None,
    "baselines": True,
}
_LINKS = {"links": None, "noise": None, "p_max": None, "weights": None, "min_rate": None}


@dataclass(frozen=True, eq=False)
class Application:
    """An application as sweeps and the command see it.

    Attributes:
        solve: the application's solver.
        draw: (key, settings) → the random keywords of `solve`, for one draw.
        defaults: every setting. None leaves a size or a power to the kind of channel.
        baselines: {output: (caption, function of the keywords of `solve`)}.
        kept: the fields of a result that are saved for each draw.
        numbers: settings → the real numbers that one start of one draw works on.
        clipped: whether results have a `clipped_value`, to be reported beside the value.
    """

    name: str
    label: str
    solve: Callable[..., Any]
    draw: Callable[[Array, Settings], dict[str, Any]]
    defaults: Settings
    baselines: Mapping[str, tuple[str, Callable[..., Any]]]
    kept: tuple[str, ...]
    numbers: Callable[[Settings], int]
    clipped: bool = False

    def generate(self, key: Array, **settings: Any) -> dict[str, Any]:
        return self.draw(key, problems.filled(settings))

    def keywords(self, draws: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
        """The arguments of `solve` for a batch of draws."""
        settings = problems.filled(settings)
        taken = {*inspect.signature(self.solve).parameters, *_OPTIONS} - {"baselines"}
        keywords = {name: value for name, value in settings.items() if name in taken} | dict(draws)
        if "serving" in taken:
            # Known at compile time, it bounds the users of a base station, and so the solver's arrays.
            keywords["serving"] = np.repeat(np.arange(settings["cells"]), settings["users_per_cell"])
        return keywords

    def evaluate(self, draws: Mapping[str, Any], **settings: Any) -> dict[str, Any]:
        keywords = self.keywords(draws, settings)
        result = self.solve(**keywords)
        outputs = {"value": answer(result), "converged": result.converged, "status": result.status}
        outputs |= {name: getattr(result, name) for name in self.kept}
        if self.clipped:
            outputs["clipped"] = answer(result, "clipped_value")
        problem = {name: value for name, value in keywords.items() if name not in _OPTIONS}
        for name, (_, function) in self.baselines.items() if settings["baselines"] else ():
            baseline = function(**arguments(function, problem, skip=0))
            outputs[name] = baseline.value if hasattr(baseline, "value") else baseline.sum(-1)
            if self.clipped:
                outputs[f"{name}_clipped"] = baseline.clipped_value
        return outputs

    def memory(self, **settings: Any) -> float:
        starts = settings["starts"] if isinstance(settings["starts"], int) else 8
        return 8.0 * self.numbers(problems.filled(settings)) * (32 + 8 * starts)

    def experiment(self) -> Experiment:
        captions = {}
        for name, (caption, _) in {"value": ("optimised", None), **self.baselines}.items():
            captions[name] = caption
            if self.clipped:
                captions["clipped" if name == "value" else f"{name}_clipped"] = "  clipped at zero"
        return Experiment(
            self.generate,
            self.evaluate,
            name=self.name,
            label=self.label,
            defaults=self.defaults,
            powers=[name for name in POWERS if name in self.defaults],
            baselines=tuple(self.baselines),
            captions=captions,
            memory=self.memory,
        )


def answer(result: Any, field: str = "value") -> Array:
    """A result's value, or NaN where no feasible point was found."""
    value = getattr(result, field)
    xp = jnp if isinstance(value, jax.Array) else np
    return xp.where(result.status == "infeasible", np.nan, value)


def _link_numbers(settings: Settings) -> int:
    links = settings["links"]
    return links * (max(links // 2, 8) + settings.get("eavesdroppers", 0))


def _beam_numbers(settings: Settings) -> int:
    users = settings["cells"] * settings["users_per_cell"]
    return 2 * users * settings["n_rx"] * (settings["cells"] * settings["n_tx"] + users * settings["streams"])


def _radar_numbers(settings: Settings) -> int:
    radars = settings["radars"]
    return 2 * radars * (2 * radars + int(np.max(settings["n_tx"]))) * settings["samples"]


def _source_numbers(settings: Settings) -> int:
    return 8 * settings["sources"]


APPLICATIONS = {
    application.name: application
    for application in (
        Application(
            "secrecy",
            "sum secrecy rate (bit/s/Hz)",
            secrecy.solve,
            problems.links,
            _LINKS
            | {"eavesdroppers": 2, "eve_noise": None}
            | problems.CHANNEL
            | problems.EAVESDROPPING
            | _OPTIONS,
            {
                "max_power": ("max power", secrecy.max_power),
                "linear_search": ("max power + linear search", secrecy.linear_search),
            },
            ("x", "rates"),
            _link_numbers,
            clipped=True,
        ),
        Application(
            "sum-rate",
            "sum rate (bit/s/Hz)",
            sum_rate.solve,
            problems.links,
            _LINKS | problems.CHANNEL | _OPTIONS,
            {
                "max_power": ("max power", sum_rate.max_power),
                "linear_search": ("max power + linear search", sum_rate.linear_search),
            },
            ("x", "rates"),
            _link_numbers,
        ),
        Application(
            "energy",
            "energy efficiency (bit/s/Hz per mW)",
            energy.solve,
            problems.links,
            _LINKS
            | {"circuit_power": None, "inefficiency": 1.0, "metric": "global"}
            | problems.CHANNEL
            | _OPTIONS,
            {"max_power": ("max power", energy.max_power)},
            ("x", "rates"),
            _link_numbers,
        ),
        Application(
            "beamforming",
            "sum rate (bit/s/Hz)",
            beamforming.solve,
            problems.downlink,
            {"cells": None, "users_per_cell": 4, "n_tx": 4, "n_rx": 1, "streams": 1}
            | {"noise": None, "p_max": None, "weights": None}
            | problems.CHANNEL
            | _OPTIONS,
            {
                "wmmse": ("WMMSE, 100 steps", beamforming.wmmse),
                "zero_forcing": ("zero forcing", beamforming.zero_forcing),
                "maximum_ratio": ("maximum ratio", beamforming.maximum_ratio),
            },
            ("rates",),
            _beam_numbers,
        ),
        Application(
            "radar",
            "sum of Cramér–Rao bounds (rad²)",
            radar.solve,
            problems.scene,
            {"radars": 5, "n_tx": 2, "n_rx": 4, "samples": 4, "noise": 10.0, "p_max": 1000.0}
            | {"conjugate_tx": False}
            | problems.SCENE
            | _OPTIONS,
            {
                "selfish": ("each radar for itself", radar.selfish),
                "interference_free": ("bound with no interference", radar.interference_free),
            },
            ("bounds",),
            _radar_numbers,
        ),
        Application(
            "aoi",
            "weighted sum of ages",
            aoi.solve,
            problems.priorities,
            {"sources": 10, "service_rate": 1.0, "weights": None, "spread": 0.5, "power": 1.0} | _OPTIONS,
            {"equal_rate": ("equal rates", aoi.equal_rate), "max_rate": ("max rate", aoi.max_rate)},
            ("x", "ages"),
            _source_numbers,
        ),
    )
}
