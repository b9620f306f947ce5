"""A quicker way for the solver's commonest calls of `jax.numpy` into a trace.

Each of those functions is under a `jit` of its own, which is traced, differentiated and mapped anew for every
combination of shapes. The solver makes thousands of such calls, and most need no promotion of rank.
While a thread traces the solver, a call of that plain kind becomes at once the step that it stands for. Every
other call, and every other thread, takes JAX's own way.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax._src import config, core, dtypes, pjit, source_info_util
from jax._src.interpreters.partial_eval import DynamicJaxprTrace, DynamicJaxprTracer
from jax._src.lax.lax import _convert_element_type as _convert

IS_KNOWN = jax.__version_info__ < (0, 13) and {"_infer_params", "_run_python_pjit"} <= vars(pjit).keys()
"""Whether the shortcuts were written for this JAX. With a later one, none is taken."""
LARGEST_EXACT = 2**7
"""Python's integers from zero to below this size have the same value in every type."""
_NUMBERS = frozenset({bool, int, float, complex})

_learnt: ContextVar[dict[Any, Any] | None] = ContextVar("learnt", default=None)


class _NotPlain(Exception):
    """The call is left to JAX."""


def _is_plain(aval: Any) -> bool:
    if type(aval) is not core.ShapedArray or not isinstance(aval.dtype, np.dtype):
        return False
    return aval.sharding.mesh.empty and all(type(size) is int and size for size in aval.shape)


class _Writer:
    """Adds the steps of one call to the current trace."""

    def __init__(self, learnt: dict[Any, Any]) -> None:
        self.trace, self.learnt = core.trace_ctx.trace, learnt
        self.records = type(self.trace) is DynamicJaxprTrace
        """Whether the trace only records steps, and does not differentiate or map them."""
        self.source = source_info_util.current() if self.records else None

    def step(self, function: Callable[..., Any], operands: list[Any], *settings: Any) -> Any:
        """A function of `lax`. Once it has been recorded as one step, later such steps are copies."""
        if not self.records:
            return function(*operands, *settings)
        trace = self.trace
        operands = [
            each
            if type(each) is DynamicJaxprTracer and each._trace is trace
            else trace.to_jaxpr_tracer(each, self.source)
            for each in operands
        ]
        key = function, settings, *[each.aval for each in operands]
        if known := self.learnt.get(key):
            return self.trace.emit_eqn(operands, *known, core.no_effects, self.source)[0]
        result = function(*operands, *settings)
        made = result.parent if type(result) is DynamicJaxprTracer else None
        if made and [*map(id, made.in_tracers)] == [*map(id, operands)]:
            self.learnt[key] = [result.aval], made.primitive, made.params
        return result

    def one(self, given: Any, kinds: str) -> tuple[Any, Any]:
        """An operand of one of these kinds, and its type."""
        aval: Any
        if isinstance(given, core.Tracer):
            aval = given.aval
        elif type(given) in _NUMBERS or isinstance(given, np.generic | np.ndarray):
            if type(given) is int and not abs(given) < LARGEST_EXACT:
                raise _NotPlain
            aval = core.typeof(given := dtypes.canonicalize_value(given))
        else:
            raise _NotPlain
        if (plain := self.learnt.get(aval)) is None:
            plain = self.learnt[aval] = _is_plain(aval)
        if not (plain and aval.dtype.kind in kinds):
            raise _NotPlain
        return given, aval

    def number(self, given: Any, dtype: np.dtype) -> Any:
        """One of Python's, in a type that it promotes to."""
        if type(given) is int and not -LARGEST_EXACT * (dtype.kind != "u") <= given < LARGEST_EXACT:
            raise _NotPlain
        key = given, dtype, math.copysign(1, given.real), math.copysign(1, given.imag)
        if key not in self.learnt:
            with np.errstate(over="ignore"):
                self.learnt[key] = dtypes.canonicalize_value(np.asarray(given, dtype))
        return self.learnt[key]

    def two(self, x: Any, y: Any, kinds: str) -> list[tuple[Any, tuple[int, ...]]]:
        """Two operands in the type that both promote to, which is of one of these kinds; and their shapes."""
        types = [type(each) if type(each) in _NUMBERS else self.one(each, "biufc")[1] for each in (x, y)]
        if not (common := self.learnt.get(key := (*types,))):
            dtype, weak = dtypes.lattice_result_type(x, y)
            common = self.learnt[key] = dtypes.canonicalize_dtype(dtype), weak
        (dtype, weak), found = common, list[tuple[Any, tuple[int, ...]]]()
        if dtype.kind not in kinds:
            raise _NotPlain
        for given, aval in zip((x, y), types, strict=True):
            if type(given) in _NUMBERS and not weak:
                found.append((self.number(given, dtype), ()))
                continue
            if not isinstance(given, core.Tracer):
                given, aval = self.one(given, "biufc")
            found.append(
                (given if aval.dtype == dtype else self.step(_convert, [given], dtype, weak), aval.shape)
            )
        return found


