"""Derivatives of a solution, from the conditions that it meets rather than the path to it.

A stationary point is a fixed point of the projected-gradient map, and its multipliers of their update.
The derivative of x solves the linearised fixed-point equation; the projection's own derivative selects
the active set. The derivative of the value needs no solve (the envelope theorem). Both rules are
JVPs written in terms of the differentiable x, so every mode and order of differentiation works.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from fpjax.model.layout import cut
from fpjax.model.numerics import floor_of
from fpjax.solver.closure import hoist
from fpjax.solver.landscape import Dual, Landscape
from fpjax.solver.linear import solve_shifted
from fpjax.solver.loop import Progress

STEP = 0.1


def _push(
    function: Callable[[list[Any]], Array], primals: Sequence[Any], tangents: Sequence[Any], usable: Array
) -> Array:
    """The JVP of `function`, and zero if the draw is not usable.

    The mask is applied on the way in too: transposed, it stops a bad draw's NaN before it is summed
    into parameters that the batch shares.
    """
    live = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    live = [index for index in live if tangents[index].dtype != jax.dtypes.float0]

    def of_live(values: list[Array]) -> Array:
        replaced = dict(zip(live, values, strict=True))
        return function([replaced.get(index, primal) for index, primal in enumerate(primals)])

    masked = [jnp.where(usable, tangents[index], 0) for index in live]
    return jnp.where(usable, jax.jvp(of_live, ([primals[index] for index in live],), (masked,))[1], 0)


def attach(landscape: Landscape, progress: Progress, usable: Array) -> tuple[Array, Array, Array]:
    """x, the multipliers and the value, unchanged but differentiable in all that the problem closes over."""
    region, x = landscape.region, progress.x
    dual, _ = landscape.dual_at(x, progress.multipliers, 1.0)
    at = landscape.evaluate(x, dual)
    scale = jnp.where(at.scale > 0, jnp.maximum(at.scale, 1e-6 * progress.peak_scale), progress.peak_scale)
    scale = jnp.where(scale > floor_of(x.dtype), scale, jnp.abs(at.gradient * landscape.unit).max())
    scale = jnp.where(scale > floor_of(x.dtype), scale, 1)
    metric = region.local(x, at.gradient, scale, landscape.unit).metric
    units = jnp.concatenate([jnp.sqrt(metric), dual.penalty * at.size])
    metric, pace, units, penalty = lax.stop_gradient((metric, STEP * metric / scale, units, dual.penalty))
    sizes = [x.size, landscape.dual_count]

    def conditions(point: Array) -> tuple[Array, Array, Array, Array]:
        x, multipliers = cut(point, sizes)
        at = landscape.evaluate(x, Dual(multipliers, penalty))
        return at.merit, at.gradient, x + pace * at.gradient, at.multipliers

    def defect(point: Array) -> Array:
        _, _, target, multipliers = conditions(point)
        return point - jnp.concatenate([region.project(target, metric), multipliers])

    point = jnp.concatenate([x, progress.multipliers])
    traced_defect, defect_constants, _ = hoist(defect, point)
    traced_conditions, condition_constants, _ = hoist(conditions, point)
    traced_project, project_constants, _ = hoist(lambda target: region.project(target, metric), x)

    @jax.custom_jvp
    def solution(point: Array, usable: Array, units: Array, shift: Array, *constants: Any) -> Array:
        return point

    def solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        point, (usable, units, shift, *constants) = solution(*primals), primals[1:]
        forcing = _push(lambda values: traced_defect(values, point), constants, tangents[4:], usable)
        _, linear = jax.linearize(lambda at: traced_defect(constants, at), point)
        change = solve_shifted(
            lambda v: linear(v * units) / units, -forcing / units, shift, not landscape.dual_count
        )
        return point, jnp.where(usable, change * units, 0)

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    count = len(condition_constants)

    @jax.custom_jvp
    def optimum(value: Array, point: Array, usable: Array, *constants: Any) -> Array:
        return value

    def optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        _, point, usable, *constants = primals
        _, gradient, target, _ = traced_conditions(constants[:count], point)
        change = _push(
            lambda c: traced_conditions(c, point)[0], constants[:count], tangents[3 : 3 + count], usable
        )
        # A set that moves carries x along, and the objective changes by the gradient across it.
        change += _push(
            lambda c: (gradient * traced_project(c, target)).sum(),
            constants[count:],
            tangents[3 + count :],
            usable,
        )
        return optimum(*primals), change

    optimum.defjvp(optimum_jvp, symbolic_zeros=True)

    shift = STEP * jnp.clip(progress.residual, landscape.eps**0.7, 1e-3)
    point = solution(point, usable, units, shift, *defect_constants)
    value = optimum(progress.value, point, usable, *condition_constants, *project_constants)
    x, multipliers = cut(point, sizes)
    return x, multipliers, value
