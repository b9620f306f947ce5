"""A graph in the language of `arrays`, and which operations can be put so."""

import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from fpjax.runtime.backends.base import Obstacle
from fpjax.runtime.backends.kernel import (
    arithmetic,
    arrays,
    dialect,
    flow,
    indexing,
    matrices,
    products,
    signals,
)
from fpjax.runtime.backends.kernel.arithmetic import COMPLEX, LINEAR, REAL, Parts, convert
from fpjax.runtime.backends.kernel.arrays import Block, Node, View, apply, constant, where
from fpjax.runtime.backends.kernel.dialect import Dialect
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.control import Scan, runs_of
from fpjax.runtime.ir.graph import Graph, Operation, Step
from fpjax.runtime.ir.primitives import Trait

LARGEST_PRODUCT, LARGEST_SOLVE = 2**29, 2**28
"""Multiplications in a product of matrices, and in a triangular solve, above which a library wins
by enough to be worth the time that XLA takes to compile a whole solve."""
LARGEST_FACTORED = 2**23
"""Entries of a matrix for LAPACK. Up to here its work arrays can be counted in 32 bits."""
LONGEST_SORT = 4096
EXPANSIONS: dict[str, Callable[..., Any]] = {}
"""Operations of our own. Each has a function of a back end, its operands and its parameters that does its
work in JAX's."""
FACTORISATIONS = frozenset({"cholesky", "eigh", "geqrf", "householder_product", "lu", "qr", "svd"})
"""Each back end has its own way with these."""

_TYPES = frozenset(
    map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"])
)
_MIXED = "mul", "pow"
"""Their operands may be of other types than the result."""
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_of_bodies: weakref.WeakKeyDictionary[Graph, dict[Dialect, list[Obstacle]]] = weakref.WeakKeyDictionary()


class UnknownOperation(Exception):
    """A `vmap` of operations that fit has brought in one that does not."""


def _select(which: View, *cases: View, **_: Any) -> View:
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = where(which if which.dtype == bool else which >= index, case, chosen)
    return chosen


def _reshape(x: View, *, dimensions: Any, shape: Any, **_: Any) -> View:
    return (x if dimensions is None else x.picked(dimensions)).reshaped(shape)


def _reduce(name: str, x: View, *, axes: Sequence[int], **_: Any) -> View:
    return arrays.reduce(name, x, axes)


def _top(x: View, *, axis: int, shape: Any, **_: Any) -> list[View]:
    places = indexing.order_by([arithmetic.total_order(x)], axis, descending=True).sliced(
        [0] * len(shape), shape
    )
    return [indexing.along(x, places, axis), convert(places, np.int32)]


def _in_total_order(name: str, *sides: View, shape: Any, **_: Any) -> View:
    return apply(name, *(arithmetic.total_order(side).spread(shape) for side in sides))


def _platform_index(*, platforms: Any, **_: Any) -> View:
    own = dialect.current.get().platform
    return constant(next(k for k, names in enumerate(platforms) if names is None or own in names), np.int32)


_BY_PART: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "name"), lambda x, **_: x),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: x.spread(shape, broadcast_dimensions),
    "concatenate": indexing.concatenate,
    "cumsum": partial(indexing.cumulative, "add"),
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "pad": indexing.pad,
    "reduce_sum": partial(_reduce, "add"),
    "reshape": _reshape,
    "rev": indexing.reverse,
    "scatter": partial(indexing.scatter, lambda old, new: new),
    "scatter-add": partial(indexing.scatter, lambda old, new: old + new),
    "select_n": _select,
    "slice": lambda x, start_indices, strides, shape, **_: indexing.unjoined(
        x.sliced(start_indices, shape, strides)
    ),
    "split": indexing.split,
    "squeeze": lambda x, shape, **_: x.reshaped(shape),
    "stack": indexing.stack,
    "tile": indexing.tile,
    "transpose": lambda x, permutation, **_: x.picked(permutation),
    "unstack": lambda x, axis, **_: [
        indexing.unjoined(indexing.layer(x, axis, k)) for k in range(x.shape[axis])
    ],
}
"""These treat the two parts of a complex array alike. Each takes its parameters and its result's shape."""
_REAL_ONLY: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, own) for name, own in _REDUCTIONS.items() if name != "sum"},
    **{f"cum{name}": partial(indexing.cumulative, _REDUCTIONS[name]) for name in ("prod", "max", "min")},
    **{f"arg{name}": partial(indexing.first_extreme, name) for name in ("max", "min")},
    "bitcast_convert_type": lambda x, new_dtype, **_: apply("bitcast", x, dtype=new_dtype),
    "iota": lambda shape, dimension, dtype, **_: arrays.iota(shape, dimension, dtype),
    **{f"{name}_to": partial(_in_total_order, name) for name in ("eq", "le", "lt")},
    "platform_index": _platform_index,
    "round": lambda x, rounding_method, **_: apply("roundeven" if rounding_method else "round", x),
    "sort": lambda *all_, dimension, num_keys, **_: [
        indexing.along(x, indexing.order_by(all_[:num_keys], dimension), dimension) for x in all_
    ],
    "top_k": _top,
}


