"""Beamforming on an imperfect estimate: the greatest sum rate, averaged over samples of the error."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, users=4, antennas=8, samples=50):
    """Users 50 to 200 m away, 1 W, and noise of −94 dBm. The error holds a twentieth of a channel's power."""
    rng = np.random.default_rng(seed)
    gain = 10**-12.81 * rng.uniform(0.05, 0.2, (users, 1)) ** -3.76
    fading = np.sqrt(gain / 2) * (rng.normal(size=(1 + samples, users, antennas, 2)) @ [1, 1j])
    return {"channels": 0.95**0.5 * fading[0] + 0.05**0.5 * fading[1:], "noise": 10**-12.4, "power": 1.0}


def objective(beams, cell):
    heard = jnp.abs(cell["channels"] @ beams) ** 2
    own = jnp.diagonal(heard, axis1=1, axis2=2)
    return fp.log1p(fp.ratio(own, heard.sum(2) - own + cell["noise"])) / (len(heard) * np.log(2))


def limits(cell):
    return fp.Ball(cell["power"] ** 0.5)


def start(cell):
    """Maximum ratio for the mean channel, with equal powers."""
    beams = cell["channels"].mean(0).conj().T
    return beams / np.linalg.norm(beams, axis=0) * np.sqrt(cell["power"] / beams.shape[1])


def truth(cell, starts=16):
    """The best of many runs of BFGS. The optimum spends all the power, so only the direction is sought."""
    channels = cell["channels"] * np.sqrt(cell["power"] / cell["noise"])
    others = 1 - np.eye(channels.shape[1])

    def loss(z):
        amplitudes = channels @ z.view(complex).reshape(channels.shape[2], -1)
        received = (np.abs(amplitudes) ** 2).sum(2, keepdims=True) + z @ z
        unwanted = (others * np.abs(amplitudes) ** 2).sum(2, keepdims=True) + z @ z
        slope = (channels.conj().mT @ (amplitudes * (others / unwanted - 1 / received))).sum(0)
        gradient = 2 * slope.ravel().view(float) + 2 * z * (1 / unwanted - 1 / received).sum()
        return np.log(unwanted / received).sum() / len(channels), gradient / len(channels)

    points = np.random.default_rng(0).normal(size=(starts, 2 * start(cell).size))
    best = min((optimize.minimize(loss, z, jac=True, tol=1e-8) for z in points), key=lambda run: run.fun)
    beams = best.x.view(complex).reshape(start(cell).shape)
    return -best.fun / np.log(2), beams * np.sqrt(cell["power"]) / np.linalg.norm(beams)


def main(**sizes):
    cell = draw(**sizes)
    solution = fp.maximize(objective, start(cell), cell, over=limits(cell), starts=16)
    print(f"fpjax: {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"BFGS:  {truth(cell)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