def _unary(function: Callable[..., Any], kinds: str, writer: _Writer, x: Any) -> Any:
    return writer.step(function, [writer.one(x, kinds)[0]])


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Of scalars, and arrays of one rank."""
    first, *others = set(shapes) - {()} or {()}
    for other in others:
        if len(other) != len(first) or any(
            a != b and 1 not in (a, b) for a, b in zip(first, other, strict=True)
        ):
            raise _NotPlain
        first = tuple(map(max, first, other))
    return first


def _binary(function: Callable[..., Any], kinds: str, writer: _Writer, x: Any, y: Any) -> Any:
    (x, left), (y, right) = writer.two(x, y, kinds)
    if left != right:
        _common_shape(left, right)
    return writer.step(function, [x, y])


def _where(writer: _Writer, condition: Any, x: Any, y: Any) -> Any:
    (which, mask), cases = writer.one(condition, "b"), writer.two(y, x, "biufc")
    shape = _common_shape(mask.shape, cases[0][1], cases[1][1])
    spread = [
        each if own == shape else writer.step(lax.broadcast_in_dim, [each], shape, tuple(range(len(own))))
        for each, own in [(which, mask.shape or shape), *cases]
    ]
    return writer.step(lax.select_n, spread)


def _reduction(
    functions: Any,
    kinds: str,
    writer: _Writer,
    x: Any,
    axis: Any = None,
    keepdims: Any = False,
    **options: Any,
) -> Any:
    """`functions` are the reduction, and the same for two operands."""
    (x, aval), initial = writer.one(x, kinds), options.pop("initial", None)
    options.pop("promote_integers", None)
    axes = range(aval.ndim) if axis is None else axis if type(axis) is tuple else (axis,)
    if aval.weak_type or any(each is not None for each in options.values()) or type(keepdims) is not bool:
        raise _NotPlain
    if not all(type(each) is int and -aval.ndim <= each < aval.ndim for each in axes):
        raise _NotPlain
    axes = tuple(each % aval.ndim for each in axes)
    if len(set(axes)) < len(axes) or not (
        initial is None or (type(initial) in (int, float) and aval.dtype.kind == "f")
    ):
        raise _NotPlain
    found = writer.step(functions[0], [x], axes)
    if initial is not None:
        found = writer.step(functions[1], [writer.number(initial, aval.dtype), found])
    if not keepdims:
        return found
    shape = tuple(1 if place in axes else size for place, size in enumerate(aval.shape))
    return writer.step(lax.broadcast_in_dim, [found], shape, tuple(sorted({*range(aval.ndim)} - {*axes})))


def _dot(x: Any, y: Any, _precision: Any) -> Any:
    """JAX's setting is an argument so that a step is copied only under the same."""
    return lax.dot_general(x, y, (((x.ndim - 1,), (0,)), ((), ())), preferred_element_type=x.dtype)


def _matmul(writer: _Writer, x: Any, y: Any) -> Any:
    (x, left), (y, right) = writer.one(x, "fc"), writer.one(y, "fc")
    if any(each.weak_type or each.ndim not in (1, 2) for each in (left, right)):
        raise _NotPlain
    if left.dtype != right.dtype or x.shape[-1] != y.shape[0]:
        raise _NotPlain
    return writer.step(_dot, [x, y], config.default_matmul_precision.value)


