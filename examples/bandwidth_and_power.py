"""Share a band and a power budget among users, for the greatest sum rate.

A user with bandwidth b and power p gets b·log(1 + p·g/(b·N₀)) nat/s. The problem is concave, and its optimum
lies on a steep edge: the user with the best channel gets everything, and the others' rates are 0·log(0/0).
"""

import jax
import numpy as np

import fpjax as fp

TEXTBOOK = {"gain": np.array([10.0, 5.0, 1.0]), "noise_density": 1.0, "bandwidth": 1.0, "power": 1.0}
"""Its optimum is ln 11."""


def draw(seed=0, users=5):
    """Users 35 to 250 m away with Rayleigh fading, on 10 MHz and 1 W, with noise of −174 dBm/Hz."""
    rng = np.random.default_rng(seed)
    loss_db = 128.1 + 37.6 * np.log10(rng.uniform(35, 250, users) / 1000)
    gain = 10 ** (-loss_db / 10) * rng.exponential(size=users)
    return {"gain": gain, "noise_density": 10**-20.4, "bandwidth": 10e6, "power": 1.0}


def objective(x, cell):
    snr = fp.ratio(x["power"] * cell["gain"], x["bandwidth"] * cell["noise_density"])
    return x["bandwidth"] * fp.log1p(snr)


def limits(cell):
    return {"bandwidth": fp.Budget(cell["bandwidth"]), "power": fp.Budget(cell["power"])}


def start(cell):
    share = np.ones_like(cell["gain"]) / len(cell["gain"])
    return {"bandwidth": cell["bandwidth"] * share, "power": cell["power"] * share}


def truth(cell):
    """By Jensen's inequality, no split beats giving everything to the best user."""
    best = np.eye(len(cell["gain"]))[cell["gain"].argmax()]
    snr = cell["power"] * cell["gain"].max() / (cell["bandwidth"] * cell["noise_density"])
    x = {"bandwidth": cell["bandwidth"] * best, "power": cell["power"] * best}
    return cell["bandwidth"] * np.log1p(snr), x


def main(**sizes):
    for cell in (TEXTBOOK, draw(**sizes)):
        solution = fp.maximize(objective, start(cell), cell, over=limits(cell))
        print(f"fpjax:       {solution.value:.7g} nat/s, {solution.status}")
        print(f"closed form: {truth(cell)[0]:.7g} nat/s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
