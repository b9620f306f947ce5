"""Weights that make the users' long-run rates proportionally fair."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from fpjax.apps import channels, sum_rate
from fpjax.experiments.tuning.descent import Reporter, tune
from fpjax.experiments.tuning.study import Folder, Study, prepare, standard_error, write_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DIRECT_DB = np.array([5.0, 0.0, -5.0, -10.0, -15.0])
"""Each user's mean gain from its own transmitter. Cross gains have mean 0.1."""


def _generate(key: Array) -> Array:
    return channels.rayleigh(key, len(DIRECT_DB), direct=np.diag(10 ** (DIRECT_DB / 10)))


@jax.jit
def _solve(log_weights: Array, gain: Array) -> sum_rate.Result:
    return sum_rate.solve(gain, noise=0.1, p_max=10.0, weights=jnp.exp(log_weights))


def _dual(log_weights: Array, gain: Array) -> Array:
    """The dual of max Σ log(mean rate): mean of max Σ w·R, less Σ (1 + log w).

    Its minimum has w = 1/(mean rate). Descending on the rates themselves would miss the main effect of a
    weight, which is to switch links on and off: the rates jump there, while the value is continuous.
    """
    return _solve(log_weights, gain).value.mean() - (1 + log_weights).sum()


def fair_weights(
    *, size: float = 1.0, seed: int = 0, out: Folder = None, progress: bool | Reporter = False
) -> Study:
    """Tune the weights of sum-rate power control for five users whose mean gains span 20 dB.

    The measure is the geometric mean of the users' mean rates, and the baseline is equal weights. `size`
    scales the steps and the held-out draws, and `out` is a folder for the plots.
    """
    steps, held_out = prepare(_generate, 250, size, seed, out)
    equal = jnp.zeros(len(DIRECT_DB))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    tuning = tune(
        _dual, equal, _generate, optimizer=optimizer, steps=steps, held_out=held_out, evaluate=_dual,
        seed=seed, progress=progress,
    )  # fmt: skip
    rates = np.stack([_solve(each, held_out).rates for each in (equal, tuning.params)])
    means = rates.mean(1)
    fairness = means.prod(1) ** (1 / len(DIRECT_DB))
    # To first order, a draw changes the geometric mean by its rates relative to the means.
    shares = fairness[:, None] * (rates / np.where(means > 0, means, 1)[:, None]).mean(2)
    details = {
        "weights": np.exp(tuning.params).tolist(),
        "rates": means[1].tolist(),
        "baseline_rates": means[0].tolist(),
    }
    study = Study(
        name="fair_weights",
        measure="geometric mean of the users' rates (bit/s/Hz)",
        baseline_name="equal weights",
        tuned=float(fairness[1]),
        baseline=float(fairness[0]),
        error=standard_error(shares[1] - shares[0]),
        draws=len(held_out),
        details=details,
        tuning=tuning,
    )

    def draw(ax: "Axes") -> None:
        users = np.arange(len(DIRECT_DB))
        for offset, heights, label in zip(
            (-0.2, 0.2), means, ("equal weights", "tuned weights"), strict=True
        ):
            ax.bar_label(ax.bar(users + offset, heights, 0.4, label=label), fmt="%.2f", fontsize="small")
        ax.set_xticks(users, [f"{level:g}" for level in DIRECT_DB])
        ax.set(xlabel="user's mean gain (dB)", ylabel="mean rate (bit/s/Hz)")
        ax.legend()

    return write_plots(study, out, draw)
