"""Downlink beamforming for the weighted sum rate, with several cells, antennas and streams.

    maximise Σₖ wₖ·log₂ det(I + VₖᴴHₖᴴ·Nₖ⁻¹·HₖVₖ),    with Σ ‖Vₖ‖² ≤ p_max over each base station's users

Hₖ is the channel to user k from its base station, and Nₖ the covariance of its noise and interference.
Channels are amplitudes, indexed [..., user, base station, rx antenna, tx antenna], with y = Hx. Beams V
are [..., user, tx antenna, stream]. Powers are linear, in any one unit, and rates in bit/s/Hz.
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.beamforming._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.beamforming._api import (
        Allocation,
        Result,
        evaluate_beams,
        maximum_ratio,
        solve,
        wmmse,
        zero_forcing,
    )
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api")

__all__ = ["Allocation", "Result", "evaluate_beams", "maximum_ratio", "solve", "wmmse", "zero_forcing"]
