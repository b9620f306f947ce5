"""Sum rate of interfering links, each of which must get at least 0.2 bit/s/Hz.

Without the floors the best answer turns most links off. With them there are still many local optima.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, links=10):
    """Gains [receiver, transmitter] over the noise at full power: 120 on average direct, and 10 across."""
    fading = np.random.default_rng(seed).exponential(size=(links, links))
    gain = np.where(np.eye(links), 20 + 100 * fading, 10 * fading)
    return {"gain": gain, "noise": 1.0, "power": 1.0, "floor": 0.2}


def objective(p, net):
    signal = jnp.diagonal(net["gain"]) * p
    return fp.log1p(fp.ratio(signal, net["gain"] @ p - signal + net["noise"])) / np.log(2)


def constraints(p, net):
    return [objective(p, net) >= net["floor"]]


def limits(net):
    return fp.Box(0, net["power"])


def start(net):
    return np.full(len(net["gain"]), net["power"])


def truth(net, starts=64):
    """The best of many runs of SLSQP, for which the floors are written as linear constraints."""
    gain = net["gain"] * net["power"] / net["noise"]
    own, target = np.diag(np.diag(gain)), 2 ** net["floor"] - 1
    floors = optimize.LinearConstraint(own - target * (gain - own), lb=target)

    def loss(q):
        received, unwanted = gain @ q + 1, (gain - own) @ q + 1
        return np.log(unwanted / received).sum(), (1 / unwanted) @ (gain - own) - (1 / received) @ gain

    settings = {"method": "SLSQP", "jac": True, "bounds": [(0, 1)] * len(gain), "tol": 1e-11}
    points = np.random.default_rng(0).random((starts, len(gain))) ** 3
    runs = [optimize.minimize(loss, q, constraints=floors, **settings) for q in points]
    best = min((run for run in runs if run.success), key=lambda run: run.fun)
    return -best.fun / np.log(2), best.x * net["power"]


def main(**sizes):
    net = draw(**sizes)
    solution = fp.maximize(objective, start(net), net, over=limits(net), subject_to=constraints, starts=64)
    print(f"fpjax: {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"SLSQP: {truth(net)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
