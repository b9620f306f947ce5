"""Waveform design for M radars that share a band and look at one target.

    minimise Σₘ 1/Jₘ over ‖Sₘ‖² ≤ p_max,    Jₘ = 2·vec(ĠₘSₘ)ᴴ·Kₘ⁻¹·vec(ĠₘSₘ)

1/Jₘ is the Cramér–Rao bound, in rad², on the target's angle θₘ from radar m. The echo of radar j at radar m
is βₘⱼ·a_R(θₘ)·a_T(θⱼ)ᵀ·Sⱼ, Ġₘ is the derivative in θₘ of a radar's own response, and Kₘ is the covariance of
the noise and the other radars' echoes. Arrays are linear with half-wavelength spacing, so that element n of
a steering vector is exp(−jπ·n·sin θ).
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.radar._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.radar._api import Design, Result, evaluate_waveforms, interference_free, selfish, solve
    from fpjax.apps.radar._geometry import Scenario, beam_pattern, scenario, steering
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api", "._geometry")

__all__ = [
    "Design",
    "Result",
    "Scenario",
    "beam_pattern",
    "evaluate_waveforms",
    "interference_free",
    "scenario",
    "selfish",
    "solve",
    "steering",
]
