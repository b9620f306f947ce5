"""A traced function without its numbers: steps that can be compared, and run again on other numbers.

A program holds no array, tracer or closure of the function that it came from, so a cache may keep it.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

AGAIN = "again"
"""The operation by which a derivative rule calls the function that it belongs to."""


class Constant(NamedTuple):
    """An operand that is given anew with each run."""

    position: int


@dataclass(frozen=True)
class Literal:
    """An operand that is part of the program."""

    value: Any = field(compare=False)
    key: Hashable


Operand = int | Constant | Literal
"""An integer counts through the arguments, and then through the results of each step."""


@dataclass(frozen=True)
class Program:
    constant_types: tuple[Any, ...]
    argument_types: tuple[Any, ...]
    steps: tuple[tuple[Any, tuple[Operand, ...]], ...]
    results: tuple[Operand, ...]

    def __call__(
        self, constants: Sequence[Any], arguments: Sequence[Any], again: Callable[..., Any] | None = None
    ) -> list[Any]:
        values = list(arguments)

        def read(operand: Operand) -> Any:
            if isinstance(operand, Constant):
                return constants[operand.position]
            return operand.value if isinstance(operand, Literal) else values[operand]

        for operation, operands in self.steps:
            values += (again if operation is AGAIN else operation)(*map(read, operands))  # type: ignore[misc]
        return list(map(read, self.results))


@dataclass(frozen=True)
class Bind:
    """One of JAX's primitives, with its parameters."""

    primitive: Any
    params: dict[str, Any] = field(compare=False)
    key: Hashable
    context: Any

    def __call__(self, *operands: Any) -> list[Any]:
        bound = self.primitive.get_bind_params(self.params)
        functions, keywords = bound if isinstance(bound, tuple) else ((), bound)
        with self.context.manager:
            result = self.primitive.bind(*functions, *operands, **keywords)
        return list(result) if self.primitive.multiple_results else [result]


def multiply(left: Any, right: Any) -> list[Any]:
    return [lax.mul(left, right)]


def _split(values: Sequence[Any], *sizes: int) -> list[list[Any]]:
    """Runs of these sizes, and the rest."""
    ends = np.cumsum([0, *sizes])
    return [list(values[start:end]) for start, end in zip(ends, [*ends[1:], None], strict=True)]


def _constants_of(programs: Sequence[Program], operands: Sequence[Any]) -> list[list[Any]]:
    """The operands of a step that holds programs are the constants of each, then its own."""
    return _split(operands, *(len(program.constant_types) for program in programs))


