"""A traced function as a list of steps on numbered variables, and the one walker over such steps.

Every pass that reads or rewrites a model, or the solver itself, gives `evaluate` a rule for one step.
"""

import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core, source_info_util

from fpjax.runtime.ir import control
from fpjax.runtime.ir.primitives import TRAITS, Trait
from fpjax.runtime.ir.tracing import jaxpr_of

STAND_IN = "stand_in"
"""The operation of `transformable.py`."""
_JAXPRS = core.Jaxpr, core.ClosedJaxpr
_CALLS, _WITH_RULES = (
    frozenset(name for name, traits in TRAITS.items() if trait in traits)
    for trait in (Trait.CALL, Trait.OWN_RULE)
)


class Operation:
    """One of JAX's primitives with its parameters. Call it on operands for the list of its results."""

    def __init__(self, equation: Any) -> None:
        self.primitive, self.params, self.context = equation.primitive, equation.params, equation.ctx
        self.name: str = equation.primitive.name
        self.traits = TRAITS.get(self.name, Trait.NONE)
        self.in_types = [atom.aval for atom in equation.invars]
        self.out_types = [variable.aval for variable in equation.outvars]
        self.effects, self._source = equation.effects, equation.source_info
        self.held: list[Any] = _held(self.name, self.params) if self.params else []
        """The jaxprs among its parameters. A `while` has its test first."""

    def __call__(self, *operands: Any) -> list[Any]:
        bound = self.primitive.get_bind_params(self.params)
        functions, keywords = bound if isinstance(bound, tuple) else ((), bound)
        with self.context.manager:
            result = self.primitive.bind(*functions, *operands, **keywords)
        return list(result) if self.primitive.multiple_results else [result]

    @property
    def source(self) -> str:
        """The line of Python that it came from."""
        return source_info_util.summarize(self._source)

    @property
    def flow(self) -> control.Flow | None:
        """How a branch or a loop runs its bodies."""
        return control.flow_of(self)

    def bodies(self, reading: "Reading") -> list["Graph"]:
        """The functions that it holds."""
        return [read(jaxpr, reading) for jaxpr in self.held]

    @property
    def is_void(self) -> bool:
        """Whether it does nothing but give arrays without elements."""
        for each in self.out_types:
            if 0 not in getattr(each, "shape", ()) or not isinstance(getattr(each, "dtype", None), np.dtype):
                return False
        return not self.effects


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _JAXPRS)


def _held(name: str, params: dict[str, Any]) -> list[Any]:
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    values = params.values()
    return [
        each for v in values for each in (v if isinstance(v, tuple) else (v,)) if isinstance(each, _JAXPRS)
    ]


class Step(NamedTuple):
    operation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Reading(NamedTuple):
    """How a trace becomes a graph."""

    opens: Callable[[Operation], bool]
    """Which calls give way to the steps inside them."""
    values_only: bool = False
    """Whether to drop what matters to derivatives alone, and work on empty arrays."""


VALUES = Reading(lambda call: True, values_only=True)
"""For running a function that will not be differentiated."""
OPENED = Reading(lambda call: True)
"""For analysing one."""
DIFFERENTIABLE = Reading(lambda call: Trait.OWN_RULE not in call.traits)
WHOLE = Reading(lambda call: False)

Rule = Callable[[Step, list[Any]], Sequence[Any]]
"""(step, what is known of its inputs) → the same of its outputs."""


def bind(step: Step, inputs: list[Any]) -> list[Any]:
    """The rule that computes values."""
    return step.operation(*inputs)


def evaluate(steps: Iterable[Step], known: dict[int, Any], rule: Rule = bind) -> dict[int, Any]:
    """What is known, with the outputs of the steps."""
    known = dict(known)
    for step in steps:
        known.update(zip(step.outputs, rule(step, [known[number] for number in step.inputs]), strict=True))
    return known


