"""What a Python function computes at this moment, split into a structure and numbers.

A function may read anything: globals, attributes, a dict that has since changed. Its identity therefore
says nothing of what it computes, and only running it does. So it is traced on every call. The structure
is the key of the compiled code, and the numbers are inputs of that code.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from fpjax.runtime.ir import graph, program
from fpjax.runtime.ir.extension import off_the_mesh
from fpjax.runtime.ir.fingerprint import fingerprint, of_operation
from fpjax.runtime.ir.graph import Graph, Operation, Step
from fpjax.runtime.ir.program import AGAIN, Keyed, Program, is_smooth
from fpjax.runtime.ir.tracing import full_precision, is_traced, jaxpr_of

LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[2]))
"""A `jit` from these folders stays whole, with its numbers compiled in."""
_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)
"""Exponents that are compiled in, since XLA then needs no logarithm."""
_DEEPEST_RULE = 4


class Unreadable(Exception):
    """A derivative rule cannot be traced ahead of its use, as when two rules call each other without end.
    Compile the function itself, and keep nothing."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Snapshot:
    """A callable pytree. Its leaves are the numbers, and its hashable `jax.tree.structure` is the rest."""

    constants: list[Any]
    program: Program = field(metadata={"static": True})
    outputs: Any = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        given, traced = (
            [(each.shape, each.dtype) for each in types]
            for types in (map(jax.typeof, leaves), self.program.argument_types)
        )
        if given != traced:
            raise TypeError(f"A function that was traced for {traced} is called with {given}.")
        return self.outputs.unflatten(self.program(self.constants, leaves))


def snapshot(function: Callable[..., Any], *examples: Any) -> Snapshot:
    """`function` as it is now, for arguments like the examples: pytrees of arrays or `ShapeDtypeStruct`s.

    Pass the result to a compiled function as an argument. That then compiles again only if `function`
    does other operations, and never because it is a new object or reads other numbers. The arrays and
    tracers that it closes over are among the leaves, so it can be transformed. Matrix products are at
    full precision.

    Inside `function`, JAX's own rule still holds: what is given to `jax.jit` or to a loop of `jax.lax`
    is traced once for each function object.

    >>> scale = 2.0
    >>> first = snapshot(lambda x: scale * x, 1.0)
    >>> scale = 5.0
    >>> second = snapshot(lambda x: scale * x, 1.0)
    >>> jax.tree.structure(first) == jax.tree.structure(second), float(first(1.0)), float(second(1.0))
    (True, 2.0, 5.0)
    """
    with full_precision(), off_the_mesh():
        closed, results = jaxpr_of(function, *examples)
        read, constants = _Reader(closed).read()
    alive = set(map(id, closed.consts))
    if any(is_traced(constant) and id(constant) not in alive for constant in constants):
        raise Unreadable("A derivative rule closes over a traced value that the function does not use.")
    return Snapshot(constants, read, results)


def program_of(jaxpr: Any) -> tuple[Program, list[Any]]:
    """A jaxpr's structure, with its derivative rules as they are now, and its numbers."""
    with full_precision(), off_the_mesh():
        return _Reader(jaxpr).read()


class _Owner(NamedTuple):
    """A function with a rule of its own, as far as can be told without tracing the rule."""

    function: Program
    numbers: Any
    rule_source: Any


def _is_users(call: Operation) -> bool:
    return call.name == "jit" and not (call.held[0].jaxpr.debug_info.func_filename or "").startswith(
        LIBRARIES
    )


_USERS_OPENED = graph.Reading(_is_users)


def _multiply(left: Any, right: Any) -> list[Any]:
    return [lax.mul(left, right)]


