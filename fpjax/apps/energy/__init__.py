"""Power control for energy efficiency, on L interfering links with 0 ≤ p ≤ p_max.

Link i has the rate Rᵢ = log₂(1 + SINRᵢ) and draws the power Pᵢ = inefficiencyᵢ·pᵢ + circuit_powerᵢ.

    "global"   Σᵢ wᵢ·Rᵢ / Σᵢ Pᵢ
    "sum"      Σᵢ wᵢ·Rᵢ/Pᵢ
    "min"      minᵢ wᵢ·Rᵢ/Pᵢ, over the links of positive weight

Gains are powers, indexed [..., receiver, transmitter]; a complex array is a channel, and |h|² is taken.
Powers are linear, in any one unit. With watts an efficiency is in bit/J/Hz.
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.energy._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.energy._api import Allocation, Result, evaluate_powers, max_power, solve
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api")

__all__ = ["Allocation", "Result", "evaluate_powers", "max_power", "solve"]
