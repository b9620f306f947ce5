"""A whole program, loops included, as one CPU kernel.

XLA's CPU backend compiles and dispatches each fused operation on its own. For a problem of a few
variables that costs far more than the arithmetic. XLA can also emit a call as one function, and does so
by itself for tiny loops. Here we ask for it, for programs that this emitter is known to handle.

Known operations can still fail at some sizes, and under the caller's own `jit` nobody could catch that.
So a kernel outside the routine sizes is first compiled on trial.
"""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from fpjax.runtime.graph import CALLS, ELEMENTWISE, REDUCTIONS, within
from fpjax.runtime.tracing import Traced, hoist, is_traced

LARGEST_REDUCTION = 4095
"""XLA hands larger ones to a library, which one kernel cannot call."""
policy: ContextVar[Literal["trust", "test", "never"]] = ContextVar("policy", default="test")
"""A caller that compiles at once can save the trials: it trusts, and if that fails says never."""
_SMALL_CONSTANT = 128
_LARGEST_OUTSIDE_LOOPS = 128
"""Outside loops XLA may share one operation among threads, which one kernel cannot do."""
TESTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
"""The request is not a documented part of XLA, so other versions get the usual kernels."""
REDUCING = REDUCTIONS | {"argmax", "argmin", "cumsum"}
_IN_PLACE = frozenset({"dynamic_update_slice", "reshape"})
_PLAIN = ELEMENTWISE | set(CALLS) | {
    "batched_loop", "bitcast_convert_type", "broadcast_in_dim", "concatenate", "cond", "dynamic_slice",
    "dynamic_update_slice", "gather", "iota", "optimization_barrier", "pad", "platform_index", "reshape",
    "rev", "round", "scan", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack", "while",
    "xla_metadata_value",
}  # fmt: skip


def _supported(equation: Any) -> bool:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    if name == "dot_general":  # Any product but that of a real matrix and a vector calls a library.
        ranks = sorted(operand.ndim for operand in operands)
        if equation.outvars[0].aval.size == 1 and operands[0].size > LARGEST_REDUCTION:
            return False  # It becomes a reduction.
        return ranks in ([1, 1], [1, 2]) and all(jnp.issubdtype(a.dtype, jnp.floating) for a in operands)
    if name in REDUCING:
        return operands[0].size <= LARGEST_REDUCTION or operands[0].dtype == bool
    return name in _PLAIN


def fits(jaxpr: Any) -> bool:
    """Whether the jaxpr can run as one kernel here."""
    return all_fit(jaxpr.eqns)


def all_fit(equations: Iterable[Any]) -> bool:
    """Several devices might need to talk inside a kernel, so then nothing fits."""
    if not TESTED or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return False
    return all(map(_supported, within(equations)))


def are_routine(equations: Iterable[Any], largest: int = _LARGEST_OUTSIDE_LOOPS) -> bool:
    """Whether all that is computed is so small that XLA has no second way to do it."""
    for equation in equations:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if inner:
            limit = LARGEST_REDUCTION if name in ("while", "scan", "batched_loop") else largest
            routine = all(are_routine(each.eqns, limit) for each in inner)
        elif name == "dot_general":
            routine = all(atom.aval.size <= LARGEST_REDUCTION for atom in equation.invars)
        else:  # A table is made blank, reshaped and written in place, whatever its size.
            blank = name == "broadcast_in_dim" and not equation.invars[0].aval.shape
            routine = blank or name in _IN_PLACE or all(v.aval.size <= largest for v in equation.outvars)
        if not routine:
            return False
    return True


def _marked(function: Callable[..., Any], **marks: str) -> Callable[..., Any]:
    def marked(*arguments: Any) -> Any:
        # A mark goes on whatever computed the value. The barrier makes sure that this call did.
        results = jax.jit(lambda *values: lax.optimization_barrier(function(*values)))(*arguments)
        return set_xla_metadata(results, inlineable="false", **marks)

    return marked


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which XLA does not fuse with what comes before or after. It gives one array."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one kernel, or None if XLA cannot build that. The function must fit, and the
    call must never be transformed: a derivative or a `vmap` could bring in operations that do not."""
    if policy.get() == "never":
        return None
    traced, constants, _ = hoist(function, *arguments)
    if policy.get() == "test" and not are_routine(traced.jaxpr.eqns):
        types = jax.eval_shape(lambda: (constants, *arguments))
        try:
            jax.jit(partial(_call, traced)).lower(*types).compile()
        except jax.errors.JaxRuntimeError:
            return None
    return _call(traced, constants, *arguments)


def _call(traced: Traced, constants: list[Any], *arguments: Any) -> Any:
    treedef: Any
    leaves, treedef = jax.tree.flatten((constants, *arguments))
    # XLA aborts on a kernel with an argument that nothing reads. So an inner call reads them all, and a
    # barrier keeps XLA from replacing one by its value. Small constants and empty arrays are made inside.
    outside = {
        index: lax.optimization_barrier(leaf)
        for index, leaf in enumerate(leaves)
        if np.size(leaf) > (0 if is_traced(leaf) else _SMALL_CONSTANT)
    }

    def body(given: dict[int, Any]) -> Any:
        inside = [leaf if np.size(leaf) else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        return traced(*treedef.unflatten(given.get(*pair) for pair in enumerate(inside)))

    return _marked(_marked(body), xla_cpu_small_call="true")(outside)
