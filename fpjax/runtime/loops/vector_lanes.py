"""A few dozen small jobs side by side in the vector registers, inside one kernel.

After every pass, each lane that has finished writes out its record and takes the next job. Every lane runs
the same instructions, so a job's result does not depend on the others.
"""

import math
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime import graph, single_kernel
from fpjax.runtime.loops import batch_last
from fpjax.runtime.loops.plan import Jobs, Plan, put, take

WIDTH = 32
"""Fewer lanes would be unrolled by the compiler, and then not vectorised."""
LARGEST_ARRAY = 1000
"""The lanes of a larger one fall out of cache."""
LONGEST_SUM = 16


def suit(plan: Plan) -> bool:
    """Whether a pass is small and regular enough. Complex arithmetic is not vectorised."""
    equations = plan.step.closed.jaxpr.eqns
    if not (plan.light and plan.one_kernel) or graph.largest(equations) > LARGEST_ARRAY:
        return False
    for equation in graph.within(equations):
        name, sizes = equation.primitive.name, [atom.aval.size for atom in equation.invars]
        if name in ("while", "scan") or any("complex" in str(v.aval.dtype) for v in equation.outvars):
            return False
        if name in single_kernel.REDUCING and sizes[0] * WIDTH > single_kernel.LARGEST_REDUCTION:
            return False
        if name == "dot_general" and min(sizes) * WIDTH > single_kernel.LARGEST_REDUCTION:
            return False
    return True


def _product(matrix: Array, vector: Array, summed: int) -> Array:
    """Row by row, as XLA would hand the whole to a library. Only short sums are unrolled and vectorised."""
    free, length = 1 - summed, len(vector)
    ends = np.linspace(0, length, 1 + math.ceil(length / LONGEST_SUM)).astype(int).tolist()

    def row(index: Array, product: Array) -> Array:
        terms = take(matrix, index, free)
        parts = [(terms[first:last] * vector[first:last]).sum(0) for first, last in pairwise(ends)]
        return put(product, reduce(jnp.add, parts), index, 0)

    blank = jnp.zeros((matrix.shape[free], WIDTH), jnp.result_type(matrix, vector))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(blank)), row, blank)


def _apply(equation: Any, inputs: list[batch_last.Value]) -> list[batch_last.Value]:
    name, arrays = equation.primitive.name, [value.array for value in inputs]
    if name in graph.REDUCTIONS and inputs[0].laned and arrays[0].size > WIDTH:
        # Whatever XLA fuses into a reduction runs one lane at a time.
        return [batch_last.Value(single_kernel.apart(lambda a: graph.bind(equation, [a])[0], *arrays), True)]
    if name == "dot_general" and any(value.laned for value in inputs):
        side = int(equation.invars[1].aval.ndim == 2)
        if equation.invars[side].aval.size * WIDTH > single_kernel.LARGEST_REDUCTION:
            matrix, vector = (batch_last.widen(inputs[each], WIDTH) for each in (side, 1 - side))
            summed = equation.params["dimension_numbers"][0][side][0]
            return [batch_last.Value(_product(matrix, vector, summed), True)]
    return batch_last.apply(equation, inputs, WIDTH)


