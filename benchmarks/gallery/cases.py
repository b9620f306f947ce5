"""One solve of a model: a draw, a start and a choice of units.

case = named("least-power-8x8/3/zeros/power:1e6")
case.fn, case.x0, case.args, case.over, case.subject_to, case.maximize, case.truth
solution = case.solve(tol=1e-8)
many = solve_together(cases("drone", draws=5))
"""

import hashlib
import inspect
import os
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
import numpy as np
from platformdirs import user_cache_path

import fpjax as fp
from benchmarks.gallery.ipopt import Data
from benchmarks.gallery.models import MODELS, Model, Unit

LOW_POWER = 1e-6
FACTORS = ("1e-6", "1e6")
SLOW = 0.1
"""A truth that takes more seconds than this is kept on disk."""


@cache
def _truth(model: str, seed: int) -> tuple[float, Any]:
    """In the page's own units. The file is named for the data and the code, so it cannot be out of date."""
    find, data = MODELS[model].truth, MODELS[model].draw(seed)
    key = hashlib.sha256(inspect.getsource(find).encode())
    for array in jax.tree.leaves(data):
        key.update(np.asarray(array).tobytes())
    path = user_cache_path("fpjax") / "truths" / f"{model}-{key.hexdigest()[:20]}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    began = time.process_time()
    truth = find(data)
    if time.process_time() - began > SLOW:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps(truth))
        unfinished.replace(path)
    return truth


def _times(x: Any, factor: float, powers: Any) -> Any:
    return jax.tree.map(lambda power, part: jax.tree.map(lambda a: a * factor**power, part), powers, x)


def _starts(model: Model) -> dict[str, Any]:
    plain = model.page.start
    starts = {
        "plain": plain,
        "zeros": lambda data: jax.tree.map(np.zeros_like, plain(data)),
        "ones": lambda data: jax.tree.map(np.ones_like, plain(data)),
    }
    if "power" in model.units:
        starts["low-power"] = lambda data: _times(plain(data), LOW_POWER, model.units["power"].x)
    return {**starts, **model.starts}


def _units(model: Model) -> dict[str, tuple[Unit, float]]:
    scaled = {f"{name}:{by}": (unit, float(by)) for name, unit in model.units.items() for by in FACTORS}
    return {"plain": (Unit({}), 1.0), **scaled}


@dataclass(frozen=True)
class Case:
    """Its `name` rebuilds it. `truth` is the optimum if `known`, else the best that SciPy finds."""

    model: str
    seed: int = 0
    start: str = "plain"
    units: str = "plain"
    feasible: bool = True

    @property
    def name(self) -> str:
        return f"{self.model}/{'' if self.feasible else 'infeasible:'}{self.seed}/{self.start}/{self.units}"

    @property
    def maximize(self) -> bool:
        return MODELS[self.model].maximize

    @property
    def known(self) -> bool:
        return MODELS[self.model].known

    @property
    def fn(self) -> Any:
        return MODELS[self.model].fn

    @property
    def subject_to(self) -> Any:
        return MODELS[self.model].subject_to

    @cached_property
    def args(self) -> Data:
        model = MODELS[self.model]
        data = model.draw(self.seed) if self.feasible else model.impossible(model.draw(self.seed))
        unit, factor = _units(model)[self.units]
        return {key: value * factor ** unit.data.get(key, 0) for key, value in data.items()}

    @property
    def x0(self) -> Any:
        return _starts(MODELS[self.model])[self.start](self.args)

    @property
    def over(self) -> Any:
        return MODELS[self.model].over(self.args)

    @property
    def truth(self) -> float | None:
        unit, factor = _units(MODELS[self.model])[self.units]
        return float(_truth(self.model, self.seed)[0] * factor**unit.value) if self.feasible else None

    @property
    def true_x(self) -> Any:
        unit, factor = _units(MODELS[self.model])[self.units]
        return _times(_truth(self.model, self.seed)[1], factor, unit.x) if self.feasible else None

    def call(self, dtype: Any = np.float64, **options: Any) -> Callable[[], fp.Solution]:
        """The solve, with its inputs made ready."""
        x0, args, over = _cast((self.x0, self.args, self.over), dtype)
        solve = fp.maximize if self.maximize else fp.minimize
        return partial(solve, self.fn, x0, args, over=over, subject_to=self.subject_to, **options)

    def solve(self, dtype: Any = np.float64, **options: Any) -> fp.Solution:
        return self.call(dtype, **options)()


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(
        lambda a: np.asarray(a, np.result_type(dtype, 1j) if np.iscomplexobj(a) else dtype), tree
    )


def named(name: str) -> Case:
    """The case of this name, which is MODEL/SEED/START/UNITS. The last parts may be left out."""
    model, seed, start, units = (parts := name.split("/")) + ["0", "plain", "plain"][len(parts) - 1 :]
    if model not in MODELS:
        raise ValueError(f"There is no model {model!r}; the models are {', '.join(MODELS)}.")
    for part, choices in ((start, _starts(MODELS[model])), (units, _units(MODELS[model]))):
        if part not in choices:
            raise ValueError(f"{model} has no {part!r}; choose from {', '.join(choices)}.")
    feasible = not seed.startswith("infeasible:")
    if not feasible and MODELS[model].impossible is None:
        raise ValueError(f"{model} has no infeasible draws.")
    return Case(model, int(seed.removeprefix("infeasible:")), start, units, feasible)


def cases(model: str, draws: int = 1, seed: int = 0) -> list[Case]:
    """Every start in all units, on each draw. Where it can be, every fifth draw is also made infeasible."""
    seeds = range(seed, seed + draws)
    drawn = [(each, True) for each in seeds] + [
        (each, False) for each in seeds[::5] if MODELS[model].impossible
    ]
    return [
        Case(model, each, start, units, feasible)
        for each, feasible in drawn
        for start in _starts(MODELS[model])
        for units in _units(MODELS[model])
    ]


def batched(batch: list[Case], dtype: Any = np.float64, **options: Any) -> Any:
    """A call without arguments that solves cases of one model as one batch."""
    parts = [(case.x0, case.args, case.over) for case in batch]
    x0, args, over = _cast(jax.tree.map(lambda *rows: np.stack(rows), *parts), dtype)
    solve = fp.maximize_batch if batch[0].maximize else fp.minimize_batch
    options = {"over": over, "subject_to": batch[0].subject_to, "x0_axis": 0, "over_axis": 0, **options}
    return lambda: jax.block_until_ready(solve(batch[0].fn, x0, args, **options))


def solve_together(batch: list[Case], dtype: Any = np.float64, **options: Any) -> fp.Solution:
    return batched(batch, dtype, **options)()
