"""The flag of each keyword, defined once for `solve` and `simulate`."""

from pathlib import Path
from typing import Any

import click

from fpjax.cli import values
from fpjax.cli.values import ANGLE, ANGLES, COUNT, COUNTS, NUMBER, NUMBERS, POWERS, RATIO
from fpjax.experiments.paper.cvxpy_comparison import COMPARED_DRAWS
from fpjax.experiments.sweeps.experiment import unknown
from fpjax.solver.problem import INNER_SOLVERS, METHODS


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


FLAGS: dict[str, tuple[click.ParamType, str]] = {
    "links": (COUNT, "Transmitter-receiver pairs."),
    "eavesdroppers": (COUNT, "Eavesdropper k listens to link k."),
    "cells": (COUNT, "Base stations."),
    "users_per_cell": (COUNT, "Users of each base station."),
    "radars": (COUNT, "Radars that share the band."),
    "sources": (COUNT, "Sources, in order of priority."),
    "n_tx": (COUNTS, "Transmit antennas."),
    "n_rx": (COUNTS, "Receive antennas."),
    "streams": (COUNT, "Streams for each user."),
    "samples": (COUNT, "The length of each waveform."),
    "noise": (POWERS, "Noise power at the receivers."),
    "eve_noise": (POWERS, "Noise power at the eavesdroppers."),
    "p_max": (POWERS, "Each transmitter's power limit."),
    "circuit_power": (POWERS, "Static power; one value is the network's for global, else each link's."),
    "inefficiency": (NUMBERS, "Power drawn for each unit sent."),
    "metric": (_choice("global", "sum", "min"), "The network's efficiency, or the links' sum or least."),
    "weights": (NUMBERS, "Weights in the objective."),
    "min_rate": (NUMBERS, "Each link's least rate in bit/s/Hz; -inf for no limit."),
    "serving": (COUNTS, "Each user's base station, from 0; by default the strongest."),
    "service_rate": (NUMBER, "The server's rate."),
    "power": (NUMBER, "The exponent of each age in the objective."),
    "spread": (NUMBER, "Each draw multiplies each weight by a factor uniform on 1 ± spread."),
    "angles": (ANGLES, "The target's direction from each radar's broadside: radians, or 30deg."),
    "reflection": (values.AMPLITUDES, "Echo amplitudes: one, or M×M row by row, such as 0.3+0.4i."),
    "conjugate_tx": (click.BOOL, "Conjugate the transmit steering vector."),
    "max_angle": (ANGLE, "Angles are uniform within ± this: radians, or 60deg."),
    "channel": (_choice("rayleigh", "rician", "hexagonal"), "Fading alone, or cells with path loss."),
    "direct": (RATIO, "Mean power gain of a wanted path: linear, or -3dB."),
    "cross": (RATIO, "Mean power gain of an interfering path."),
    "eve_direct": (RATIO, "Mean gain to an eavesdropper from the link that it listens to."),
    "eve_cross": (RATIO, "Mean gain to an eavesdropper from the other links."),
    "k_factor": (RATIO, "Rician: line-of-sight over scattered power."),
    "site_distance": (NUMBER, "Hexagonal: metres between base stations."),
    "min_distance": (NUMBER, "Hexagonal: least metres from a user to its base station."),
    "loss_at_1km_db": (NUMBER, "Hexagonal: path loss at 1 km."),
    "exponent": (NUMBER, "Hexagonal: path-loss exponent."),
    "shadowing_db": (NUMBER, "Hexagonal: standard deviation of the shadowing."),
    "x0": (NUMBERS, "The point to start from; it means one start."),
    "starts": (values.STARTS, "A set of good starts, or the usual one and N-1 random ones."),
    "seed": (COUNT, "The seed of the random starts."),
    "method": (_choice(*METHODS), "direct and dual are the paper's algorithms."),
    "inner": (_choice(*INNER_SOLVERS), "The solver of each surrogate."),
    "tol": (NUMBER, "The stationarity residual that counts as converged.  [default: 1e-6]"),
    "max_iter": (COUNT, "The most iterations from one start."),
    "history": (click.BOOL, "Add the objective at each iteration to --json and --out."),
    "baselines": (click.BOOL, "Compute the baselines too."),
}
UNITS = (
    "A POWER is a number in any one unit, or has a unit (-10dBm, 0.1mW, 2W) and is then taken in mW. "
    "[,...] marks a flag that takes one value for all, or a list such as 1,2,0.5."
)
_PICTURES = (".png", ".pdf", ".svg")


def spelled(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def flag(keyword: str, default: str | None = None) -> click.Option:
    """The option for a keyword. It gives None when it is left out; `default` is only shown."""
    kind, text = FLAGS[keyword]
    text += f"  [default: {default}]" if default else ""
    name = spelled(keyword)
    if kind is click.BOOL:
        return click.Option(
            [f"{name}/--no-{name[2:]}" if default == "True" else name], is_flag=True, default=None, help=text
        )
    return click.Option(
        [name], type=kind, metavar=kind.name if isinstance(kind, values.Value) else None, help=text
    )


def given(parameters: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user set."""
    source = click.get_current_context().get_parameter_source
    typed = click.core.ParameterSource.COMMANDLINE
    return {name: value for name, value in parameters.items() if source(name) is typed}


def json_flag() -> click.Option:
    return click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object and nothing else.")


def plot_flag(shows: str) -> click.Option:
    text = f"Draw {shows} in a {', '.join(_PICTURES)} file; by default APP.png."
    return click.Option(["--plot"], is_flag=False, flag_value="", metavar="[FILE]", help=text)


def plot_path(plot: str | None, app: str, out: Path | None = None) -> Path | None:
    """Where the plot goes, checked before the work. The folder `out` may be yet to be made."""
    if plot is None:
        return None
    path = Path(plot or f"{app}.png").expanduser()
    if path.suffix.lower() not in _PICTURES or path.is_dir():
        raise click.UsageError(f"--plot takes a file that ends in {', '.join(_PICTURES)}, not {plot!r}.")
    if not (path.parent.is_dir() or (out and out.resolve().is_relative_to(path.parent.resolve()))):
        raise click.UsageError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    return path


def compare_flags() -> list[click.Option]:
    usual = f"{COMPARED_DRAWS['secrecy']}, or {COMPARED_DRAWS['radar']} for radar"
    return [
        click.Option(
            ["--compare"], type=_choice("cvxpy"), help="Run the paper's CVXPY loop on the first draws."
        ),
        click.Option(
            ["--compare-draws"], type=click.IntRange(1), metavar="N", help=f"How many.  [default: {usual}]"
        ),
    ]


class Applications(click.Group):
    """A command for each application, in order. `sum_rate` is `sum-rate`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        found = self.commands.get(cmd_name.lower().replace("_", "-"))
        return found or ctx.fail(unknown("application", cmd_name, self.commands))


SUMMARIES = {
    "secrecy": "Power control for the sum of secrecy rates.",
    "sum-rate": "Power control for the weighted sum rate.",
    "energy": "Power control for energy efficiency.",
    "beamforming": "Multi-cell MIMO beamforming for the weighted sum rate.",
    "radar": "Waveforms that minimise several radars' Cramér-Rao bounds.",
    "aoi": "Rate control for the age of information.",
}
