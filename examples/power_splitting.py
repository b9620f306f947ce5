"""Send data and energy at once, with the least transmit power.

Each receiver decodes a share ρ of what it hears and harvests the rest. It needs an SINR of 10 dB and 10 µW of
harvested power. The beamformers W and the shares are chosen together.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp

RECEIVER = {"antenna_noise": 1e-10, "circuit_noise": 1e-8, "efficiency": 0.5, "sinr": 10.0, "harvest": 1e-5}
TWO_USERS = {"channel": np.array([[4e-3, -6e-3], [-3e-4, -6e-4]]), **RECEIVER}
"""Its optimum is 55.752 W."""


def draw(seed=0, users=4, antennas=4):
    """Users 3 to 15 m away, with a loss of 30 + 30·log₁₀(d/m) dB and Rayleigh fading."""
    rng = np.random.default_rng(seed)
    gain = 1e-3 * rng.uniform(3, 15, (users, 1)) ** -3
    return {"channel": np.sqrt(gain / 2) * (rng.normal(size=(users, antennas, 2)) @ [1, 1j]), **RECEIVER}


def objective(x, net):
    return jnp.abs(x["beams"]) ** 2


def constraints(x, net):
    heard, split = jnp.abs(net["channel"] @ x["beams"]) ** 2, x["split"]
    signal, received = jnp.diagonal(heard), heard.sum(1) + net["antenna_noise"]
    return [
        fp.ratio(split * signal, split * (received - signal) + net["circuit_noise"]) >= net["sinr"],
        fp.plain(net["efficiency"] * (1 - split) * received) >= net["harvest"],
    ]


def limits(net):
    return {"beams": None, "split": fp.Box(0, 1)}


def start(net):
    users, antennas = net["channel"].shape
    return {"beams": np.eye(antennas, users, dtype=net["channel"].dtype), "split": np.full(users, 0.5)}


def truth(net):
    """The semidefinite relaxation, which is tight here. Received powers are in units of the harvest."""
    channel, (users, antennas) = net["channel"], net["channel"].shape
    watts = net["harvest"] / np.linalg.norm(channel, axis=1).min() ** 2
    rows = channel * np.sqrt(watts / net["harvest"])
    kind = {"hermitian" if np.iscomplexobj(channel) else "symmetric": True}
    covariances, split = [cp.Variable((antennas, antennas), **kind) for _ in rows], cp.Variable(users)
    real = cp.real if np.iscomplexobj(channel) else cp.sum
    circuit, rules = net["circuit_noise"] / net["harvest"], [each >> 0 for each in covariances]
    for k, h in enumerate(rows):
        heard = [real(h @ each @ h.conj()) for each in covariances]
        received = sum(heard) + net["antenna_noise"] / net["harvest"]
        rules += [
            heard[k] / net["sinr"] >= received - heard[k] + cp.quad_over_lin(circuit**0.5, split[k]),
            net["efficiency"] * received >= cp.inv_pos(1 - split[k]),
        ]
    relaxed = cp.Problem(cp.Minimize(real(cp.trace(sum(covariances)))), rules)
    relaxed.solve(cp.SCS, eps=1e-9)
    powers, directions = np.linalg.eigh([each.value for each in covariances])
    beams = directions[:, :, -1].T * np.sqrt(watts * powers[:, -1])
    return watts * relaxed.value, {"beams": beams, "split": split.value}


def main(**sizes):
    for net in (TWO_USERS, draw(**sizes)):
        solution = fp.minimize(objective, start(net), net, over=limits(net), subject_to=constraints)
        print(f"fpjax: {solution.value:.7g} W, {solution.status}")
        print(f"SDP:   {truth(net)[0]:.7g} W")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
