"""Problems with discrete sets: relax, round, and improve by changing choices."""

from fpjax.solver.stages.discrete.driver import solve
from fpjax.solver.stages.discrete.scoring import Coupling

__all__ = ["Coupling", "solve"]
