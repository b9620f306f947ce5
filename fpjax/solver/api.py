"""`maximize`, `minimize` and their batched forms."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fpjax.model.expression import NOT_AN_ARRAY, Expression
from fpjax.model.sets.base import Set
from fpjax.runtime import dispatch
from fpjax.runtime.captured import captured, holds_tracer
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solution import Solution
from fpjax.solver.solve import solve
from fpjax.solver.starts import Starts

Function = Callable[[Any, Any], Any]

AUTO_STARTS = 16


def real_dtype(*trees: Any) -> Any:
    """The real type in which to work: that of the floating arrays given, and at least float32."""
    widths = [
        leaf.dtype.itemsize // (2 if leaf.dtype.kind == "c" else 1)
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype") and leaf.dtype.kind in "fc" and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) > 4 else np.float32)


def as_point(x: Any, name: str = "x0") -> Any:
    """A variable, with each list of numbers read as an array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(np.isscalar(n) or is_numbers(n) for n in node)

    def convert(leaf: Any) -> Any:
        if is_numbers(leaf):
            return np.asarray(leaf) * 1.0
        if not isinstance(leaf, numbers.Number | np.ndarray | jax.Array):
            raise TypeError(
                f"{name} must be a pytree of numbers and arrays; it holds a {type(leaf).__name__}."
            )
        return leaf * 1.0 if isinstance(leaf, int) else leaf

    return jax.tree.map(convert, x, is_leaf=is_numbers)


def read_starts(starts: Any, auto: int = AUTO_STARTS) -> tuple[Any, int]:
    """The points that `starts=` gives, and how many random ones it asks for besides x0."""
    if isinstance(starts, str) and starts == "auto":
        return None, auto - 1
    if isinstance(starts, int | np.integer) and int(starts) >= 1:
        return None, int(starts) - 1
    if starts is None or isinstance(starts, str | numbers.Number):
        raise ValueError(
            f"starts must be 'auto', a count of at least 1, or an array of starts; got {starts!r}."
        )
    return as_point(starts, "starts"), 0


def _apply(function: Function, args: Any, x: Any) -> Any:
    """The user's function, with a plain error where it hands an expression to `jax.numpy`."""
    try:
        return function(x, args)
    except TypeError as error:
        if Expression.__module__ in str(error):
            raise TypeError(NOT_AN_ARRAY) from error
        raise


@dataclass(frozen=True)
class _Job:
    """All of a call that is not data. Equal jobs share one compilation."""

    fn: Function = field(compare=False)
    subject_to: Function | None = field(compare=False)
    captured: tuple[Any, ...]
    maximize: bool
    options: Options
    random: int
    treedef: Any
    fixed: tuple[tuple[int, type, Any], ...]

    def __call__(self, *arrays: Any) -> Solution:
        leaves = list(arrays)
        for index, _, value in self.fixed:
            leaves.insert(index, value)
        x0, args, over, points, seed = self.treedef.unflatten(leaves)
        subject_to = self.subject_to and partial(_apply, self.subject_to, args)
        problem = Problem(partial(_apply, self.fn, args), self.maximize, over, subject_to)
        return solve(problem, x0, real_dtype(x0, args), self.options, Starts(points, self.random, seed))


def _axes(axis: Any, tree: Any, name: str) -> list[int | None]:
    """The batch axis of each leaf, from a prefix as in `vmap`'s `in_axes`."""
    treedef: Any
    axes, treedef = jax.tree.flatten(axis, is_leaf=lambda node: node is None)
    try:
        subtrees = treedef.flatten_up_to(tree)
    except ValueError:
        raise ValueError(f"{name}_axis must be None, an integer, or a pytree of those like {name}.") from None
    pairs = zip(axes, subtrees, strict=True)
    return [each if np.ndim(leaf) else None for each, subtree in pairs for leaf in jax.tree.leaves(subtree)]


