"""The arguments that every radar function takes, checked."""

import math
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

from fpjax.apps import _inputs
from fpjax.apps._inputs import Input, Rule
from fpjax.apps.radar._scene import Arrays
from fpjax.runtime.tracing import is_traced

MOST_NUMBERS = 2**26

ANGLE = Rule(
    lambda angle: (abs(angle) < math.pi) & (abs(abs(angle) - math.pi / 2) > 1e-6),
    "must be in radians from broadside (convert degrees with np.deg2rad), and not ±π/2: at end-fire the "
    "array has no information on the angle and the bound is infinite, so leave that radar out.",
)
POWER = _inputs.POSITIVE._replace(demand=_inputs.POWER.demand.replace("of at least 0", "above 0"))


def _counts(value: Any, name: str, radars: int) -> tuple[int, ...]:
    counts = np.asarray(value)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), (radars,)) or (counts < 1).any():
        raise ValueError(
            f"{name} must be a whole number of at least 1, or one for each of the {radars} radars; "
            f"got {value!r}."
        )
    return tuple(np.broadcast_to(counts, radars).tolist())


def _arrays(radars: int, n_tx: Any, n_rx: Any, samples: Any, conjugate_tx: bool) -> Arrays:
    if not isinstance(samples, Integral) or int(samples) < 1:
        raise ValueError(f"samples must be a whole number of at least 1; got {samples!r}.")
    senders, receivers = _counts(n_tx, "n_tx", radars), _counts(n_rx, "n_rx", radars)
    if (1, 1) in zip(senders, receivers, strict=True):
        raise ValueError("A radar with n_tx = n_rx = 1 cannot measure an angle; give it a second antenna.")
    if (numbers := (radars**2 + sum(senders)) * (int(samples) + radars)) > MOST_NUMBERS:
        raise ValueError(
            f"{radars} radars with {sum(senders)} transmit antennas and {samples} samples need about "
            f"{64 * numbers / 2**30:,.0f} GiB for one draw. Use fewer; samples beyond the number of radars "
            "do not lower the bounds."
        )
    return Arrays(senders, receivers, int(samples), bool(conjugate_tx))


def _reflection(value: Any, radars: int) -> Input:
    reflection = _inputs.as_array(value, "reflection", allow_complex=True)
    shape = np.shape(reflection)
    if shape and shape[-2:] not in ((radars, radars), (1, 1)):
        raise ValueError(
            f"reflection must be a scalar or [..., {radars}, {radars}], indexed [receiving radar, "
            f"transmitting radar]; got {shape}. For one value per draw, pass reflection[..., None, None]."
        )
    if not is_traced(reflection) and np.size(reflection):
        own = np.diagonal(reflection, axis1=-2, axis2=-1) if shape else np.array([reflection])
        if (own == 0).any(-1).all():
            raise ValueError(
                "reflection is 0 for a radar's own echo (the diagonal), so its bound is infinite. "
                "Leave that radar out."
            )
    return Input(reflection, min(len(shape), 2), _inputs.FINITE)


def read(
    angles: Any,
    n_tx: Any,
    n_rx: Any,
    samples: Any,
    p_max: Any,
    noise: Any,
    reflection: Any,
    conjugate_tx: bool,
) -> tuple[Arrays, dict[str, Input | None]]:
    angles = _inputs.as_array(angles, "angles")
    if not np.ndim(angles) or not angles.shape[-1]:
        raise ValueError(f"angles must be [..., radars], one for each radar; got shape {np.shape(angles)}.")
    radars = angles.shape[-1]
    return _arrays(radars, n_tx, n_rx, samples, conjugate_tx), {
        "angles": Input(angles, 1, ANGLE),
        "p_max": _inputs.one_each(p_max, "p_max", radars, "radar", POWER),
        "noise": _inputs.one_each(noise, "noise", radars, "radar", _inputs.NOISE),
        "reflection": _reflection(reflection, radars),
    }


def read_waveforms(value: Any, name: str, arrays: Arrays, rank: int = 2) -> Input:
    """A list of waveforms as one input, stacked along the antenna axis. Rank 3 has an axis of starts."""
    axes = "[..., n_tx, samples]" if rank == 2 else "[..., starts, n_tx, samples]"
    wanted = [(antennas, arrays.samples) for antennas in arrays.n_tx]
    if not isinstance(value, list | tuple) or len(value) != len(wanted):
        raise ValueError(f"{name} must be a list of {len(wanted)} waveforms {axes}, one for each radar.")
    parts = [_inputs.as_array(part, name, allow_complex=True) for part in value]
    shapes = [np.shape(part) for part in parts]
    leading = {shape[:-2] for shape in shapes}
    if [shape[-2:] for shape in shapes] != wanted or len(leading) > 1 or len(shapes[0]) < rank:
        raise ValueError(
            f"{name} must hold waveforms {axes} that end in {wanted}, with the same leading axes; "
            f"got {shapes}."
        )
    return Input((jnp if is_traced(parts) else np).concatenate(parts, axis=-2), rank, _inputs.FINITE)
