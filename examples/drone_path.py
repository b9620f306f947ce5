"""Fly a drone as near as it can get to a vehicle that outruns it.

The path is N points, with its ends fixed and each hop limited by the drone's speed. The cost is the sum of
the squared distances to the vehicle. There are as many constraints as points, and each couples two of them.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import fpjax as fp


def route(points=129, swing=1200.0, turns=1.0, reach=4000.0):
    """The vehicle drives 3 km east along a sine. As it stands, the optimum is 2.59213e7 m²."""
    t = np.linspace(0, 1, points)
    vehicle = np.stack([3000 * t, swing * np.sin(2 * np.pi * turns * t)], axis=1)
    return {"vehicle": vehicle, "ends": np.array([[0.0, 0.0], [3000.0, 0.0]]), "hop": reach / points}


def draw(seed=0, points=129):
    rng = np.random.default_rng(seed)
    return route(points, rng.uniform(800, 1600), rng.uniform(0.8, 2.5), rng.uniform(3400, 4400))


def objective(path, trip):
    return (path - trip["vehicle"]) ** 2


def constraints(path, trip):
    return [fp.plain((jnp.diff(path, axis=0) ** 2).sum(1)) <= trip["hop"] ** 2]


def limits(trip):
    lo, hi = np.full_like(trip["vehicle"], -np.inf), np.full_like(trip["vehicle"], np.inf)
    lo[[0, -1]] = hi[[0, -1]] = trip["ends"]
    return fp.Box(lo, hi)


def start(trip):
    return np.linspace(*trip["ends"], len(trip["vehicle"]))


def truth(trip):
    """A second-order cone program, in hops."""
    path, hop = cp.Variable(trip["vehicle"].shape), trip["hop"]
    rules = [cp.norm(cp.diff(path), axis=1) <= 1, path[[0, -1]] == trip["ends"] / hop]
    cp.Problem(cp.Minimize(cp.norm(path - trip["vehicle"] / hop, "fro")), rules).solve(cp.CLARABEL)
    return ((hop * path.value - trip["vehicle"]) ** 2).sum(), hop * path.value


def main(**sizes):
    trip = route(**sizes)
    solution = fp.minimize(objective, start(trip), trip, over=limits(trip), subject_to=constraints)
    value, path = truth(trip)
    print(f"fpjax: {solution.value:.7g} m², {solution.status}")
    print(f"SOCP:  {value:.7g} m²")

    figure, axes = plt.subplots()
    axes.plot(*trip["vehicle"].T, ":", label="vehicle")
    axes.plot(*solution.x.T, ".", label="drone, by fpjax")
    axes.plot(*path.T, linewidth=1, label="drone, by the SOCP")
    axes.set(xlabel="east, m", ylabel="north, m", aspect="equal")
    axes.legend()
    figure.savefig("drone_path.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
