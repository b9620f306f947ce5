"""Where to put a friendly jammer."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from fpjax.apps import secrecy
from fpjax.experiments.tuning.descent import Reporter, draws_from, tune
from fpjax.experiments.tuning.study import BATCH, Folder, Study, prepare, standard_error, write_plots
from fpjax.model.sets import Box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Positions are in metres, in a square field.
SIDE = 100.0
TRANSMITTERS = np.array([[30.0, 25.0], [25.0, 70.0]])
RECEIVERS = np.array([[15.0, 10.0], [8.0, 85.0]])
EAVESDROPPERS = np.array([[58.0, 38.0], [55.0, 68.0]])
"""Their mean positions. Each draw moves them by a normal offset of `WANDER` in each coordinate."""
WANDER = 8.0
START = np.array([85.0, 15.0])


class _Draw(NamedTuple):
    fading: Array
    """[receivers then eavesdroppers, transmitters then the jammer]."""
    eavesdroppers: Array


def _generate(key: Array) -> _Draw:
    fading_key, place_key = jax.random.split(key)
    offset = WANDER * jax.random.normal(place_key, EAVESDROPPERS.shape)
    return _Draw(jax.random.exponential(fading_key, (4, 3)), EAVESDROPPERS + offset)


@jax.jit
def _secrecy_rates(positions: Array, draws: _Draw) -> Array:
    """Each draw's optimal sum of secrecy rates. The jammer is a third link that nobody listens to."""

    def gains(position: Array, draw: _Draw) -> tuple[Array, Array]:
        sources = jnp.concatenate([TRANSMITTERS, position[None]])
        listeners = jnp.concatenate([RECEIVERS, draw.eavesdroppers])
        squared = ((listeners[:, None] - sources[None]) ** 2).sum(-1)
        # Path loss with exponent 3 and 10 m of height; the gain is the SNR at full power.
        heard = 1e7 * draw.fading * (squared + 10.0**2) ** -1.5
        return jnp.pad(heard[:2], ((0, 1), (0, 0))), heard[2:]

    return secrecy.solve(*jax.vmap(gains)(positions, draws), noise=1.0, eve_noise=1.0, p_max=1.0).value


def _rates_at(position: ArrayLike, draws: _Draw) -> Array:
    return _secrecy_rates(jnp.broadcast_to(position, (len(draws.fading), 2)), draws)


def _loss(position: Array, draws: _Draw) -> Array:
    return -_rates_at(position, draws).mean()


def _grid_search(points: int, draws: _Draw, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The best centre of points × points cells, and the mean rate at each, indexed [y, x].

    The solves go in blocks of the held-out size, for which they are already compiled.
    """
    axis = (np.arange(points) + 0.5) * SIDE / points
    centres = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    count = len(centres) * BATCH
    jobs = np.arange(math.ceil(count / block) * block).reshape(-1, block) % count
    repeated = jax.tree.map(lambda array: np.asarray(array)[np.arange(block) % BATCH], draws)
    rates = np.concatenate([_secrecy_rates(centres[row // BATCH], repeated) for row in jobs])
    means = rates[:count].reshape(-1, BATCH).mean(1)
    return centres[means.argmax()], means.reshape(points, points)


def jammer_position(
    *, size: float = 1.0, seed: int = 0, out: Folder = None, progress: bool | Reporter = False
) -> Study:
    """Place a jammer to protect two links from two eavesdroppers; all three powers are optimised per draw.

    The measure is the mean secrecy rate, and the baseline a search over 20 × 20 positions with one
    mini-batch of draws. `details` has the cost of each in solves, and a grid of about the descent's cost.
    `size` scales the steps, the grids and the held-out draws, and `out` is a folder for the plots.
    """
    steps, held_out = prepare(_generate, 49, size, seed, out)
    optimizer = optax.adam(optax.cosine_decay_schedule(6.0, steps), b1=0.5)
    tuning = tune(
        _loss, START, _generate, optimizer=optimizer, steps=steps, batch=BATCH, over=Box(0.0, SIDE),
        held_out=held_out, evaluate=_loss, seed=seed, progress=progress,
    )  # fmt: skip
    shared = draws_from(_generate, jax.random.fold_in(jax.random.key(seed), 2), BATCH)
    fine, coarse = math.ceil(20 * math.sqrt(size)), math.ceil(math.sqrt(steps))
    (best, surface), (rough, _) = (_grid_search(n, shared, len(held_out.fading)) for n in (fine, coarse))
    position = np.asarray(tuning.params)
    start, tuned, grid, coarse_grid = (
        np.asarray(_rates_at(each, held_out)) for each in (START, position, best, rough)
    )
    details = {
        "position": position.tolist(),
        "solves": tuning.draws,
        "start_rate": float(start.mean()),
        "grid_position": best.tolist(),
        "grid_solves": fine**2 * BATCH,
        "coarse_grid_rate": float(coarse_grid.mean()),
        "coarse_grid_solves": coarse**2 * BATCH,
    }
    study = Study(
        name="jammer_position",
        measure="mean secrecy rate (bit/s/Hz)",
        baseline_name=f"{fine} × {fine} grid",
        tuned=float(tuned.mean()),
        baseline=float(grid.mean()),
        error=standard_error(tuned - grid),
        draws=len(tuned),
        details=details,
        tuning=tuning,
    )

    def draw(ax: "Axes") -> None:
        image = ax.imshow(surface, origin="lower", extent=(0, SIDE, 0, SIDE), cmap="Blues")
        ax.figure.colorbar(image, label="mean secrecy rate on the grid's draws (bit/s/Hz)")
        marks = {
            "transmitters": (TRANSMITTERS, "^", "0.3"),
            "receivers": (RECEIVERS, "v", "0.3"),
            "eavesdroppers": (EAVESDROPPERS, "X", "C3"),
            "start": (START, "o", "C1"),
            "best of the grid": (best, "s", "C2"),
            "tuned": (position, "*", "C1"),
        }
        for label, (where, marker, color) in marks.items():
            ax.plot(*where.T, marker, color=color, markersize=10, markeredgecolor="white", label=label)
        ax.set(xlabel="x (m)", ylabel="y (m)")
        ax.legend(fontsize="small", loc="center right", bbox_to_anchor=(-0.15, 0.5))

    return write_plots(study, out, draw)
