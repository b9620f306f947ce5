"""A model with its kinks read from the graph, so that each part of the solver can treat them in its way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.evaluation import evaluate
from fpjax.model.expression import (
    Constraint,
    Expression,
    MatrixOuter,
    Outer,
    Plain,
    Semidefinite,
    Total,
)
from fpjax.model.numerics import hermitian
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.snapshot import Unreadable
from fpjax.solver import model_snapshot
from fpjax.solver.kinks.base import Kink, State
from fpjax.solver.kinks.maxima import Largest
from fpjax.solver.kinks.norms import Norm
from fpjax.solver.kinks.sites import Sites, Treatment
from fpjax.solver.kinks.spectra import MatrixInequality, as_matrix, as_parts
from fpjax.solver.kinks.spellings import READING

Stated = tuple[Expression, tuple[Constraint, ...]]
Model = Callable[[Array], Stated]
REACH = 10
"""A kink counts as reached within so many times tol of its size."""
_MAY_BE_KINKED = ("apply", "positive", "smallest")


class _Pass:
    """One evaluation. The functions in an expression's nodes meet their kinks only once they are applied."""

    def __init__(self, treat: Treatment | None, kept: Sequence[Any], met: dict[int, Kink]) -> None:
        self.treat, self.kept, self.met, self.count, self.changes = treat, kept, met, 0, False

    def of(self, sites: Sites) -> Callable[..., list[Any]]:
        first, self.count = self.count, self.count + sites.count
        self.changes |= bool(sites)
        kept = self.kept[first : self.count] if self.kept else [None] * sites.count

        def run(*arguments: Any) -> list[Any]:
            outputs, met = sites.run(arguments, self.treat, kept)
            self.met.update(enumerate(met, first))
            return outputs

        return run

    def _function(self, node: Outer | MatrixOuter) -> Callable[[Array], Array]:
        argument = jax.eval_shape(lambda: evaluate(node.argument if isinstance(node, Outer) else node.ratio))
        sites = Sites(graph.trace(node.function, argument, reading=READING)[0], [True])
        run = self.of(sites)

        def function(value: Array) -> Array:
            fits = jnp.shape(value) == argument.shape  # A transform may widen it.
            return run(jnp.asarray(value, argument.dtype))[0] if fits else node.function(value)

        return function if sites else node.function

    def _inequality(self, node: Semidefinite) -> Constraint:
        index, self.count = self.count, self.count + 1
        if not self.treat:
            return node
        kink, kept = MatrixInequality(-as_parts(node.matrix)), self.kept[index] if self.kept else None
        self.met[index] = kink = kink.scaled(kept[0].extra) if kept else kink
        return Semidefinite(Plain(self.treat(kink, kept)) + 0.0)

    def nodes(self, tree: Any) -> Any:
        if isinstance(tree, Semidefinite):
            return self._inequality(tree)
        if jax.tree_util.all_leaves([tree]):
            return tree
        treated = jax.tree.map(self.nodes, tree, is_leaf=lambda node: node is not tree)
        if isinstance(tree, Outer | MatrixOuter) and tree.name in _MAY_BE_KINKED:
            return replace(treated, function=self._function(tree))
        return treated


