"""Meet every user's SINR target with the least transmit power.

A base station with 64 antennas serves 16 users. The constraints are not convex as they are written here, yet
every local optimum is global, and uplink-downlink duality gives it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, users=16, antennas=64, target_db=10.0):
    """Users 35 to 250 m away with Rayleigh fading, and noise of −94 dBm. Powers are in watts."""
    rng = np.random.default_rng(seed)
    loss_db = 128.1 + 37.6 * np.log10(rng.uniform(35, 250, (users, 1)) / 1000)
    fading = rng.normal(size=(users, antennas, 2)) @ [1, 1j] / np.sqrt(2)
    return {"channel": 10 ** (-loss_db / 20) * fading, "noise": 10**-12.4, "target": 10 ** (target_db / 10)}


def objective(beams, cell):
    return jnp.abs(beams) ** 2


def constraints(beams, cell):
    heard = jnp.abs(cell["channel"] @ beams) ** 2
    signal = jnp.diagonal(heard)
    return [fp.ratio(signal, heard.sum(1) - signal + cell["noise"]) >= cell["target"]]


def start(cell):
    """Maximum ratio, with 1 W for each user."""
    return cell["channel"].conj().T / np.linalg.norm(cell["channel"], axis=1)


def truth(cell):
    """Alternate the dual uplink's powers and its MMSE receivers, which are the downlink's directions."""
    channel = cell["channel"] / np.sqrt(cell["noise"])
    directions, ones = np.linalg.pinv(channel), np.ones(len(channel))
    for _ in range(30):
        directions /= np.linalg.norm(directions, axis=0)
        heard = np.abs(channel @ directions) ** 2
        balance = np.diag(np.diag(heard) * (1 + 1 / cell["target"])) - heard
        beams = directions * np.sqrt(np.linalg.solve(balance, ones))
        uplink = np.linalg.solve(balance.T, ones)
        directions = channel.conj().T @ np.linalg.inv(np.diag(1 / uplink) + channel @ channel.conj().T)
    return uplink.sum(), beams


def main(**sizes):
    for target_db in (10.0, 20.0):
        cell = draw(target_db=target_db, **sizes)
        solution = fp.minimize(objective, start(cell), cell, subject_to=constraints)
        print(f"fpjax:   {solution.value:.7g} W for {target_db:g} dB, {solution.status}")
        print(f"duality: {truth(cell)[0]:.7g} W")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