class _Pass:
    """The plan's step across lanes. What depends on a job's constants alone is computed as it is loaded."""

    def __init__(self, plan: Plan, jobs: Jobs) -> None:
        self.piece, self.graph = plan.step, graph.Graph(plan.step.closed)
        steps, types = graph.needed(self.graph.steps, self.graph.outputs), self.graph.types
        self.state = self.graph.inputs[len(self.piece.uses) :]
        constants = list(zip(self.graph.inputs, self.piece.uses, strict=False))
        own = graph.reached(steps, [number for number, index in constants if jobs.own[index]])
        self.shared = self.graph.fixed | {n: jobs.constants[index] for n, index in constants if n not in own}
        late = graph.reached(steps, self.state)
        self.late: list[graph.Step] = []
        for step in steps:
            grows = types[step.outputs[0]].size > max((types[n].size for n in step.inputs), default=0)
            if grows and step.outputs[0] in own:
                late |= graph.reached(steps, step.outputs)
            if step.outputs[0] in late or step.outputs[0] not in own:
                self.late.append(step)
        read = {number for step in self.late for number in step.inputs}.union(self.graph.outputs)
        self.steps, self.held = steps, sorted((read & own) - late)

    def blank(self) -> list[Array]:
        return [_blank(self.graph.types[number]) for number in self.held]

    def load(self, constants: list[Array]) -> list[Array]:
        known = self.graph.fixed | dict(
            zip(self.graph.inputs, self.piece.arguments(constants, []), strict=False)
        )
        known = graph.evaluate(graph.needed(self.steps, self.held), known)
        return [known[number] for number in self.held]

    def __call__(self, held: list[Array], state: list[Array]) -> list[Array]:
        known = {number: batch_last.Value(array, False) for number, array in self.shared.items()}
        for number, array in zip([*self.held, *self.state], [*held, *state], strict=True):
            known[number] = batch_last.Value(array, True)
        known = graph.evaluate(self.late, known, _apply)
        return [batch_last.widen(known[number], WIDTH) for number in self.graph.outputs]


def _blank(like: Any) -> Array:
    return jnp.ones((*like.shape, WIDTH), like.dtype)


class _Lanes(NamedTuple):
    following: Array
    """The next job that is waiting."""
    jobs: Array
    """Each lane's job; the number of jobs marks an empty lane."""
    held: list[Array]
    state: list[Array]
    records: Array


def run(plan: Plan, jobs: Jobs, records: Array, history: Array) -> tuple[Array, Array]:
    """No history is kept."""
    one_pass, count, last = _Pass(plan, jobs), jobs.count, jnp.int32(jobs.capacity - 1)

    def waiting_from(job: Array) -> Array:
        def finished(job: Array) -> Array:
            return (job < count) & (take(records, jnp.minimum(job, last))[0] == 0)

        return lax.while_loop(finished, lambda job: job + 1, jnp.minimum(job, count))

    def first_free(lanes: _Lanes) -> Array:
        free = lanes.state[0] & ((lanes.jobs < count) | (lanes.following < count))
        return jnp.where(free, jnp.arange(WIDTH, dtype=jnp.int32), WIDTH).min()

    def refill(carry: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        lane, lanes = carry

        def fill(arrays: list[Array], values: list[Array]) -> list[Array]:
            return [put(a, jnp.asarray(v), lane, a.ndim - 1) for a, v in zip(arrays, values, strict=True)]

        was_empty = take(lanes.jobs, lane) == count
        old, new = jnp.minimum(take(lanes.jobs, lane), last), jnp.minimum(lanes.following, last)
        (record,) = plan.finish(jobs.load(old), [take(a, lane, -1) for a in lanes.state])
        constants, waiting = jobs.load(new), take(records, new)
        lanes = _Lanes(
            waiting_from(lanes.following + 1),
            put(lanes.jobs, lanes.following, lane, 0),
            fill(lanes.held, one_pass.load(constants)),
            fill(lanes.state, plan.start(constants, [waiting])),
            # An empty lane has no result. It writes what is there, since to read it would copy the table.
            put(lanes.records, jnp.where(was_empty, waiting, record), jnp.where(was_empty, new, old), 0),
        )
        return first_free(lanes), lanes

    def round_(lanes: _Lanes) -> _Lanes:
        _, lanes = lax.while_loop(lambda carry: carry[0] < WIDTH, refill, (first_free(lanes), lanes))
        return lanes._replace(state=one_pass(lanes.held, lanes.state))

    state = [_blank(leaf) for leaf in plan.state]
    lanes = _Lanes(waiting_from(jnp.int32(0)), jnp.full(WIDTH, count), one_pass.blank(), state, records)
    lanes = lax.while_loop(
        lambda lanes: (lanes.following < count) | (lanes.jobs < count).any(), round_, lanes
    )
    return lanes.records, history
