"""`fpjax tune` and `fpjax reproduce`."""

from pathlib import Path

import click
from rich.console import Console

from fpjax.cli import flags, values
from fpjax.cli.printing import say, show_rows, written
from fpjax.experiments import paper, tuning
from fpjax.files.results import to_json

_USES = {"weights": tuning.fair_weights, "jammer": tuning.jammer_position, "solver": tuning.learned_solver}


@click.command(params=[flags.json_flag()])
@click.argument("use", required=False, type=click.Choice(list(_USES), case_sensitive=False))
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write the plots here.")
@click.option("--seed", type=values.COUNT, default=0, help="The seed of the draws.  [default: 0]")
@click.option("--size", type=values.NUMBER, default=1.0, help="Scales the steps and the draws.  [default: 1]")
def tune(use: str | None, out: Path | None, seed: int, size: float, as_json: bool) -> None:
    """Tune a design by gradient descent through the solver, and measure it on held-out draws.

    \b
      weights  Proportionally fair weights, against equal weights.
      jammer   A friendly jammer's position, against a grid search.
      solver   A learned solver of five steps, against five untuned steps.

    With none named, all three run.
    """
    studies = {}
    for name in [use] if use else _USES:
        study = _USES[name](size=size, seed=seed, out=out, progress=True)
        studies[name] = study.to_dict()
        if not as_json:
            say(f"{name}: {study.measure} on {study.draws:,} held-out draws\n")
            gain = f"{study.gain:+.2%} ± {study.error / study.baseline:.2%}"
            show_rows(
                ("design", "result", "gain ± standard error"),
                [(study.baseline_name, study.baseline, ""), ("tuned", study.tuned, gain)],
            )
            for key, detail in study.details.items():
                say(f"  {key.replace('_', ' ')}: {written(detail, 4)}")
            say("")
    if as_json:
        say(to_json(studies))
    if out:
        say(f"Wrote the plots in {out}", err=as_json)


@click.command(params=[flags.json_flag()])
@click.argument("figures", nargs=-1, type=click.Choice(paper.FIGURES), metavar="[FIGURE]...")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="figures",
    metavar="DIR",
    show_default=True,
    help="The folder for each figure's PNG and CSV.",
)
def reproduce(figures: tuple[str, ...], out: Path, as_json: bool) -> None:
    names = list(dict.fromkeys(figures or paper.FIGURES))
    with Console(stderr=True).status("") as spinner:

        def begin(name: str) -> None:
            line = f"{name} ({names.index(name) + 1} of {len(names)})"
            spinner.update(line) if spinner.console.is_terminal else say(line, err=True)

        rows = paper.reproduce(out, names, progress=begin)
    if as_json:
        say(to_json({"figures": names, "rows": [row._asdict() for row in rows]}))
    elif rows:
        show_rows(("quantity", "published", "computed"), rows)
    say(f"Wrote {len(names)} PNG and {len(names)} CSV files in {out}", err=as_json)


reproduce.help = (
    "Compute the paper's figures, and print its published values beside the computed ones.\n\n"
    f"The figures are {', '.join(paper.FIGURES)}. With none named, all are made."
)
