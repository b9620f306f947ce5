"""A model's amplitudes, and the worth of their squares, as functions of x."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model import numerics
from fpjax.model.expression import MatrixOuter
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.primitives import Trait
from fpjax.solver.flat_problem import FlatProblem
from fpjax.solver.structure.curvature.squares import Square, Squares, share_repeats
from fpjax.solver.structure.lagrangian import lagrangian

WIDEST_GROUP = 64
"""The weights of a larger group would cost more to factor than they save."""


class Grouping(NamedTuple):
    """An array as real rows [group, member]. A square multiplies members of one group only."""

    shape: tuple[int, ...]
    coupled: tuple[int, ...]
    is_complex: bool

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.coupled) * (1 + (self.is_complex and self.paired))

    @property
    def paired(self) -> bool:
        """Whether the real and imaginary parts of a number are in one group."""
        return bool(self.coupled)

    @property
    def groups(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex) // self.width

    @property
    def _order(self) -> list[int]:
        last = [0, *(axis + 1 for axis in self.coupled)] if self.paired else []
        return [axis for axis in range(len(self.shape) + 1) if axis not in last] + last

    def arranged(self, parts: Any) -> Any:
        """From the real and the imaginary part, stacked."""
        return parts.transpose(self._order).reshape(self.groups, self.width)

    def rows(self, array: Array) -> Array:
        return self.arranged(jnp.stack([array.real, array.imag]) if self.is_complex else array[None])

    def array(self, rows: Array) -> Array:
        shape = 1 + self.is_complex, *self.shape
        parts = rows.reshape([shape[axis] for axis in self._order]).transpose(np.argsort(self._order))
        return lax.complex(*parts) if self.is_complex else parts[0]


class Source(NamedTuple):
    """One array of amplitudes."""

    variable: int
    grouping: Grouping
    weights: Callable[[dict[int, Array], dict[int, Array]], Array]
    """(the graph's values, the cost's slope in the marked ones) → the Hessian of each group's squares."""


@jax.custom_vjp
def _held(amplitude: Array) -> Array:
    """Leaves the gradient as it is, and drops from the Hessian all that comes of the amplitude's change."""
    return amplitude


_held.defvjp(lambda amplitude: (lax.stop_gradient(amplitude), None), lambda _, slope: (slope,))


class Weighing(NamedTuple):
    weights: list[Array]
    """[group, member, member] for each family. They are negative for a signal."""
    gradient: Array
    """Of the cost."""
    remainder: Callable[[Array], Array]
    """Multiplies by what is left of the cost's Hessian once the amplitudes are held: the price of the power
    that x spends, and the bending of the amplitudes themselves."""


