"""A problem and the options of a solve, apart from the algorithm and the start."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from fpjax.solver.method_names import INNER_SOLVERS, MAX_BOXES, METHODS
from fpjax.solver.own_inner import OwnInner, keyed


@dataclass(frozen=True)
class Problem:
    """One problem instance. Its functions take x alone, and close over the data.

    Attributes:
        objective: x → expression.
        maximize: false to minimise.
        over: the set, or a pytree of sets.
        subject_to: x → list of constraints.
        valid: false if the data is unusable; the solve then ends at once with "invalid_input".
        rewritten: an equal objective from which the surrogates are built.
        step: x → x, the exact maximiser of the surrogate, in the place of an inner solve.
        first_stage: (flat, options) → the stage with which "accelerated" begins.
    """

    objective: Callable[[Any], Any]
    maximize: bool = True
    over: Any = None
    subject_to: Callable[[Any], Any] | None = None
    valid: Any = True
    rewritten: Callable[[Any], Any] | None = None
    step: Callable[[Any], Any] | None = None
    first_stage: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Options:
    """The options that every solve takes. They are compile-time constants."""

    method: str = "accelerated"
    inner: Any = "projected_gradient"
    tol: float | None = None
    max_iter: int | None = None
    history: bool = False
    gap: float | None = None
    max_boxes: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}.")
        named = isinstance(self.inner, str)
        if not (
            self.inner in INNER_SOLVERS if named else callable(getattr(self.inner, "minimize", self.inner))
        ):
            raise ValueError(
                f"inner must be one of {', '.join(INNER_SOLVERS)}, or an object with a method "
                f"minimize(loss, start, project); got {self.inner!r}."
            )
        if not (named or isinstance(self.inner, OwnInner)):
            object.__setattr__(self, "inner", keyed(self.inner))
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"tol must be a Python number, at least 0; got {self.tol!r}.")
        if self.max_iter is not None and not (
            isinstance(self.max_iter, numbers.Integral) and self.max_iter >= 0
        ):
            raise ValueError(f"max_iter must be a Python integer, at least 0; got {self.max_iter!r}.")
        if self.gap is not None and not (isinstance(self.gap, numbers.Real) and 0 < self.gap < math.inf):
            raise ValueError(f"gap must be a Python number above 0, in the value's unit; got {self.gap!r}.")
        if self.max_boxes is not None and not (
            isinstance(self.max_boxes, numbers.Real) and 1 <= self.max_boxes <= 1e10
        ):
            raise ValueError(f"max_boxes must be a Python number from 1 to 1e10; got {self.max_boxes!r}.")
        if self.max_boxes is not None and self.gap is None:
            raise ValueError("max_boxes is the budget of a proof, so it needs gap too.")

    def __hash__(self) -> int:
        return hash((self.method, type(self.inner), self.tol, self.max_iter, self.history))

    def tolerance(self, dtype: Any) -> float:
        if self.tol is not None:
            return float(self.tol)
        return 1e-6 if jnp.dtype(dtype) == jnp.float64 else 1e-4

    def boxes(self) -> int:
        return int(self.max_boxes or MAX_BOXES)

    def limit(self) -> int:
        if self.max_iter is not None:
            return int(self.max_iter)
        return 5000 if self.method == "accelerated" else 1000
