"""The step of sequential quadratic programming: the top of a piecewise quadratic model, within the set.

The model of the merit keeps the kink of each penalty, so a step sees the constraints that it is about
to meet. Its variable is z = (the move of x in the region's metric, the change of each `smallest`), and
its unit is the merit's scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.sets.base import Region

MOST_ROUNDS = 40


class Quadratic(NamedTuple):
    """The model near x. Each piece, an element of a constraint or of a `smallest`, adds the penalty
    ½·cost·max(load + rates·z, 0)², and max(load + rates·z, 0) is the multiplier that it predicts."""

    x: Array
    metric: Array
    residual: Array
    slope: Array
    """The merit's gradient at z = 0."""
    stiffness: Array
    """Minus the Hessian of the Lagrangian."""
    load: Array
    rates: Array
    cost: Array

    def gain(self, z: Array) -> Array:
        before, change = jnp.maximum(self.load, 0), self.rates @ z
        after = jnp.maximum(self.load + change, 0)
        bent = (after - before) ** 2 / 2 + before * jnp.maximum(-self.load - change, 0)
        return z @ (self.slope - self.stiffness @ z / 2) - self.cost @ bent

    def gradient(self, z: Array) -> Array:
        added = jnp.maximum(self.load + self.rates @ z, 0) - jnp.maximum(self.load, 0)
        return self.slope - self.stiffness @ z - (self.cost * added) @ self.rates

    def curvature(self, z: Array) -> Array:
        cost = jnp.where(self.load + self.rates @ z > 0, self.cost, 0)
        return self.stiffness + self.rates.T @ (cost[:, None] * self.rates)

    def shifted(self, shift: Array) -> "Quadratic":
        """The model with each piece's load moved."""
        added = jnp.maximum(self.load + shift, 0) - jnp.maximum(self.load, 0)
        return self._replace(load=self.load + shift, slope=self.slope - (self.cost * added) @ self.rates)


def climb(region: Region, model: Quadratic, damping: Array) -> tuple[Array, Array]:
    """The new x, and z, for the model less ½·damping·‖z‖².

    A short gradient step picks a face of the set. Newton steps along it follow, each as far as the model
    rises or the set allows. `target` lies just beyond the face, which is how the projection knows it.
    """
    size, unit, eps = model.x.size, jnp.sqrt(model.metric), jnp.finfo(damping.dtype).eps
    identity, origin = jnp.eye(model.slope.size, dtype=damping.dtype), jnp.zeros_like(model.slope)
    model = model._replace(stiffness=model.stiffness + damping * identity)

    def project(point: Array) -> Array:
        return region.project(point, model.metric)

    def along_face(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, target, levels = state
        x, tangent = jax.linearize(project, target)
        onto = identity.at[:size, :size].set(jax.vmap(tangent)(jnp.diag(unit)) / unit[None])
        z = jnp.concatenate([(x - model.x) / unit, levels])
        curvature = onto @ model.curvature(z) @ onto.T + (identity - onto) @ (identity - onto).T
        step = _newton(curvature, onto @ model.gradient(z)) @ onto
        share, kinked = _line_search(model, z, step)
        room = _room(region, x, target, share * unit * step[:size], model.metric)
        step *= share * jnp.minimum(1.0001 * room + 1e-6, 1)
        return count + 1, kinked | (room < 0.999), target + unit * step[:size], levels + step[size:]

    length = 1 / jnp.maximum(jnp.abs(model.curvature(origin)).sum(1).max(), 1)
    length = jnp.maximum(length, 30 * eps / jnp.maximum(model.residual, eps**0.6))  # Not lost in rounding.
    beyond = model.x + length * unit * model.slope[:size]
    start: tuple[Array, ...] = jnp.int32(0), jnp.array(True), beyond, origin[size:]
    _, _, target, levels = lax.while_loop(
        lambda state: state[1] & (state[0] < MOST_ROUNDS), along_face, start
    )
    x = project(target)
    return x, jnp.concatenate([(x - model.x) / unit, levels])


def _newton(curvature: Array, slope: Array) -> Array:
    """Newton's step, turned uphill where the model curves the wrong way.

    This is Gauss–Jordan elimination with each pivot made positive. LAPACK cannot do that, and under `vmap`
    it takes the small matrices one at a time.
    """
    finfo, order = jnp.finfo(slope.dtype), jnp.arange(slope.size)
    least = 2 * finfo.eps * jnp.abs(jnp.diagonal(curvature)) + finfo.tiny**0.5

    def eliminate(index: Array, rows: Array) -> Array:
        row = rows[index] / jnp.maximum(jnp.abs(rows[index, index]), least[index])
        return jnp.where((order == index)[:, None], row[None], rows - jnp.outer(rows[:, index], row))

    step = lax.fori_loop(0, slope.size, eliminate, jnp.column_stack([curvature, slope]))[:, -1]
    return jnp.where(jnp.isfinite(step).all(), step, slope / jnp.abs(curvature).sum(1).max())


def _line_search(model: Quadratic, z: Array, step: Array) -> tuple[Array, Array]:
    """The share of the step, at most one, at which the model first stops rising; and whether a kink lies
    on the way. The model's slope along the step is linear between the kinks."""
    load, rate = model.load + model.rates @ z, model.rates @ step
    crosses = (load > 0) != (load + rate > 0)
    kinks = jnp.where(crosses, -load / rate, 1)
    kinks, jumps = lax.sort_key_val(kinks, jnp.where(crosses, model.cost * rate * jnp.abs(rate), 0))
    ends = jnp.append(kinks, 1)
    widths = jnp.diff(ends, prepend=0)
    first = step @ model.stiffness @ step + jnp.where(load > 0, model.cost * rate**2, 0).sum()
    bends = first + jnp.cumsum(jnp.insert(jumps, 0, 0))
    slopes = step @ model.gradient(z) - jnp.cumsum(bends * widths)
    top = jnp.argmax(slopes < 0)
    share = jnp.where(slopes[top] < 0, ends[top] + slopes[top] / bends[top], 1)
    return jnp.clip(jnp.nan_to_num(share), 0, 1), crosses.any() & (kinks[0] <= share)


def _room(region: Region, x: Array, target: Array, move: Array, metric: Array) -> Array:
    """The share of a move along the face that fits before the next flat limit of the set."""
    once, twice = jax.vmap(lambda times: region.project(target + times * move, metric))(jnp.arange(1, 3))
    # A coordinate that a longer move takes no further has met its bound.
    stopped = (once == twice) & (jnp.abs(move) > 8 * jnp.finfo(x.dtype).eps * jnp.abs(x))
    share = jnp.where(stopped, jnp.maximum((once - x) / move, 0), 1).min()
    return jnp.fmin(share, jnp.abs(region.face(x, target, metric).trim(move)).max() / jnp.abs(move).max())
