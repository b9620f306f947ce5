"""A choice between two branches that meet, such as `where(u > v, A(u), B(u))` or `u·(u > 0)`, as a maximum.

Such a choice equals A(max(u, v)) + B(min(u, v)), less the value at u = v of the branch that is not taken.
Whether the branches meet depends on the model's numbers, so that is decided as it runs. Where they do not,
the choice is left as it was written.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fpjax.runtime.ir.graph import Step
from fpjax.runtime.ir.primitives import Trait
from fpjax.solver.kinks.likeness import Likeness

ROUNDING = 32
"""Units in the last place by which the branches, or their place of meeting, may be off."""
SWITCHES = {
    "gt": (True, False),
    "ge": (True, False),
    "lt": (False, True),
    "le": (False, True),
    "sign": (1, -1),
}
"""What each gives where its first operand is the greater, and where it is the less."""

Values = Callable[[int], Any]
"""Of a graph's variables."""


class _Switch(NamedTuple):
    """A variable that has one value above u = v, and another below. v is a sum of variables."""

    number: int
    sides: tuple[Any, Any]
    u: int
    v: tuple[int, ...]


def _only_spreads(step: Step) -> bool:
    """Whether it keeps every value, and broadcasts as NumPy would."""
    operation, result = step.operation, step.operation.out_types[0]
    if operation.name == "broadcast_in_dim":
        axes = operation.params["broadcast_dimensions"]
        return tuple(axes) == tuple(range(result.ndim - len(axes), result.ndim))
    return operation.name == "convert_element_type" and result.dtype.kind == "f"


def _is_plain(step: Step) -> bool:
    """Whether it works on real numbers, element by element."""
    operation = step.operation
    real = all(
        getattr(each.dtype, "kind", "c") != "c" for each in (*operation.in_types, *operation.out_types)
    )
    return real and len(step.outputs) == 1 and (Trait.ELEMENTWISE in operation.traits or _only_spreads(step))


