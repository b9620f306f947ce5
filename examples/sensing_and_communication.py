"""Sense a target while serving users: the least Cramér–Rao bound under SINR targets.

For the response matrix of an extended target, the bound is proportional to tr R⁻¹, where R = WWᴴ is the
transmit covariance. W has a column for each user, and then one for each antenna that only senses.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, users=3, antennas=6):
    """Users 100 to 200 m away with Rayleigh fading, 1 W, noise of −94 dBm, and targets of 15 dB."""
    rng = np.random.default_rng(seed)
    gain = 10**-12.81 * rng.uniform(0.1, 0.2, (users, 1)) ** -3.76
    channel = np.sqrt(gain / 2) * (rng.normal(size=(users, antennas, 2)) @ [1, 1j])
    return {"channel": channel, "noise": 10**-12.4, "power": 1.0, "target": 10**1.5}


def objective(beams, cell):
    return fp.trace(fp.matrix_ratio(jnp.eye(len(beams)), beams @ beams.conj().T))


def constraints(beams, cell):
    heard = jnp.abs(cell["channel"] @ beams) ** 2
    own = jnp.diagonal(heard)
    return [fp.ratio(own, heard.sum(1) - own + cell["noise"]) >= cell["target"]]


def limits(cell):
    return fp.Ball(cell["power"] ** 0.5)


def start(cell):
    """Maximum ratio for the users, and each antenna alone for sensing, all with equal powers."""
    beams = np.hstack([cell["channel"].conj().T, np.eye(cell["channel"].shape[1])])
    return beams / np.linalg.norm(beams, axis=0) * np.sqrt(cell["power"] / beams.shape[1])


def truth(cell):
    """The semidefinite relaxation. Beams of rank one can be drawn from it with no loss."""
    norms, identity = np.linalg.norm(cell["channel"], axis=1), np.eye(cell["channel"].shape[1])
    rows, noise = cell["channel"] / norms[:, None], cell["noise"] / (cell["power"] * norms**2)
    inverse, sensing, *parts = (cp.Variable(identity.shape, hermitian=True) for _ in range(len(rows) + 2))
    whole = sensing + sum(parts)
    rules = [cp.bmat([[inverse, identity], [identity, len(identity) * whole]]) >> 0, sensing >> 0]
    rules.append(cp.real(cp.trace(whole)) <= 1)
    for h, part, floor in zip(rows, parts, noise, strict=True):
        rules += [part >> 0, cp.real(h @ (part * (1 + 1 / cell["target"]) - whole) @ h.conj()) >= floor]
    value = cp.Problem(cp.Minimize(cp.real(cp.trace(inverse))), rules).solve(cp.SCS, eps=1e-9)

    beams = np.stack([part.value @ h.conj() for h, part in zip(rows, parts, strict=True)], axis=1)
    beams /= np.sqrt(np.diag(rows @ beams).real)
    powers, directions = np.linalg.eigh(whole.value - beams @ beams.conj().T)
    beams = np.hstack([beams, directions * np.sqrt(powers.clip(0))])
    return value * len(identity) / cell["power"], beams * np.sqrt(cell["power"])


def main(**sizes):
    cell = draw(**sizes)
    solution = fp.minimize(objective, start(cell), cell, over=limits(cell), subject_to=constraints)
    print(f"fpjax: {solution.value:.7g} per watt, {solution.status}")
    print(f"SDP:   {truth(cell)[0]:.7g} per watt")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
