"""The blocks of a kernel as one function, with a place in memory for each array that needs one.

An array's place is used again once its last reader has run. An update or a loop takes over the place of its
operand if nothing else will read that, and a block's result is made where it is wanted if that place is free.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from fpjax.runtime.backends.kernel.arrays import Block, Node, View, row_major
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.nests import Place
from fpjax.runtime.backends.kernel.schedule import Schedule, Step
from fpjax.runtime.backends.kernel.values import Value, literal


@dataclass(eq=False)
class Buffer:
    pointer: Value
    spare_as: Hashable = None
    """Which arrays may use it again, if any may."""
    contents: Node | None = None
    """The node in it that is still to be read."""


class Function(ABC):
    """Its arguments are pointers: `in0` and on, and `out0` and on."""

    def __init__(self, root: Block, code: Code) -> None:
        self.root, self.code, self.schedule = root, code, Schedule(root)
        self.steps = {block: self.schedule.steps(block) for block in self.schedule.blocks}
        self.buffers: dict[Node, Buffer] = {}
        self.spare: dict[Hashable, list[Buffer]] = {}
        self._data: dict[Node, Value] = {}

    def write(self) -> None:
        outputs = {k: Buffer(self.code.argument(f"out{k}")) for k in sorted(self.schedule.live[self.root])}
        _Body(self, self.root, outputs).write()

    @abstractmethod
    def allocate(self, like: Node | View) -> Buffer:
        """Room for such an array, new or from `spare`."""

    @abstractmethod
    def nest(self, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]) -> None:
        """Write the loops of a `nests.Nest`."""

    @abstractmethod
    def begin_pass(self, body: Block) -> None:
        """Write what comes first in each pass of a while loop."""

    def release(self, buffer: Buffer) -> None:
        buffer.contents = None
        if buffer.spare_as:
            self.spare.setdefault(buffer.spare_as, []).append(buffer)

    def scalar(self, view: View) -> Value:
        self.code.forget()
        place = self.place(view)
        return self.code.load(place.pointer, view.dtype, 1) if place else literal(view.literal, view.dtype)

    def place(self, view: View) -> Place | None:
        """None for a literal."""
        node, size = view.node, view.dtype.itemsize
        if node.kind == "constant":
            if not node.shape:
                return None
            pointer = self._data[node] = self._data.get(node) or self.code.data(node.detail)
        elif node.kind == "input":
            pointer = self.code.argument(f"in{node.detail}")
        else:
            pointer = self.buffers[node].pointer
        if view.shift:
            pointer = self.code.further(pointer, self.scalar(view.shift), size)
        return Place(self.code.further(pointer, view.offset, size) if view.offset else pointer, view.strides)

    def copy(self, view: View, source: Place | None, pointer: Value, strides: tuple[int, ...] = ()) -> None:
        """The view, which is at `source`, to a place in row-major order or with these strides."""
        if not view.shape and (source or view.literal is not None):
            self.code.forget()
            self.code.store(
                pointer,
                self.code.load(source.pointer, view.dtype, 1)
                if source
                else literal(view.literal, view.dtype),
            )
            self.code.forget()
        elif source or view.literal is not None:
            node = Node("map", view.dtype, view.shape, view.node.block, (view,), "copy")
            target = Place(pointer, strides or row_major(view.shape))
            self.nest([node], {view: source} if source else {}, {node: target})


class _Body:
    """One block, which leaves its results in `targets`. Those are not its own to release."""

    def __init__(self, function: Function, block: Block, targets: dict[int, Buffer]) -> None:
        self.function, self.code, self.buffers = function, function.code, function.buffers
        self.block, self.targets, self.reserved = block, targets, set(targets.values())
        self.steps = function.steps.get(block, [])
        readers = [*(step.reads for step in self.steps), function.schedule.reads[block]]
        self.last = {read: index for index, reads in enumerate(readers) for read, _ in reads}
        """The last step that reads each node. The results are read after all steps."""
        self.now = 0
        self.destinations = self._destinations()

    def _destinations(self) -> dict[Node, Buffer]:
        """The target for each result, and for what an update or a loop would turn into that result."""
        results = self.block.results
        destinations = {results[k].node: buffer for k, buffer in self.targets.items() if results[k].is_whole}
        for node in (step.nodes[0] for step in reversed(self.steps)):
            successors = {"update": {0: node}, "while": self.function.schedule.results[node]}.get(
                node.kind, {}
            )
            for position, successor in successors.items():
                if successor in destinations and node.operands[position].is_whole:
                    destinations.setdefault(node.operands[position].node, destinations[successor])
        return destinations

    def write(self) -> None:
        writers = {"update": self._update, "while": self._while, "cond": self._cond, "call": self._call}
        for position, buffer in self.targets.items():
            self._assign(self.block.carried[position] if self.block.repeats else None, buffer)
        for index, step in enumerate(self.steps):
            self.now, kind = index, step.nodes[0].kind
            self.code.forget()
            writers.get(kind, self._nest)(step)
            for read, _ in step.reads:
                if self.last[read] == index:
                    self._release_if_held(read)
        self._deliver()

    def _assign(self, node: Node | None, buffer: Buffer) -> None:
        """Give the buffer to the node, or give it up if nothing reads the node."""
        if node in self.last:
            buffer.contents, self.buffers[node] = node, buffer
        elif buffer in self.reserved:
            buffer.contents = None
        else:
            self.function.release(buffer)

    def _release_if_held(self, node: Node) -> None:
        if node in self.buffers and self.buffers[node].contents is node:
            self._assign(None, self.buffers[node])

    def _claim(self, node: Any, step: Step) -> Buffer:
        """A buffer for the node. It is that of the block's result, if nothing will read that one's present
        contents again, or only this step will, each element just before it is overwritten."""
        buffer = self.destinations.get(node)
        if buffer and buffer.contents:
            aligned = all(aligned for read, aligned in step.reads if read is buffer.contents)
            buffer = (
                buffer
                if aligned and node.kind == "map" and self.last.get(buffer.contents) == self.now
                else None
            )
        buffer = buffer or self.function.allocate(node)
        buffer.contents = step.nodes[0]  # Taken, until it is assigned.
        return buffer

    def _holding(self, view: View, successor: Node | View, step: Step) -> Buffer:
        """A buffer that holds the view and may be overwritten."""
        node = view.node
        only_reader = self.last.get(node) == self.now and sum(read is node for read, _ in step.reads) == 1
        if only_reader and view.is_whole and node in self.buffers:
            self.buffers[node].contents = step.nodes[0]
            return self.buffers[node]
        buffer = self._claim(successor, step)
        self.function.copy(view, self.function.place(view), buffer.pointer)
        return buffer

    def _nest(self, step: Step) -> None:
        members, targets = set(step.nodes), {}
        views = [view for node in step.nodes for view in node.operands if view.node not in members]
        sources = {view: place for view in dict.fromkeys(views) if (place := self.function.place(view))}
        for node in filter(self.last.__contains__, step.nodes):
            self._assign(node, self._claim(node, step))
            whole = node.whole
            if node.kind == "reduce":
                space = node.operands[0].shape
                whole = whole.spread(
                    space, [axis for axis in range(len(space)) if axis not in node.detail[1]]
                )
            targets[node] = Place(self.buffers[node].pointer, whole.strides)
        self.function.nest(step.nodes, sources, targets)

    def _update(self, step: Step) -> None:
        (node,), function = step.nodes, self.function
        base, part, position = node.operands
        buffer = self._holding(base, node, step)
        index = function.scalar(position) if position.literal is None else int(position.literal)
        pointer = self.code.further(buffer.pointer, index, node.dtype.itemsize)
        function.copy(part, function.place(part), pointer, node.detail)
        self._assign(node, buffer)

    def _while(self, step: Step) -> None:
        (node,) = step.nodes
        (block,), results = node.detail, self.function.schedule.results[node]
        live = sorted(self.function.schedule.live[block])
        buffers = {k: self._holding(node.operands[k], results.get(k, block.carried[k]), step) for k in live}
        with self.code.while_loop(buffers[0].pointer):
            self.function.begin_pass(block)
            _Body(self.function, block, buffers).write()
        for position, buffer in buffers.items():
            self._assign(results.get(position), buffer)

    def _cond(self, step: Step) -> None:
        (node,) = step.nodes
        results = dict(sorted(self.function.schedule.results[node].items()))
        buffers = {position: self._claim(result, step) for position, result in results.items()}
        for number in self.code.branches(self.function.scalar(node.operands[0]), len(node.detail)):
            _Body(self.function, node.detail[number], buffers).write()
        for position, buffer in buffers.items():
            self._assign(results[position], buffer)

    def _call(self, step: Step) -> None:
        (node,), code = step.nodes, self.code
        (routine, count, shares), results = node.detail, self.function.schedule.results[node]
        buffers = [self._holding(view, results.get(k, view), step) for k, view in enumerate(node.operands)]
        sizes = [view.size // count * view.dtype.itemsize for view in node.operands]
        with code.loop(count, 1) as index:
            moves = zip(buffers, sizes, shares, strict=True)
            code.run(routine, [code.further(each.pointer, index, size * own) for each, size, own in moves])
        for position, buffer in enumerate(buffers):
            self._assign(results.get(position), buffer)

    def _deliver(self) -> None:
        """Copy the results that are not in place. One that lies in a target is first moved out of the way."""
        function, moves, borrowed = self.function, [], []
        self.code.forget()
        for position, target in self.targets.items():
            view = self.block.results[position]
            home = self.buffers.get(view.node)
            if not (home is target and view.is_whole):
                source = function.place(view)
                if home in self.reserved:
                    borrowed.append(function.allocate(view))
                    function.copy(view, source, borrowed[-1].pointer)
                    source = Place(borrowed[-1].pointer, row_major(view.shape))
                moves.append((view, source, target.pointer))
        for move in moves:
            function.copy(*move)
        for buffer in borrowed:
            function.release(buffer)
        for read, _ in function.schedule.reads[self.block]:
            self._release_if_held(read)