class Branches:
    def __init__(self, alike: Likeness) -> None:
        self.alike, self.varying = alike, alike.varying
        self.makers = {number: step for number, step in alike.makers.items() if _is_plain(step)}
        self._depends, self._is_guarded = cache(self._depends_on), cache(self._holds_guard)
        steps = [(step.operation, step.inputs) for step in self.makers.values()]
        poles = [inputs[-1] for own, inputs in steps if own.name == "div" or Trait.POLE in own.traits]
        self._guards = {n for n in poles if n in self.makers and self._stands_in(self.makers[n])}
        """Choices that only keep a logarithm or a denominator from zero. Nothing around them is respelled."""
        self.switches: set[int] = set()
        """The comparisons of the choices that have been respelled."""
        self.meetings: list[Array] = []
        """For each that has been evaluated, whether its branches meet."""

    def _source(self, number: int) -> int:
        while (step := self.makers.get(number)) and _only_spreads(step):
            number = step.inputs[0]
        return number

    def _stands_in(self, step: Step) -> bool:
        """Whether it gives a constant in the place of what it compares."""
        own = [n for n in map(self._source, step.inputs[1:]) if n in self.varying]
        switches = self._switches(step) if step.operation.name == "select_n" and len(own) == 1 else ()
        return any(self.alike(own[0], switch.u) for switch in switches)

    def _holds_guard(self, number: int) -> bool:
        step = self.makers.get(number)
        return number in self._guards or bool(step and any(map(self._is_guarded, step.inputs)))

    def _depends_on(self, number: int, switch: _Switch) -> bool:
        """On u, element by element, and not through the switch."""
        step = self.makers.get(number := self._source(number))
        return self.alike(number, switch.u) or bool(
            step and number != switch.number and any(self._depends(each, switch) for each in step.inputs)
        )

    def _switches(self, step: Step) -> Iterator[_Switch]:
        operands = {"mul": step.inputs, "select_n": step.inputs[:1]}.get(step.operation.name, ())
        for number in map(self._source, operands):
            if (maker := self.makers.get(number)) and (sides := SWITCHES.get(maker.operation.name)):
                left, *right = map(self._source, maker.inputs)
                yield _Switch(number, sides, left, tuple(right))
                if right:
                    yield _Switch(number, sides[::-1], right[0], (left,))
                if (inner := self.makers.get(left)) and inner.operation.name == "sub":
                    first, second = map(self._source, inner.inputs)
                    yield _Switch(number, sides, first, (second, *right))

    def respelled(self, step: Step) -> Callable[[Values], Array] | None:
        """The step's result from the values before it, if it is such a choice."""
        plain = step.outputs[0] in self.makers and not self._is_guarded(step.outputs[0])
        for switch in self._switches(step) if plain else ():
            if switch.u in self.varying and self._depends(step.outputs[0], switch):
                self.switches.add(switch.number)
                return partial(self._as_maximum, step, switch)
        return None

    def _branch(self, step: Step, switch: _Switch, values: Values, side: Any, u: Array, deep: bool) -> Array:
        """The step's result on one side of the switch, for another value of u. With `deep`, the choices
        within that branch are respelled too."""

        def applied(own: Step) -> Any:
            pairs = zip(map(value, own.inputs), own.operation.in_types, strict=True)
            return own.operation(*(jnp.broadcast_to(jnp.asarray(a, t.dtype), u.shape) for a, t in pairs))[0]

        @cache
        def value(number: int) -> Any:
            if (source := self._source(number)) == switch.number:
                return side
            if self.alike(source, switch.u):
                return jnp.where(self.alike.equal(source, switch.u, values), u, values(source))
            if not self._depends(source, switch):
                return values(number)
            inner = deep and self.respelled(self.makers[source])
            return inner(value) if inner else applied(self.makers[source])

        return applied(step)

    def _flat_side(self, step: Step, switch: _Switch) -> int:
        """1 if the branch below is a constant, −1 if that above is, and otherwise zero."""
        if step.operation.name == "mul":
            return {False: 1, True: -1}[switch.sides[1]] if isinstance(switch.sides[1], bool) else 0
        above, below = (step.inputs[1 + side] not in self.varying for side in switch.sides)
        return below - above

    def _as_maximum(self, step: Step, switch: _Switch, values: Values) -> Array:
        shape = jnp.broadcast_shapes(*(jnp.shape(values(n)) for n in (switch.u, *step.inputs)))
        above, below = (partial(self._branch, step, switch, values, side) for side in switch.sides)
        dtype = step.operation.out_types[0].dtype
        u, v = (
            jnp.broadcast_to(sum(map(values, each)), shape).astype(dtype) for each in ([switch.u], switch.v)
        )
        rounding = ROUNDING * jnp.finfo(dtype).eps
        (a, b), (c, d) = ((above(at, False), below(at, False)) for at in (v - rounding * v, v + rounding * v))
        meet = jnp.abs(a - b + (c - d)) <= jnp.abs(a - b - (c - d)) + rounding * (jnp.abs(a) + jnp.abs(b))
        meet &= jnp.isfinite(a + b + c + d)
        self.meetings.append(meet.all())
        # Where they do not meet, the kink has no say and stays far off.
        level, own = jnp.where(meet, v, 0), jnp.where(meet, u, 1)

        # A flat branch may hide a term that is wanted large, which the solver looks for behind a clip.
        sign = (flat := self._flat_side(step, switch)) or 1
        if flat and any(number in self.varying for number in switch.v):
            outer = level + sign * jnp.maximum(sign * (own - level), 0)
        else:
            outer = jnp.maximum(own, level) if sign > 0 else jnp.minimum(own, level)
        inner = jnp.where(sign * (own - level) > 0, level - (outer - own), own - (outer - level))
        most, least, at = (jnp.where(meet, each, u) for each in (*(outer, inner)[::sign], level))
        upper, lower = above(most, True), below(least, True)
        return jnp.where(
            values(switch.number) == switch.sides[0],
            upper + jnp.where(meet, lower - below(at, False), 0),
            lower + jnp.where(meet, upper - above(at, False), 0),
        )
