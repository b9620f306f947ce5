"""The interior-point method, for constraints, max-min terms and steep edges."""

from fpjax.solver.stages.interior.stage import InteriorPoint

__all__ = ["InteriorPoint"]
