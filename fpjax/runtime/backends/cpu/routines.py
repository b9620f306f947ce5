"""Nests that a large kernel holds several times, written once as functions of their pointers.

A solver evaluates its model in many places, and each copy would cost the same time to compile.
"""

from collections import Counter
from collections.abc import Hashable

from fpjax.runtime.backends.kernel.arrays import Block, Node, View
from fpjax.runtime.backends.kernel.code import Code
from fpjax.runtime.backends.kernel.nests import Nest, Place
from fpjax.runtime.backends.kernel.schedule import Step

FEWEST_NESTS = 200
"""A kernel with fewer compiles quickly, and in a loop with fewer a call would show in the time of a pass."""
LEAST_WORK, LEAST_IN_SHORT_LOOP = 48, 256
"""Elements times nodes. For less, a call is no shorter than the nest, or too slow for such a loop."""


def _nests(steps: dict[Block, list[Step]], block: Block) -> list[tuple[list[Node], int]]:
    """Those in a block and in all that it holds, each with the least work for which a call is worth while."""
    found = []
    for nodes, _ in steps.get(block, []):
        if nodes[0].kind in ("map", "reduce"):
            found.append((nodes, LEAST_WORK))
        elif nodes[0].kind in ("while", "cond"):
            found += [each for inner in nodes[0].detail for each in _nests(steps, inner)]
    if block.repeats and len(found) < FEWEST_NESTS:
        return [(nodes, LEAST_IN_SHORT_LOOP) for nodes, _ in found]
    return found


def _work(nodes: list[Node]) -> int:
    return nodes[0].operands[0].size * len(nodes)


def _form(nodes: list[Node]) -> Hashable:
    """Equal for nests that do the same, given where their operands lie."""
    shape = nodes[0].operands[0].shape
    own, read = {node: index for index, node in enumerate(nodes)}, dict[View, int]()

    def operand(view: View) -> Hashable:
        if view.node in own:
            return own[view.node]
        if view.node.kind == "constant" and not view.node.shape:
            return view.dtype, view.literal is None or view.literal.tobytes()
        return read.setdefault(view, len(read)), view.dtype, view.strides

    return shape, *((node.kind, node.detail, node.dtype, *map(operand, node.operands)) for node in nodes)


class Routines:
    def __init__(self, code: Code, steps: dict[Block, list[Step]], root: Block) -> None:
        self.code, nests = code, _nests(steps, root)
        large = [nodes for nodes, least in nests if len(nests) >= FEWEST_NESTS and _work(nodes) >= least]
        forms = {nodes[0]: _form(nodes) for nodes in large}
        counts = Counter(forms.values())
        self._repeated = {first: form for first, form in forms.items() if counts[form] > 1}
        self._names: dict[Hashable, str] = {}

    def write(self, nodes: list[Node], sources: dict[View, Place], targets: dict[Node, Place]) -> None:
        """The nest, or a call of it. `sources` are in the order in which the nodes read them."""
        if (form := self._repeated.get(nodes[0])) is None:
            Nest(self.code, nodes, sources, targets).write()
            return
        places = [*sources.values(), *targets.values()]
        if (key := (form, *(node in targets for node in nodes))) not in self._names:
            name = self._names[key] = self.code.label()
            with self.code.function(name, len(places)) as (inner, pointers):
                given = [Place(own, place.strides) for own, place in zip(pointers, places, strict=True)]
                read, written = (
                    zip(sources, given, strict=False),
                    zip(targets, given[len(sources) :], strict=True),
                )
                Nest(inner, nodes, dict(read), dict(written)).write()
        self.code.invoke(self._names[key], [place.pointer for place in places])
