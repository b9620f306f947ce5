"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from fpjax.runtime.ir.tracing import is_traced

RUNNING = -1
CONVERGED, MAX_ITER, STALLED, NON_FINITE, INFEASIBLE, INVALID_INPUT, DISCRETE, UNPROVED, UNBOUNDED = range(9)


class Cause:
    """What is known of a failure besides its status."""

    NONE, UNDEFINED, NAN_SLOPE, FLAT, KINK, FLOAT32, FLOAT64, UNMET = range(8)


_MESSAGES = {
    "converged": "The point is feasible and stationary to within tol.",
    "max_iter": "The iterations ran out while the solve was still gaining; raise max_iter.",
    "stalled": (
        "No step improves the objective, yet the point is not shown to be stationary. Rounding may hide the "
        "last steps, or the model may have a kink there; fp.explain says whether it can."
    ),
    "non_finite": (
        "The objective or its gradient is not finite at the start. Look for NaN in the data or a "
        "denominator that is not positive, or start elsewhere; fp.check names the term."
    ),
    "infeasible": (
        "No point meets the constraints, or if they are not convex, none near this start and three others. "
        "`violations` shows which are missed at the nearest; relax those, or try more starts."
    ),
    "invalid_input": (
        "The data of this draw is not valid: a NaN, a negative gain or weight, a noise power that is not "
        "positive, or an empty set."
    ),
    "discrete": (
        "The function of fp.Projection rounds or selects, so no small step can change its choice, and x may "
        "be far from the best. Use a discrete set: fp.Levels, fp.Phases(levels), fp.Assignment or fp.Choose."
    ),
    "unproved": (
        "The search ended before the global optimum was proved to be within gap of the value. It still lies "
        "between value and bound. Use a wider gap, or raise max_boxes."
    ),
    "unbounded": (
        "The objective has no limit: it keeps improving along a feasible ray, on which x lies. Look for a "
        "missing set or constraint, such as a power limit, or for a wrong sign."
    ),
}
_NAMES = tuple(_MESSAGES)
CAUSES = {
    Cause.UNDEFINED: (
        "The objective is infinite or NaN at the start and beside it. The start may lie on a pole, where a "
        "denominator or the argument of a logarithm is zero, or the data may hold a NaN. Start where every "
        "denominator is positive; fp.check names the term."
    ),
    Cause.NAN_SLOPE: (
        "The objective is finite at the start, but its gradient is NaN there and beside it. That comes from "
        "a root or angle of an exact zero, or from a branch of jnp.where that is not taken and is "
        "itself undefined. Leave those zeros out, or guard the operand rather than the result."
    ),
    Cause.FLAT: (
        "The model counts, rounds or compares, as a sampled outage does, so it is flat around x and no "
        "gradient shows the way. Replace the step by a smooth one, such as jax.nn.sigmoid(margin / width)."
    ),
    Cause.KINK: (
        "The model may have a kink on which the steps are caught. Those of abs, norms, maximum, minimum, max "
        "and min are solved through, but not those of lax.cond, lax.while_loop or a custom derivative rule, "
        "nor a jump. Write it with the former, or accept a looser tol."
    ),
    Cause.FLOAT32: (
        "Rounding in float32 hides the last steps, so the point is not shown to be stationary. A solve has "
        "the precision of its data, so enable jax_enable_x64 and also cast the data to float64 or complex128."
    ),
    Cause.FLOAT64: (
        "No step improves the objective, and rounding keeps the point from being shown stationary. It is "
        "the best that was found. Write differences of large, nearly equal terms so that they do not "
        "cancel, or accept a looser tol; more iterations will not help."
    ),
    Cause.UNMET: (
        "No point that meets the constraints was found, nor was it shown that there is none. `violations` "
        "shows which are missed. Start from a feasible point if you know one, or try more starts."
    ),
}


def advice_for(name: str) -> str:
    """What a status means, and the remedy."""
    return _MESSAGES[name]


@jax.tree_util.register_pytree_node_class
class Status:
    """Why each solve ended. It compares with names, also under `jit`: `solution.status == "infeasible"`.

    The names, in the order of their integer `code`, are "converged", "max_iter", "stalled",
    "non_finite", "infeasible", "invalid_input", "discrete", "unproved" and "unbounded".
    """

    _cause: Any = None

    def __init__(self, code: Any, _cause: Any = None) -> None:
        self.code, self._cause = code, _cause

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.code, self._cause), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> "Status":
        return cls(*children)

    @property
    def name(self) -> Any:
        """The name, or an array of names for a batch."""
        names = np.array(_NAMES)[np.asarray(self.code)]
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """What each status present means, and the remedy."""
        codes, causes = np.broadcast_arrays(self.code, Cause.NONE if self._cause is None else self._cause)
        pairs = sorted(set(zip(codes.ravel().tolist(), causes.ravel().tolist(), strict=True)))
        return "\n".join(f"{_NAMES[code]}: {CAUSES.get(why, _MESSAGES[_NAMES[code]])}" for code, why in pairs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other not in _NAMES:
                raise ValueError(f"There is no status {other!r}; the statuses are {', '.join(_NAMES)}.")
            other = _NAMES.index(other)
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    __hash__ = None  # type: ignore[assignment]

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Status":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __str__(self) -> str:
        return str(self.name)

    def __repr__(self) -> str:
        concrete = isinstance(self.code, np.ndarray | Array) and not is_traced(self.code)
        return f"Status({self.name if concrete else self.code!r})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve: a pytree with one entry for each element of the batch.

    Attributes:
        x: the point, shaped like `x0`. It lies in the set `over` whatever the status.
        value: the objective at x; NaN for "non_finite" and "invalid_input".
        converged: whether x meets the constraints and `residual` is at most `tol`; with `gap=`, also
            whether `bound` is within it of `value`.
        status: why the solve ended.
        iterations: steps taken from the start that won.
        residual: the scale-free stationarity residual of the true problem at x.
        history: with `history=True`, the objective at iterations 0 to `max_iter`; the last value
            repeats once the solve has ended. Otherwise None.
        multipliers: for each constraint of `subject_to`, how much the objective improves per unit by
            which the constraint is relaxed; for an equality, per unit by which its right side rises. That of
            a matrix inequality is a matrix.
        violations: for each constraint, by how much each element is missed at x, in its own unit.
        bound: with `gap=`, a value that no feasible point beats. Otherwise None.
    """

    x: Any
    value: Array
    converged: Array
    status: Status
    iterations: Array
    residual: Array
    history: Array | None
    multipliers: tuple[Array, ...]
    violations: tuple[Array, ...] = field(default=(), kw_only=True)
    bound: Array | None = field(default=None, kw_only=True)
