"""Refuse a history that cannot fit in memory, before anything is compiled."""

from typing import Any

import numpy as np

from fpjax.runtime import resources
from fpjax.solver.problem import Options

SHARE = 4
"""The histories may take one part in this many of the free memory: the solve copies them, as may its user."""


def check_history_size(options: Options, starts: int, dtype: Any) -> None:
    """Each start records a value for every iteration that it may take, however few it does take."""
    needed = options.history * starts * (options.limit() + 1) * np.dtype(dtype).itemsize
    if needed > 2**20 and SHARE * needed > (free := resources.free_memory()):
        raise ValueError(
            f"A history of max_iter = {options.limit():,} iterations would need {needed / 2**30:,.1f} GiB"
            f"{f' for {starts} starts' * (starts > 1)}, and {SHARE} times that with its copies; "
            f"{free / 2**30:,.1f} GiB is free. Lower max_iter, or leave history off."
        )
