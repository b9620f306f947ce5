"""Whether the operand of a root is a sum of squares, and its terms."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime.ir.graph import Graph, Step
from fpjax.runtime.ir.primitives import Trait
from fpjax.solver.kinks.likeness import Likeness

Terms = Callable[[Mapping[int, Any]], Array]
"""The values of a graph's variables → [..., left or right, term], whose products add up to one of them.
Where all are plain squares there is one side, which is real."""
_KEEPS_ELEMENTS = ("conj", "transpose", "reshape", "squeeze", "broadcast_in_dim", "convert_element_type")


def exponent(traced: Graph, step: Step) -> float | None:
    """The fixed power to which a step raises its first operand, if that is what it does."""
    name, (first, *rest) = step.operation.name, step.inputs or (None,)
    if name == "pow" and rest[0] in traced.literals:
        return float(traced.fixed[rest[0]])
    if name == "integer_pow":
        return step.operation.params["y"]
    return 2 if name == "mul" and rest == [first] else {"square": 2, "sqrt": 0.5}.get(name)


def product_terms(left: Array, right: Array) -> Array:
    """The sides are joined along a first axis, which copies whole vectors and not one number at a time."""
    return jnp.moveaxis(jnp.stack(jnp.broadcast_arrays(left, right)), 0, -1)[..., None]


def square_terms(number: Array) -> Array:
    """Those of its squared modulus."""
    parts = [number.real, number.imag] if jnp.iscomplexobj(number) else [number]
    return jnp.stack(parts, -1)[..., None, :]


def as_real(terms: Array) -> Array:
    """Terms with the same real part."""
    if not jnp.iscomplexobj(terms):
        return terms
    signs = np.array([[-1], [1]], terms.real.dtype).reshape((1,) * (terms.ndim - 2) + (2, 1))
    return jnp.concatenate([terms.real, signs * terms.imag], -1)


def _alike_in_sides(parts: dict[int, Array]) -> dict[int, Array]:
    sides = max(each.shape[-2] for each in parts.values())
    return {i: jnp.broadcast_to(t, (*t.shape[:-2], sides, t.shape[-1])) for i, t in parts.items()}


def _folded(terms: Array, axes: Collection[int]) -> Array:
    """The sum along axes."""
    kept = [axis for axis in range(terms.ndim - 1) if axis not in axes]
    moved = terms.transpose([*kept, *axes, terms.ndim - 1])
    return moved.reshape(*moved.shape[: len(kept)], math.prod(moved.shape[len(kept) :]))


def _weighted(terms: Array, weight: Array) -> Array:
    factors = product_terms(jnp.ones_like(weight), weight)
    return terms * factors.reshape((1,) * (terms.ndim - factors.ndim) + factors.shape)


def _outer(step: Step, operands: list[Array]) -> tuple[list[Array], range]:
    """A matrix product's operands against each other, with the summed axes last. Terms keep theirs."""
    (summed, batches), ranks = step.operation.params["dimension_numbers"], step.operation.in_types
    free = [[a for a in range(ranks[i].ndim) if a not in (*summed[i], *batches[i])] for i in (0, 1)]
    spread = []
    for i, operand in enumerate(operands):
        operand = operand.transpose([*batches[i], *free[i], *summed[i], *range(ranks[i].ndim, operand.ndim)])
        first = len(batches[i]) + len(free[0]) * (1 - i)
        spread.append(jnp.expand_dims(operand, tuple(range(first, first + len(free[1 - i])))))
    rank = step.operation.out_types[0].ndim
    return spread, range(rank, rank + len(summed[0]))


