"""Minorisation–maximisation: build the surrogate at the current point, and maximise it."""

from fpjax.solver.stages.minorize.constrained import ConstrainedMinorize
from fpjax.solver.stages.minorize.stage import Minorize, rescue, resumed
from fpjax.solver.stages.minorize.surrogates import Surrogates

__all__ = ["ConstrainedMinorize", "Minorize", "Surrogates", "rescue", "resumed"]