class Graph:
    """The steps of a jaxpr.

    Attributes:
        types: the shape and dtype of each numbered variable.
        fixed: the values of the constants, which the function closes over, and of the literals.
        literals: which of those are numbers written in the function.
    """

    def __init__(self, jaxpr: Any, reading: Reading = VALUES) -> None:
        self._reading = reading
        self.types: list[Any] = []
        self.fixed: dict[int, Any] = {}
        self.literals: set[int] = set()
        self.steps: list[Step] = []
        self._scopes: dict[int, tuple[dict[Any, int], ...]] = {}
        self.inputs = [self._new(variable.aval) for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.outputs = self._add(jaxpr, self.inputs)

    def _new(self, type_: Any) -> int:
        self.types.append(type_)
        return len(self.types) - 1

    def _fix(self, type_: Any, value: Any) -> int:
        self.fixed[number := self._new(type_)] = value
        return number

    def _literal(self, atom: Any) -> int:
        self.literals.add(number := self._fix(atom.aval, atom.val))
        return number

    def _add(self, closed: Any, inputs: Sequence[int], outer: tuple[dict[Any, int], ...] = ()) -> list[int]:
        jaxpr, (opens, values_only) = getattr(closed, "jaxpr", closed), self._reading
        numbers, literal = dict(zip(jaxpr.invars, inputs, strict=True)), core.Literal
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        numbers.update({variable: self._fix(variable.aval, value) for variable, value in constants})

        def numbered(atoms: Any) -> list[int]:
            return [self._literal(atom) if type(atom) is literal else numbers[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            operation, operands = Operation(equation), numbered(equation.invars)
            if values_only and operation.name == "stop_gradient":
                outputs = operands
            elif values_only and operation.is_void:
                outputs = [self._fix(each, np.zeros(each.shape, each.dtype)) for each in operation.out_types]
            elif operation.name == STAND_IN:
                outputs = self._add(operation.params["call"].jaxpr, operands)
            elif operation.name in _CALLS and opens(operation):
                outputs = self._add(operation.held[0], operands, (numbers, *outer))
            else:
                outputs = list(map(self._new, operation.out_types))
                self.steps.append(Step(operation, tuple(operands), tuple(outputs)))
                if operation.name in _WITH_RULES and outputs:
                    self._scopes[outputs[0]] = numbers, *outer
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return numbered(jaxpr.outvars)

    def append(self, function: Callable[..., Any], inputs: Sequence[int]) -> list[int]:
        """Add the steps of a function of these variables, and return its results."""
        return self._add(jaxpr_of(function, *(self.types[number] for number in inputs))[0], inputs)

    def number_of(self, tracer: Any, step: Step) -> int | None:
        """The variable that a tracer stood for, if the step's derivative rule closes over an earlier one."""
        variable = getattr(tracer, "val", None)
        scopes = self._scopes.get(step.outputs[0], ()) if isinstance(variable, core.Var) else ()
        number = next((scope[variable] for scope in scopes if variable in scope), None)
        return number if number is not None and number < step.outputs[0] else None

    def run(
        self, arguments: Sequence[Any], rule: Rule = bind, constant: Callable[[Any, Any], Any] | None = None
    ) -> list[Any]:
        """The outputs by this rule. It sees `constant(value, type)` in the place of each fixed value."""
        known = {n: constant(value, self.types[n]) if constant else value for n, value in self.fixed.items()}
        known.update(zip(self.inputs, arguments, strict=True))
        known = evaluate(self.steps, known, rule)
        return [known[number] for number in self.outputs]

    @cached_property
    def operations(self) -> list[Operation]:
        """Its operations and all that they hold."""
        return list(within(step.operation for step in self.steps))


_read: weakref.WeakKeyDictionary[Any, dict[Reading, Graph]] = weakref.WeakKeyDictionary()


def read(jaxpr: Any, reading: Reading = VALUES) -> Graph:
    """The graph of a jaxpr that closes over no tracer. It is shared, so nothing may be added to it."""
    graphs = _read.setdefault(jaxpr, {})
    if reading not in graphs:
        graphs[reading] = Graph(jaxpr, reading)
    return graphs[reading]


def trace(function: Callable[..., Any], *arguments: Any, reading: Reading = VALUES) -> tuple[Graph, Any]:
    """The graph of a function of the leaves of these arguments, and the tree of its result."""
    closed, results = jaxpr_of(function, *arguments)
    return Graph(closed, reading), results


Rewriting = Callable[[Graph, Sequence[Any]], list[Any]]
"""(graph, arguments) → its outputs, computed in a way of the pass's own."""


def rewritten(rewriting: Rewriting, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as the rewriting computes it. The result can be differentiated."""
    graph, results = trace(function, *arguments, reading=DIFFERENTIABLE)
    return results.unflatten(rewriting(graph, jax.tree.leaves(arguments)))


def entered(operation: Operation, inputs: Sequence[Any], rewriting: Rewriting) -> list[Any]:
    """The operation's outputs, with the rewriting applied inside a branch or a loop too."""
    if not (flow := operation.flow):
        return operation(*inputs)
    bodies = operation.bodies(DIFFERENTIABLE)
    return flow([lambda arguments, body=body: rewriting(body, arguments) for body in bodies], inputs)


def within(operations: Iterable[Operation]) -> Iterator[Operation]:
    """These operations and all that they hold, to any depth."""
    for operation in operations:
        yield operation
        for jaxpr in operation.held:
            yield from read(jaxpr).operations


def largest(operations: Iterable[Operation]) -> int:
    """The size of the largest array that these operations touch."""
    return max(
        (getattr(t, "size", 1) for each in operations for t in each.in_types + each.out_types), default=1
    )


def needed(steps: Sequence[Step], wanted: Iterable[int], given: Collection[int] = ()) -> list[Step]:
    """The steps that lead from what is given to what is wanted."""
    missing, chosen = set(wanted).difference(given), []
    for step in reversed(steps):
        if not missing.isdisjoint(step.outputs):
            chosen.append(step)
            missing.update(number for number in step.inputs if number not in given)
    return chosen[::-1]


def reached(steps: Sequence[Step], sources: Iterable[int]) -> set[int]:
    """The sources, and all that depends on them."""
    found = set(sources)
    for step in steps:
        if not found.isdisjoint(step.inputs):
            found.update(step.outputs)
    return found
