"""An operation of our own that JAX can differentiate, transpose, map and prune, by rules of its own.

It stands for a jaxpr that need not have been traced yet. A rule that has nothing better falls back on that
jaxpr, and a `Graph` shows its steps in the operation's place.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.interpreters.ad import jvp_jaxpr
from jax._src.interpreters.partial_eval import partial_eval_jaxpr_nounits
from jax.extend import core
from jax.interpreters import ad, batching, partial_eval

from fpjax.runtime.ir import extension, graph, tracing
from fpjax.runtime.ir.control import runs_of
from fpjax.runtime.ir.extension import Target


class Transformable(ABC):
    """It must be hashable. In all of its rules, None stands for a zero or for an array that is not known."""

    def __call__(self, *operands: Any) -> list[Any]:
        return _primitive.bind(*operands, call=self)

    @property
    @abstractmethod
    def jaxpr(self) -> Any:
        """The closed jaxpr that it stands for."""

    @property
    @abstractmethod
    def out_types(self) -> list[Any]: ...

    @abstractmethod
    def lowered(self, target: Target, *operands: Any) -> list[Any]:
        """The results, by operations that XLA can compile."""

    @abstractmethod
    def pruned(self, used: Sequence[bool]) -> tuple["Transformable", list[bool]]:
        """The same with only these results, and which of the operands it still takes."""

    @abstractmethod
    def with_axis(self, operands: list[Any], batched: list[bool]) -> tuple[list[Any], list[bool]]:
        """The results of a `vmap`, and which of them have its axis. That axis comes first in every array."""

    @abstractmethod
    def pushed(self, operands: list[Any], changes: list[Any]) -> tuple[list[Any], list[Any]]:
        """The results and their changes."""

    @abstractmethod
    def pulled(self, operands: list[Any], cotangents: list[Any]) -> list[Any]:
        """The cotangents of the operands that are not known, in which the results are linear."""


def spread(values: Sequence[Any], present: Sequence[bool]) -> list[Any]:
    """The values in the places that are marked, and None in the others."""
    left = iter(values)
    return [next(left) if each else None for each in present]


def push(jaxpr: Any, operands: Sequence[Any], changes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """`Transformable.pushed` for a closed jaxpr. Unlike `jax.jvp`, it writes out no zeros."""
    moving = [change is not None for change in changes]
    both, changed = jvp_jaxpr(jaxpr, moving, False)
    results, found = runs_of(tracing.call(both, *operands, *compress(changes, moving)), len(changed))
    return results, spread(found, changed)


def linearized(jaxpr: Any, moving: Sequence[bool]) -> tuple[Any, Any, list[bool]] | None:
    """Two closed jaxprs, and which results change with the moving inputs. None if they do not come apart.

    The first gives the results and then residuals. The second takes those residuals and the inputs' changes,
    and gives the changes of the results.
    """
    both, changed = jvp_jaxpr(jaxpr, moving, False)
    inputs, outputs = ([False] * len(marks) + [True] * sum(marks) for marks in (moving, changed))
    forward, linear, unknown, _ = partial_eval_jaxpr_nounits(both, inputs, outputs)
    return (forward, linear, list(changed)) if list(unknown) == outputs else None


def _unless_zero(change: Any) -> Any:
    return None if isinstance(change, ad.Zero) or jax.typeof(change).dtype == jax.dtypes.float0 else change


def _jvp(operands: Any, changes: Any, *, call: Transformable) -> tuple[list[Any], list[Any]]:
    results, found = call.pushed(list(operands), list(map(_unless_zero, changes)))
    pairs = zip(found, call.out_types, strict=True)
    return results, [ad.Zero(like.to_tangent_aval()) if each is None else each for each, like in pairs]


def _transpose(cotangents: Any, *operands: Any, call: Transformable) -> list[Any]:
    unknown = list(map(ad.is_undefined_primal, operands))
    known = [None if each else operand for operand, each in zip(operands, unknown, strict=True)]
    return spread(call.pulled(known, list(map(_unless_zero, cotangents))), unknown)


def _batch(operands: Any, axes: Any, *, call: Transformable) -> tuple[list[Any], list[int | None]]:
    pairs = zip(operands, axes, strict=True)
    moved = [jnp.moveaxis(each, axis, 0) if axis else each for each, axis in pairs]
    results, batched = call.with_axis(moved, [axis is not None for axis in axes])
    return results, [0 if each else None for each in batched]


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Later versions of JAX pass more before it.
    if not any(used):
        return [False] * len(equation.invars), None
    call, taken = equation.params["call"].pruned(used)
    inputs, outputs = list(compress(equation.invars, taken)), list(compress(equation.outvars, used))
    return taken, equation.replace(invars=inputs, outvars=outputs, params={"call": call})


_primitive = core.Primitive(graph.STAND_IN)
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, call: tracing.call(call.jaxpr, *operands))
_primitive.def_abstract_eval(lambda *_, call: call.out_types)
extension.lower_by(_primitive, lambda target, *operands, call: call.lowered(target, *operands))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
partial_eval.dce_rules[_primitive] = _prune
