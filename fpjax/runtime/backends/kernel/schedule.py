"""Which nodes are needed, in what order they run, and which share a nest of loops."""

import math
from collections import Counter, defaultdict
from operator import attrgetter
from typing import NamedTuple

from fpjax.runtime.backends.kernel.arrays import Block, Node, View

_ORDER = attrgetter("order")
_OVERWRITTEN = {"update": 1, "while": None, "call": None}
"""How many of its first operands a node may overwrite, or None for all."""


Read = tuple[Node, bool]
"""A node, and whether the reader is aligned with it: its loops visit each element as the node's would."""


class Step(NamedTuple):
    """Maps and reductions over one space, or one other node; and the nodes that it reads from memory."""

    nodes: list[Node]
    reads: list[Read]


def _space(node: Node) -> tuple[int, ...] | None:
    """The shape that a map or a reduction runs over."""
    return node.operands[0].shape if node.kind in ("map", "reduce") else None


class Schedule:
    """Attributes:
    live: for each block, the positions of the results that something needs.
    results: for each loop, choice or call, its result nodes that something reads, by position.
    reads: for each node, what it reads of its own block; a loop or choice reads all that its blocks do.
        A block stands for the reading of its own results.
    """

    def __init__(self, root: Block) -> None:
        self.live: dict[Block, set[int]] = defaultdict(set)
        self.results: dict[Node, dict[int, Node]] = defaultdict(dict)
        self.reads: dict[Node | Block, list[Read]] = defaultdict(list)
        self._nodes: dict[Block, list[Node]] = defaultdict(list)
        self._elements: dict[Block, int] = {}
        self._seen: set[Node] = set()
        self._waiting: list[Node] = []
        for position, result in enumerate(root.results):
            if result.size:
                self._need_result(root, position)
        while self._waiting:
            self._visit(self._waiting.pop())

    @property
    def blocks(self) -> list[Block]:
        """Those that have any work."""
        return list(self._nodes)

    def _need(self, node: Node) -> None:
        if node not in self._seen:
            self._seen.add(node)
            self._waiting.append(node)

    def _read(self, reader: Node | Block, view: View, aligned: bool = False) -> None:
        if view.shift:
            self._read(reader, view.shift)
        block = reader if isinstance(reader, Block) else reader.block
        while block is not view.node.block:
            reader, block, aligned = block.owner, block.owner.block, False
        self.reads[reader].append((view.node, aligned))
        if view.node not in self._seen:
            self._need(view.node)

    def _need_result(self, block: Block, position: int) -> None:
        if position not in self.live[block]:
            self.live[block].add(position)
            self._read(block, block.results[position])
            if block.repeats:
                self._read(block.owner, block.owner.operands[position])

    def _visit(self, node: Node) -> None:
        if node.kind == "result":
            owner, position = node.detail
            self.results[owner][position] = node
            self._need(owner)
            for block in () if owner.kind == "call" else owner.detail:
                self._need_result(block, position)
        elif node.kind == "carried":
            self._need_result(node.block, node.detail)
        elif node.kind == "while":
            self._nodes[node.block].append(node)
            self._need_result(node.detail[0], 0)
        elif node.operands:
            self._nodes[node.block].append(node)
            space = _space(node)
            for view in node.operands:
                aligned = view.shape == view.node.shape == space and (not space or view.is_whole)
                self._read(node, view, aligned and not (node.detail == "lookup" and view is node.operands[0]))

    def elements(self, block: Block) -> int:
        """A rough measure of the work in a block, with one pass of each loop in it."""
        if (total := self._elements.get(block)) is not None:
            return total
        total = 0
        for node in self._nodes[block]:
            if node.kind in ("while", "cond"):
                total += max(map(self.elements, node.detail))
            elif node.kind == "call":  # LAPACK's work grows with the cube of the order.
                total += 10 * int(max(view.size for view in node.operands) ** 1.5)
            else:
                total += math.prod(node.operands[node.kind == "update"].shape)
        return self._elements.setdefault(block, total)

    def _before(self, block: Block) -> dict[Node, list[Read]]:
        """What must precede each node. What may overwrite an array waits for its earlier readers."""
        nodes = sorted(self._nodes[block], key=_ORDER)
        readers: dict[Node, list[Node]] = defaultdict(list)
        before: dict[Node, list[Read]] = {}
        for node in nodes:
            waits: list[Read] = []
            for view in node.operands[: _OVERWRITTEN[node.kind]] if node.kind in _OVERWRITTEN else ():
                if view.node.shape and view.is_whole:
                    waits += [(reader, False) for reader in readers[view.node]]
            own = before[node] = []
            for read, aligned in self.reads[node]:
                readers[read].append(node)
                if (read := read.detail[0] if read.kind == "result" else read) in before:
                    own.append((read, aligned))
            own += waits
        return before

    def steps(self, block: Block) -> list[Step]:
        """Chosen from the last to the first, so that a node runs with its first reader if it can. Small work
        is taken first, which lets more of the large work gather."""
        before = self._before(block)
        users = Counter([read for reads in before.values() for read, _ in reads])
        spaces = {node: _space(node) for node in before}
        rank = {n: (0 if shape is None else math.prod(shape), -n.order) for n, shape in spaces.items()}
        ready, steps = [node for node in before if not users[node]], []
        while ready:
            joining: list[Node] = [min(ready, key=rank.__getitem__)]
            shape, axes, nodes, barred = spaces[joining[0]], None, [], set()
            while joining:
                for node in joining:
                    if node.kind == "reduce" and (axes := axes or node.detail[1]) != node.detail[1]:
                        barred.add(node)
                        continue
                    ready.remove(node)
                    nodes.append(node)
                    for earlier, aligned in before[node]:
                        users[earlier] -= 1
                        if not (aligned and earlier.kind == "map"):
                            barred.add(earlier)
                        if not users[earlier]:
                            ready.append(earlier)
                joining = [n for n in ready if shape is not None and spaces[n] == shape and n not in barred]
            members = set(nodes)
            reads = [read for node in nodes for read in self.reads[node] if read[0] not in members]
            steps.append(Step(sorted(nodes, key=_ORDER), reads))
        return steps[::-1]
