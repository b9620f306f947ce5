"""Feasible sets."""

from fpjax.model.sets.ball import Ball
from fpjax.model.sets.box import Box
from fpjax.model.sets.manifolds import Orthonormal, Phases
from fpjax.model.sets.polytope import Polytope
from fpjax.model.sets.projection import Projection
from fpjax.model.sets.psd import Psd
from fpjax.model.sets.simplex import Budget, Simplex

__all__ = ["Ball", "Box", "Budget", "Orthonormal", "Phases", "Polytope", "Projection", "Psd", "Simplex"]
