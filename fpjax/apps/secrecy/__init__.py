"""Power control for secure transmission: L interfering links, the first K of them overheard.

    maximise Σᵢ wᵢ·Rᵢ over 0 ≤ p ≤ p_max,    Rᵢ = log₂(1 + SINRᵢ) − log₂(1 + eavesdropper's SINRᵢ)

Gains are powers, indexed [..., receiver, transmitter]; a complex array is a channel, and |h|² is taken.
Eavesdropper k listens to transmitter k. Powers are linear, in any one unit, and rates in bit/s/Hz.
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.secrecy._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.secrecy._api import (
        Allocation,
        Result,
        evaluate_powers,
        exhaustive,
        linear_search,
        max_power,
        solve,
    )
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api")

__all__ = ["Allocation", "Result", "evaluate_powers", "exhaustive", "linear_search", "max_power", "solve"]