class _Reader:
    """Turns one jaxpr into a program. `owners` are the functions within whose rules it lies."""

    def __init__(self, jaxpr: Any, owners: tuple[_Owner | None, ...] = ()) -> None:
        self.graph, self.owners = Graph(jaxpr, _USERS_OPENED), owners
        self.literals: dict[int, Keyed] = {}
        self.constants = {
            number: _typed(value, self.graph.types[number]) if number in self.graph.literals else value
            for number, value in self.graph.fixed.items()
        }
        self.types = list(self.graph.types)

    def read(self) -> tuple[Program, list[Any]]:
        steps = tuple(map(self._step, self.graph.steps))
        read = {number for step in steps for number in step.inputs}.union(self.graph.outputs)
        self.constants = {
            n: c for n, c in self.constants.items() if n in read or n not in self.graph.literals
        }
        values = list(self.constants.values())
        types = tuple(map(jax.typeof, values)), tuple(self.graph.types[n] for n in self.graph.inputs)
        inputs = (*self.constants, *self.graph.inputs)
        literals, outputs = tuple(self.literals.items()), tuple(self.graph.outputs)
        return Program(*types, inputs, literals, steps, outputs, self.types), values

    def _added(self, value: Any, step: Step) -> int:
        """The variable for a value that the step needs besides its own operands."""
        if (number := self.graph.number_of(value, step)) is not None:
            return number
        self.constants[number := self._new(jax.typeof(value))] = value
        return number

    def _new(self, type_: Any) -> int:
        self.types.append(type_)
        return len(self.types) - 1

    def _compiled_in(self, literal: int) -> int:
        value, type_ = self.graph.fixed[literal], self.graph.types[literal]
        self.literals[number := self._new(type_)] = Keyed(value, (fingerprint(value), type_))
        return number

    def _is_imaginary_unit(self, number: int) -> bool:
        """It tells the solver that exp(1j·θ) has the period 2π."""
        value = self.graph.fixed[number] if number in self.graph.literals else 0
        return np.ndim(value) == 0 and value in (1j, -1j)

    def _step(self, step: Step) -> Step:
        operation, inputs, outputs = step
        if operation.name in ("div", "pow") and inputs[1] in self.graph.literals:
            number = self.graph.fixed[inputs[1]]
            if operation.name == "div" and (factor := _reciprocal(number, operation)) is not None:
                return Step(_multiply, (inputs[0], self._added(factor, step)), outputs)
            if operation.name == "pow" and np.ndim(number) == 0 and number in _CHEAP_POWERS:
                inputs = inputs[0], self._compiled_in(inputs[1])
        if operation.name in ("mul", "real", "imag"):
            inputs = tuple(self._compiled_in(n) if self._is_imaginary_unit(n) else n for n in inputs)
        replacement: Any
        if operation.name in ("custom_jvp_call", "custom_vjp_call"):
            replacement, constants = self._custom(operation)
        elif flow := operation.flow:
            bodies, constants = self._bodies(operation)
            replacement = program.Control(flow, bodies)
        else:
            return Step(Keyed(operation, of_operation(operation)), inputs, outputs)
        return Step(replacement, (*(self._added(each, step) for each in constants), *inputs), outputs)

    def _bodies(self, operation: Operation) -> tuple[tuple[Program, ...], list[Any]]:
        owners = (*self.owners[:-1], None) if self.owners else ()  # Only a rule itself can say AGAIN.
        programs, constants = zip(*(_Reader(jaxpr, owners).read() for jaxpr in operation.held), strict=True)
        return programs, [constant for own in constants for constant in own]

    def _custom(self, call: Operation) -> tuple[Any, list[Any]]:
        """JAX traces a rule only when it is needed, and by then the rule would read other values."""
        params, forward = call.params, call.name == "custom_jvp_call"
        (function,), constants = self._bodies(call)
        source = params["jvp_jaxpr_fun" if forward else "bwd"].debug_info.func_src_info
        owner = _Owner(function, fingerprint(constants), source)
        if self.owners[-1:] == (owner,):
            return AGAIN, constants
        if len(self.owners) == _DEEPEST_RULE:
            raise Unreadable(f"The rule {source} leads to ever more rules.")
        try:
            traced = _trace_rule(call, forward)
        except Exception as error:  # If the rule is ever needed, it will raise this again.
            raise Unreadable(f"The rule {source} cannot be traced on its own.") from error
        rule, of_rule = _Reader(traced, (*self.owners, owner)).read()
        kind = program.CustomJvp if forward else program.CustomVjp
        return kind(rule, function, params["num_consts"]), of_rule + constants


def _typed(literal: Any, type_: Any) -> Any:
    """The value of a literal, in a form from which `jit` infers the literal's type."""
    return literal if jax.typeof(literal).dtype == type_.dtype else np.asarray(literal, type_.dtype)


def _reciprocal(divisor: Any, division: Operation) -> np.ndarray | None:
    """The factor that replaces a division by a literal, as XLA would have it if it saw the number."""
    type_ = division.in_types[1]
    if type_.dtype not in (np.float32, np.float64) or type_.ndim or division.out_types[0].weak_type:
        return None
    value, tiny = np.asarray(divisor, type_.dtype), np.finfo(type_.dtype).tiny
    return np.asarray(1 / value) if tiny <= abs(value) <= 1 / tiny else None


def _trace_rule(call: Operation, forward: bool) -> Any:
    """The jaxpr that `program.CustomJvp` or `program.CustomVjp` takes as its rule."""
    types, closed = call.in_types, call.params["num_consts"]
    free = [index for index, each in enumerate(types) if index >= closed and is_smooth(each)]

    def rule(operands: list[Any], changes: list[Any]) -> list[Any]:
        def function(*moved: Any) -> tuple[list[Any], list[Any]]:
            replaced = dict(zip(free, moved, strict=True))
            results = call(*(replaced.get(*pair) for pair in enumerate(operands)))
            return list(filter(is_smooth, results)), results

        point = [operands[index] for index in free]
        if forward:
            _, tangents, results = jax.jvp(function, point, changes, has_aux=True)
            return results + tangents
        _, pull, results = jax.vjp(function, *point, has_aux=True)
        return results + list(pull(changes))

    changes = [types[i] for i in free] if forward else list(filter(is_smooth, call.out_types))
    return jaxpr_of(rule, types, changes)[0]
