"""The one way into the solver, for the library's calls and for the applications."""

from functools import partial
from typing import Any

from fpjax.solver import discrete, global_search, reductions
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import Solution
from fpjax.solver.starts import Starts


def solve(problem: Problem, x0: Any, dtype: Any, options: Options, starts: Starts | None = None) -> Solution:
    """Solve one problem in the real type `dtype`. Call it under `jit`, and under `vmap` for a batch.

    Discrete sets are searched, and with a gap the optimum is proved. Both call the smooth solve.
    """

    def local(problem: Problem, x0: Any, starts: Starts) -> Solution:
        return discrete.solve(problem, x0, dtype, options, starts)

    def reduced(problem: Problem, x0: Any, starts: Starts) -> Solution:
        if options.gap is None:
            problem = reductions.with_extremes_stated(problem, x0, dtype)
            return reductions.turning(local, dtype, problem, x0, starts)
        global_search.check_sets(problem.over)
        return global_search.prove(problem, local(problem, x0, starts), dtype, options)

    on_faces = partial(reductions.on_faces, reduced, dtype)
    return reductions.without_fixed(on_faces, dtype, problem, x0, starts or Starts())
