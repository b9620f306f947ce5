"""Which base station should serve each user, for proportional fairness.

A station shares its time equally among its users, so the strongest one is not always the best.
The script saves user_association.png.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, special

import fpjax as fp


def draw(seed=0, users=30, small_cells=3):
    """A 40 W station in a 500 m square, and 1 W stations 180 m around it. They share 10 MHz at −95 dBm of
    noise. Positions are x + iy."""
    stations = np.append(0, 180 * np.exp(2j * np.pi * np.arange(small_cells) / small_cells))
    places = np.random.default_rng(seed).uniform(-250, 250, (users, 2)) @ [1, 1j]
    distance = np.hypot(np.abs(places[:, None] - stations), 10)
    heard = np.append(40, np.ones(small_cells)) * 10**-12.81 * (distance / 1000) ** -3.76
    sinr = heard / (heard.sum(1, keepdims=True) - heard + 10**-12.5)
    return {"peak_rate": 10e6 * np.log2(1 + sinr), "stations": stations, "users": places}


def objective(serves, network):
    """The mean logarithm of the users' rates. `serves` is [user, station]."""
    load = serves.sum(0)
    return fp.log(fp.ratio((serves * network["peak_rate"]).sum(1), serves @ load)) / len(serves)


def limits(network):
    return fp.Assignment(axis=1)


def start(network):
    """Each user takes the strongest station."""
    return np.eye(len(network["stations"]))[network["peak_rate"].argmax(1)]


def truth(network):
    """A matching of users to seats. The k-th seat of a station costs k·log k − (k − 1)·log(k − 1), which
    rises with k, so the seats fill in order."""
    users, stations = network["peak_rate"].shape
    cost = np.diff(special.xlogy(np.arange(users + 1), np.arange(users + 1)))
    worth = (np.log(network["peak_rate"])[:, :, None] - cost).reshape(users, -1)
    rows, seats = optimize.linear_sum_assignment(worth, maximize=True)
    return worth[rows, seats].mean(), np.eye(stations)[seats // users]


def main(**sizes):
    network = draw(**sizes)
    solution = fp.maximize(objective, start(network), network, over=limits(network), starts="auto")
    print(f"fpjax:    {np.exp(solution.value) / 1e6:.7g} Mbit/s in the geometric mean, {solution.status}")
    print(f"matching: {np.exp(truth(network)[0]) / 1e6:.7g} Mbit/s")

    _, axes = plt.subplots()
    ends = np.stack([network["users"], np.asarray(solution.x) @ network["stations"]])
    axes.plot(ends.real, ends.imag, color="0.7")
    axes.plot(network["users"].real, network["users"].imag, ".", label="users")
    axes.plot(network["stations"].real, network["stations"].imag, "^", label="base stations")
    axes.set(xlabel="m", ylabel="m", aspect="equal")
    axes.legend()
    plt.savefig("user_association.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
