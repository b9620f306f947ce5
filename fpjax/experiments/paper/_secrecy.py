"""The figures on secure transmission. Powers are in mW."""

import timeit
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.apps import cvx, secrecy
from fpjax.apps._links import BITS
from fpjax.experiments.paper._chart import BASELINE, DEFAULT, DIRECT, DUAL, LIMIT, PUBLISHED, Chart, Curve
from fpjax.model.expression import Constraint, Expression
from fpjax.model.functions import log1p, ratio, total
from fpjax.model.sets import Box
from fpjax.solver.api import maximize_batch

P_MAX = 10.0
NOISES: dict[str, Any] = {"noise": 0.1, "eve_noise": 1.0}
TWO_LINKS: dict[str, Any] = {
    "gain": np.array([[1, 0.1], [0.09, 0.87]]),
    "eve_gain": np.array([[0.5, 0.11], [0.13, 0.39]]),
    "p_max": P_MAX,
    **NOISES,
}
FIVE_LINKS: dict[str, Any] = {
    "gain": np.where(np.eye(5), [1, 0.74, 0.85, 0.93, 0.61], 0.1),
    "eve_gain": np.where(np.eye(2, 5), [[0.5], [0.15]], 0.1),
    **NOISES,
}
METHODS = {
    "direct": ("direct FP", DIRECT),
    "dual": ("fast FP (dual)", DUAL),
    "accelerated": ("default method", DEFAULT),
}
PUBLISHED_DIRECT = {
    0: 3.4249, 1: 3.5310, 2: 3.6472, 3: 3.7688, 4: 3.8881, 5: 3.9949, 6: 4.0808, 7: 4.1428, 8: 4.1834,
    9: 4.2081, 10: 4.2223, 20: 4.2400,
}  # fmt: skip
ITERATIONS = 60
RATE = "sum of secure rates (bit/s/Hz)"
QUOTED_RATE = 3.4
"""The R₁ + R₂ at which the paper compares the methods."""


def _run(method: str) -> secrecy.Result:
    found = secrecy.solve(**TWO_LINKS, starts=1, method=method, max_iter=ITERATIONS, history=True)
    return jax.block_until_ready(found)


def against_iterations() -> Chart:
    steps = np.arange(ITERATIONS + 1)
    histories = {method: np.asarray(_run(method).history) for method in METHODS}
    curves = [
        *(Curve(label, steps, histories[method], style) for method, (label, style) in METHODS.items()),
        Curve("exhaustive search", steps, secrecy.exhaustive(**TWO_LINKS).value, LIMIT),
        Curve("max power and linear search", steps, secrecy.linear_search(**TWO_LINKS).value, BASELINE),
        Curve("published, direct FP", list(PUBLISHED_DIRECT), list(PUBLISHED_DIRECT.values()), PUBLISHED),
    ]
    rows = [
        (f"Secure rate: direct FP, iteration {step}", PUBLISHED_DIRECT[step], histories["direct"][step])
        for step in (0, 1, 5, 10, 20)
    ]
    return Chart("Secure rate of two links, from full power", "iteration", RATE, curves, rows)


def against_time() -> Chart:
    """A compiled solve has no clock inside, so its time is spread evenly over its iterations."""
    curves = []
    for method, (label, style) in METHODS.items():
        found = _run(method)
        seconds, count = min(timeit.repeat(partial(_run, method), number=1, repeat=30)), int(found.iterations)
        times = seconds * np.arange(1, count + 1) / count
        curves.append(Curve(f"{label}, fpjax", times, np.asarray(found.history)[1 : count + 1], style))
    looped: Any
    for looped in ("direct", "dual") if find_spec("cvxpy") else ():
        runs = [cvx.secrecy(**TWO_LINKS, method=looped, max_iter=ITERATIONS) for _ in range(5)]
        times, (label, style) = np.diff([run.elapsed for run in runs]).min(0).cumsum(), METHODS[looped]
        curves.append(Curve(f"{label}, CVXPY", times, runs[0].history[1:], style | {"marker": "o"}))
    title = "Secure rate of two links against time, compiling left out"
    return Chart(
        title, "time (s)", RATE, curves, axes={"xscale": "log", "ylim": (3.15, 4.3)}, legend="lower right"
    )


