"""How the amplitudes' Jacobian falls into blocks, as that of H·V does by the columns of V.

Blocks that pass through the same channel, as the beams of one station do, have the same Jacobian. They form a
team, and share one factorisation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime.ir import graph
from fpjax.solver.flat_problem import irregular
from fpjax.solver.structure.curvature.amplitudes import Amplitudes
from fpjax.solver.structure.sparsity import NONE, SEVERAL, sole_labels

SMALL_WORK, JOINT_WORK, MOST_WORK = 10**7, 10**9, 2 * 10**10
"""Multiplications to form M. Up to the first, all arrays of x are one block; up to the second, if they share
amplitudes. An array whose own blocks need more than the third is left with D alone."""
MOST_ENTRIES = 3 * 10**7
"""Of J."""
MOST_PARTS = 12
"""Each is compiled on its own."""


class Part(NamedTuple):
    """Blocks of one size."""

    columns: np.ndarray
    """[team, block, column]: which coordinates of x."""
    arranged: Callable[[Any], Any]
    """Puts the run of x that holds them in that shape."""
    capacities: tuple[int, ...]
    """For each family, the most groups in a block."""
    rows: int

    @property
    def work(self) -> int:
        return self.columns[:, 0].size * self.rows * min(self.rows, self.columns.shape[2])

    @property
    def affordable(self) -> bool:
        return 0 < self.work <= MOST_WORK and self.columns[:, 0].size * self.rows <= MOST_ENTRIES


def _part(
    amplitudes: Amplitudes, run: np.ndarray, arranged: Callable[..., Any], capacities: list[int]
) -> Part:
    return Part(
        arranged(run.ravel()), arranged, tuple(capacities), int(np.dot(capacities, amplitudes.widths))
    )


def _group_labels(amplitudes: Amplitudes, labels: np.ndarray) -> list[np.ndarray]:
    """For each family, the one label of x that reaches each group."""
    variables = amplitudes.variables
    found = dict(zip(variables, sole_labels(amplitudes.graph, amplitudes.x, labels, variables), strict=True))

    def common(rows: np.ndarray) -> np.ndarray:
        top = rows.max(1)
        return np.where(((rows == top[:, None]) | (rows == NONE)).all(1), top, SEVERAL)

    return [
        np.concatenate([common(g.arranged(np.stack([found[v]] * (1 + g.is_complex)))) for v, g, _ in family])
        for family in amplitudes.families
    ]


def _meet_one_channel(amplitudes: Amplitudes, labels: np.ndarray) -> bool:
    """Whether the largest product that the labelled coordinates enter gives every label the same factor."""
    types, steps = amplitudes.graph.types, graph.needed(amplitudes.graph.steps, amplitudes.variables)
    products = [step for step in steps if step.operation.name in ("mul", "dot_general")]
    operands = [number for step in products for number in step.inputs]
    found = dict(zip(operands, sole_labels(amplitudes.graph, amplitudes.x, labels, operands), strict=True))
    verdicts = [(0, False)]
    for operation, inputs, (result,) in products:
        for side in (0, 1):
            own, other, work = found[inputs[side]], found[inputs[1 - side]], types[result].size
            if (own == NONE).all() or (other != NONE).any():
                continue
            paired = [axis for axis, size in enumerate(other.shape) if size > 1]
            if operation.name == "dot_general":
                summed, paired = (list(axes[side]) for axes in operation.params["dimension_numbers"])
                work, paired = work * math.prod(own.shape[axis] for axis in summed), paired + summed
            alike = (own == own.max(tuple(paired), keepdims=True)).all() if own.ndim else False
            verdicts.append((work, bool(alike) and np.unique(own).size > labels.max()))
    return max(verdicts)[1]


def _are_mixed(amplitudes: Amplitudes, labels: np.ndarray) -> bool:
    """Whether a matrix product adds up the labels, as the last one in B·F·A does the columns of F."""
    steps = graph.needed(amplitudes.graph.steps, amplitudes.variables)
    products = [(*s.inputs, *s.outputs) for s in steps if s.operation.name == "dot_general"]
    found = sole_labels(amplitudes.graph, amplitudes.x, labels, [n for each in products for n in each])
    mixed = np.array([(each == SEVERAL).any() for each in found], bool).reshape(-1, 3)
    return bool((mixed[:, 2] & ~mixed[:, :2].any(1)).any())


def _of_leaf(amplitudes: Amplitudes, columns: np.ndarray, may_share: bool) -> tuple[Part, np.ndarray]:
    """The blocks of one array, and which groups depend on it. `columns` is [real or imaginary, *shape]."""

    def labelled(of_columns: Any) -> np.ndarray:
        labels = np.full(amplitudes.flat.layout.size, NONE)
        labels[columns] = of_columns
        return labels

    def separates(labels: np.ndarray) -> bool:
        # The graph does not tell where an index or a mask leads, so some groups may stay unplaced.
        found = np.concatenate(_group_labels(amplitudes, labels))
        return 2 * (found >= 0).sum() > (found != NONE).sum() and not _are_mixed(amplitudes, labels)

    along = {
        axis: labelled(each) for axis, each in enumerate(np.indices(columns.shape)) if axis and each.any()
    }
    apart = [axis for axis, labels in along.items() if separates(labels)]
    alike = [axis for axis in apart if may_share and _meet_one_channel(amplitudes, along[axis])]
    order = [axis for axis in apart if axis not in alike] + alike
    count, together = (math.prod(columns.shape[axis] for axis in axes) for axes in (apart, alike))
    order += [axis for axis in range(columns.ndim) if axis not in order]

    def arranged(run: Any) -> Any:
        return run.reshape(columns.shape).transpose(order).reshape(count // together, together, -1)

    blocks = np.argsort(arranged(columns).ravel()) // (columns.size // count)
    found = _group_labels(amplitudes, labelled(blocks.reshape(columns.shape)))
    capacities = [
        int(np.bincount(each[each >= 0]).max(initial=0) + math.ceil((each == SEVERAL).sum() / count))
        for each in found
    ]
    return _part(amplitudes, columns, arranged, capacities), np.concatenate(found) != NONE


def partition(amplitudes: Amplitudes, teams: bool) -> list[Part]:
    """All of x as one block, or each of its arrays in blocks of its own, which may form `teams`."""
    layout, region = amplitudes.flat.layout, amplitudes.flat.region
    counts = [sum(each.grouping.groups for each in family) for family in amplitudes.families]
    whole = _part(amplitudes, np.arange(layout.size), lambda run: run[None, None], counts)
    if len(layout.sizes) > (1 if whole.work <= SMALL_WORK else MOST_PARTS):
        return [whole] * whole.affordable
    # A bound or a surface gives each block a curvature of its own.
    outlines = [each.outline() for each in region.regions]
    plain = np.repeat([o.exact and o.lo is None and o.hi is None for o in outlines], region.sizes)
    leaves = np.split(np.arange(layout.size), np.cumsum(layout.sizes)[:-1])
    found = [
        _of_leaf(amplitudes, leaf.reshape(-1, *shape), teams and bool(plain[leaf].all()))
        for leaf, shape in zip(leaves, layout.shapes, strict=True)
        if leaf.size
    ]
    shared = (np.sum([reached for _, reached in found], 0) > 1).any()
    if shared and whole.affordable and whole.work <= JOINT_WORK:
        return [whole]
    return [part for part, _ in found if part.affordable]


def places(amplitudes: Amplitudes, part: Part, x: Array) -> list[Array]:
    """For each group, its index in the flat [team, block, capacity], or that array's size if it has none.

    They are measured at a point x in general position, by moving the blocks at different speeds. Groups that
    answer alike have the same row of J. In one team they get the same place in their blocks. In one block
    they are one amplitude computed twice, as in "all that is heard, less the signal", and there their weights
    cancel as they do in the model.
    """
    (teams, together, _), eps = part.columns.shape, amplitudes.flat.eps
    blocks, first = teams * together, part.columns[:, :1]
    move = amplitudes.flat.layout.moduli(x)[first] * (irregular(x.size, x.dtype)[first] - 0.5)
    speeds = np.stack([np.ones(blocks), 1 + np.arange(blocks)]).reshape(2, teams, together, 1).astype(x.dtype)
    moves = jnp.zeros((2, x.size), x.dtype).at[:, part.columns].set(speeds * move[None])
    changes = jax.vmap(lambda move: jax.jvp(amplitudes.values, (x,), (move,))[1])(moves)

    def placed(change: Array, capacity: int) -> Array:
        mark, faster = jnp.sqrt((change * change).sum(-1))
        speed = faster / mark - 1
        block = jnp.where(jnp.abs(speed - jnp.round(speed)) < 0.1, jnp.round(speed), -1).astype(jnp.int32)
        index = jnp.arange(mark.size, dtype=jnp.int32)
        team, mark, block, order = lax.sort((block // together, mark, block, index), num_keys=2)
        begins = team != jnp.append(-2, team[:-1])
        seen = jnp.cumsum(begins | (jnp.diff(mark, prepend=0) > eps**0.7 * mark), dtype=jnp.int32)
        rank = seen - lax.cummax(jnp.where(begins, seen, 0))
        fits = (block >= 0) & (block < blocks) & (rank < capacity)
        return (
            jnp.zeros_like(order).at[order].set(jnp.where(fits, block * capacity + rank, blocks * capacity))
        )

    return [placed(*pair) for pair in zip(changes, part.capacities, strict=True)]
