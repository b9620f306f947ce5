"""`fpjax tune` and `fpjax reproduce`."""

from pathlib import Path

from rich.console import Console

from fpjax.cli.printing import say, show_rows
from fpjax.cli.values import written
from fpjax.experiments import paper, tuning
from fpjax.files.results import to_json

_USES = {"weights": tuning.fair_weights, "jammer": tuning.jammer_position, "solver": tuning.learned_solver}


def tune(use: str | None, out: Path | None, seed: int, size: float, as_json: bool) -> None:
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