def _real_type(dtype: Any) -> np.dtype:
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def _constant(values: Any, dtype: Any) -> Parts:
    if dtype.kind != "c":
        return (constant(values, dtype),)
    return constant(np.real(values), _real_type(dtype)), constant(np.imag(values), _real_type(dtype))


def _blank(aval: Any) -> Parts:
    return (indexing.blank(aval.shape, _real_type(aval.dtype)),) * (1 + (aval.dtype.kind == "c"))


def _convert(x: Parts, dtype: Any) -> Parts:
    if len(x) == 1 and x[0].dtype == dtype:
        return x
    if dtype.kind == "b" and len(x) == 2:
        return (convert(x[0], dtype) | convert(x[1], dtype),)
    parts = tuple(convert(part, _real_type(dtype)) for part in x)
    return (*parts, arithmetic.like(parts[0], 0))[:2] if dtype.kind == "c" else parts[:1]


def _dot(operation: Operation, *sides: Parts) -> list[Parts]:
    result = operation.out_types[0]
    left, right = (_convert(parts, result.dtype) for parts in sides)
    return [products.product(left, right, operation.params["dimension_numbers"], result.shape)]


def _flat(values: Sequence[Parts]) -> list[View]:
    return [part for value in values for part in value]


def _grouped(parts: Sequence[View], types: Sequence[Any]) -> list[Parts]:
    left: Iterator[View] = iter(parts)
    return [tuple(islice(left, 1 + (each.dtype.kind == "c"))) for each in types]


def _cond(operation: Operation, index: Parts, *operands: Parts) -> list[Parts]:
    branches = operation.bodies(graph.VALUES)
    if index[0].literal is not None:
        return _run(branches[int(index[0].literal)], operands)
    runs = [partial(lambda branch: _flat(_run(branch, operands)), branch) for branch in branches]
    return _grouped(flow.choose(index[0], runs), operation.out_types)


def _while(operation: Operation, *operands: Parts) -> list[Parts]:
    """After a `vmap` the test has an answer for each element, and those that have ended stand still."""
    (condition, advance), outputs = operation.bodies(graph.VALUES), operation.out_types
    for_test, for_body, first = runs_of(operands, *operation.flow.sizes)  # type: ignore[union-attr]

    def going(carried: list[View]) -> View:
        return _run(condition, [*for_test, *_grouped(carried, outputs)])[0][0]

    def body(carried: list[View]) -> list[View]:
        following = _flat(_run(advance, [*for_body, *_grouped(carried, outputs)]))
        if not condition.types[condition.outputs[0]].shape:
            return following
        mask = going(carried)
        return [where(mask.spread(new.shape), new, old) for new, old in zip(following, carried, strict=True)]

    def test(carried: list[View]) -> View:
        return arrays.reduce("or", mask := going(carried), range(len(mask.shape)))

    return _grouped(flow.repeat(test, body, _flat(first)), outputs)


def _scan(operation: Operation, *operands: Parts) -> list[Parts]:
    scan, (advance,), outputs = operation.flow, operation.bodies(graph.VALUES), operation.out_types
    assert isinstance(scan, Scan)
    (shared, start, tables), kept = runs_of(operands, *scan.sizes), scan.sizes[1]

    def body(done: View, parts: list[View]) -> list[View]:
        index, state = scan.length - 1 - done if scan.reverse else done, _grouped(parts, outputs)
        rows = [tuple(indexing.row(part, index) for part in each) for each in tables]
        found = _run(advance, [*shared, *state[:kept], *rows])
        pairs = zip(_flat(state[kept:]), _flat(found[kept:]), strict=True)
        return [*_flat(found[:kept]), *(indexing.with_row(table, index, new) for table, new in pairs)]

    return _grouped(flow.count(scan.length, body, _flat([*start, *map(_blank, outputs[kept:])])), outputs)


