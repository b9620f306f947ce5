"""A traced loop, and the jobs that it is to run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime.backends.base import Backend
from fpjax.runtime.ir import extension, graph, tracing

take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


@dataclass(frozen=True)
class Piece:
    """A closed jaxpr of the constants that it uses, and then of a record or of the leaves of a state."""

    closed: Any
    uses: tuple[int, ...]

    @property
    def graph(self) -> graph.Graph:
        return graph.read(self.closed)

    def arguments(self, constants: Sequence[Any], own: Sequence[Any]) -> list[Any]:
        return [*(constants[index] for index in self.uses), *own]

    def __call__(self, constants: Sequence[Any], own: Sequence[Any]) -> list[Any]:
        return tracing.call(self.closed, *self.arguments(constants, own))

    def unopened(self, constants: Sequence[Any], own: Sequence[Any]) -> list[Any]:
        """The same as one operation, which is quicker to trace, but cannot be mapped."""
        return extension.call_unopened(self.closed, *self.arguments(constants, own))


@dataclass(frozen=True)
class Plan:
    """A `batched_loop.Loop`, traced."""

    start: Piece
    step: Piece
    finish: Piece
    light: bool
    in_turn: bool
    seldom: bool = False

    @property
    def state(self) -> list[Any]:
        return self.step.closed.out_avals

    def fits(self, backend: Backend) -> bool:
        pieces = self.start, self.step, self.finish
        return backend.fits(step.operation for piece in pieces for step in piece.graph.steps)


class Jobs:
    """The constants of a batch of jobs. Those that differ between jobs have one leading axis.

    Constant i comes with the batch axes for which `varies[i]` is true. If `filled` is given, only so many
    rows of the first axis are in use.
    """

    def __init__(
        self, shape: tuple[int, ...], varies: Sequence[tuple[bool, ...]], constants: Any, filled: Any = None
    ) -> None:
        self.shape, self.varies, self.capacity = shape, varies, math.prod(shape)
        self.count = jnp.int32(self.capacity if filled is None else filled * math.prod(shape[1:]))
        self.own = [any(axes) for axes in varies]
        self.constants = [
            c.reshape(math.prod(c.shape[: sum(axes)]), *c.shape[sum(axes) :]) if any(axes) else c
            for c, axes in zip(constants, varies, strict=True)
        ]

    @property
    def alike(self) -> int:
        """How many jobs in a row have the same constants, as the starts of one draw do."""
        differing = [axis for axes in self.varies for axis, has_axis in enumerate(axes) if has_axis]
        return math.prod(self.shape[1 + max(differing, default=0) :])

    def load(self, jobs: Array, read: Callable[[Array, Array], Array] = take) -> list[Array]:
        """The constants of the jobs with these numbers, each by `read(constant, rows)`."""
        index, rest = [], jobs
        for size in reversed(self.shape[1:]):
            index.append(lax.rem(rest, jnp.int32(size)))
            rest = lax.div(rest, jnp.int32(size))
        index = [rest, *reversed(index)]
        rows = {}
        for axes in filter(any, dict.fromkeys(self.varies)):
            rows[axes] = jnp.zeros_like(jobs)
            for position, size, has_axis in zip(index, self.shape, axes, strict=True):
                rows[axes] = rows[axes] * size + position if has_axis else rows[axes]
        pairs = zip(self.constants, self.varies, strict=True)
        return [read(constant, rows[axes]) if any(axes) else constant for constant, axes in pairs]
