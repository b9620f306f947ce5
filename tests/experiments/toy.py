"""A closed-form experiment: send on the best of several Rayleigh links, or on the first."""

import jax
import jax.numpy as jnp

from fpjax.experiments import Experiment


def generate(key, links=2):
    return jax.random.exponential(key, (links,))


def evaluate(gain, p_max=1.0, noise=1.0):
    rates = jnp.log2(1 + p_max * gain / noise)
    return {"value": rates.max(1), "first": rates[:, 0], "rates": rates, "converged": rates[:, 0] >= 0}


SELECTION = Experiment(
    generate, evaluate, name="selection", label="rate (bit/s/Hz)", powers=["p_max", "noise"]
)
