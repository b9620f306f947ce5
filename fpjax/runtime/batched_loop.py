"""A while loop whose `vmap` does not wait for the slowest element.

Under `vmap`, nested to any depth, the loop becomes a pool of lanes on the device. Every few passes
the finished lanes write out their result and take the next job, so working memory does not grow with
the batch, and data shared between jobs is never copied out to each of them.

On a CPU a loop that fits in one kernel needs no lanes: that kernel takes the jobs in turn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fpjax.runtime import batch_last, compiler, single_kernel, threads
from fpjax.runtime.tracing import Traced, hoist


@dataclass(frozen=True)
class Loop:
    """A loop over one job.

    A job is a `record`, a real vector whose first three entries are: non-zero while work remains, the
    iteration, and the value to note in the history. `start(record)` gives a state, `step(state)` the
    next one, and `finish(state)` the record again. A state is a tuple that begins with a flag, true
    once the loop has ended; from then on `step` must not change what `finish` returns.
    """

    start: Callable[[Array], Any]
    step: Callable[[Any], Any]
    finish: Callable[[Any], Array]
    light: bool = False
    """Whether a pass is cheap and free of inner loops, and so suits many lanes with the batch last."""
    in_turn: bool = False
    """Whether a pass has branches and inner loops, so that a CPU does best to take one job at a time."""


def run(loop: Loop, record: Array, history: Array) -> tuple[Array, Array]:
    """The final record, and `history` with the value of each iteration written into it."""
    start, start_constants, state = hoist(loop.start, record)
    step, step_constants, _ = hoist(loop.step, state)
    finish, finish_constants, _ = hoist(loop.finish, state)
    groups = start_constants, step_constants, finish_constants
    constants = list({id(constant): constant for group in groups for constant in group}.values())
    position = {id(constant): index for index, constant in enumerate(constants)}
    uses = [[position[id(constant)] for constant in group] for group in groups]
    plan = _Plan(
        _Piece(start, uses[0]),
        _Piece(step, uses[1]),
        _Piece(finish, uses[2]),
        state,
        loop.light,
        loop.in_turn,
    )
    if loop.in_turn:
        compiler.note("long")
        if plan.one_kernel:
            compiler.note("tiny")
    operands = lax.stop_gradient([record, history, *map(jnp.asarray, constants)])
    return _batched(plan, (), [()] * len(constants))(*operands)


@dataclass(frozen=True)
class _Piece:
    traced: Traced
    uses: list[int]

    def __call__(self, constants: Any, argument: Any) -> Any:
        return self.traced([constants[index] for index in self.uses], argument)


@dataclass(frozen=True)
class _Plan:
    start: _Piece
    step: _Piece
    finish: _Piece
    state: Any
    light: bool
    in_turn: bool

    @cached_property
    def one_kernel(self) -> bool:
        return all(single_kernel.fits(piece.traced.jaxpr) for piece in (self.start, self.step, self.finish))


def _batched(plan: _Plan, shape: tuple[int, ...], varies: list[tuple[bool, ...]]) -> Callable[..., Any]:
    """The loop over jobs of a given shape. Constant i has the batch axes for which `varies[i]` is true."""

    @custom_vmap
    def solve(records: Array, history: Array, *constants: Array) -> tuple[Array, Array]:
        count = math.prod(shape)
        if count == 0:
            return records, history
        flat = [part.reshape(count, part.shape[-1]) for part in (records, history)]
        results = None
        if count == 1:
            alone = [c.reshape(c.shape[sum(axes) :]) for c, axes in zip(constants, varies, strict=True)]
            one, rows = partial(_single, plan, alone), (flat[0][0], flat[1][0])
            if plan.one_kernel and not single_kernel.enclosing.get():
                results = single_kernel.attempt(one, *rows)
            results = results or one(*rows)
        else:
            compiler.note("repeated")
            jobs = _Jobs(shape, varies, constants)
            if plan.one_kernel:
                results = single_kernel.attempt(partial(_in_turn, plan, jobs), *flat)
            if not results and plan.in_turn and jax.default_backend() == "cpu":
                results = _in_turn(plan, jobs, *flat)
            results = results or _Pool(plan, jobs).drain(*flat)
        return results[0].reshape(records.shape), results[1].reshape(history.shape)

    @solve.def_vmap
    def add_axis(size: int, batched: list[bool], *operands: Array) -> tuple[Any, tuple[bool, bool]]:
        jobs = [
            part if has_axis else jnp.broadcast_to(part, (size, *part.shape))
            for part, has_axis in zip(operands[:2], batched[:2], strict=True)
        ]
        wider = [(has_axis, *axes) for has_axis, axes in zip(batched[2:], varies, strict=True)]
        return _batched(plan, (size, *shape), wider)(*jobs, *operands[2:]), (True, True)

    return solve


def _single(plan: _Plan, constants: list[Array], record: Array, history: Array) -> tuple[Array, Array]:
    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, history = plan.step(constants, carry[0]), carry[1]
        if history.size:
            now = plan.finish(constants, state)
            history = lax.dynamic_update_slice(history, now[2:3], [now[1].astype(jnp.int32)])
        return state, history

    state, history = lax.while_loop(
        lambda carry: ~carry[0][0], step, (plan.start(constants, record), history)
    )
    return plan.finish(constants, state), history


class _Jobs:
    """The constants of a batch of jobs. Those that differ between jobs have one leading axis."""

    def __init__(self, shape: tuple[int, ...], varies: list[tuple[bool, ...]], constants: Any) -> None:
        self.shape, self.varies, self.count = shape, varies, math.prod(shape)
        self.constants = [
            c.reshape(math.prod(c.shape[: sum(axes)]), *c.shape[sum(axes) :]) if any(axes) else c
            for c, axes in zip(constants, varies, strict=True)
        ]

    def load(self, jobs: Array, take: Callable[[Array, Array], Array]) -> list[Array]:
        """The constants of the jobs with these numbers, each read by `take(constant, rows)`."""
        index, rest = [], jobs
        for size in reversed(self.shape[1:]):
            index.append(lax.rem(rest, jnp.int32(size)))
            rest = lax.div(rest, jnp.int32(size))
        index = [rest, *reversed(index)]
        loaded = []
        for constant, axes in zip(self.constants, self.varies, strict=True):
            rows = jnp.zeros_like(jobs)
            for position, size, has_axis in zip(index, self.shape, axes, strict=True):
                rows = rows * size + position if has_axis else rows
            loaded.append(take(constant, rows) if any(axes) else constant)
        return loaded


def _in_turn(plan: _Plan, jobs: _Jobs, records: Array, history: Array) -> tuple[Array, Array]:
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def advance(job: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        def work(*rows: Array) -> tuple[Array, Array]:
            return _single(plan, jobs.load(job, take), *rows)

        rows = [take(table, job) for table in tables]
        rows = lax.cond(rows[0][0] != 0, work, lambda *rows: rows, *rows)
        records, history = (
            lax.dynamic_update_index_in_dim(table, row, job, 0, allow_negative_indices=False)
            for table, row in zip(tables, rows, strict=True)
        )
        return records, history

    return lax.fori_loop(jnp.int32(0), jnp.int32(jobs.count), advance, (records, history))


def _geometry(plan: _Plan, count: int, numbers: int) -> tuple[int, int, bool]:
    """Lanes, passes between refills, and whether the batch goes last, for jobs of so many numbers.

    On a CPU the lanes are sized to stay in cache, and below the size at which XLA hands a reduction to
    its thread pool. The sizes for an accelerator are untimed guesses that fill the device.
    """
    if jax.default_backend() != "cpu":
        return min(count, max(1, min(32768, 2**26 // numbers))), 8, False
    if threads.may_deadlock(plan.step.traced.jaxpr, order=8):
        return 1, 32, False
    if plan.light and numbers <= 400:
        return min(count, 128 if numbers <= 80 else 64), 8, True
    if plan.light:
        return min(count, max(1, min(64, 65536 // numbers))), 8 if numbers <= 2000 else 16, False
    return min(count, max(1, min(16, 32768 // numbers))), 8, False


class _Pool:
    def __init__(self, plan: _Plan, jobs: _Jobs) -> None:
        self.plan, self.jobs, self.count = plan, jobs, jobs.count
        self.laned = [any(axes) for axes in jobs.varies]
        own = sum(
            math.prod(c.shape[1:]) for c, laned in zip(jobs.constants, self.laned, strict=True) if laned
        )
        numbers = own + sum(leaf.size for leaf in jax.tree.leaves(plan.state))
        self.width, self.passes, self.last = _geometry(plan, self.count, numbers)

    def _take(self, array: Array, rows: Array) -> Array:
        taken = jnp.take(array, rows, axis=0, mode="clip")
        return jnp.moveaxis(taken, 0, -1) if self.last else taken

    def _across(self, piece: _Piece, constants: list[Array], argument: Any) -> Any:
        if not self.last:
            return jax.vmap(piece, ([0 if laned else None for laned in self.laned], 0))(constants, argument)
        used = [batch_last.Value(constants[index], self.laned[index]) for index in piece.uses]
        arguments = [batch_last.Value(leaf, True) for leaf in jax.tree.leaves(argument)]
        return piece.traced.outputs.unflatten(batch_last.run(piece.traced.jaxpr, used, arguments, self.width))

    def _records(self, constants: list[Array], state: Any) -> Array:
        records = self._across(self.plan.finish, constants, state)
        return records.T if self.last else records

    def _choose(self, fresh: Array, new: Array, old: Array) -> Array:
        mask = lax.broadcast_in_dim(fresh, new.shape, [new.ndim - 1 if self.last else 0])
        return lax.select(mask, new, old)

    def drain(self, records: Array, history: Array) -> tuple[Array, Array]:
        """Run every job. A job number equal to `count` marks an empty lane."""
        queue = None
        if not self.plan.light:  # A light stage comes first, when nearly every job is waiting.
            waiting = jnp.where(records[:, 0] != 0, jnp.arange(self.count, dtype=jnp.int32), self.count)
            queue = lax.sort(waiting, is_stable=False)

        def refill(jobs: Array, fresh: Array, taken: Array) -> tuple[Array, Array]:
            rank = jnp.cumsum(fresh, dtype=jnp.int32)
            following = jnp.minimum(taken + rank - 1, self.count)
            if queue is not None:
                following = jnp.where(
                    following < self.count, jnp.take(queue, following, mode="clip"), self.count
                )
            return jnp.where(fresh, following, jobs), jnp.minimum(taken + rank[-1], self.count)

        def round_(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            jobs, taken, state, records, history = carry
            constants = self.jobs.load(jobs, self._take)
            begun = self._across(self.plan.start, constants, self._take(records, jobs))
            fresh = state[0]
            state = jax.tree.map(lambda new, old: self._choose(fresh, new, old), begun, state)
            state = (state[0] | (jobs == self.count), *state[1:])

            def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                done, state, history = carry
                state = self._across(self.plan.step, constants, state)
                if history.size:
                    now = self._records(constants, state)
                    history = history.at[jobs, now[:, 1].astype(jnp.int32)].set(now[:, 2], mode="drop")
                return done + 1, state, history

            def busy(carry: tuple[Any, ...]) -> Array:
                return carry[0] < self.passes if self.last else (carry[0] < self.passes) & ~carry[1][0].all()

            _, state, history = lax.while_loop(busy, one_pass, (0, state, history))
            records = records.at[jobs].set(self._records(constants, state), mode="drop")
            return *refill(jobs, state[0], taken), state, records, history

        def blank(leaf: Any) -> Array:
            return jnp.ones((*leaf.shape, self.width) if self.last else (self.width, *leaf.shape), leaf.dtype)

        state = jax.tree.map(blank, self.plan.state)
        jobs = jnp.arange(self.width, dtype=jnp.int32) if queue is None else queue[: self.width]
        carry = jobs, jnp.int32(self.width), state, records, history
        return lax.while_loop(lambda carry: (carry[0] < self.count).any(), round_, carry)[3:]
