"""Max-min SINR in a cell-free uplink.

40 users with 100 mW each are heard by 100 access points with 4 antennas, which combine by maximum ratio.
Users share 10 pilots. Each SINR is a ratio of affine functions of the powers.
"""

import jax
import numpy as np

import fpjax as fp


def draw(seed=0, access_points=100, users=40, pilots=10, antennas=4):
    """One access point a hectare, 10 m up, with 4 dB shadowing and noise of −94 dBm. Powers are in mW."""
    rng, noise = np.random.default_rng(seed), 10**-9.4
    points, people = (rng.uniform(0, 100 * access_points**0.5, (n, 2)) for n in (access_points, users))
    distance = np.sqrt(((points[:, None] - people) ** 2).sum(2) + 10**2)
    gain = 10**-3.05 * distance**-3.67 * 10 ** rng.normal(0, 0.4, distance.shape)
    pilot = np.arange(users) % pilots
    same_pilot = pilot[:, None] == pilot
    estimate = gain**2 / (gain @ same_pilot + noise / (100 * pilots))
    coherent = antennas * same_pilot * ((estimate / gain).T @ gain) ** 2 / estimate.sum(0)[:, None]
    signal = np.diag(coherent)
    cross = (estimate / estimate.sum(0)).T @ gain + coherent - np.diag(signal)
    return {"signal": signal, "cross": cross, "noise": noise, "power": 100.0}


def objective(p, net):
    return fp.smallest(fp.ratio(net["signal"] * p, net["cross"] @ p + net["noise"]))


def limits(net):
    return fp.Box(0, net["power"])


def start(net):
    return np.full_like(net["signal"], net["power"])


def truth(net, tol=1e-10):
    """The normalised fixed point. The optimum always lies between the least and the greatest SINR."""
    p = start(net)
    while True:
        sinr = net["signal"] * p / (net["cross"] @ p + net["noise"])
        if sinr.max() <= (1 + tol) * sinr.min():
            return sinr.min(), p
        p = p / sinr
        p *= net["power"] / p.max()


def main(**sizes):
    net = draw(**sizes)
    solution = fp.maximize(objective, start(net), net, over=limits(net))
    print(f"fpjax:       {solution.value:.7g} as the least SINR, {solution.status}")
    print(f"fixed point: {truth(net)[0]:.7g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