class Reader:
    def __init__(self, traced: Graph, varying: Collection[int]) -> None:
        self.graph, self.varying = traced, varying
        self._alike = Likeness(traced, varying)
        self.makers = self._alike.makers

    def _sources(self, number: int) -> list[int]:
        """The variable, and those of which it is a linear image that leaves out no element."""
        step = self.makers.get(number)
        inputs = [each for each in step.inputs if each in self.varying] if step else []
        if step and len(inputs) == 1 and step.operation.name in (*_KEEPS_ELEMENTS, "mul", "dot_general"):
            return [number, *self._sources(inputs[0])]
        return [number]

    def _square(self, number: int) -> Terms | None:
        step = self.makers.get(number)
        if step and exponent(self.graph, step) == 0.5:
            return self.terms(step.inputs[0])
        if step and step.operation.name == "abs":
            number = step.inputs[0]
        elif self.graph.types[number].dtype.kind == "c":
            return None
        return lambda known: square_terms(known[number])

    def _mirrors(self, a: int, b: int) -> bool:
        """Whether the first variable is the conjugate of the second."""
        if self.graph.types[a].dtype.kind != "c":
            return a == b
        step = self.makers.get(a)
        return bool(step and step.operation.name == "conj" and step.inputs[0] == b)

    def _product(self, step: Step) -> Terms | None:
        """Of two images of one vector, as in wᴴ(Rw). Others, such as p·q, have no definite sign."""
        left, right = step.inputs
        if not any(self._alike(a, b) for a in self._sources(left) for b in self._sources(right)):
            return None
        if step.operation.name == "mul":
            if self._mirrors(left, right) or self._mirrors(right, left):
                return lambda known: square_terms(known[left])
            return lambda known: product_terms(known[left], known[right])

        def terms(known: Mapping[int, Any]) -> Array:
            both, summed = _outer(step, [known[left], known[right]])
            return _folded(product_terms(*both), summed)

        return terms

    def terms(self, number: int) -> Terms | None:
        """None unless the variable is a sum of squares and constants, with constant weights."""
        if number not in self.varying:
            return lambda known: product_terms(jnp.ones_like(known[number]), jnp.asarray(known[number]))
        if not (step := self.makers.get(number)):
            return None
        name, traits = step.operation.name, step.operation.traits
        varies = [each in self.varying for each in step.inputs]
        if exponent(self.graph, step) == 2:
            return self._square(step.inputs[0])
        if name in ("mul", "dot_general") and all(varies):
            return self._product(step)
        moves = Trait.LINEAR in traits and Trait.EXACT in traits and name not in ("neg", "imag", "conj")
        if not (
            moves or name in ("add", "reduce_sum", "mul", "dot_general") or varies == [name == "div", False]
        ):
            return None
        weighs = name in ("mul", "div", "dot_general")
        floats = [jnp.issubdtype(each.dtype, jnp.inexact) for each in step.operation.in_types]
        places = [i for i, counts in enumerate(varies if weighs else floats) if counts]
        parts = {place: self.terms(step.inputs[place]) for place in places}
        if None in parts.values() or not parts:
            return None
        return lambda known: _through(step, number, {i: f(known) for i, f in parts.items() if f}, known)


def _through(step: Step, number: int, parts: dict[int, Array], known: Mapping[int, Any]) -> Array:
    """The terms of a linear operation's result, from those of its operands."""
    operation, operands = step.operation, [known[each] for each in step.inputs]
    parts = _alike_in_sides(parts)
    (place, first), name, shape = next(iter(parts.items())), operation.name, jnp.shape(known[number])
    if name in ("real", "convert_element_type"):
        return first if jnp.iscomplexobj(known[number]) else as_real(first).astype(known[number].dtype)
    if name == "reduce_sum":
        return _folded(first, operation.params["axes"])
    if name == "add":
        return jnp.concatenate([jnp.broadcast_to(t, shape + t.shape[-2:]) for t in parts.values()], -1)
    if name in ("mul", "div"):
        weight = jnp.asarray(operands[1 - place])
        first = jnp.broadcast_to(first, shape + first.shape[-2:])
        return _weighted(first, weight if name == "mul" else 1 / weight)
    if name == "dot_general":
        both, summed = _outer(step, [parts.get(i, each) for i, each in enumerate(operands)])
        return _folded(_weighted(both[place], both[1 - place]), summed)

    def moved(given: dict[int, Array]) -> Array:
        typed = {i: lax.convert_element_type(each, operation.in_types[i].dtype) for i, each in given.items()}
        return operation(*(typed.get(*pair) for pair in enumerate(operands)))[step.outputs.index(number)]

    if not jnp.iscomplexobj(known[number]):
        parts = {i: as_real(each) for i, each in parts.items()}
    most = max(each.shape[-1] for each in parts.values())
    padded = {i: jnp.pad(t, [(0, 0)] * (t.ndim - 1) + [(0, most - t.shape[-1])]) for i, t in parts.items()}
    terms = jax.vmap(jax.vmap(moved, -1, -1), -1, -1)(padded)
    return terms.real if terms.shape[-2] == 1 else terms
