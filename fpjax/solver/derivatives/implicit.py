"""Derivatives of a solution, from the conditions that it meets rather than the path to it.

A stationary point is a fixed point of the projected-gradient map, and its multipliers of their update.
The derivative of x solves the linearised fixed-point equation; the projection's own derivative selects
the active set. The derivative of the value is that of the merit at fixed x (the envelope theorem). The
rule is a JVP written in terms of the differentiable x, so every mode and order of differentiation works.

An error in x reaches the derivatives divided by the curvature, once or twice. So the rule first takes a
Newton step from the solver's point. The solution that the caller sees does not change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from fpjax.model.layout import cut, join
from fpjax.model.numerics import floor_of
from fpjax.runtime import chunked_vmap
from fpjax.runtime.tracing import Traced, hoist
from fpjax.solver.derivatives import linear
from fpjax.solver.flat_problem import Dual, FlatProblem
from fpjax.solver.loop import Progress
from fpjax.solver.solution import CONVERGED

STEP = 0.1
"""The length of the gradient step, in the region's metric and the objective's scale."""
LONGEST_NEWTON_STEP = 0.1


class _Frame(NamedTuple):
    """The scales of the fixed-point map. The derivatives do not depend on them; their rounding does."""

    metric: Array
    pace: Array
    penalty: Array
    units: Array


class _Data(NamedTuple):
    """What each of the traced functions closes over."""

    frame: list[Any]
    climb: list[Any]
    project: list[Any]


def _off_zero(x: Array) -> Array:
    """x with zeros moved by far less than rounding, since √x and |x| have no second derivative at zero."""
    return x + jnp.where(x == 0, floor_of(x.dtype) ** 0.75, 0).astype(x.dtype)


def _frame(flat: FlatProblem, x: Array, multipliers: Array, peak_scale: Array) -> _Frame:
    dual, _ = flat.dual_at(x, multipliers, 1.0)
    at = flat.evaluate(_off_zero(x), dual)
    scale = jnp.maximum(at.scale, jnp.where(at.scale > floor_of(x.dtype) ** 0.5, 1e-6, 1) * peak_scale)
    least = floor_of(x.dtype) ** 0.7
    scale = jnp.where(scale > least, scale, jnp.abs(at.gradient * flat.unit).max())
    scale = jnp.where(scale > least, scale, 1)
    metric = flat.region.local(x, at.gradient, scale, flat.unit).metric
    units = jnp.concatenate([jnp.sqrt(metric), dual.penalty * at.size])
    return _Frame(metric, STEP * metric / scale, dual.penalty, units)


def _climb(flat: FlatProblem, x: Array, dual: Dual) -> tuple[Array, Array, Array]:
    at = flat.evaluate(_off_zero(x), dual)
    return at.merit, at.gradient, at.multipliers


@dataclass(frozen=True, eq=False)
class _Map:
    """The map of which a point, x followed by the multipliers, is a fixed point."""

    frame: Traced
    climb: Traced
    nearest: Traced
    sizes: list[int]
    method: linear.Method

    def _join(self, x: Array, multipliers: Array) -> Array:
        return join([x, multipliers]) if multipliers.size else x

    def merit(self, data: _Data, frame: _Frame, point: Array) -> tuple[Array, Array, Array]:
        x, multipliers = cut(point, self.sizes)
        return self.climb(data.climb, x, Dual(multipliers, frame.penalty))

    def step(self, data: _Data, frame: _Frame, point: Array) -> Array:
        _, gradient, multipliers = self.merit(data, frame, point)
        return self._join(cut(point, self.sizes)[0] + frame.pace * gradient, multipliers)

    def project(self, data: _Data, frame: _Frame, target: Array) -> Array:
        x, multipliers = cut(target, self.sizes)
        return self._join(self.nearest(data.project, x, frame.metric), multipliers)

    def defect(self, data: _Data, frame: _Frame, point: Array) -> Array:
        return (self.project(data, frame, self.step(data, frame, point)) - point) / frame.units

    def linearize(self, data: _Data, frame: _Frame, point: Array, shift: Any) -> tuple[Array, linear.System]:
        """The defect and the system, both in the frame's units."""
        units = frame.units
        target, step = jax.linearize(partial(self.step, data, frame), point)
        image, face = jax.linearize(partial(self.project, data, frame), target)
        system = linear.System(lambda v: step(v * units) / units, lambda v: face(v * units) / units, shift)
        return (image - point) / units, system

    def polish(self, data: _Data, progress: Progress, point: Array) -> tuple[Array, _Frame, Array]:
        """A Newton step from a converged point, the frame, and the shift for solves at the new point."""
        frame = self.frame(data.frame, *cut(point, self.sizes), progress.peak_scale)
        eps = float(jnp.finfo(point.dtype).eps)
        least = jnp.asarray(eps**0.65, point.dtype)
        shift = jnp.clip(STEP * progress.residual, least, 1e-4)
        defect, system = self.linearize(data, frame, point, shift)
        converged = progress.status == CONVERGED
        move = self.method.solve(system, jnp.where(converged, defect, 0), False, eps**0.6)
        moved = self.project(data, frame, point + move * frame.units)
        trusted = converged & (jnp.abs(move).max() < LONGEST_NEWTON_STEP)
        if not self.method.shifted:
            return jnp.where(trusted, moved, point), frame, least
        before, after = jnp.abs(defect).max(), jnp.abs(self.defect(data, frame, moved)).max()
        trusted &= after < before
        shift = jnp.where(trusted, jnp.clip(100 * after, least, shift), shift)
        return jnp.where(trusted, moved, point), frame, shift

    def respond(self, data: _Data, frame: _Frame, point: Array, shift: Array, forcing: Array) -> Array:
        """The change of the point that cancels a change of the defect."""

        def operator(vector: Array) -> Array:
            return -jax.jvp(partial(self.defect, data, frame), (point,), (vector * frame.units,))[1]

        def solve(transposed: bool, _: Any, right: Array) -> Array:
            def one(right: Array) -> Array:
                system = self.linearize(data, frame, point, shift)[1]
                answer = self.method.solve(system, right, transposed, 0.0)
                return jnp.where(jnp.isfinite(answer), answer, 0)

            return chunked_vmap.call(one, right, self.method.work)

        change = lax.custom_linear_solve(operator, forcing, partial(solve, False), partial(solve, True))
        return change * frame.units


