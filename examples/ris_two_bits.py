"""A reflecting surface with 2-bit phase shifters serves one user: the greatest rate over phases and beam.

With one user the best beam is the matched one, so a small surface can be checked by enumeration.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp


def draw(seed=0, antennas=4, elements=8):
    """Rayleigh fading, with losses of 120 dB on the blocked direct path and 60 + 60 dB by way of an element.
    The power is 100 mW, and the noise −100 dBm."""
    fading = np.random.default_rng(seed).normal(size=(elements + 1, antennas + 1, 2)) @ [1, 1j] / np.sqrt(2)
    return {
        "direct": 1e-6 * fading[0, 1:],
        "to_surface": 1e-3 * fading[1:, 1:],
        "from_surface": 1e-3 * fading[1:, 0],
        "noise": 1e-13,
        "power": 0.1,
    }


def channel(phases, link):
    return link["direct"] + (link["from_surface"] * phases) @ link["to_surface"]


def objective(x, link):
    return fp.log2(1 + fp.ratio(jnp.abs(channel(x["phases"], link) @ x["beam"]) ** 2, link["noise"]))


def limits(link):
    return {"beam": fp.Ball(link["power"] ** 0.5), "phases": fp.Phases(levels=4)}


def start(link):
    return {"beam": np.ones_like(link["direct"]), "phases": np.ones(len(link["from_surface"]))}


def truth(link):
    """Every setting of the phases."""
    settings = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=len(link["from_surface"]))))
    phases = settings[np.linalg.norm(channel(settings, link), axis=1).argmax()]
    best = channel(phases, link)
    beam = best.conj() * np.sqrt(link["power"]) / np.linalg.norm(best)
    return np.log2(1 + abs(best @ beam) ** 2 / link["noise"]), {"beam": beam, "phases": phases}


def main(**sizes):
    link = draw(**sizes)
    solution = fp.maximize(objective, start(link), link, over=limits(link), starts="auto")
    print(f"fpjax:       {solution.value:.7g} bit/s/Hz, {solution.status}")
    print(f"enumeration: {truth(link)[0]:.7g} bit/s/Hz")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
