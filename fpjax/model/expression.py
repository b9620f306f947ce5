"""The nodes of an expression: pytrees that hold the values of each numerator and denominator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.model.numerics import as_inexact, times

_STATIC = {"static": True}
NOT_AN_ARRAY = (
    "An fpjax expression is not an array. Use fp.log1p(r) for log(1 + r), fp.total(r) for a sum, w * r for "
    "weights and fp.smallest(r) for a minimum. To pick elements, index the arrays that go into fp.ratio. "
    "Outside a model, fp.evaluate(r) gives the numbers."
)


class Expression:
    """A real array built from ratios, which remembers how it was built.

    Expressions add, subtract, scale by weights and compare (`>=`, `<=`, `==`) to give constraints.
    """

    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Expression":
        kind = OnePlus if _is_one(other) else Sum
        return kind(terms_of(self) + terms_of(as_expression(other)))

    def __radd__(self, other: Any) -> "Expression":
        return self + other if _is_one(other) else as_expression(other) + self

    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> "Expression":
        return as_expression(other) - self

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __mul__(self, weight: Any) -> "Expression":
        if isinstance(weight, Expression):
            raise TypeError("Two expressions cannot be multiplied; maximise the sum of their fp.log instead.")
        if isinstance(weight, list | tuple):
            weight = np.asarray(weight)
        if jnp.iscomplexobj(weight):
            raise TypeError("A weight is complex; weights must be real.")
        if isinstance(self, Sum):
            return Sum(tuple(term * weight for term in self.terms))
        if isinstance(self, Plain):
            return Plain(times(weight, self.array))
        return Scaled(weight, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Expression":
        if isinstance(divisor, Expression):
            raise TypeError("Write the quotient of two expressions as fp.ratio(numerator, denominator).")
        return self * (1 / divisor)

    def __rtruediv__(self, dividend: Any) -> "Expression":
        return Outer(self, False, jnp.reciprocal, "inverse") * dividend

    def __pow__(self, exponent: Any) -> "Expression":
        if isinstance(exponent, Expression) or np.ndim(exponent) > 0:
            raise TypeError("The exponent of an expression must be a scalar.")
        return Outer(self, exponent > 0, lambda r: r**exponent, "power")

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(self - other)

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(as_expression(other) - self)

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        if other is None or isinstance(other, str):
            return NotImplemented
        return Constraint(self - other, equality=True)

    __hash__ = object.__hash__

    def __gt__(self, other: Any) -> NoReturn:
        raise TypeError("A strict inequality has no optimum on its edge; write >= for >, and <= for <.")

    __lt__ = __gt__

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(NOT_AN_ARRAY)

    __getitem__ = __matmul__ = __rmatmul__ = sum = mean = min = max = _refuse


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Plain(Expression):
    """A term that no transform changes."""

    array: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ratio(Expression):
    """numerator/denominator, element by element. Either may itself be an expression."""

    numerator: Array | Expression
    denominator: Array | Expression


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixRatio:
    """√Aᴴ B⁻¹ √A. It becomes an expression through a real function such as `trace`."""

    sqrt_numerator: Array
    denominator: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Outer(Expression):
    """A monotone function of an expression, element by element."""

    argument: Expression
    increasing: Any
    function: Callable[[Array], Array] = field(metadata=_STATIC)
    name: str = field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixOuter(Expression):
    """A real function of a matrix ratio that is monotone in the positive semidefinite order."""

    ratio: MatrixRatio
    increasing: bool = field(metadata=_STATIC)
    function: Callable[[Array], Array] = field(metadata=_STATIC)
    name: str = field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scaled(Expression):
    """An expression times weights of either sign."""

    weight: Any
    argument: Expression
    sign: int = field(default=0, metadata=_STATIC)
    """1 or −1 if all weights are known to have that sign, though they are traced."""

    @property
    def positive(self) -> Any:
        """Where the weight is positive; a Python bool if the sign is known."""
        return self.sign > 0 if self.sign else self.weight > 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sum(Expression):
    """Terms added element by element. Under `total`, each term is summed on its own."""

    terms: tuple[Expression, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OnePlus(Sum):
    """A sum whose last term is the number 1, so that its logarithm is known to be a rate."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Total(Expression):
    """The sum of the elements of each term."""

    argument: Expression


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Smallest(Expression):
    """The least element of all the arguments."""

    arguments: tuple[Expression, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """excess ≤ 0, or excess = 0 for an `equality`, element by element."""

    excess: Expression
    equality: bool = field(default=False, metadata=_STATIC)

    def __bool__(self) -> bool:
        raise TypeError("A constraint has no truth value; write `a <= r <= b` as two constraints.")


def _is_one(value: Any) -> bool:
    return isinstance(value, int | float) and value == 1


def terms_of(expression: Expression) -> tuple[Expression, ...]:
    """The terms of a sum, or the expression alone."""
    return expression.terms if isinstance(expression, Sum) else (expression,)


def children(node: Any) -> tuple[Any, ...]:
    """The parts of a node that are expressions, or the arrays of a ratio, in the order of evaluation."""
    match node:
        case Ratio():
            return node.numerator, node.denominator
        case Outer() | Scaled() | Total():
            return (node.argument,)
        case Sum():
            return node.terms
        case Smallest():
            return node.arguments
    return ()


def as_real(value: Any, role: str) -> Array:
    """The value as a real array, or an error that names its role in the model."""
    if isinstance(value, MatrixRatio):
        raise TypeError(
            f"{role} is a matrix ratio; reduce it with fp.trace, fp.logdet1p or fp.trace_inverse."
        )
    if isinstance(value, Constraint):
        raise TypeError(f"{role} is a comparison; return constraints from subject_to= instead.")
    if value is None:
        raise TypeError(f"{role} is None; does the function end with `return`?")
    array = as_inexact(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{role} is complex; take jnp.abs(z) ** 2 or jnp.real(z).")
    return array


def as_expression(value: Any) -> Expression:
    """An expression as it is; an array as a plain term."""
    return value if isinstance(value, Expression) else Plain(as_real(value, "A term"))
