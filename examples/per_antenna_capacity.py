"""The capacity of a MIMO link whose antennas each have a power limit.

The transmit covariance is VVᴴ, so an antenna's power is the squared norm of its row of V.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, transmit=4, receive=4):
    """Rayleigh fading with a loss of 105 dB, 0.1 W an antenna, and noise of −94 dBm."""
    fading = np.random.default_rng(seed).normal(size=(receive, transmit, 2)) @ [1, 1j] / np.sqrt(2)
    return {"channel": 10**-5.25 * fading, "noise": 10**-12.4, "power": 0.1}


def objective(root, link):
    noise = link["noise"] * jnp.eye(len(link["channel"]))
    return fp.logdet1p(fp.matrix_ratio(link["channel"] @ root, noise)) / np.log(2)


def limits(link):
    return fp.Ball(link["power"] ** 0.5, axis=1)


def start(link):
    return np.sqrt(link["power"]) * np.eye(link["channel"].shape[1], dtype=complex)


def truth(link):
    """The problem is concave in the covariance."""
    channel = link["channel"] * np.sqrt(link["power"] / link["noise"])
    covariance = cp.Variable((channel.shape[1],) * 2, hermitian=True)
    received = cp.hermitian_wrap(np.eye(len(channel)) + channel @ covariance @ channel.conj().T)
    rules = [covariance >> 0, cp.real(cp.diag(covariance)) <= 1]
    nats = cp.Problem(cp.Maximize(cp.log_det(received)), rules).solve(cp.SCS, eps=1e-9)
    powers, directions = np.linalg.eigh(covariance.value)
    return nats / np.log(2), directions * np.sqrt(link["power"] * powers.clip(0))


def main(**sizes):
    link = draw(**sizes)
    solution = fp.maximize(objective, start(link), link, over=limits(link))
    print(f"fpjax: {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"CVXPY: {truth(link)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
