"""A real start for a variable that the model uses as a complex one, such as a beamformer.

The start's type is the variable's, so such a solve finds the best *real* beamformer, and nothing looks
wrong. The sign is that the variable, or a linear function of it, multiplies complex data, while nothing
else in the model needs it to be real: no bound, root, comparison, exponential or linear cost.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from fpjax.model.sets.ball import Ball
from fpjax.model.sets.base import Set
from fpjax.model.sets.manifolds import Orthonormal
from fpjax.model.sets.projection import Projection
from fpjax.model.sets.psd import Psd
from fpjax.solver.problem import Problem

_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"

_SUMS = frozenset(
    {"add", "add_any", "concatenate", "dynamic_update_slice", "scatter", "scatter-add", "stack", "sub"}
)
_LINEAR = _SUMS | {
    "broadcast_in_dim", "conj", "convert_element_type", "copy", "cumsum", "dynamic_slice", "gather", "imag",
    "neg", "pad", "real", "reduce_sum", "reshape", "rev", "select_n", "slice", "split", "squeeze",
    "stop_gradient", "tile", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = frozenset({
    "conv_general_dilated", "custom_linear_solve", "div", "dot_general", "fft", "mul", "triangular_solve",
})  # fmt: skip
_MODULI = frozenset({"abs", "integer_pow", "square"})
_WAVES = frozenset({"cos", "exp", "expm1", "pow", "sin"})


class Form(Enum):
    """How a value depends on one real leaf of x."""

    REAL = "linear, with real coefficients"
    TURNED = "that, times one complex number, as in 1j * x"
    MIXED = "linear, with complex data for coefficients"
    ANGLE = "through a complex exponential"


Forms = dict[int, Form]
"""For each leaf on which a value depends in one of these ways. The key -1 marks a value that is real."""


class _Flow:
    """Follows the leaves through jaxprs."""

    def __init__(self) -> None:
        self.mixed: set[int] = set()
        self.meant_real: set[int] = set()

    def follow(self, jaxpr: Any, arguments: Sequence[Forms]) -> list[Forms]:
        known = dict(zip(reversed(jaxpr.invars), reversed(arguments), strict=False))

        def read(atom: Any) -> Forms:
            forms = known.get(atom, {}) if isinstance(atom, core.Var) else {}
            return forms if _is_complex(atom) else {**forms, -1: Form.REAL}

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            known.update(zip(equation.outvars, self._equation(equation, inputs), strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, inputs: list[Forms]) -> list[Forms]:
        name, count = equation.primitive.name, len(equation.outvars)
        inner = [] if name in _PRODUCTS | _LINEAR else list(core.jaxprs_in_params(equation.params))
        if inner:
            runs = [self.follow(jaxpr, inputs) for jaxpr in inner]
            return [_merged([run[i] for run in runs if len(run) == count]) for i in range(count)]
        if name in _LINEAR:
            forms = _merged(inputs)
            if name in _SUMS and {Form.REAL, Form.TURNED} <= {form for _, form in _leaves(inputs)}:
                self.meant_real.update(leaf for leaf, _ in _leaves(inputs))  # As in x[0] + 1j * x[1].
        elif name in _PRODUCTS:
            forms = self._product(equation, inputs)
        else:
            wave = name in _WAVES and _is_complex(equation.outvars[0])
            if name not in _MODULI and not _is_square(equation):
                self.meant_real.update(leaf for leaf, form in _leaves(inputs) if wave or form is Form.REAL)
            forms = {leaf: Form.ANGLE for leaf, _ in _leaves(inputs) if wave}
        return [forms] * count

    def _product(self, equation: Any, inputs: list[Forms]) -> Forms:
        name, result = equation.primitive.name, _merged(inputs)
        for index, forms in enumerate(inputs):
            others = [
                pair for at, pair in enumerate(zip(equation.invars, inputs, strict=True)) if at != index
            ]
            phased = [atom for atom, other in others if -1 not in other]
            polar = name == "mul" and any(Form.ANGLE in other.values() for _, other in others)
            for leaf, form in _leaves([forms]):
                if form is Form.ANGLE:
                    continue
                if any(leaf in other for _, other in others):  # No longer linear.
                    result.pop(leaf, None)
                elif form is Form.REAL and (polar or (name == "div" and index == 1)):
                    self.meant_real.add(leaf)
                elif phased or name == "fft":
                    single = name != "fft" and all(atom.aval.size == 1 for atom in phased)
                    result[leaf] = Form.TURNED if single and form is not Form.MIXED else Form.MIXED
                    self.mixed.add(leaf)
        if name == "fft":
            result.pop(-1, None)
        return result


def _is_complex(atom: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jnp.complexfloating)


def _is_square(equation: Any) -> bool:
    power = equation.invars[1] if equation.primitive.name == "pow" else None
    return isinstance(power, core.Literal) and bool(jnp.ndim(power.val) == 0 and power.val == 2)


def _leaves(inputs: Sequence[Forms]) -> Iterator[tuple[int, Form]]:
    return ((leaf, form) for forms in inputs for leaf, form in forms.items() if leaf >= 0)


def _merged(inputs: Sequence[Forms]) -> Forms:
    """The most general form of each leaf; real only if every input is."""
    ranked = sorted(_leaves(inputs), key=lambda pair: list(Form).index(pair[1]))
    return dict(ranked) | ({-1: Form.REAL} if all(-1 in forms for forms in inputs) else {})


def _sets(over: Any, x: Any) -> list[tuple[Any, Any]]:
    """Each set, with the part of x that it holds."""
    treedef: Any
    sets, treedef = jax.tree.flatten(over, is_leaf=lambda node: node is None or isinstance(node, Set))
    return list(zip(sets, treedef.flatten_up_to(x), strict=True))


def _takes_both(given: Any) -> bool:
    if isinstance(given, Ball):
        return not given.nonneg
    return given is None or isinstance(given, Projection | Psd | Orthonormal)


def candidates(over: Any, x: Any) -> list[int]:
    """The real leaves of x whose set would take complex ones too."""
    pairs = [(each, leaf) for each, part in _sets(over, x) for leaf in jax.tree.leaves(part)]
    return [i for i, (each, leaf) in enumerate(pairs) if _takes_both(each) and not jnp.iscomplexobj(leaf)]


def suspects(problem: Problem, x: Any) -> tuple[str, ...]:
    """The names of the leaves of x that are real, and look as if they should not be. x may be shapes."""
    leaves, flow = candidates(problem.over, x), _Flow()
    paths = [path for path, _ in jax.tree.flatten_with_path(x)[0]]

    def follow(function: Callable[[Any], Any]) -> list[Forms]:
        traced = jax.make_jaxpr(
            lambda x: [a for a in jax.tree.leaves(function(x)) if isinstance(a, jax.Array)]
        )(x)
        return flow.follow(traced.jaxpr, [{i: Form.REAL} if i in leaves else {} for i in range(len(paths))])

    outputs = follow(lambda x: (problem.objective(x), problem.subject_to and problem.subject_to(x)))
    flow.meant_real.update(leaf for leaf, form in _leaves(outputs) if form is Form.REAL)
    if flow.mixed - flow.meant_real:
        follow(
            lambda x: [
                s.fn(part, *s.arguments) for s, part in _sets(problem.over, x) if isinstance(s, Projection)
            ]
        )
    return tuple(f"x0{jax.tree_util.keystr(paths[leaf])}" for leaf in sorted(flow.mixed - flow.meant_real))


def advice(name: str) -> str:
    return (
        f"{name} is real, but the model multiplies it by complex data, so only real values are searched. "
        f"For a complex variable such as a beamformer, start from {name} + 0j. If it is meant to be real, "
        "give it a real set such as fp.Box."
    )


def warn(names: Sequence[str]) -> None:
    """One warning for each, from the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for name in names:
        warnings.warn(advice(name), stacklevel=level)
