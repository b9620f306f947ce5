"""Power control in a cell-free downlink: max-min SINR, and sum rate.

100 access points with 4 antennas and 200 mW each serve 40 users by maximum ratio, which makes 4,000 powers.
Users share 10 pilots, and those on one pilot interfere coherently. The setting follows Demir, Björnson and
Sanguinetti's "Foundations of User-Centric Cell-Free Massive MIMO", with uncorrelated fading.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, access_points=100, users=40, pilots=10, antennas=4):
    """One access point a hectare, 10 m up, with 4 dB shadowing. Powers are in mW, indexed [point, user]."""
    rng, side, noise = np.random.default_rng(seed), 100 * np.sqrt(access_points), 10**-9.4
    offset = rng.uniform(0, side, (access_points, 1, 2)) - rng.uniform(0, side, (users, 2))
    distance = np.hypot(np.linalg.norm((offset + side / 2) % side - side / 2, axis=2), 10)
    gain = 10 ** ((-30.5 - 36.7 * np.log10(distance) + rng.normal(0, 4, distance.shape)) / 10)
    same_pilot = np.equal.outer(np.arange(users) % pilots, np.arange(users) % pilots)
    estimate = gain**2 / (gain @ same_pilot + noise / (100 * pilots))
    return {
        "gain": gain,
        "coherent": np.sqrt(antennas * estimate),
        "shares_pilot": same_pilot - np.eye(users),
        "noise": noise,
        "power": 200.0,
    }


def sinr(p, net):
    heard = (net["coherent"].T @ jnp.sqrt(p)) ** 2
    interference = (net["shares_pilot"] * heard).sum(1) + p.sum(1) @ net["gain"]
    return fp.ratio(jnp.diagonal(heard), interference + net["noise"])


def objective(p, net):
    return fp.smallest(sinr(p, net))


def sum_rate(p, net):
    return fp.log1p(sinr(p, net)) / np.log(2)


def limits(net):
    return fp.Budget(net["power"], axis=1)


def start(net):
    return np.full_like(net["gain"], net["power"] / net["gain"].shape[1])


def truth(net, tol=1e-7):
    """In the roots of the powers, an SINR target is a cone. Find the target that leaves no margin."""
    gain, coherent = net["gain"] * net["power"], net["coherent"] * np.sqrt(net["power"])
    roots, spent, margin = cp.Variable(gain.shape, nonneg=True), cp.Variable(len(gain)), cp.Variable()
    inverse_root = cp.Parameter(nonneg=True)
    rules = [cp.norm(roots, axis=1) <= spent, spent <= 1]
    for k, size in enumerate(np.sqrt(gain.sum(0) + net["noise"])):
        heard = [coherent[:, k] @ roots[:, i] for i in np.flatnonzero(net["shares_pilot"][k])]
        unwanted = cp.hstack([*heard, cp.multiply(np.sqrt(gain[:, k]), spent), np.sqrt(net["noise"])])
        rules.append(
            cp.norm(unwanted / size) + margin <= inverse_root * (coherent[:, k] / size @ roots[:, k])
        )
    cones = cp.Problem(cp.Maximize(margin), rules)

    def margin_at(value):
        inverse_root.value = value
        return cones.solve(cp.CLARABEL, direct_solve_method="qdldl")

    alone = (coherent**2 / gain).sum(0).min()  # No user can pass this SINR, even without the others.
    found = optimize.brentq(margin_at, alone**-0.5, 30 * alone**-0.5, rtol=tol / 2)
    return found**-2, net["power"] * roots.value**2


def sum_rate_truth(net):
    """A local optimum by L-BFGS-B. The roots of each access point's powers are a length times a direction."""
    gain = net["gain"] * net["power"] / net["noise"]
    coherent = net["coherent"] * np.sqrt(net["power"] / net["noise"])

    def unpack(z):
        length, direction = np.hsplit(z.reshape(len(gain), -1), [1])
        norm = np.linalg.norm(direction, axis=1, keepdims=True)
        return length, direction / norm, norm

    def loss(z):
        length, direction, norm = unpack(z)
        heard = coherent.T @ (length * direction)
        unwanted = (net["shares_pilot"] * heard**2).sum(1) + length[:, 0] ** 2 @ gain + 1
        received = unwanted + np.diag(heard) ** 2
        harm = 1 / unwanted - 1 / received
        slope = 2 * coherent @ ((harm[:, None] * net["shares_pilot"] - np.diag(1 / received)) * heard)
        along = (slope * direction).sum(1, keepdims=True)
        gradient = [along + 2 * length * (gain @ harm)[:, None], (slope - along * direction) * length / norm]
        return np.log(unwanted / received).sum(), np.hstack(gradient).ravel()

    z = np.hstack([np.ones((len(gain), 1)), np.sqrt(start(net) / net["power"])]).ravel()
    bounds = ([(0, 1)] + [(1e-12, None)] * gain.shape[1]) * len(gain)
    found = optimize.minimize(loss, z, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13)
    length, direction, _ = unpack(found.x)
    return -found.fun / np.log(2), net["power"] * (length * direction) ** 2


def main(**sizes):
    net = draw(**sizes)
    fair = fp.maximize(objective, start(net), net, over=limits(net))
    print(f"fpjax:    {fair.value:.7g} as the least SINR, {fair.status}")
    print(f"SOCPs:    {truth(net)[0]:.7g}")
    fast = fp.maximize(sum_rate, start(net), net, over=limits(net))
    print(f"fpjax:    {fast.value:.7g} bit/s/Hz in all, {fast.status}")
    print(f"L-BFGS-B: {sum_rate_truth(net)[0]:.7g}")

    figure, axes = plt.subplots()
    for label, p in {"equal powers": start(net), "max-min": fair.x, "sum rate": fast.x}.items():
        axes.ecdf(fp.evaluate(sum_rate(p, net)), label=label)
    axes.set(xlabel="rate, bit/s/Hz", ylabel="share of users")
    axes.legend()
    figure.savefig("cell_free_downlink.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