@dataclass(frozen=True, eq=False)
class Kinks:
    """The arrays of kinks in a model, in a fixed order. What is kept for each is a tuple, its state first."""

    sites: Sites
    results: Any
    x: jax.ShapeDtypeStruct
    lift: Callable[[Array], Array] = lambda x: x
    """From the variable that the solver moves to the model's."""

    def _stated(self, x: Array, one: _Pass) -> Stated:
        packed = self.results.unflatten(one.of(self.sites)(self.lift(x)))
        return one.nodes(model_snapshot.unpack(packed))

    def model(
        self,
        treat: Treatment | None,
        kept: Sequence[Any] = (),
        met: dict[int, Kink] | None = None,
        blunt: float | None = None,
    ) -> Model:
        """The model with each array of kinks treated. Once it has been evaluated, `met` holds them.

        Cusps are blunted within the share `blunt` of their size, at most.
        """

        def lifting(kink: Kink, own: Any) -> Array:
            value = treat(kink.knowing(own[0]) if own else kink, own) if treat else NotImplemented
            if blunt is not None and _is_cusp(kink):
                return kink.blunted(value, own[0], blunt)
            return jnp.where(own[0].lifted, kink.v[..., 0], value) if own and is_clip(kink) else value

        return lambda x: self._stated(x, _Pass(treat and lifting, kept, {} if met is None else met))

    def at(self, x: Array, states: Sequence[State] = ()) -> list[Kink]:
        """The kinks at x, in the true model."""
        met: dict[int, Kink] = {}
        objective, constraints = self.exact(states, met)(x)
        for part in (Total(objective), *(each.excess for each in constraints)):
            evaluate(part)
        return in_order(met)

    @cached_property
    def shapes(self) -> list[Any]:
        return jax.eval_shape(self.at, self.x)

    @property
    def barriers(self) -> int:
        return sum(kink.barriers for kink in self.shapes)

    @property
    def has_inequality(self) -> bool:
        return any(map(is_inequality, self.shapes))

    @property
    def has_clip(self) -> bool:
        return any(map(is_clip, self.shapes))

    @property
    def has_cusp(self) -> bool:
        return any(map(_is_cusp, self.shapes))

    def blank(self) -> list[State]:
        return [kink.blank() for kink in self.shapes]

    def exact(self, states: Sequence[State], met: dict[int, Kink] | None = None) -> Model:
        """The true model, but for the scale of its matrix inequalities and the clips that are lifted."""
        return self.model(lambda kink, own: kink.exact(), [(state,) for state in states], met)

    def rounded(
        self, states: Sequence[State], shifts: Sequence[Any] | None = None, met: dict[int, Kink] | None = None
    ) -> Model:
        """For the interior-point method: see `Kink.rounded`. A shift is added to the value of its kink."""

        def treat(kink: Kink, own: Any) -> Array:
            return kink.rounded(own[0]) + (0 if own[1] is None or is_inequality(kink) else own[1])

        return self.model(treat, list(zip(states, shifts or [None] * len(states), strict=True)), met, 1.0)

    def disturbed(self, states: Sequence[State], tol: float, amount: Array, pattern: Array) -> Model:
        """For the judge: see `Kink.disturbed`."""
        sites = count(1)

        def treat(kink: Kink, own: Any) -> Array:
            key = pattern * jnp.int32(0x3C6EF372) - jnp.int32(next(sites) * 0x61C88647 % 2**31) + own[1].max()
            return kink.disturbed(own[0], REACH * tol * own[0].size, amount, key)

        # Each step of a scan gets other numbers.
        places = [jnp.arange(state.size.size, dtype=jnp.int32).reshape(state.size.shape) for state in states]
        return lambda x: _sized(
            self.model(treat, list(zip(states, places, strict=True)), blunt=REACH * tol)(x)
        )

    def sprung(self, states: Sequence[State], x: Array, tol: float) -> "Sprung":
        anchors = [kink.v for kink in lax.stop_gradient(self.at(lax.stop_gradient(x), states))]
        return Sprung(self, list(zip(lax.stop_gradient(states), anchors, strict=True)), REACH * tol)


@dataclass(frozen=True, eq=False)
class Sprung:
    """The smooth model that gives the derivatives of a solution: see `Kink.sprung`."""

    kinks: Kinks
    kept: list[tuple[State, Array]]
    reach: float

    def _treat(self, kink: Kink, own: Any) -> Array:
        return kink.sprung(own[0], own[1], self.reach * own[0].size)

    def __call__(self, x: Array) -> Stated:
        return _sized(self.kinks.model(self._treat, self.kept, blunt=self.reach)(x))

    def matrix_slopes(self, x: Array) -> list[Array]:
        """For each matrix inequality, the matrix multiplier per unit of its row's."""
        met: dict[int, Kink] = {}
        self.kinks.model(self._treat, self.kept, met)(x)

        def slope(kink: Any, own: Any) -> Array:
            found = jax.grad(lambda moved: self._treat(moved, own)[..., -1].sum())(kink)
            return hermitian(as_matrix(found.scaled(own[0].extra).v))

        return [slope(kink, self.kept[index]) for index, kink in sorted(met.items()) if is_inequality(kink)]


def _sized(stated: Stated) -> Stated:
    """A row is measured by the size of its terms, which for a scaled matrix should be one."""

    def sized(rule: Constraint) -> Constraint:
        return Plain(evaluate(rule.excess) + 0.5) <= 0.5 if isinstance(rule, Semidefinite) else rule

    return stated[0], tuple(map(sized, stated[1]))


def in_order(met: dict[int, Kink]) -> list[Kink]:
    return [met[index] for index in range(len(met))]


def is_clip(kink: Kink) -> bool:
    return isinstance(kink, Largest) and kink.clip


def is_norm(kink: Kink) -> bool:
    return isinstance(kink, Norm)


def _is_cusp(kink: Kink) -> TypeGuard[Norm]:
    return isinstance(kink, Norm) and kink.cusp


def is_inequality(kink: Kink) -> bool:
    return isinstance(kink, MatrixInequality)


def read(model: Model, x: Array) -> tuple[Model, Kinks | None]:
    """The model, with the slope zero where a norm is zero; and its kinks, if it has any."""
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    try:
        traced, results = graph.trace(lambda at: model_snapshot.pack(model(at)), shape, reading=READING)
    except Unreadable:
        return model, None
    kinks, survey = Kinks(Sites(traced, [True]), results, shape), _Pass(None, (), {})
    if kinks.sites or _has_kinked_nodes(results):
        jax.eval_shape(lambda at: kinks._stated(at, survey) and None, shape)
    return kinks.model(None) if survey.changes else model, kinks if survey.count else None


def _has_kinked_nodes(results: Any) -> bool:
    """From the tree of a packed model alone."""
    kind, static = results.node_data() or (None, [""])
    if kind is Semidefinite or (
        kind and issubclass(kind, Outer | MatrixOuter) and static[-1] in _MAY_BE_KINKED
    ):
        return True
    return any(map(_has_kinked_nodes, results.children()))
