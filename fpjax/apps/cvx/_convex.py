"""A parametrised convex problem, compiled once and solved many times."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

# The data are well scaled and the problems small, so refinement and threads only cost time.
_FAST = {"iterative_refinement_enable": False, "max_threads": 1}
# For a second attempt: refinement, shorter steps, and the data's own scaling.
_CAUTIOUS = {"max_threads": 1, "max_step_fraction": 0.8, "equilibrate_enable": False}


def import_cvxpy() -> ModuleType:
    """Return the cvxpy module, or say how to install it."""
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError(
            'The CVXPY baseline needs the extra `cvxpy`. Install it with: pip install "fpjax[cvxpy]"'
        ) from error
    return cvxpy


class ConvexProblem:
    """A DPP problem whose parameters are set by name, and whose solution is the value of `output`."""

    def __init__(self, objective: Any, constraints: list[Any], output: Any) -> None:
        self._cp = import_cvxpy()
        self._problem = self._cp.Problem(objective, constraints)
        self._parameters = self._problem.param_dict
        self._output = output
        for parameter in self._parameters.values():
            parameter.value = np.ones(parameter.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            self._problem.get_problem_data("CLARABEL", enforce_dpp=True)

    def solve(self, data: Mapping[str, np.ndarray], cautious: bool) -> np.ndarray | None:
        """Return the solution for these parameter values, or None if the solver fails."""
        for name, parameter in self._parameters.items():
            if not np.isfinite(data[name]).all():
                return None
            parameter.save_value(data[name])  # unlike assigning to .value, this skips a slow validation
        settings = _CAUTIOUS if cautious else _FAST
        with warnings.catch_warnings():
            # An "inaccurate" solution is judged by the caller, on the true objective.
            warnings.simplefilter("ignore", UserWarning)
            try:
                # A warm start would carry one draw's equilibration and settings into the next.
                self._problem.solve("CLARABEL", warm_start=False, accept_unknown=True, **settings)
            except self._cp.SolverError:
                return None
        return self._output.value if self._problem.status in self._cp.settings.SOLUTION_PRESENT else None
