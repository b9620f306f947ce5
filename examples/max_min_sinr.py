"""Raise the worst SINR among interfering links, each with a power limit of its own."""

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, links=10):
    """Gains [receiver, transmitter] over the noise at full power: 120 on average direct, and 10 across."""
    fading = np.random.default_rng(seed).exponential(size=(links, links))
    return {"gain": np.where(np.eye(links), 20 + 100 * fading, 10 * fading), "noise": 1.0, "power": 1.0}


def objective(p, net):
    signal = jnp.diagonal(net["gain"]) * p
    return fp.smallest(fp.ratio(signal, net["gain"] @ p - signal + net["noise"]))


def limits(net):
    return fp.Box(0, net["power"])


def start(net):
    return np.full(len(net["gain"]), net["power"])


def truth(net):
    """Each link's limit allows one over a Perron root, and the tightest of them decides."""
    own, identity = np.diag(net["gain"]), np.eye(len(net["gain"]))
    cross, noise = net["gain"] / own[:, None] - identity, net["noise"] / own
    root = max(np.linalg.eigvals(cross + np.outer(noise, row) / net["power"]).real.max() for row in identity)
    return 1 / root, np.linalg.solve(root * identity - cross, noise)


def main(**sizes):
    net = draw(**sizes)
    solution = fp.maximize(objective, start(net), net, over=limits(net))
    print(f"fpjax:       {solution.value:.7g} as the least SINR, {solution.status}")
    print(f"Perron root: {truth(net)[0]:.7g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