def _push(function: Callable[[_Data], Any], data: _Data, tangents: _Data, usable: Array) -> Any:
    """The JVP of `function`, and zero if the draw is not usable.

    The mask is applied on the way in too: transposed, it stops a bad draw's NaN before it is summed
    into parameters that the batch shares.
    """
    primals, treedef = jax.tree.flatten(data)
    live = {
        index: jnp.where(usable, tangent, 0)
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_live(values: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(treedef, [values.get(i, primal) for i, primal in enumerate(primals)])
        )

    change = jax.jvp(of_live, ({index: primals[index] for index in live},), (live,))[1]
    return jnp.where(usable, change, 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(fixed: _Map, progress: Progress, usable: Array, data: _Data) -> tuple[Array, Array]:
    return jnp.concatenate([progress.x, progress.multipliers]), progress.value


def _solution_jvp(fixed: _Map, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    progress, usable, data = primals
    found, value = _solution(fixed, *primals)
    polish = partial(fixed.polish, *lax.stop_gradient((data, progress)))
    still = lax.stop_gradient(found)
    polished, frame, shift = chunked_vmap.call(polish, still, fixed.method.work)
    point = polished + (found - still)

    _, gradient, _ = fixed.merit(data, frame, point)
    target = cut(point, fixed.sizes)[0] + frame.pace * gradient

    def envelope(varied: _Data) -> Array:
        # A set that moves carries x along, and the objective changes by the gradient across it.
        carried = (gradient * fixed.nearest(varied.project, target, frame.metric)).sum()
        return fixed.merit(varied, frame, point)[0] + carried

    forcing = _push(lambda varied: fixed.defect(varied, frame, point), data, tangents[2], usable)
    change = jnp.where(usable, fixed.respond(data, frame, point, shift, forcing), 0)
    return (found, value), (change, _push(envelope, data, tangents[2], usable))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def attach(flat: FlatProblem, progress: Progress, usable: Array) -> tuple[Array, Array, Array]:
    """x, the multipliers and the value, unchanged but differentiable in all that the problem closes over.

    A solve that is not differentiated pays for three short traces, and compiles none of them.
    """
    x, multipliers = progress.x, progress.multipliers
    frame, of_frame, _ = hoist(partial(_frame, flat), x, multipliers, progress.peak_scale)
    climb, of_climb, _ = hoist(partial(_climb, flat), x, Dual(multipliers, multipliers))
    nearest, of_project, _ = hoist(lambda *arguments: flat.region.project(*arguments), x, x)
    sizes = [x.size, multipliers.size]
    method = linear.choose(sum(sizes), not multipliers.size, any(flat.layout.is_complex))
    data = jax.tree.map(jnp.asarray, _Data(lax.stop_gradient(of_frame), of_climb, of_project))
    point, value = _solution(_Map(frame, climb, nearest, sizes, method), progress, usable, data)
    x, multipliers = cut(point, sizes)
    return x, multipliers, value