def _rates(p: Array, gain: np.ndarray, noise: float, links: slice) -> Expression:
    own = np.eye(*gain.shape)
    return BITS * log1p(ratio((gain * own)[links] @ p, (gain * (1 - own))[links] @ p + noise))


def _open_rates(p: Array, _: Array) -> Expression:
    return _rates(p, FIVE_LINKS["gain"], NOISES["noise"], slice(2, 5))


def _secure_enough(p: Array, least: Array) -> list[Constraint]:
    heard = _rates(p, FIVE_LINKS["gain"], NOISES["noise"], slice(2))
    leaked = _rates(p, FIVE_LINKS["eve_gain"], NOISES["eve_noise"], slice(2))
    return [total(heard - leaked) >= least]


def _sums(rates: Array) -> tuple[np.ndarray, np.ndarray]:
    """R₁ + R₂ and R₃ + R₄ + R₅."""
    return np.asarray(rates)[:, :2].sum(1), np.asarray(rates)[:, 2:].sum(1)


def _baseline() -> tuple[np.ndarray, np.ndarray]:
    """Every point that the linear search can reach: one group at full power, the other at a common level."""
    balance = np.linspace(-4, 4, 321)[:, None]
    powers = P_MAX * np.minimum(1, 10 ** np.where(np.arange(5) < 2, balance, -balance))
    return _sums(secrecy.evaluate_powers(powers, **FIVE_LINKS).rates)


def tradeoff() -> Chart:
    etas = np.concatenate([[1e-3, 1e-2, 0.1], np.geomspace(0.3, 3, 40), [10, 100]])
    weights = np.where(np.arange(5) < 2, 1, etas[:, None])
    weighted = partial(secrecy.solve, **FIVE_LINKS, p_max=P_MAX, weights=weights)
    best, baseline = _sums(weighted().rates), _baseline()
    direct, dual = (_sums(weighted(method=method, starts=1).rates) for method in ("direct", "dual"))
    levels = np.append(np.arange(0, 10 * best[0].max()) / 10, best[0].max() - 1e-3)
    constrained = maximize_batch(
        _open_rates, jnp.full(5, P_MAX), levels, over=Box(0.0, P_MAX), subject_to=_secure_enough, starts=12
    )
    frontier = np.where(constrained.converged, constrained.value, np.nan)
    gain = np.interp(QUOTED_RATE, levels, frontier) / np.interp(QUOTED_RATE, *baseline) - 1
    dots = {"linestyle": "none", "fillstyle": "none"}
    curves = [
        Curve("frontier, by a constraint on R₁ + R₂", levels, frontier, DEFAULT),
        Curve("weights, best of several starts", *best, DEFAULT | {"linestyle": "none", "marker": "o"}),
        Curve(
            "weights, direct FP from full power", *direct, DIRECT | dots | {"marker": "s", "markersize": 7}
        ),
        Curve("weights, fast FP from full power", *dual, DUAL | dots | {"marker": "+", "markersize": 7}),
        Curve("max power and linear search", *baseline, BASELINE),
        Curve(f"R₁ + R₂ = {QUOTED_RATE}", QUOTED_RATE, [0, np.nanmax(frontier)], LIMIT),
    ]
    rows = [(f"Trade-off: gain over the baseline at R1+R2 = {QUOTED_RATE}, in %", 150.0, 100 * gain)]
    labels = "R₁ + R₂, overheard links (bit/s/Hz)", "R₃ + R₄ + R₅, other links (bit/s/Hz)"
    return Chart("Trade-off between five links", *labels, curves, rows)
