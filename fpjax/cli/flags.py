"""Make flags: one for each declared input, and those that several commands share."""

from pathlib import Path
from typing import Any

import click

from fpjax.apps.declaration import OPTIONS, REQUIRED, Application, Input, Unit
from fpjax.cli import values

UNITS = (
    "A POWER is a number in any one unit, or has a unit (-10dBm, 0.1mW, 2W) and is then taken in mW. "
    "[,...] marks a flag that takes one value for all, or a list such as 1,2,0.5."
)
_PICTURES = (".png", ".pdf", ".svg")


def spelled(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def has_flag(application: Application, declared: Input) -> bool:
    """Whether an input can be typed. A list cannot show the sizes of a matrix that nothing else gives."""
    return not declared.is_channel and (declared is not application.main or len(declared.axes) < 2)


def flag(declared: Input, default: Any) -> click.Option:
    """The option for an input. It gives None when it is left out; `default` is only shown."""
    name, kind, text = spelled(declared.name), values.kind(declared), declared.help
    if not (default is None or default is False or default is REQUIRED):
        text += f"  [default: {values.written(default)}]"
    if declared.unit is Unit.SWITCH:
        # A file may switch an input on, so the flag must be able to switch it off.
        both = default or declared not in OPTIONS
        return click.Option(
            [f"{name}/--no-{name[2:]}" if both else name], is_flag=True, default=None, help=text
        )
    return click.Option(
        [name], type=kind, metavar=kind.name if isinstance(kind, values.Value) else None, help=text
    )


def file_flags(application: Application, main: Input) -> list[click.Option]:
    """The flags that say how to read a file."""

    def option(name: str, metavar: str | None, text: str, **more: Any) -> click.Option:
        return click.Option([spelled(name)], metavar=metavar, help=text, **more)

    orders = {Unit.GAIN: "rx,tx,batch", Unit.CHANNEL: "tx_ant,user,batch, or sionna or deepmimo"}
    order = orders.get(main.unit, ",".join((*main.axes, "batch")))
    options = [
        option("var", "NAME", "The variable to read, such as H, s.H or 'H{2}'."),
        option("axes", "A,B,...", f"Its axes in order, such as {order}."),
    ]
    if main.is_channel:
        kinds = values.choice("amplitude", "power", "db")
        options.append(option("values", None, "What its real numbers are.", type=kinds))
    if any(each.name == "eve_gain" for each in application.inputs):
        options += [
            option("eve_file", "FILE", "The file of the eavesdroppers' gains, if it is another."),
            option("eve_var", "NAME", "Their variable."),
            option("eve_axes", "A,B,...", "Their axes, if they are not the gain's."),
        ]
    return [
        *options,
        option("take", "KEY=VAR", "Read a keyword from a variable, as in noise=sigma.", multiple=True),
        option("decimal", ".|,", "Text: the decimal mark."),
        option("encoding", "NAME", "Text: the encoding."),
        option("skip_rows", "N", "Text: lines above the numbers.", type=values.COUNT),
        option("skip_columns", "N", "Text: columns of labels.", type=values.COUNT),
    ]


def given(parameters: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user set."""
    source = click.get_current_context().get_parameter_source
    typed = click.core.ParameterSource.COMMANDLINE
    return {name: value for name, value in parameters.items() if source(name) is typed}


def json_flag() -> click.Option:
    return click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object and nothing else.")


def out_flag(metavar: str, text: str, **more: Any) -> click.Option:
    return click.Option(["--out"], type=click.Path(path_type=Path), metavar=metavar, help=text, **more)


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


def compare_flags(usual: object = "the application's") -> list[click.Option]:
    return [
        click.Option(
            ["--compare"], type=values.choice("cvxpy"), help="Run the paper's CVXPY loop on the first draws."
        ),
        click.Option(
            ["--compare-draws"], type=click.IntRange(1), metavar="N", help=f"How many.  [default: {usual}]"
        ),
    ]