def _linear_solve(operation: Operation, *operands: Parts) -> list[Parts]:
    """Of its four functions, the third solves. The others serve its derivatives."""
    *constants, right = runs_of(operands, *operation.params["const_lengths"])
    return _run(graph.read(operation.params["jaxprs"].solve), [*constants[2], *right])


def _factorise(operation: Operation, *operands: Parts) -> list[Parts]:
    return dialect.current.get().factorise(operation, *operands)


_WHOLE: dict[str, Callable[..., list[Parts]]] = {
    **dict.fromkeys(FACTORISATIONS, _factorise),
    **dict.fromkeys(signals.RULES, lambda own, *inputs: expanded(signals.RULES[own.name], own, inputs)),
    "cond": _cond,
    "convert_element_type": lambda operation, x: [_convert(x, operation.out_types[0].dtype)],
    "custom_linear_solve": _linear_solve,
    "custom_vmap_call": lambda operation, *inputs: _run(operation.bodies(graph.VALUES)[0], inputs),
    "dot_general": _dot,
    **dict.fromkeys(("empty", "empty2"), lambda operation: [_blank(operation.out_types[0])]),
    "integer_pow": lambda operation, x: [arithmetic.integer_power(x, operation.params["y"])],
    "lu_pivots_to_permutation": lambda operation, pivots: matrices.permutation(pivots, **operation.params),
    "optimization_barrier": lambda operation, *inputs: list(inputs),
    "scan": _scan,
    "triangular_solve": lambda operation, *sides: [matrices.triangular_solve(*sides, **operation.params)],
    "while": _while,
}
"""These take the operation and its operands, real or complex."""
_COMPLEX_PRODUCTS: dict[str, Callable[..., Parts]] = {
    "cumprod": indexing.running_product,
    "reduce_prod": indexing.product_over,
}
_WITHOUT_LIMITS = LINEAR.union(
    REAL.keys() & COMPLEX.keys(), _BY_PART.keys() - {"gather", "scatter", "scatter-add"}
)
"""These fit for any operands of a known type."""


def _is_complex(operation: Operation) -> bool:
    return any(each.dtype.kind == "c" for each in operation.in_types + operation.out_types)


def _beyond_limits(operation: Operation) -> str | None:
    """What an operation that the kernel knows asks too much in."""
    name, params, types = operation.name, operation.params, operation.in_types + operation.out_types
    if name == "dot_general":
        summed, shared = (axes[0] for axes in params["dimension_numbers"])
        length, count = (math.prod(types[0].shape[axis] for axis in axes) for axes in (summed, shared))
        if types[2].size * length > max(LARGEST_PRODUCT * count, types[0].size, types[1].size):
            return "a library is quicker for matrices this large"
        return "the kernel does not multiply boolean matrices" if types[2].dtype == bool else None
    if name == "triangular_solve":
        if types[0].shape[-1] * math.prod(types[-1].shape[-2:]) > LARGEST_SOLVE:
            return "a library is quicker for matrices this large"
        known = types[0].ndim == types[-1].ndim
    elif name in FACTORISATIONS:
        shape = types[0].shape
        if math.prod(shape[-2:]) > LARGEST_FACTORED:
            return "the kernel leaves matrices this large to XLA"
        whole = params.get("subset_by_index") in (None, (0, min(shape[-2:])))
        known = whole and all(each.size for each in types) and not params.get("pivoting")
    elif name in signals.RULES:
        known = signals.fits(operation)
    elif name == "lu_pivots_to_permutation":
        known = all(each.size for each in types)
    elif name in ("sort", "top_k"):
        long = types[0].shape[params["dimension" if name == "sort" else "axis"]] > LONGEST_SORT
        return f"the kernel sorts up to {LONGEST_SORT} elements" if long else None
    elif name == "bitcast_convert_type":
        known = types[0].shape == types[1].shape and {types[0].dtype.kind, types[1].dtype.kind} <= set("iuf")
    elif name in ("gather", "scatter", "scatter-add"):
        known = types[0].size and not (name == "scatter" and operation.held)
    else:
        known = types[0].dtype.kind == "f" if name == "pow" else name != "scan" or operation.flow
    return None if known else "the kernel has no rule for this form of it"


def _obstacle(operation: Operation) -> str | None:
    """Why the operation cannot be translated, even if all that it holds can."""
    name = operation.name
    for each in operation.in_types + operation.out_types:
        if (dtype := getattr(each, "dtype", None)) not in _TYPES:
            return f"the kernel has no type {dtype}"
    if name in _WITHOUT_LIMITS:
        return None
    if Trait.CALL in operation.traits or name in EXPANSIONS:
        return None
    if name in _WHOLE or name in _BY_PART or name in LINEAR:
        return _beyond_limits(operation)
    if name not in REAL and name not in _REAL_ONLY and name not in COMPLEX:
        return "the kernel has no rule for it"
    if _is_complex(operation):
        known = name in COMPLEX or (name in _COMPLEX_PRODUCTS and operation.in_types[0].size)
        return None if known else "the kernel has it for real numbers only"
    return _beyond_limits(operation)


