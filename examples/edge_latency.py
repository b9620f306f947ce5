"""Offload work to an edge server, so that the last device finishes as soon as it can.

Each device sends a share of its task to the server, and works on the rest meanwhile. The devices divide the
server's cycles among them.
"""

import jax
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, devices=8):
    """Tasks of 1 to 4 Mbit, devices of 1 GHz that send 0.2 W on 2 MHz each, and a server of 30 GHz."""
    rng = np.random.default_rng(seed)
    bits, gain = rng.uniform(1e6, 4e6, devices), 10**-12.81 * rng.uniform(0.035, 0.25, devices) ** -3.76
    uplink = 2e6 * np.log2(1 + 0.2 * gain / (2e6 * 10**-20.4))
    cycles = bits * rng.uniform(500, 1500, devices)
    return {"bits": bits, "cycles": cycles, "uplink": uplink, "device_speed": 1e9, "server_speed": 30e9}


def objective(x, edge):
    local = (1 - x["share"]) * edge["cycles"] / edge["device_speed"]
    remote = x["share"] * edge["bits"] / edge["uplink"] + fp.ratio(x["share"] * edge["cycles"], x["speed"])
    return fp.largest(local, remote)


def limits(edge):
    return {"share": fp.Box(0, 1), "speed": fp.Budget(edge["server_speed"])}


def start(edge):
    ones = np.ones_like(edge["bits"])
    return {"share": 0.5 * ones, "speed": edge["server_speed"] / len(ones) * ones}


def truth(edge):
    """A deadline fixes the least that each device must offload, and so the server speed that it needs."""
    alone, upload = edge["cycles"] / edge["device_speed"], edge["bits"] / edge["uplink"]

    def needs(deadline):
        share = np.maximum(1 - deadline / alone, 0)
        return {"share": share, "speed": share * edge["cycles"] / (deadline - share * upload)}

    soonest = (1 + 1e-9) * (alone * upload / (alone + upload)).max()
    deadline = optimize.brentq(lambda t: needs(t)["speed"].sum() - edge["server_speed"], soonest, alone.max())
    return deadline, needs(deadline)


def main(**sizes):
    edge = draw(**sizes)
    solution = fp.minimize(objective, start(edge), edge, over=limits(edge))
    print(f"fpjax:       {solution.value:.7g} s, {solution.status}")
    print(f"root search: {truth(edge)[0]:.7g} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
