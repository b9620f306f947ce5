"""Weighted sum rate with rate splitting.

Beside each user's private stream goes a common one, which every user decodes first and removes. Its rate is
therefore the least over the users, and it counts for the user of greatest weight. The first column of the
beamformer is the common stream's. There are many local optima, and at some of them that stream vanishes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, users=3, antennas=4):
    """Users 50 to 250 m away with Rayleigh fading, 0.1 W, and noise of −94 dBm."""
    rng = np.random.default_rng(seed)
    amplitude = 10 ** (-128.1 / 20) * (rng.uniform(50, 250, (users, 1)) / 1000) ** -1.88
    channel = amplitude * (rng.normal(size=(users, antennas, 2)) @ [1, 1j]) / np.sqrt(2)
    return {"channel": channel, "weights": rng.uniform(0.5, 1.5, users), "noise": 10**-12.4, "power": 0.1}


def objective(beams, cell):
    heard = jnp.abs(cell["channel"] @ beams) ** 2
    own, private = jnp.diagonal(heard[:, 1:]), heard[:, 1:].sum(1) + cell["noise"]
    common_rate = fp.smallest(fp.log1p(fp.ratio(heard[:, 0], private)))
    private_rates = fp.log1p(fp.ratio(own, private - own))
    return (cell["weights"].max() * common_rate + cell["weights"] * private_rates) / np.log(2)


def limits(cell):
    return fp.Ball(cell["power"] ** 0.5)


def start(cell):
    """Maximum ratio with equal powers. The common stream goes along the sum of the users' directions."""
    private = cell["channel"].conj().T / np.linalg.norm(cell["channel"], axis=1)
    beams = np.column_stack([private.sum(1), private])
    return beams / np.linalg.norm(beams, axis=0) * np.sqrt(cell["power"] / beams.shape[1])


def truth(cell, starts=16):
    """The best of many runs of SLSQP, with the common rate as one more variable."""
    channel, weights = cell["channel"] * np.sqrt(cell["power"] / cell["noise"]), cell["weights"]

    def beams(z):
        return (z[1:].view(complex) / np.linalg.norm(z[1:])).reshape(channel.shape[1], -1)

    def rates(z):
        heard = np.abs(channel @ beams(z)) ** 2
        private = heard[:, 1:].sum(1) + 1
        return np.log2(1 + heard[:, 0] / private), -np.log2(1 - np.diag(heard, 1) / private)

    def value(z):
        return weights.max() * rates(z)[0].min() + weights @ rates(z)[1]

    def climb(z):
        decodable = {"type": "ineq", "fun": lambda z: rates(z)[0] - z[0]}
        return optimize.minimize(
            lambda z: -weights.max() * z[0] - weights @ rates(z)[1],
            z,
            method="SLSQP",
            constraints=decodable,
            options={"ftol": 1e-10, "maxiter": 500},
        ).x

    best = max(
        map(climb, np.random.default_rng(0).normal(size=(starts, 1 + 2 * start(cell).size))), key=value
    )
    return value(best), beams(best) * np.sqrt(cell["power"])


def main(**sizes):
    cell = draw(**sizes)
    solution = fp.maximize(objective, start(cell), cell, over=limits(cell), starts=16)
    print(f"fpjax: {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"SLSQP: {truth(cell)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
