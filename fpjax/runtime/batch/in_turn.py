"""One job after another, each with real branches and inner loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime.batch import records, sparse_products
from fpjax.runtime.batch.plan import Jobs, Plan, put, take

Solver = Callable[[Array, Array], tuple[Array, Array]]


def solver(plan: Plan, constants: list[Array], kernel: bool) -> Solver:
    """(record, history) → the same after the loop, for jobs with these constants."""
    step: Any = partial(plan.step.unopened if kernel else plan.step, constants)
    if kernel and plan.light:
        step = sparse_products.skipping_zeros(plan.step, constants) or step

    def one_pass(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, history = step(carry[0]), carry[1]
        if history.size:
            iteration, value = records.noted(*plan.finish(constants, state))
            history = lax.dynamic_update_slice(history, value[None], [iteration])
        return state, history

    def solve(record: Array, history: Array) -> tuple[Array, Array]:
        carry = plan.start(constants, [record]), history
        state, history = lax.while_loop(lambda carry: ~carry[0][0], one_pass, carry)
        return plan.finish(constants, state)[0], history

    return solve


def _if_waiting(work: Callable[..., tuple[Array, Array]], *rows: Array) -> tuple[Array, Array]:
    return lax.cond(records.waiting(rows[0]).any(), work, lambda *rows: rows, *rows)


def _each(count: Any, work: Callable[..., tuple[Array, Array]], *tables: Array) -> tuple[Array, Array]:
    """The tables after `work(index, records, history)` on each row in which a job is waiting."""

    def advance(index: Array, tables: Any) -> Any:
        rows = _if_waiting(partial(work, index), *(take(table, index) for table in tables))
        return tuple(put(table, row, index, 0) for table, row in zip(tables, rows, strict=True))

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), advance, tables)


def run(plan: Plan, jobs: Jobs, kernel: bool, *tables: Array) -> tuple[Array, Array]:
    """The tables of records and of histories after the loop. Jobs that share their constants load them
    once."""
    if jobs.capacity == 1:
        constants = [c[0] if own else c for c, own in zip(jobs.constants, jobs.own, strict=True)]
        rows = tuple(table[0] for table in tables)
        if kernel:  # Even to start and finish would show beside a light loop.
            return _if_waiting(lambda *rows: solver(plan, constants, kernel)(*rows), *rows)
        return solver(plan, constants, kernel)(*rows)
    alike = jobs.alike

    def group(index: Array, *rows: Array) -> tuple[Array, Array]:
        solve = solver(plan, jobs.load(index * alike), kernel)
        return solve(*rows) if alike == 1 else _each(alike, lambda _, *row: solve(*row), *rows)

    shape = (jobs.capacity // alike, alike) if alike > 1 else (jobs.capacity,)
    grouped = (table.reshape(*shape, table.shape[-1]) for table in tables)
    return _each(lax.div(jobs.count, jnp.int32(alike)), group, *grouped)
