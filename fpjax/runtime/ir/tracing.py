"""Tracers, and closure conversion: the arrays that a function closes over, as explicit arguments."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax._src.core import set_current_trace, trace_ctx, valid_jaxtype
from jax._src.interpreters.batching import BatchTrace, BatchTracer
from jax.api_util import shaped_abstractify
from jax.core import Tracer
from jax.extend import core, linear_util
from jax.interpreters.partial_eval import trace_to_jaxpr_dynamic

STACK_WORDS = 2**15
"""Room for about 1,500 of Python's frames."""
MANY_OBJECTS, MOST_UNSEARCHED = 20_000, 2_000_000
"""To trace and compile a constrained solve leaves about a tenth of the second number."""
_unsearched = 0

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, and so has no value to inspect."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def current_trace() -> Any:
    return trace_ctx.trace


def when_needed(work: Callable[[], Result]) -> Callable[[], Result]:
    """A function that gives the result of `work()`. That is done at the first call, but as part of the trace
    that is open now, so it stays outside any loop or branch that asks for it. That trace must not have
    ended."""
    trace = current_trace()

    @cache
    def result() -> Result:
        with set_current_trace(trace):
            return work()

    return result


def lies_directly_in(trace: Any, array: Any) -> bool:
    """Whether an operation on the array would now be a step of that trace, and not of a loop, a branch or a
    derivative within it. There may be `vmap`s in between, if each of them maps the array."""
    now = current_trace()
    while isinstance(now, BatchTrace) and now is not trace:
        if not (
            isinstance(array, BatchTracer) and array._trace.tag is now.tag and array.batch_dim is not None
        ):
            return False
        now, array = now.parent_trace, array.val
    return now is trace


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or decorator, for all that we trace. Accelerators otherwise multiply float32 matrices with
    some 10 bits, which is too coarse for a stopping rule. A rule that JAX traces later needs its own."""
    with jax.default_matmul_precision("highest"):
        yield


def _in_a_large_frame(work: Callable[[], Any]) -> Any:
    return work()


_in_a_large_frame.__code__ = _in_a_large_frame.__code__.replace(co_stacksize=STACK_WORDS)


def _resume_collecting() -> None:
    """The collector would now search all the new objects, once for each generation, and find little. So many
    go straight to the oldest. It does not count those, so a full search is made here from time to time."""
    global _unsearched
    if (count := gc.get_count()[0]) > MANY_OBJECTS and gc.get_freeze_count() < MANY_OBJECTS // 10:
        gc.freeze()  # Not if the program has frozen objects of its own, which this would thaw.
        gc.unfreeze()
        _unsearched += count
    gc.enable()
    if _unsearched > MOST_UNSEARCHED:
        _unsearched = 0
        gc.collect()


def unhindered(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """The function without two costs of CPython's, which together are a third of the time to trace.

    Tracing makes many objects that live on, so garbage is not collected meanwhile. And it calls deeply, while
    CPython keeps frames in small blocks that it gets from the system and gives back whenever a call crosses
    the end of one. For a large frame it gets a block twice that size, whose rest then holds all the others.
    """

    @wraps(function)
    def wrapped(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if paused := gc.isenabled():
            gc.disable()
        try:
            return _in_a_large_frame(partial(function, *arguments, **keywords))
        finally:
            if paused:
                _resume_collecting()

    return wrapped


def call(closed: Any, *arguments: Any) -> list[Any]:
    """The results of a closed jaxpr."""
    return core.jaxpr_as_fun(closed)(*arguments)


@dataclass(frozen=True, eq=False)
class Traced:
    """A traced function without its constants. Call it as `traced(constants, *arguments)`."""

    jaxpr: Any
    outputs: Any

    def __call__(self, constants: Any, *arguments: Any) -> Any:
        closed = core.ClosedJaxpr(self.jaxpr, list(constants))
        return self.outputs.unflatten(call(closed, *jax.tree.leaves(arguments)))

    def closed(self, built_in: Mapping[int, Any] | None = None) -> Any:
        """A closed jaxpr of the constants and then the arguments. Those `built_in`, by position, it holds."""
        jaxpr, held = self.jaxpr, built_in or {}
        given = [variable for index, variable in enumerate(jaxpr.constvars) if index not in held]
        kept, names = [jaxpr.constvars[index] for index in held], jaxpr.debug_info.with_unknown_names()
        moved = core.Jaxpr(kept, [*given, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        return core.ClosedJaxpr(moved, list(held.values()))


def jaxpr_of(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The closed jaxpr of a function of these arrays or types, and the tree of its results.

    `jax.make_jaxpr` would first build a `jit`, which takes longer than to trace most models.
    """
    given: Any
    leaves, given = jax.tree.flatten(arguments)
    returned = []

    def flat(*tracers: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*given.unflatten(tracers)))
        returned.append(tree)
        for each in results:
            if not (isinstance(each, Tracer) or valid_jaxtype(each)):
                raise TypeError(f"The model returned a {type(each).__name__}, which is not a valid JAX type.")
        return results

    origin = core.DebugInfo("fpjax", "model", ("x or args",) * len(leaves), None)  # For JAX's messages.
    wrapped = linear_util.wrap_init(flat, debug_info=origin)
    jaxpr, _, constants = trace_to_jaxpr_dynamic(wrapped, list(map(shaped_abstractify, leaves)))
    return core.ClosedJaxpr(jaxpr, constants), returned[0]


def hoist(function: Callable[..., Any], *arguments: Any) -> tuple[Traced, list[Any], Any]:
    """The traced function, everything it closes over, and the types of its result.

    `jax.closure_convert` leaves out what is batched but not differentiated; batching rules need both.
    """
    closed, results = jaxpr_of(function, *arguments)
    constants = list(closed.consts)
    jaxpr = closed.jaxpr
    if getattr(jaxpr, "consts", None):  # From JAX 0.11 a jaxpr holds its constants; shed the tracers.
        jaxpr = core.ClosedJaxpr(
            jaxpr, [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.constvars]
        )
    return Traced(jaxpr, results), constants, results.unflatten(closed.out_avals)
