"""Moduli, norms, maxima and matrix inequalities: where they are in a model, and what stands in for them."""

from fpjax.solver.kinks.base import Kink, State
from fpjax.solver.kinks.model import Kinks, in_order, is_clip, is_inequality, is_norm, read

__all__ = ["Kink", "Kinks", "State", "in_order", "is_clip", "is_inequality", "is_norm", "read"]
