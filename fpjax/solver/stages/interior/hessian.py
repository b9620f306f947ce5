"""The Hessian of the Lagrangian, per width of z: its product with a step, or the whole matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.runtime.batch.batch_last import of_columns
from fpjax.solver.stages.interior.program import Form, Program
from fpjax.solver.stages.interior.run import Run
from fpjax.solver.stages.interior.smoothing import Springs


class Hessian:
    def __init__(
        self,
        program: Program,
        run: Run,
        form: Form,
        share: Array | None,
        of_set: Callable[[Array], Any],
        springs: Springs | None,
    ) -> None:
        """`share` blends in the surrogate's curvature, and `of_set` is what the set adds for a move of z.
        The `springs` are included, which takes no second pass through the model."""
        self.width, self._of_set = run.width, of_set
        loads = jnp.ones((), program.dtype), run.multipliers / run.sizes

        def slope(point: Array) -> tuple[Array, list[tuple[Array, Array]]]:
            if not springs:
                return jax.vjp(lambda z: program.values(z, form, share)[:2], point)[1](loads)[0], []
            (*_, kinks), pull = jax.vjp(lambda z: program.with_kinks(z, form, share=share), point)
            forces = springs.forces(kinks)
            return pull((*loads, forces))[0], [(a.v, b.v) for a, b in zip(kinks, forces, strict=True)]

        (self.slope, _), self._bend = jax.linearize(slope, run.z)

    def _along(self, move: Array) -> tuple[Array, Array]:
        """The change of the slope over a move of z, and the springs' part of the curvature along it."""
        change, pairs = self._bend(move)
        energy = sum(((stretch * force).sum() for stretch, force in pairs), jnp.zeros((), move.dtype))
        return change + self._of_set(move), energy.astype(move.dtype)

    def __call__(self, step: Array) -> Array:
        return jnp.where(self.width > 0, self._along(step * self.width)[0] * self.width, 0)

    def whole(self) -> tuple[Array, Array, Array]:
        """The matrix, and the size of its diagonal in two parts: the model's and the springs'."""
        width, free, kind = self.width, self.width > 0, jnp.finfo(self.width.dtype)
        # What linear maps make of unit moves is the same at every step. Only float64 has the range for them.
        if kind.bits == 64:
            matrix, stiffness = of_columns(self._along, jnp.eye(width.size, dtype=width.dtype))
            matrix, stiffness = matrix * width[None], stiffness * width**2
        else:
            matrix, stiffness = of_columns(self._along, jnp.diag(width))
        matrix = jnp.where(free[:, None], jnp.where(free[None], matrix, 0) * width[:, None], 0)
        stiffness = jnp.where(free, stiffness, 0)
        diagonal = lax.slice(matrix.ravel(), [0], [matrix.size], [width.size + 1])
        own = jnp.abs(diagonal - stiffness) - 8 * kind.eps * jnp.abs(stiffness)
        return matrix, jnp.maximum(own, 0), jnp.abs(stiffness)