@dataclass(frozen=True)
class Switch:
    branches: tuple[Program, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        *constants, (index, *arguments) = _constants_of(self.branches, operands)
        pairs = zip(self.branches, constants, strict=True)
        return lax.switch(index, [lambda each=each, own=own: each(own, arguments) for each, own in pairs])


@dataclass(frozen=True)
class While:
    test: Program
    body: Program
    sizes: tuple[int, int]
    """How many operands the test closes over, and the body."""

    def __call__(self, *operands: Any) -> list[Any]:
        of_test, of_body, rest = _constants_of([self.test, self.body], operands)
        for_test, for_body, start = _split(rest, *self.sizes)
        return lax.while_loop(
            lambda carry: self.test(of_test, for_test + carry)[0].any(),
            lambda carry: self._advance(self.test(of_test, for_test + carry)[0], of_body, for_body, carry),
            start,
        )

    def _advance(self, going: Any, constants: list[Any], shared: list[Any], carry: list[Any]) -> list[Any]:
        advanced = self.body(constants, shared + carry)
        if not going.ndim:
            return advanced
        # After a `vmap` the test has one answer for each element, and those that have ended stand still.
        masks = [lax.broadcast_in_dim(going, jnp.shape(old), range(going.ndim)) for old in carry]
        return list(map(lax.select, masks, advanced, carry))


@dataclass(frozen=True)
class Scan:
    body: Program
    sizes: tuple[int, int]
    """How many operands the body closes over, and how many it carries."""
    length: int
    reverse: bool
    unroll: int

    def __call__(self, *operands: Any) -> list[Any]:
        constants, rest = _constants_of([self.body], operands)
        shared, start, rows = _split(rest, *self.sizes)

        def body(carry: list[Any], row: list[Any]) -> Any:
            return tuple(_split(self.body(constants, shared + carry + row), len(start)))

        last, stacked = lax.scan(body, start, rows, self.length, self.reverse, self.unroll)
        return last + stacked


def is_smooth(value: Any) -> bool:
    """Whether a value, or a value of this type, can have a derivative."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", None) or jax.typeof(value).dtype, jnp.inexact)


def _filled(value: Any) -> Any:
    return jnp.zeros(value.shape, value.dtype) if isinstance(value, SymbolicZero) else value


@dataclass(frozen=True)
class _Custom:
    """A function with a derivative rule of its own.

    The first `closed` arguments of `function` are what it closes over, of which the rule knows nothing.
    """

    rule: Program
    function: Program
    closed: int

    @property
    def _fixed(self) -> int:
        return len(self.rule.constant_types) + len(self.function.constant_types) + self.closed

    def _value(self, *operands: Any) -> list[Any]:
        _, constants, arguments = _constants_of([self.rule, self.function], operands)
        return self.function(constants, arguments)

    def _apply_rule(self, operands: Sequence[Any], changes: Sequence[Any]) -> list[Any]:
        constants, _, arguments = _constants_of([self.rule, self.function], operands)
        changes = [_filled(change) for change in changes if is_smooth(change)]
        return self.rule(constants, arguments + changes, lambda *rest: self(*constants, *rest))

    def __call__(self, *operands: Any) -> list[Any]:
        raise NotImplementedError


class CustomJvp(_Custom):
    """The rule maps the arguments and their tangents to the results and their tangents."""

    def __call__(self, *operands: Any) -> list[Any]:
        function: Any = jax.custom_jvp(lambda *operands: self._value(*operands))
        function.defjvp(lambda *pair: self._jvp(*pair), symbolic_zeros=True)
        return function(*operands)

    def _jvp(self, operands: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results, changes = _split(
            self._apply_rule(operands, tangents[self._fixed :]), len(self.function.results)
        )
        moving = {
            index: tangent
            for index, tangent in enumerate(tangents[: self._fixed])
            if is_smooth(tangent) and not isinstance(tangent, SymbolicZero)
        }
        if moving:  # What the function closes over is differentiated through its body.

            def body(moved: dict[int, Any]) -> list[Any]:
                return list(
                    filter(is_smooth, self._value(*(moved.get(*pair) for pair in enumerate(operands))))
                )

            more = jax.jvp(body, ({index: operands[index] for index in moving},), (moving,))[1]
            changes = list(map(jnp.add, changes, more))
        found = iter(changes)
        return results, [
            next(found) if is_smooth(result) else np.zeros(jnp.shape(result), jax.dtypes.float0)
            for result in results
        ]


class CustomVjp(_Custom):
    """The rule maps arguments and the results' cotangents to results and the arguments' cotangents."""

    def __call__(self, *operands: Any) -> list[Any]:
        count = len(self.function.results)

        def forward(*marked: Any) -> tuple[list[Any], list[Any]]:
            if any(each.perturbed for each in marked[self._fixed - self.closed : self._fixed]):
                raise TypeError(
                    "A jax.custom_vjp function closes over a value that is differentiated; pass that value "
                    "to it as an argument."
                )
            operands = [each.value for each in marked]
            blank = self.rule.argument_types[len(self.function.argument_types) :]
            return self._apply_rule(operands, [jnp.zeros(t.shape, t.dtype) for t in blank])[:count], operands

        def backward(operands: list[Any], cotangents: list[Any]) -> tuple[Any, ...]:
            found = iter(self._apply_rule(operands, cotangents)[count:])
            return tuple(
                next(found) if index >= self._fixed and is_smooth(operand) else None
                for index, operand in enumerate(operands)
            )

        function: Any = jax.custom_vjp(lambda *operands: self._value(*operands))
        function.defvjp(forward, backward, symbolic_zeros=True)
        return function(*operands)
