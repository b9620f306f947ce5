"""Which device-to-device links should be on, for the greatest sum rate.

`fpjax.apps.sum_rate.solve(..., levels=2)` solves the same problem, and is the quicker way for many links.
"""

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp
from fpjax.apps import channels


def draw(seed=0, links=16):
    """Links of 2 to 65 m, 200 to a km². They send 10 W over 5 MHz, at −169 dBm/Hz and with a 6 dB gap."""
    gain = np.asarray(channels.device_to_device(jax.random.key(seed), links).gain)
    return {"gain": gain, "power": 10.0, "bandwidth": 5e6, "noise": 5e6 * 10**-19.9, "gap": 10**0.6}


def objective(on, network):
    heard = network["gain"] * network["power"] * on
    interference = (heard * (1 - jnp.eye(len(on)))).sum(1)
    sinr = fp.ratio(jnp.diagonal(heard), interference + network["noise"])
    return network["bandwidth"] * fp.log2(1 + sinr / network["gap"])


def limits(network):
    return fp.Levels([0, 1])


def start(network):
    return np.ones(len(network["gain"]))


def truth(network):
    """Every schedule."""
    gain, links = network["gain"] * network["power"], len(network["gain"])
    on = np.arange(2**links)[:, None] >> np.arange(links) & 1
    sinr = on * np.diagonal(gain) / (on @ (gain * (1 - np.eye(links))).T + network["noise"])
    rates = network["bandwidth"] * np.log2(1 + sinr / network["gap"]).sum(1)
    return rates.max(), on[rates.argmax()]


def main(**sizes):
    network = draw(**sizes)
    solution = fp.maximize(objective, start(network), network, over=limits(network), starts="auto")
    print(f"fpjax:       {solution.value / 1e6:.7g} Mbit/s, {solution.status}")
    print(f"enumeration: {truth(network)[0] / 1e6:.7g} Mbit/s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
