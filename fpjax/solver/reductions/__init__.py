"""What is taken out of a problem before it is solved, and put back into its solution."""

from fpjax.solver.reductions.angles import turning
from fpjax.solver.reductions.extremes import with_extremes_stated
from fpjax.solver.reductions.faces import on_faces
from fpjax.solver.reductions.fixed import without_fixed

__all__ = ["on_faces", "turning", "with_extremes_stated", "without_fixed"]
