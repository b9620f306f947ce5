"""Link scheduling on device-to-device layouts: fpjax beside FPLinQ in batched NumPy, on one core.

python -m benchmarks.scheduling
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np

BANDWIDTH, NOISE, POWER, GAP = 5e6, 5e6 * 10**-16.9, 1e4, 10**0.6
"""Hz, mW, mW, and 6 dB."""
DRAWS = {50: 1000, 500: 40}


def fplinq(gain: np.ndarray, steps: int = 100) -> np.ndarray:
    """Which links are on, for gains [draw, receiver, transmitter]."""
    heard = gain * (POWER / NOISE)
    own = np.diagonal(heard, axis1=1, axis2=2).copy()
    cross = heard * (1 - np.eye(gain.shape[1]))
    share = np.ones_like(own)
    for _ in range(steps):
        signal, interference = own * share, (cross @ share[..., None])[..., 0] + 1
        sinr = signal / interference
        squared = sinr / (signal + interference)
        cost = (squared[:, None] @ heard)[:, 0]
        share = np.minimum(squared * (1 + sinr) * own / cost**2, 1)
    return share > 0.25


def megabits(on: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The sum rate of each draw."""
    signal = np.diagonal(gain, axis1=1, axis2=2) * on * POWER
    interference = ((gain * (1 - np.eye(gain.shape[1]))) @ (on * POWER)[..., None])[..., 0]
    return BANDWIDTH / 1e6 * np.log2(1 + signal / (interference + NOISE) / GAP).sum(1)


def _in_chunks(gain: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([fplinq(gain[first : first + size]) for first in range(0, len(gain), size)])


def _timed(schedule: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    on, seconds = schedule(), []
    for _ in range(repeats):
        start = time.process_time()
        schedule()
        seconds.append(time.process_time() - start)
    return min(seconds), on


def race(links: int, draws: int, repeats: int) -> dict[str, tuple[float, float]]:
    """{method: (mean Mbit/s, CPU seconds a draw)}. NumPy also runs in chunks that stay in the cache."""
    from fpjax.apps import channels, sum_rate

    gain = np.asarray(channels.sample(channels.device_to_device, draws, links=links).gain)

    def ours() -> np.ndarray:
        return np.asarray(sum_rate.solve(gain, noise=NOISE, p_max=POWER, snr_gap=GAP, levels=2).x) > 0

    methods = {
        "fpjax": ours,
        "FPLinQ, one batch": partial(fplinq, gain),
        "FPLinQ, in chunks": partial(_in_chunks, gain, max(1, 2**17 // links**2)),
    }
    results = {name: _timed(method, repeats) for name, method in methods.items()}
    return {name: (megabits(on, gain).mean(), seconds / draws) for name, (seconds, on) in results.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, nargs="+", default=list(DRAWS))
    parser.add_argument("--draws", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import jax

    jax.config.update("jax_enable_x64", True)
    print("| Links | Method | Mbit/s | Above FPLinQ | ms a draw |\n|---|---|---|---|---|")
    for links in options.links:
        rows = race(links, options.draws or DRAWS.get(links, 100), options.repeats)
        for name, (rate, seconds) in rows.items():
            above = rate / rows["FPLinQ, one batch"][0] - 1
            print(f"| {links} | {name} | {rate:.1f} | {above:.2%} | {1e3 * seconds:.3g} |", flush=True)


if __name__ == "__main__":
    main()
