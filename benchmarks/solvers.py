"""Every row of a table behind one interface: fpjax's methods, the control and the peers."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks import control
from benchmarks.cases import ours
from benchmarks.peers import PEERS, Answer, Peer, pool
from benchmarks.timing import timed
from benchmarks.workloads import Workload


def _fpjax(work: Workload, **options: Any) -> Answer:
    result = ours(work, **options)
    failures, steps = np.sum(~np.asarray(result.converged)), np.sum(np.asarray(result.iterations))
    return Answer(jax.tree.map(np.asarray, result.x), int(failures), steps=int(steps))


SOLVERS = {
    "fpjax": Peer("fpjax", PEERS["scipy"].apps, _fpjax),
    "control": Peer("Control: plain projected gradient", PEERS["scipy"].apps, control.solve),
    **{key: peer for key, peer in PEERS.items() if not key.startswith("cvxpy")},
    "extrapolated": Peer(
        "fpjax, `extrapolated`", PEERS["cvxpy"].apps, partial(_fpjax, method="extrapolated")
    ),
    "direct": Peer("fpjax, `direct`", PEERS["cvxpy"].apps, partial(_fpjax, method="direct")),
    "cvxpy": PEERS["cvxpy"],
    "dual": Peer("fpjax, `dual`", PEERS["cvxpy-dual"].apps, partial(_fpjax, method="dual")),
    "cvxpy-dual": PEERS["cvxpy-dual"],
}


def charged(solver: Peer, work: Workload, **options: Any) -> tuple[float, Answer]:
    """The seconds a draw that a long run would take, and the answer."""
    seconds, answer = timed(partial(solver, work, **options))
    return (seconds - answer.excused) / work.draws, answer


def best_width(peer: Peer, work: Workload) -> tuple[dict[str, int], float]:
    """The options that give a peer its fastest batch size, and the seconds that compiling for those takes.

    Sizes are tried upwards until one is much slower than the best. A pool is priced on its first steps.
    """
    widths = peer.widths()
    if not widths:
        return {}, timed(partial(peer.compile, work))[0]
    found, probe = [], {"max_iter": 16} if peer.widths is pool.widths else {}
    for width in [width for width in widths if width <= work.draws] or widths[:1]:
        compiling = timed(partial(peer.compile, work, width=width))[0]
        sample = work.take(slice(max(2 * width, 48)))
        prices = []
        for _ in range(2):
            seconds, answer = charged(peer, sample, width=width, **probe)
            prices.append(seconds * sample.draws / (answer.steps or sample.draws))
        found.append((min(prices), width, compiling))
        if min(prices) > 1.5 * min(found)[0]:
            break
    _, width, compiling = min(found)
    return {"width": width}, compiling


def draw_curves(
    axes: Any, curves: dict[str, Any], labels: tuple[str, str], title: str, **scales: str
) -> None:
    """One line a solver, in the same colour on every plot. The axes are logarithmic unless `scales` says."""
    for key, points in curves.items():
        place = list(SOLVERS).index(key)
        axes.plot(
            *zip(*(point for point in points if point[0] > 0), strict=True),
            label=SOLVERS[key].name.replace("`", ""),
            color=f"C{place}" if place < 10 else ("lime", "magenta", "black", "gold")[place % 4],
            marker="o" if len(points) < 10 else None,
            linewidth=2.5 if key == "fpjax" else 1.3,
        )
    axes.set(**{"xscale": "log", "yscale": "log", **scales}, xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, fontsize=10)
    axes.grid(alpha=0.3)