def _call(
    maximize: bool,
    fn: Function,
    x0: Any,
    args: Any,
    over: Any,
    subject_to: Function | None,
    starts: Any,
    seed: Any,
    options: Options,
    axes: tuple[Any, Any, Any] = (None, None, None),
) -> Solution:
    for name, function in (("The objective", fn), ("subject_to", fn if subject_to is None else subject_to)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (x, args), not a {type(function).__name__}.")
    points, random = read_starts(starts)
    x0 = as_point(x0)
    if points is not None and isinstance(starts, list) and not isinstance(x0, list | tuple):
        points = jax.tree.map(lambda *rows: jnp.stack(rows), *(as_point(each) for each in starts))
    sets = jax.tree.leaves(over, is_leaf=lambda node: isinstance(node, Set))
    parameters = jax.tree.map(lambda leaf: leaf * 1.0 if type(leaf) is int else leaf, over)
    projections = [each.fn for each in sets if hasattr(each, "fn")]
    if not projections:
        over = parameters
    leaves, treedef = jax.tree.flatten(
        (x0, args, over, points, np.uint32(seed) if type(seed) is int else seed)
    )
    named = zip(axes, (x0, args, over), ("x0", "args", "over"), strict=True)
    leaf_axes = [axis for triple in named for axis in _axes(*triple)]
    leaf_axes += [None] * (len(leaves) - len(leaf_axes))

    arrays: list[Any] = []
    mapped, fixed = [], []
    for index, (leaf, axis) in enumerate(zip(leaves, leaf_axes, strict=True)):
        if isinstance(leaf, float | complex | np.ndarray | np.generic | jax.Array):
            arrays.append(jnp.moveaxis(jnp.asarray(leaf), axis, 0) if axis else leaf)
            mapped.append(axis is not None)
        elif isinstance(leaf, int | str) or callable(leaf):
            fixed.append((index, type(leaf), leaf))
        else:
            raise TypeError(
                f"args holds a {type(leaf).__name__}, which JAX cannot look into; use a dict, a tuple or a "
                "NamedTuple of arrays, or register the class with jax.tree_util.register_dataclass."
            )
    counts = {len(array) for array, each in zip(arrays, mapped, strict=True) if each}
    if len(counts) != 1 and any(axis is not None for axis in axes):
        raise ValueError(
            f"The batched arrays must share one batch length, but have {sorted(counts) or 'none'}. "
            "Mark arrays that all draws share with None in args_axis, as in vmap's in_axes."
        )
    functions = captured(fn, subject_to, *projections, *(value for *_, value in fixed if callable(value)))
    job = _Job(fn, subject_to, functions, maximize, options, random, treedef, tuple(fixed))
    try:
        if holds_tracer(functions):
            return jax.jit(partial(dispatch.over_draws, job, tuple(mapped)))(*arrays)
        return dispatch.run(job, arrays, mapped)
    except (TypeError, ValueError) as error:
        if counts and "shape" in str(error):
            error.add_note(
                f"The batch was taken to have {min(counts)} draws. If they are on the last axis of args, "
                "pass args_axis=-1."
            )
        raise


def maximize(
    fn: Function,
    x0: Any,
    args: Any = None,
    *,
    over: Any = None,
    subject_to: Function | None = None,
    method: str = "accelerated",
    inner: Any = "projected_gradient",
    starts: Any = 1,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
) -> Solution:
    """Find a stationary point of `fn(x, args)`, never lowering it on the way.

    The call works under `jit`, `vmap` and every kind of differentiation, and compiles once for all data
    of one shape.

    Args:
        fn: a pure function that returns an expression. Its elements are summed.
        x0: the start, a pytree of real or complex arrays. It is projected into the set.
        args: the data, a pytree. Python integers and strings in it are compile-time constants.
        over: a set, a pytree of sets, or None for free x.
        subject_to: `(x, args)` → a list of constraints such as `fp.ratio(A, B) >= 2`.
        method: "accelerated", "direct", "dual" or "dinkelbach".
        inner: what maximises a surrogate: "projected_gradient", "jaxopt", or an object with
            `minimize(loss, start, project)`.
        starts: a count (x0, then seeded random points), "auto" for 16, or the starts themselves, like
            x0 with one more leading axis. The best result is returned.
        seed: the seed of the random starts.
        tol: the residual at which to stop; 1e-6 in float64 and 1e-4 in float32.
        max_iter: 5000 for "accelerated", and 1000 for the others.
        history: whether to record the objective at each iteration.

    >>> import jax.numpy as jnp, fpjax as fp
    >>> solution = fp.maximize(lambda x, _: fp.ratio(jnp.sqrt(x), jnp.exp(x)), 2.0, over=fp.Box(0.0))
    >>> print(solution.status, round(float(solution.x), 3))
    converged 0.5
    """
    options = Options(method, inner, tol, max_iter, history)
    return _call(True, fn, x0, args, over, subject_to, starts, seed, options)


def minimize(
    fn: Function,
    x0: Any,
    args: Any = None,
    *,
    over: Any = None,
    subject_to: Function | None = None,
    method: str = "accelerated",
    inner: Any = "projected_gradient",
    starts: Any = 1,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
) -> Solution:
    """Find a stationary point of `fn(x, args)`, never raising it on the way. See `maximize`."""
    options = Options(method, inner, tol, max_iter, history)
    return _call(False, fn, x0, args, over, subject_to, starts, seed, options)


def maximize_batch(
    fn: Function,
    x0: Any,
    args: Any = None,
    *,
    over: Any = None,
    subject_to: Function | None = None,
    args_axis: Any = 0,
    x0_axis: Any = None,
    over_axis: Any = None,
    starts: Any = 1,
    seed: int = 0,
    **options: Any,
) -> Solution:
    """`maximize` for each draw of a batch, in bounded memory and on every core.

    `fn` is written for one draw. `args_axis`, `x0_axis` and `over_axis` give the batch axis of each
    argument as `vmap`'s `in_axes` does: by default every array in `args` has the draws first, while
    scalars, `x0` and the set are shared. Other options are those of `maximize`.
    """
    axes = x0_axis, args_axis, over_axis
    return _call(True, fn, x0, args, over, subject_to, starts, seed, Options(**options), axes)


def minimize_batch(
    fn: Function,
    x0: Any,
    args: Any = None,
    *,
    over: Any = None,
    subject_to: Function | None = None,
    args_axis: Any = 0,
    x0_axis: Any = None,
    over_axis: Any = None,
    starts: Any = 1,
    seed: int = 0,
    **options: Any,
) -> Solution:
    """`minimize` for each draw of a batch. See `maximize_batch`."""
    axes = x0_axis, args_axis, over_axis
    return _call(False, fn, x0, args, over, subject_to, starts, seed, Options(**options), axes)
