"""Interfering links whose SINR problems have exact answers from linear algebra."""

import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(count, links, seed=0):
    """Gains and noises near 1e-13, from SNRs of −10 to 40 dB. Every other draw has 8 dB of shadowing."""
    rng = np.random.default_rng(seed)
    gain = rng.exponential(size=(count, links, links)) * np.where(np.eye(links), 1, 0.5 / links)
    gain[1::2] *= 10 ** rng.normal(0, 0.8, gain[1::2].shape)
    return 1e-13 * gain, 1e-13 * 10.0 ** rng.choice([-4, -2, -1, 1], count)


def sinr(power, args):
    gain, noise = args[:2]
    return fp.ratio(jnp.diagonal(gain) * power, (gain - jnp.diag(jnp.diagonal(gain))) @ power + noise)


def _relative(gain, noise):
    own = np.einsum("bii->bi", gain)
    return gain / own[..., None] - np.eye(gain.shape[-1]), noise[:, None] / own


def best_common_sinr(gain, noise):
    """The max-min SINR for powers of at most one, from Perron roots."""
    cross, floor = _relative(gain, noise)
    roots = [abs(np.linalg.eigvals(cross + floor[..., None] * row)).max(1) for row in np.eye(gain.shape[-1])]
    return 1 / np.max(roots, axis=0)


def least_powers(gain, noise, target):
    """The powers at which every SINR equals its draw's target."""
    cross, floor = _relative(gain, noise)
    system = np.eye(gain.shape[-1]) - target[:, None, None] * cross
    return np.linalg.solve(system, (target[:, None] * floor)[..., None])[..., 0]