_OF_LAX: list[tuple[Any, str, dict[str, Any]]] = [
    (_unary, "ifc", {"abs": lax.abs, "absolute": lax.abs, "negative": lax.neg, "sign": lax.sign}),
    (
        _unary,
        "fc",
        {"sqrt": lax.sqrt, "exp": lax.exp, "log": lax.log, "log1p": lax.log1p, "expm1": lax.expm1},
    ),
    (_unary, "c", {"real": lax.real, "imag": lax.imag, "conjugate": lax.conj}),
    (_unary, "f", {"isfinite": lax.is_finite}),
    (_unary, "bi", {"invert": lax.bitwise_not}),
    (_binary, "iufc", {"add": lax.add, "subtract": lax.sub, "multiply": lax.mul}),
    (_binary, "fc", {"true_divide": lax.div}),
    (_binary, "if", {"maximum": lax.max, "minimum": lax.min, "greater": lax.gt, "less": lax.lt}),
    (_binary, "if", {"greater_equal": lax.ge, "less_equal": lax.le}),
    (_binary, "bifc", {"equal": lax.eq, "not_equal": lax.ne}),
    (
        _binary,
        "biu",
        {"bitwise_and": lax.bitwise_and, "bitwise_or": lax.bitwise_or, "bitwise_xor": lax.bitwise_xor},
    ),
    (_binary, "i", {"right_shift": lax.shift_right_arithmetic}),
    (_reduction, "fc", {"_reduce_sum": (lax.reduce_sum, lax.add)}),
    (_reduction, "if", {"_reduce_max": (lax.reduce_max, lax.max), "_reduce_min": (lax.reduce_min, lax.min)}),
    (_reduction, "b", {"_reduce_any": (lax.reduce_or,), "_reduce_all": (lax.reduce_and,)}),
]
"""A rule, the kinds of dtype for which it holds, and the function of `lax` that each name then stands for."""
RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(rule, own, kinds) for rule, kinds, each in _OF_LAX for name, own in each.items()},
    "_where": _where,
    "matmul": _matmul,
}
"""By the name of the function that `jax.numpy` has under a `jit`."""
OPENED = frozenset({"clip", "fmax", "fmin", "isnan", "ravel", "_broadcast_arrays"})
"""These are little more than calls of the others, so they run without their `jit`."""


def _written(function: Any, arguments: Any, keywords: Any) -> Any:
    """The result of one of `jax.numpy`'s functions."""
    name, learnt = function.__name__, _learnt.get()
    if learnt is None or config.eager_constant_folding.value or core.trace_ctx.trace is core.eval_trace:
        raise _NotPlain
    if name in OPENED and all(isinstance(each, core.Tracer) for each in arguments[:1]):
        return function(*arguments, **keywords)
    if name not in RULES or (keywords and not name.startswith("_reduce")):
        raise _NotPlain
    return RULES[name](_Writer(learnt), *arguments, **keywords)


class _Written(NamedTuple):
    """In the place of what a `jit` finds out about a call, and of its jaxpr."""

    result: Any
    effects: tuple[()] = ()
    consts: tuple[()] = ()


_own: tuple[Any, Any] = (pjit._infer_params, pjit._run_python_pjit) if IS_KNOWN else (None, None)
"""The two halves of a call of a `jit` under a trace: finding its jaxpr, and binding that."""


def _infer(function: Any, settings: Any, arguments: Any, keywords: Any) -> Any:
    module = getattr(function, "__module__", None) or ""
    if not module.startswith("jax._src."):
        return _own[0](function, settings, arguments, keywords)
    if module.startswith("jax._src.numpy.") and hasattr(function, "__name__"):
        try:
            return _Written(_written(function, arguments, keywords)), []
        except _NotPlain:
            pass
    token = _learnt.set(None)  # JAX keeps this trace for all callers, so it must be JAX's own.
    try:
        return _own[0](function, settings, arguments, keywords)
    finally:
        _learnt.reset(token)


def _run(found: Any, *rest: Any) -> Any:
    if type(found) is _Written:
        return found.result, [], None, [], found, None, None, []
    return _own[1](found, *rest)


_lock, _threads = threading.Lock(), set[int]()


@contextmanager
def taken() -> Iterator[None]:
    """A context in which this thread takes the shortcuts. Once no thread is in it, JAX is as it was."""
    if not IS_KNOWN or (thread := threading.get_ident()) in _threads:
        yield
        return
    # Each step would otherwise keep a copy of Python's whole stack, only to name the solver's lines.
    token, origin = _learnt.set({}), source_info_util.user_context(source_info_util.current().traceback)
    origin.__enter__()
    try:
        with _lock:
            _threads.add(thread)
            pjit._infer_params, pjit._run_python_pjit = _infer, _run  # type: ignore[assignment]
        yield
    finally:
        origin.__exit__(None, None, None)
        _learnt.reset(token)
        with _lock:
            _threads.discard(thread)
            if not _threads:
                pjit._infer_params, pjit._run_python_pjit = _own