class Amplitudes:
    """The amplitudes come in families, one for each width of a group."""

    def __init__(self, flat: FlatProblem) -> None:
        self.flat = flat
        x, multipliers = (jax.ShapeDtypeStruct((n,), flat.dtype) for n in (flat.layout.size, flat.dual_count))
        self.graph, tree = graph.trace(self._cost, x, multipliers, reading=graph.DIFFERENTIABLE)
        share_repeats(self.graph)
        self.cost, leaves, matrices = tree.unflatten(self.graph.outputs)
        self.x = self.graph.inputs[0]
        squares = Squares(self.graph, self.x, leaves)
        self.is_complex = any(self.graph.types[number].dtype.kind == "c" for number in squares.varying)
        received = [each for each in squares.found if each.received and not self._is_spent(each, x.size)]
        self.marked = [square.result for square in received] + [each[-1] for each in matrices]
        alike: dict[Any, list[Square]] = {}
        for square in received:
            alike.setdefault((square.root, square.coupled), []).append(square)
        sources = [*map(self._of_squares, alike.values())]
        # A signal that meets only noise makes no direction stiff, and a matrix of them costs many rows.
        sources += [self._of_numerator(*each) for each in matrices if squares.varying.issuperset(each[:2])]
        widths = sorted({each.grouping.width for each in sources if each.grouping.groups})
        self.widths = [width for width in widths if width <= WIDEST_GROUP]
        self.families = [[each for each in sources if each.grouping.width == w] for w in self.widths]
        self.variables = [each.variable for family in self.families for each in family]

    def _cost(self, x: Array, multipliers: Array) -> tuple[Any, ...]:
        """Minus the Lagrangian, the arrays that the model returns, and √A, B and R of each matrix ratio."""
        model, matrices = self.flat.model(x), []

        def noting(node: Any) -> Any:
            def function(ratio: Array) -> Array:
                matrices.append((node.ratio.sqrt_numerator, node.ratio.denominator, ratio))
                return node.function(ratio)

            return dataclasses.replace(node, function=function) if isinstance(node, MatrixOuter) else node

        noted = jax.tree.map(noting, model, is_leaf=lambda node: isinstance(node, MatrixOuter))
        value, price = lagrangian(self.flat, x, multipliers, None, None, lambda _: noted)[0]
        return price - value, jax.tree.leaves(model), matrices

    def have_second_derivatives(self, x: Array) -> bool:
        """A model may bring a gradient of its own, and nothing more."""
        if any(
            each.name == "custom_vjp_call" for each in graph.within(s.operation for s in self.graph.steps)
        ):
            return False
        slope = jax.grad(lambda at: self._run([self.cost], at, self.flat.first_multipliers())[self.cost])
        try:
            jax.eval_shape(lambda at: jax.jvp(slope, (at,), (at,)), x)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True

    def _is_spent(self, square: Square, variables: int) -> bool:
        """Whether these are many squares that only count as one total, like the power that a relay sends.
        They have one weight, so they make no direction much stiffer than another."""
        types, reached = self.graph.types, {square.result}
        if 2 * types[square.amplitude].size < variables:
            return False
        for operation, inputs, outputs in graph.needed(self.graph.steps, [self.cost]):
            if not reached.isdisjoint(inputs):
                if Trait.LINEAR not in operation.traits or operation.name in ("slice", "gather"):
                    return False
                reached.update(number for number in outputs if types[number].size > 1)
        return True

    def _grouping(self, variable: int, coupled: tuple[int, ...]) -> Grouping:
        kind = self.graph.types[variable]
        return Grouping(kind.shape, coupled, kind.dtype.kind == "c")

    def _of_squares(self, squares: list[Square]) -> Source:
        _, root, amplitude, coupled, _ = squares[0]
        own, results = self._grouping(root, coupled), [square.result for square in squares]
        grouping = self._grouping(amplitude, coupled)
        steps = graph.needed(self.graph.steps, results, {root})

        def weights(known: dict[int, Array], slopes: dict[int, Array]) -> Array:
            def form(rows: Array) -> Any:
                found = graph.evaluate(steps, {**known, root: own.array(rows)})
                return sum((found[number] * slopes[number]).real.sum() for number in results)

            zero = 0 * own.rows(known[root])
            probes = jnp.eye(own.width, dtype=zero.dtype)[:, None] + zero[None]
            columns = jax.vmap(lambda probe: jax.jvp(jax.grad(form), (zero,), (probe,))[1], out_axes=2)(
                probes
            )
            return jnp.tile(columns, (grouping.groups // own.groups, 1, 1))

        return Source(amplitude, grouping, weights)

    def _of_numerator(self, root: int, denominator: int, ratio: int) -> Source:
        """Each column a of √A adds aᴴ·B⁻¹·a to a diagonal element of R."""
        shape = self.graph.types[root].shape
        grouping = self._grouping(root, (len(shape) - 2,) * (shape[-2] > 1))

        def weights(known: dict[int, Array], slopes: dict[int, Array]) -> Array:
            below = known[denominator]
            inverse = numerics.solve_positive(
                below, jnp.broadcast_to(numerics.identity_like(below), below.shape)
            )
            worth = 2 * jnp.diagonal(slopes[ratio], axis1=-2, axis2=-1).real
            each = (inverse[..., None, :, :] * worth[..., None, None]).reshape(-1, *below.shape[-2:])
            if not grouping.is_complex:
                return each
            if not grouping.paired:
                return jnp.tile(each.real, (2, 1, 1))
            return jnp.block([[each.real, -each.imag], [each.imag, each.real]])

        return Source(root, grouping, weights)

    def _by_family(self, of: Callable[[Source], Array]) -> list[Array]:
        return [jnp.concatenate([of(each).astype(self.flat.dtype) for each in f]) for f in self.families]

    def _run(
        self, wanted: Iterable[int], *arguments: Array, rule: graph.Rule = graph.bind
    ) -> dict[int, Array]:
        known = self.graph.fixed | dict(zip(self.graph.inputs, arguments, strict=False))
        return graph.evaluate(graph.needed(self.graph.steps, wanted), known, rule)

    def values(self, x: Array) -> list[Array]:
        """[group, member] for each family."""
        known = self._run(self.variables, x)
        return self._by_family(lambda each: each.grouping.rows(known[each.variable]))

    def _slopes(self, x: Array, multipliers: Array) -> tuple[Array, list[Array]]:
        """The cost's gradient, and the weights."""

        def cost(point: Array, probes: dict[int, Array]) -> tuple[Array, dict[int, Array]]:
            def rule(step: graph.Step, inputs: list[Any]) -> list[Any]:
                found = dict(zip(step.outputs, step.operation(*inputs), strict=True))
                found |= {number: found[number] + probes[number] for number in found.keys() & probes}
                return [
                    _held(value) if number in self.variables else value for number, value in found.items()
                ]

            known = self._run([self.cost, *self.marked], point, multipliers, rule=rule)
            return known[self.cost], {n: v for n, v in known.items() if n not in self.graph.fixed}

        types = self.graph.types
        probes = {number: jnp.zeros(types[number].shape, types[number].dtype) for number in self.marked}
        (gradient, slopes), known = jax.grad(cost, (0, 1), has_aux=True)(x, probes)
        return gradient, self._by_family(lambda each: each.weights(self.graph.fixed | known, slopes))

    def weigh(self, x: Array, multipliers: Array) -> Weighing:
        slopes = partial(self._slopes, multipliers=multipliers)
        gradient, remainder, weights = jax.linearize(slopes, x, has_aux=True)
        return Weighing(weights, gradient, remainder)
