"""Power control for the weighted sum rate: maximise Σᵢ wᵢ·log₂(1 + SINRᵢ) over 0 ≤ p ≤ p_max.

This is `secrecy` with no eavesdropper, and follows its conventions.
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.sum_rate._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.sum_rate._api import (
        Result,
        evaluate_powers,
        exhaustive,
        fplinq,
        linear_search,
        max_power,
        solve,
    )
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api")

__all__ = ["Result", "evaluate_powers", "exhaustive", "fplinq", "linear_search", "max_power", "solve"]
