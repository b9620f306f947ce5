"""A plain term that is the `max` or `min` of an array becomes `largest` or `smallest` of it.

Each element then has a row and a multiplier of its own. In a constraint, that takes about a third of the
iterations that the rounded kink does. In the objective it pays only for a large model, and not for the
peak of moduli.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from fpjax.model.expression import Expression, Plain, Smallest, as_expression
from fpjax.model.layout import Layout
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.snapshot import Unreadable
from fpjax.solver import model_snapshot
from fpjax.solver.kinks import ranks
from fpjax.solver.problem import Problem, constraints_of

LARGE = 100
"""Real variables."""
_PASSES: dict[str, Callable[..., Expression]] = {
    "div": operator.truediv,
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "mul")},
}


Term = Callable[[dict[int, Any]], Expression]
"""The values of a graph's variables → an expression for one of them."""


def _compared(makers: dict[int, graph.Step], number: int, kind: str) -> list[int]:
    """The variables of whose elements this scalar is the "max" or "min"."""
    step = makers.get(number)
    if step and step.operation.name == kind:
        return [each for operand in step.inputs for each in _compared(makers, operand, kind)]
    return [step.inputs[0] if step and step.operation.name == f"reduce_{kind}" else number]


def _plain(number: int, sign: int = 1) -> Term:
    return lambda known: Plain(sign * jnp.asarray(known[number]))


def _extreme(
    traced: graph.Graph, makers: dict[int, graph.Step], varying: set[int], number: int
) -> Term | None:
    """None unless the variable is such an extreme, or a sum or a multiple of one."""
    step = makers.get(number)
    if not step or traced.types[number].ndim or traced.types[number].dtype.kind != "f":
        return None
    name, inputs = step.operation.name, step.inputs
    if name in ("max", "min", "reduce_max", "reduce_min"):
        among, sign = _compared(makers, number, name[-3:]), -1 if name.endswith("max") else 1
        if all(traced.types[each].size == 1 for each in among):
            return None
        return lambda known: sign * 1.0 * Smallest(tuple(_plain(each, sign)(known) for each in among))
    parts = [_extreme(traced, makers, varying, each) for each in inputs] if name in _PASSES else []
    if not any(parts):
        return None
    terms = [part or _plain(each) for part, each in zip(parts, inputs, strict=True)]
    if name in ("mul", "div"):
        weight, term = (inputs[1], terms[0]) if parts[0] else (inputs[0], terms[1])
        if weight in varying or (name == "div" and not parts[0]):
            return None
        return lambda known: _PASSES[name](term(known), known[weight])
    return lambda known: _PASSES[name](*(term(known) for term in terms))


def _rewritten(function: Callable[[Any], Any], like: Any, peaks: bool) -> Callable[[Any], Any] | None:
    """The same function of x in other terms, if it has any such extreme."""
    try:
        traced, tree = graph.trace(
            lambda x: model_snapshot.pack(function(x)), like, reading=graph.DIFFERENTIABLE
        )
    except Unreadable:
        return None
    varying = graph.reached(traced.steps, traced.inputs)
    # Eigenvalues have kinks of their own, which only their maximum as a whole shows.
    left = {
        *ranks.read(traced),
        *(s.outputs[0] for s in traced.steps if s.operation.name == "abs" and not peaks),
    }
    followed = varying - {
        n for step in traced.steps if not left.isdisjoint(step.inputs) for n in step.outputs
    }
    makers = {number: step for step in traced.steps for number in step.outputs if number in followed}
    found = {number: own for number in traced.outputs if (own := _extreme(traced, makers, varying, number))}

    def rewritten(x: Any) -> Any:
        known = traced.fixed | dict(zip(traced.inputs, jax.tree.leaves(x), strict=True))
        known = graph.evaluate(traced.steps, known)
        terms = {id(known[number]): term(known) for number, term in found.items()}
        return jax.tree.map(
            lambda node: terms.get(id(node.array), node) if isinstance(node, Plain) else node,
            model_snapshot.unpack(tree.unflatten([known[number] for number in traced.outputs])),
            is_leaf=lambda node: isinstance(node, Plain),
        )

    return rewritten if found else None


def with_extremes_stated(problem: Problem, x0: Any, dtype: Any) -> Problem:
    layout, objective, subject_to = Layout.of(x0, dtype), problem.objective, problem.subject_to
    large = layout.size > LARGE and not (problem.rewritten or problem.first_stage or problem.coupling)
    if not (large or subject_to):
        return problem
    like = jax.eval_shape(lambda: layout.unflatten(layout.flatten(x0)))
    if large:
        problem = replace(
            problem, objective=_rewritten(lambda x: as_expression(objective(x)), like, False) or objective
        )
    if subject_to:
        problem = replace(
            problem, subject_to=_rewritten(lambda x: constraints_of(subject_to(x)), like, True) or subject_to
        )
    return problem
