"""`make bench`: fpjax beside its peers. Run it with nothing else running. JAX uses a GPU if it has one."""

import argparse
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import costs, curves, report, scale, speed_models
from benchmarks.cases import CASES
from benchmarks.compare import compare
from benchmarks.gallery import tables
from benchmarks.timing import isolated

SECTIONS = ("peers", "costs", "curves", "scale", "models")


def _costs() -> dict[str, Any]:
    sizes = ("secure-5", "secure-20")
    return {
        "own model": {name: isolated(costs.own_model, name) for name in sizes},
        "one solve": isolated(costs.one_solve),
        "auto starts": isolated(costs.auto_starts),
        "gradients": {name: isolated(costs.gradients, name) for name in sizes},
        "bare": {
            name: isolated(costs.bare_evaluation, name, one_core=True) for name in (*sizes, "secure-100")
        },
    }


def _curves() -> dict[str, Any]:
    runs = {
        "secure-5": (40, [2, 6, 5000], {"numpy-fp": {}, "cvxpy": {}, "cvxpy-dual": {}}),
        "beamforming-4": (1000, [3, 10, 30, 5000], {"wmmse-newton": {}}),
        "beamforming-cells": (2, [10, 30, 100, 300], {"wmmse-newton": {"max_iter": 6000}}),
    }
    progress = {name: isolated(curves.progress, name, *run) for name, run in runs.items()}
    return {"batch": isolated(curves.batch_sizes), "progress": progress}


def _machine() -> str:
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "cvxpy", "casadi", "jaxopt")
    )
    cores = f"{os.cpu_count()} {platform.machine()} cores, device {isolated(costs.device)}"
    return f"{cores}; Python {platform.python_version()}, {versions}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--sections", nargs="*", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=list(report.NAMES))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    speed_models.add_arguments(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    saved = arguments.out / "results.json"
    results = json.loads(saved.read_text()) if saved.exists() else {}
    results["machine"] = _machine()

    def keep(finished: str) -> None:
        saved.write_text(json.dumps(results))
        print(f"measured {finished}", flush=True)

    for name in arguments.cases if "peers" in arguments.sections else ():
        results.setdefault("peers", {})[name] = compare(name, arguments.peers)
        keep(name)
    for name, measure in {"costs": _costs, "curves": _curves, "scale": scale.measure}.items():
        if name in arguments.sections:
            results[name] = measure()
            keep(name)
    for part, model, result in speed_models.measurements(arguments) if "models" in arguments.sections else ():
        results.setdefault("models", {}).setdefault(part, {})[model] = result
        keep(f"{model} ({part})")
    text = report.markdown(results)
    if "models" in results:
        text += f"\n{tables.markdown(results['models'])}"
    (arguments.out / "results.md").write_text(text, encoding="utf-8")
    report.plots(results, arguments.out)
    print(f"\n{text}\nTables and plots are in {arguments.out}.")


if __name__ == "__main__":
    main()
