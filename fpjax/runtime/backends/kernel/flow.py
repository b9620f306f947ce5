"""Loops, branches and calls in the language of `arrays`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fpjax.runtime.backends.kernel import dialect
from fpjax.runtime.backends.kernel.arrays import (
    BOOL,
    INDEX,
    Block,
    Node,
    View,
    constant,
    made,
    open_blocks,
    opened,
)


class Room(NamedTuple):
    """An argument that a routine only writes to."""

    shape: tuple[int, ...]
    dtype: np.dtype
    shared: bool = False
    """Whether all of a stack's calls use the whole of it."""


Routine = str | Callable[..., None]
"""The name of one in a library; or a function that writes one, given its `code.Code` and pointers.
Equal functions write it once."""


def call(routine: Routine, count: int, arguments: Sequence[View | Room]) -> list[View]:
    """What the arguments hold after a routine that takes pointers and may overwrite any of them.

    It is called `count` times, each time on the next equal share of every array. A scalar view is not shared
    out.
    """
    shares = [not each.shared if isinstance(each, Room) else bool(each.shape) for each in arguments]
    detail = routine, count, tuple(shares)
    key = detail, *arguments
    owner = next((block.made[key] for block in open_blocks() if key in block.made), None)
    if owner is None:
        views = (constant(None, a.dtype).spread(a.shape) if isinstance(a, Room) else a for a in arguments)
        owner = made("call", BOOL, (), tuple(views), detail)
        owner.block.made[key] = owner
        for position, like in enumerate(arguments):
            result = Node("result", like.dtype, like.shape, owner.block, detail=(owner, position))
            owner.block.made[owner, position] = result
    return [owner.block.made[owner, position].whole for position in range(len(arguments))]


def _results(kind: str, operands: Sequence[View], blocks: Sequence[Block]) -> list[View]:
    here = open_blocks()[-1]
    owner = Node(kind, BOOL, (), here, tuple(operands), tuple(blocks))
    for block in blocks:
        block.owner = owner
    likes = enumerate(blocks[0].results)
    return [Node("result", like.dtype, like.shape, here, detail=(owner, k)).whole for k, like in likes]


def repeat(
    test: Callable[[list[View]], View], body: Callable[[list[View]], list[View]], first: list[View]
) -> list[View]:
    """A while loop."""
    first = [test(first), *first]
    with opened(repeats=True) as block:
        block.carried = [Node("carried", v.dtype, v.shape, block, detail=k) for k, v in enumerate(first)]
        following = body([node.whole for node in block.carried[1:]])
        block.results = [test(following), *following]
    return _results("while", first, [block])[1:]


def count(length: int, body: Callable[[View, list[View]], list[View]], first: list[View]) -> list[View]:
    """`body(index, carried)` for each index below the length."""
    zero = constant(0, INDEX)
    if length <= 1:
        return body(zero, first) if length else first
    return repeat(lambda c: c[0] < length, lambda c: [c[0] + 1, *body(c[0], c[1:])], [zero, *first])[1:]


def short_count(length: int, body: Callable[[View, list[View]], list[View]], first: list[View]) -> list[View]:
    """`count`, for a body of a few operations."""
    if length * max(view.size for view in first) > dialect.current.get().written_out:
        return count(length, body, first)
    for index in range(length):
        first = body(constant(index, INDEX), first)
    return first


def choose(index: View, branches: Sequence[Callable[[], list[View]]]) -> list[View]:
    """The results of one branch. An index out of range takes the last."""
    blocks = []
    for branch in branches:
        with opened() as block:
            block.results = branch()
        blocks.append(block)
    return _results("cond", [index], blocks)
