"""Newton's equations for a large model with amplitudes, preconditioned by the surrogate's curvature.

Nulling interference makes a few directions far stiffer than the rest, which no diagonal captures. The
surrogate's curvature M has them. Where it is one block of low rank, its rows join those of the constraints in
Woodbury's identity. Otherwise M is the base, and every row of the program is added to it.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.model.layout import join
from fpjax.solver.stages.interior.dense import Accuracy, Equations, Solved
from fpjax.solver.stages.interior.iterative import Iterative, SplitJacobian
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import Run
from fpjax.solver.structure.curvature.matrix import WEAKEST, Curvature
from fpjax.solver.structure.curvature.rows import Rows

if TYPE_CHECKING:
    from fpjax.solver.stages.interior.structure import Structure


class Guide(NamedTuple):
    """M at an iterate, in the unit of the cost."""

    rows: list[Rows]
    width: Array
    """Of x. The rows are in the units of x, and all else is per width."""
    price: Array
    straying: Callable[[Array], Callable[[Array, Array], Array]]
    """A move → a function of a point and a share of that move: the slope of what it costs that the
    amplitudes at the point have strayed from their linear prediction."""


def has_low_rank(curvature: Curvature) -> bool:
    return curvature.in_one_block and curvature.parts[0].part.rows <= curvature.flat.layout.size


class Guided(Iterative):
    def __init__(
        self, structure: "Structure", program: Program, curvature: Curvature, few: tuple[bool, ...]
    ) -> None:
        super().__init__(structure, program, few)
        self.program, self.curvature, self.low_rank = program, curvature, has_low_rank(curvature)

    def _padded(self, of_x: Array) -> Array:
        return jnp.pad(of_x, [(0, 0)] * (of_x.ndim - 1) + [(0, self.program.levels)])

    def guide(self, run: Run, multipliers: Array, worth: Array, scale: Array) -> Guide:
        """The multipliers are the model's. `worth` is the change of its objective per unit of the cost."""
        z, width, flat, count, curvature = (
            run.z,
            run.width,
            self.program.flat,
            self.program.variables,
            self.curvature,
        )
        if flat.kinks:
            states = [kink.hedged(own) for kink, own in zip(flat.kinks.shapes, run.form.kinks, strict=True)]
            curvature = curvature.of_alike(flat.with_model(flat.kinks.rounded(states)))
        weights, price = curvature.weigh(z[:count], multipliers, jnp.where(width > 0, width, 1)[:count])
        rows = curvature.rows(
            z[:count],
            [each / worth for each in weights],
            lambda vector: self.program.tangent(z, self._padded(vector))[:count],
        )
        least = WEAKEST * scale / np.repeat(self.blocks, self.blocks).astype(z.dtype)
        price = jnp.fmax(jnp.where(width > 0, self._padded(price), 0) / worth, least)
        width = jnp.where(width > 0, width, jnp.finfo(z.dtype).eps)[:count]
        return Guide(rows, width, price, partial(self._straying, curvature, rows, width, z))

    def _diagonal(self, equations: Equations) -> Array:
        return equations.guide.price

    def _factor_base(self, equations: Equations, diagonal: Array) -> Any:
        if self.low_rank:
            return super()._factor_base(equations, diagonal)
        count, guide = self.program.variables, equations.guide
        inverse = self.curvature.inverse(guide.rows, diagonal[:count] / guide.width**2)
        return inverse._replace(unit=inverse.unit / guide.width), diagonal[count:]

    def _base(self, jacobian: SplitJacobian, base: Any, right: Array) -> Array:
        if self.low_rank:
            return super()._base(jacobian, base, right)
        (inverse, of_levels), count = base, self.program.variables
        of_x = self.curvature.solve(inverse, right[:count])
        return join([of_x, right[count:] / of_levels]) if self.program.levels else of_x

    def _wide(self, equations: Equations) -> tuple[Array, Array]:
        wide, weights = super()._wide(equations)
        if not self.low_rank:
            return wide, weights
        own = self._padded(equations.guide.rows[0].matrix[0] * equations.guide.width[None])
        return jnp.concatenate([wide, own]), jnp.pad(weights, (0, len(own)), constant_values=1)

    def solve(self, equations: Equations, right: Array, accuracy: Accuracy) -> Solved:
        solved = super().solve(equations, right, accuracy)
        own = jnp.zeros(self.program.variables, right.dtype)
        for part, rows in zip(self.curvature.parts, equations.guide.rows, strict=True):
            own = part.scatter((rows.matrix**2).sum(1, keepdims=True) + part.gather(own), own)
        return solved._replace(curvature=solved.curvature + self._padded(own * equations.guide.width**2))

    def _straying(
        self, curvature: Curvature, rows: list[Rows], width: Array, z: Array, move: Array
    ) -> Callable[[Array, Array], Array]:
        count = self.program.variables
        if not curvature.in_one_block:
            return lambda point, share: jnp.zeros_like(point)
        error = curvature.straying(rows, z[:count], move[:count])
        return lambda point, share: self._padded(
            error(point[:count], share)[0, 0] @ rows[0].matrix[0] * width
        )
