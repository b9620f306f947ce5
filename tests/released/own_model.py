"""A user's model around power control. Better optima may raise or lower its value."""

from fpjax.apps import channels, sum_rate
from fpjax.experiments import Experiment


def generate(key):
    return channels.hexagonal(key, 19).gain


def experiment(noise=1e-10, **options):
    def evaluate(gain):
        return {"value": sum_rate.solve(gain, noise=noise, p_max=1e4).x.mean(-1)}

    return Experiment(generate, evaluate, name="mean power", **options)
