"""A solve within the caller's `jit`, `vmap` or `grad`, which stays one operation under each of them.

On a CPU the solve, and its derivative, are then a kernel each. XLA has nothing of them to compile, and a
later process finds them on disk without tracing the solver. For a second batch axis, a second derivative or
another device, the operation gives way to the solver's own steps.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp

from fpjax.runtime import backends
from fpjax.runtime.backends.base import Backend
from fpjax.runtime.backends.cpu.calling import restore
from fpjax.runtime.backends.cpu.direct import Direct
from fpjax.runtime.batch import over_draws
from fpjax.runtime.batch.derived import Function, Type
from fpjax.runtime.ir import tracing, transformable
from fpjax.runtime.ir.extension import Target


def _numbers(types: Iterable[Type]) -> int:
    return sum(math.prod(shape) for shape, _, _ in types)


@dataclass(frozen=True)
class WholeCall(transformable.Transformable):
    """The `wanted` outputs of a function from the `given` inputs, for `count` draws or for one alone.

    The inputs in `mapped` have the draws on a first axis. So do the outputs, but for residuals that all
    draws share.
    """

    function: Function
    given: tuple[int, ...]
    wanted: tuple[int, ...]
    mapped: frozenset[int]
    count: int | None

    def _has_draws(self, output: int) -> bool:
        first = self.function.first_residual
        shared = first is not None and output >= first
        shared = shared and self.mapped.isdisjoint(self.function.outline.needs[output])
        return self.count is not None and not shared

    def _type(self, like: Type, has_draws: bool) -> Any:
        return jax.core.ShapedArray((self.count,) * has_draws + like[0], like[1], weak_type=like[2])

    @property
    def _in_types(self) -> list[Any]:
        return [self._type(self.function.outline.inputs[k], k in self.mapped) for k in self.given]

    @property
    def out_types(self) -> list[Any]:
        return [self._type(self.function.outline.outputs[k], self._has_draws(k)) for k in self.wanted]

    def _in_steps(self, *operands: Any) -> list[Any]:
        def one(*own: Any) -> list[Any]:
            return self.function.run(dict(zip(self.given, own, strict=True)), self.wanted)

        if self.count is None:
            return one(*operands)
        axes = tuple(0 if place in self.mapped else None for place in self.given)
        results = [0 if self._has_draws(place) else None for place in self.wanted]
        return jax.vmap(one, axes, results, axis_size=self.count)(*operands)

    @cached_property
    @tracing.unhindered
    def jaxpr(self) -> Any:  # type: ignore[override]
        return jax.make_jaxpr(self._in_steps)(*self._in_types)

    def _of(self, function: Function, wanted: Iterable[int], mapped: Iterable[int]) -> "WholeCall":
        """A call for as many draws, which takes only the inputs that it needs."""
        wanted = tuple(wanted)
        given = frozenset[int]().union(*(function.outline.needs[place] for place in wanted))
        return WholeCall(function, tuple(sorted(given)), wanted, given.intersection(mapped), self.count)

    def _on(self, known: dict[int, Any]) -> dict[int, Any]:
        found = self(*(known[place] for place in self.given)) if self.wanted else []
        return dict(zip(self.wanted, found, strict=True))

    def pruned(self, used: Sequence[bool]) -> tuple["WholeCall", list[bool]]:
        call = self._of(self.function, compress(self.wanted, used), self.mapped)
        return call, [place in call.given for place in self.given]

    def with_axis(self, operands: list[Any], batched: list[bool]) -> tuple[list[Any], list[bool]]:
        mapped, first = frozenset(compress(self.given, batched)), self.function.first_linear
        # The rows of a Jacobian share a factorisation, which only the steps can tell.
        if self.count is not None or (first is not None and min(mapped) >= first):
            results = jax.vmap(self._in_steps, tuple(0 if each else None for each in batched))(*operands)
            return results, [True] * len(results)
        call = replace(self, mapped=mapped, count=operands[batched.index(True)].shape[0])
        return call(*operands), list(map(call._has_draws, self.wanted))

    def pushed(self, operands: list[Any], changes: list[Any]) -> tuple[list[Any], list[Any]]:
        function, known = self.function, dict(zip(self.given, operands, strict=True))
        moving = {place: each for place, each in zip(self.given, changes, strict=True) if each is not None}
        inputs, results = len(function.outline.inputs), len(function.outline.outputs)
        is_solve = function.first_linear is None and function.first_residual is None and len(known) == inputs
        if not (is_solve and (parts := function.linearized(tuple(moving)))):
            return transformable.push(self.jaxpr, operands, changes)
        forward, linear = parts
        residuals, changed = range(results, len(forward.outline.outputs)), forward.outline.note
        first = self._of(forward, [*self.wanted, *residuals], self.mapped)
        found = first._on(known)
        arrays = [*operands, *(found[place] for place in residuals), *moving.values()]
        has_draws = [k in self.mapped for k in self.given]
        has_draws += [*map(first._has_draws, residuals), *(k in self.mapped for k in moving)]
        wanted = [k for k, place in enumerate(changed) if place in self.wanted]
        second = self._of(linear, wanted, compress(range(len(arrays)), has_draws))
        moved = {changed[k]: change for k, change in second._on(dict(enumerate(arrays))).items()}
        return [found[place] for place in self.wanted], list(map(moved.get, self.wanted))

    def pulled(self, operands: list[Any], cotangents: list[Any]) -> list[Any]:
        known = {place: each for place, each in zip(self.given, operands, strict=True) if each is not None}
        seeds = {place: each for place, each in zip(self.wanted, cotangents, strict=True) if each is not None}
        unknown, types = tuple(k for k in self.given if k not in known), self.function.outline.inputs
        shared = [place for place in unknown if self.count is not None and place not in self.mapped]
        # Each draw has a cotangent of its own for what all share, so that must be small beside their data.
        if not seeds or _numbers(types[k] for k in shared) > _numbers(types[k] for k in self.mapped):
            return self._pulled_in_steps(known, seeds)
        back = self.function.transposed(unknown, tuple(seeds))
        inputs = dict(enumerate(seeds.values(), len(types)))
        mapped = () if self.count is None else self.mapped.union(inputs)
        found = self._of(back, range(len(unknown)), mapped)._on(known | inputs).values()
        return [each.sum(0) if place in shared else each for place, each in zip(unknown, found, strict=True)]

    def _pulled_in_steps(self, known: dict[int, Any], seeds: dict[int, Any]) -> list[Any]:
        unknown = {k: like for k, like in zip(self.given, self._in_types, strict=True) if k not in known}
        call = self._of(self.function, seeds, self.mapped)

        def linear(own: dict[int, Any]) -> list[Any]:
            return call._in_steps(*((known | own)[place] for place in call.given)) if seeds else []

        return list(jax.linear_transpose(linear, unknown)(list(seeds.values()))[0].values())

    @tracing.unhindered
    def lowered(self, target: Target, *operands: Any) -> list[Any]:
        backend = backends.choose(target)
        if self.count == 0 or not backend.has_kernel:
            return self._in_steps(*operands)
        traced = cache(partial(self._in_a_kernel, backend))
        name = f"{self.function} {self.given} {self.wanted} {sorted(self.mapped)} {self.count} {backend}"
        kernel = self.function.kept.value(
            name, lambda: traced() and Direct.read(traced()), lambda kept: not kept or restore(kept.name)
        )
        if kernel:
            return kernel.among_operations(operands)
        return tracing.call(traced(), *operands) if traced() else self._in_steps(*operands)

    def _in_a_kernel(self, backend: Backend) -> Any:
        """A closed jaxpr, or None if some step does not fit."""
        whole = over_draws.whole(self.function.jaxpr, [])
        inputs, mapped = [whole.inputs[k] for k in self.given], [k in self.mapped for k in self.given]
        outputs = [whole.outputs[place] for place in self.wanted]
        part = whole._replace(inputs=inputs, mapped=mapped).narrowed(whole.steps, outputs)

        def work(operands: Sequence[Any], inside: Backend) -> list[Any]:
            found = zip(part(inside, operands, self.count), self.out_types, strict=True)
            return [each[0] if each.ndim > t.ndim else jnp.broadcast_to(each, t.shape) for each, t in found]

        if not backend.fits(step.operation for step in part.steps):
            return None
        return jax.make_jaxpr(lambda *operands: backend.kernel(partial(work, operands)))(*self._in_types)


def run(function: Function, arrays: Sequence[Any], mapped: Sequence[bool]) -> Any:
    """The results of a function from `derived.of_solve`, mapped over the first axis of the marked arrays."""
    places, outputs = tuple(range(len(arrays))), tuple(range(len(function.outline.outputs)))
    count = next((array.shape[0] for array in compress(arrays, mapped)), None)
    call = WholeCall(function, places, outputs, frozenset(compress(places, mapped)), count)
    return function.outline.note.unflatten(call(*arrays))
