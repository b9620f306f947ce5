"""Sum rate of a NOMA downlink, with a floor under each user's rate.

Users are listed from the weakest channel to the strongest. Each decodes and removes the signals meant for
weaker users, and hears those for stronger users as noise.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, users=4):
    """Users 35 to 250 m away, 1 W, noise of −94 dBm, and floors of 1 bit/s/Hz."""
    distance = np.sort(np.random.default_rng(seed).uniform(35, 250, users))[::-1]
    return {"gain": 10**-12.81 * (distance / 1000) ** -3.76, "noise": 10**-12.4, "power": 1.0, "floor": 1.0}


def objective(p, cell):
    stronger = jnp.triu(jnp.ones((len(p), len(p))), 1) @ p
    return fp.log1p(fp.ratio(cell["gain"] * p, cell["gain"] * stronger + cell["noise"])) / np.log(2)


def constraints(p, cell):
    return [objective(p, cell) >= cell["floor"]]


def limits(cell):
    return fp.Budget(cell["power"])


def start(cell):
    return np.full_like(cell["gain"], cell["power"] / len(cell["gain"]))


def truth(cell):
    """Every user but the strongest gets just its floor, and the strongest gets the rest."""
    p = []
    for gain in cell["gain"][:-1]:
        p.append((1 - 2 ** -cell["floor"]) * (cell["power"] - sum(p) + cell["noise"] / gain))
    rest = cell["power"] - sum(p)
    return cell["floor"] * len(p) + np.log2(1 + rest * cell["gain"][-1] / cell["noise"]), np.array([*p, rest])


def main(**sizes):
    cell = draw(**sizes)
    solution = fp.maximize(objective, start(cell), cell, over=limits(cell), subject_to=constraints)
    print(f"fpjax:       {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"closed form: {truth(cell)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