def obstacles(operations: Iterable[Operation], own: Dialect) -> list[Obstacle]:
    """All that keeps these operations, and those that they hold, from being one kernel."""
    found = []
    for operation in operations:
        if reason := _obstacle(operation) or own.refuses(operation):
            found.append(Obstacle(reason, operation))
            continue
        for body in operation.held and operation.bodies(graph.VALUES):
            if own not in (known := _of_bodies.setdefault(body, {})):
                known[own] = obstacles((step.operation for step in body.steps), own)
            found += known[own]
    return found


def expanded(function: Callable[..., Any], operation: Operation, inputs: Sequence[Parts]) -> list[Parts]:
    """The operation's results, by a JAX function of its operands and parameters."""
    return _run(graph.trace(partial(function, **operation.params), *operation.in_types)[0], inputs)


def _translate(step: Step, inputs: list[Parts]) -> list[Parts]:
    operation: Operation = step.operation
    name, result = operation.name, operation.out_types[0]
    if name in REAL and result.dtype.kind != "c":  # Most steps are of this kind.
        shape = result.shape
        views = [x[0] if x[0].shape == shape else x[0].spread(shape) for x in inputs if len(x) == 1]
        if len(views) == len(inputs) and (
            name not in _MIXED or views[0].node.dtype == views[1].node.dtype == result.dtype
        ):
            return [(REAL[name](*views),)]
    if name == "select_n" and len(inputs) == 3 and len(inputs[1]) == 1 and inputs[0][0].dtype == bool:
        return [(where(inputs[0][0].spread(result.shape), inputs[2][0], inputs[1][0]),)]
    if name in _WHOLE:
        return _WHOLE[name](operation, *inputs)
    if expand := EXPANSIONS.get(name):
        return expanded(partial(expand, dialect.current.get().inside), operation, inputs)
    if name in _COMPLEX_PRODUCTS and result.dtype.kind == "c":
        return [_COMPLEX_PRODUCTS[name](*inputs, **operation.params)]
    if rule := _BY_PART.get(name) or _REAL_ONLY.get(name):
        if name == "gather":
            inputs.append(_constant(operation.params["fill_value"] or 0, result.dtype))
        params = {**operation.params, "shape": result.shape}
        sides = range(1 + (result.dtype.kind == "c"))
        found = [rule(*(parts[-side] for parts in inputs), **params) for side in sides]
        return list(zip(*found, strict=True)) if isinstance(found[0], list) else [tuple(found)]
    if name not in REAL and name not in COMPLEX:
        raise UnknownOperation(name)
    if name in _MIXED:
        inputs = [_convert(parts, result.dtype) for parts in inputs]
    shape = result.shape
    inputs = [
        parts if parts[0].shape == shape else tuple([part.spread(shape) for part in parts])
        for parts in inputs
    ]
    if name not in LINEAR and (result.dtype.kind == "c" or 2 in map(len, inputs)):
        return [COMPLEX[name](*inputs)]
    return [tuple(map(REAL[name], *inputs))]


def _run(body: Graph, arguments: Sequence[Parts]) -> list[Parts]:
    steps, known = graph.needed(body.steps, body.outputs), dict(zip(body.inputs, arguments, strict=True))

    def fixed(number: int) -> Parts:
        like = body.types[number]
        return _constant(body.fixed[number], like.dtype) if 0 not in like.shape else _blank(like)

    for step in steps:
        found = _translate(step, [known.get(number) or fixed(number) for number in step.inputs])
        known.update(zip(step.outputs, found, strict=True))
    return [known.get(number) or fixed(number) for number in body.outputs]


def translate(program: Graph, own: Dialect) -> Block:
    """The block of a graph without obstacles. In memory, a complex array is a real one with a last axis of
    two."""
    with dialect.chosen(own), arrays.opened() as root:
        arguments = []
        for position, like in enumerate(program.types[number] for number in program.inputs):
            shape = (*like.shape, 1 + (like.dtype.kind == "c"))
            whole = Node("input", _real_type(like.dtype), shape, root, detail=position).whole
            arguments.append(indexing.unpaired(whole))
        root.results = list(map(indexing.paired, _run(program, arguments)))
    return root
