"""Inner solvers other than our own: jaxopt, or the user's object."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from fpjax.model.numerics import floor_of
from fpjax.solver.flat_problem import FlatProblem

WALL = 1e12
"""The loss outside the surrogate's domain. Finite, since jaxopt's line search accepts NaN."""


def _jaxopt(loss: Callable[[Array], Array], start: Array, project: Callable[[Array], Array]) -> Array:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            import jaxopt
    except ImportError:
        raise ImportError("inner='jaxopt' needs jaxopt: install fpjax with the extra [jaxopt].") from None
    solver = jaxopt.ProjectedGradient(
        loss,
        lambda point, _: project(point),
        tol=float(jnp.finfo(start.dtype).eps) ** 0.5,
        maxiter=1000,
        maxls=60,
        acceleration=False,  # Its momentum leaves the set, and with it the surrogate's domain.
        implicit_diff=False,
    )
    return solver.run(start, None).params


def maximize_with(inner: Any, surrogate: FlatProblem, x: Array, multipliers: Array) -> Array:
    """The point that an outside solver finds, or x if that is no better.

    The solver sees a real vector, a loss and steps of order one, and the Euclidean projection.
    """
    dual, _ = surrogate.dual_at(x, multipliers, 10.0)
    anchor = surrogate.evaluate(x, dual)
    scale = jnp.maximum(anchor.scale, floor_of(x.dtype))
    metric = surrogate.region.local(x, anchor.gradient, scale, surrogate.unit).metric
    unit = jnp.sqrt(metric)

    def loss(point: Array) -> Array:
        value = (anchor.merit - surrogate.evaluate(point * unit, dual).merit) / scale
        return jnp.where(value < WALL, value, WALL)

    def project(point: Array) -> Array:
        return surrogate.region.project(point * unit, metric) / unit

    minimize = _jaxopt if isinstance(inner, str) else getattr(inner, "minimize", inner)
    found = jnp.asarray(minimize(loss, x / unit, project), x.dtype)
    if found.shape != x.shape:
        raise ValueError(f"The inner solver returned shape {found.shape} for a start of shape {x.shape}.")
    found = surrogate.region.project(found * unit, metric)
    return jnp.where(loss(found / unit) <= 0, found, x)
