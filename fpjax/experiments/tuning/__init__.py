"""Gradient descent around the solver, and three worked uses of it."""

from fpjax.experiments.tuning.descent import Tuning, tune
from fpjax.experiments.tuning.fairness import fair_weights
from fpjax.experiments.tuning.jammer import jammer_position
from fpjax.experiments.tuning.study import Study
from fpjax.experiments.tuning.unfolding import learned_solver

__all__ = ["Study", "Tuning", "fair_weights", "jammer_position", "learned_solver", "tune"]
