"""Rate control for age of information: K sources share one preemptive M/M/1 server, in order of priority.

    minimise Σₖ wₖ·ageₖ^power over 0 ≤ λ ≤ μ,    μ·ageₖ = (cₖ² + cₖ − 1)/cₖ + cₖ²/ρₖ

Here ρₖ = λₖ/μ is the load of source k and cₖ = 1 + ρ₁ + … + ρₖ₋₁. The first source has the highest priority.
Rates are in packets per unit of time, and ages in that unit.
"""

from typing import TYPE_CHECKING

from fpjax import _lazy
from fpjax.apps.aoi._declaration import APPLICATION as APPLICATION

if TYPE_CHECKING:
    from fpjax.apps.aoi._api import (
        Allocation,
        Result,
        equal_rate,
        evaluate_rates,
        exhaustive,
        max_rate,
        solve,
    )
else:
    __getattr__, __dir__ = _lazy.exports(__name__, "._api")

__all__ = ["Allocation", "Result", "equal_rate", "evaluate_rates", "exhaustive", "max_rate", "solve"]
