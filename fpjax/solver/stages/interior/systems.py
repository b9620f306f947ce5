"""The cheapest way to solve a program's Newton equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.solver.kinks import is_norm
from fpjax.solver.stages.interior.dense import Dense
from fpjax.solver.stages.interior.guided import Guided, has_low_rank
from fpjax.solver.stages.interior.iterative import Iterative
from fpjax.solver.stages.interior.program import Form, Program
from fpjax.solver.structure.curvature.matrix import Curvature

LARGEST_DENSE = 160
"""Above this, conjugate gradients are quicker, unless the rows are many and have no structure."""
LARGEST_FACTORED = 32
"""The same for the roots of covariances, whose Hessian has few distinct eigenvalues."""
LARGEST_KINKED = 2500
"""The same with more kinks, or larger matrix inequalities, than a preconditioner can hold."""
FEW_ROWS, MOST_WIDE_ROWS = 32, 512
"""Woodbury's identity can add the first number of rows to any model, and the second to a large one."""
BESIDE_KINKS = 4
"""Beside a band of kinks it cancels badly on more, since they hold variables that have no curvature."""

System = Dense | Iterative


def _few(program: Program) -> tuple[bool, ...]:
    """Which arrays of kinks, from the least on, Woodbury's identity can add."""
    assert program.flat.kinks
    ranks = np.array([kink.rank for kink in program.flat.kinks.shapes])
    totals = np.cumsum(np.sort(ranks))[np.argsort(np.argsort(ranks, kind="stable"))]
    return tuple(map(bool, totals <= np.clip(program.size // 3, 2 * FEW_ROWS, MOST_WIDE_ROWS)))


def _through_kinks(program: Program, curvature: Curvature, few: tuple[bool, ...]) -> Curvature | None:
    """That of the model with its kinks rounded off, if it will serve better than a dense step."""
    flat = program.flat
    assert flat.kinks
    if program.size <= LARGEST_DENSE and not (curvature.large and curvature.is_curved):
        return None
    if not all(is_few or is_norm(kink) for kink, is_few in zip(flat.kinks.shapes, few, strict=True)):
        return None
    return Curvature.read(flat.with_model(flat.kinks.rounded(flat.kinks.blank())), flat.start, all(few))


def choose(program: Program, curvature: Curvature | None, factored: bool) -> System:
    kinks = program.flat.kinks
    largest = LARGEST_FACTORED if factored and not kinks else LARGEST_DENSE
    few = _few(program) if kinks else ()
    if kinks and curvature:
        curvature = _through_kinks(program, curvature, few)
    if program.size <= largest and not curvature:
        return Dense(program.rows)
    z = jax.ShapeDtypeStruct((program.size,), program.dtype)
    shapes = jax.eval_shape(program.begin, jax.ShapeDtypeStruct((program.variables,), program.dtype), True)[1]

    def form() -> Form:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)

    def slope(point: Array) -> Array:
        both, pull = jax.vjp(lambda at: program.values(at, form())[:2], point)
        return pull(jax.tree.map(jnp.ones_like, both))[0]

    # SciPy's sparse matrices take a third of a second to import.
    from fpjax.solver.stages.interior import structure
    from fpjax.solver.structure import sparsity

    *rows, hessian = sparsity.patterns(lambda point: (*program.row_groups(point, form()), slope(point)), z)
    counts = [group.size for group in jax.eval_shape(lambda point: program.row_groups(point, form()), z)]
    found = structure.analyse(rows, counts, hessian if program.exact else None, program.size)
    most = program.size // 3
    banded = found.band and found.band.holds_hessian
    if curvature and not banded:
        if has_low_rank(curvature) and len(found.wide) <= max(most, FEW_ROWS):
            return Guided(found, program, curvature, few)
        if program.rows <= min(MOST_WIDE_ROWS, max(program.size, FEW_ROWS)):
            return Guided(structure.all_wide(program.rows, program.size), program, curvature, few)
    light = all(few) or (banded and len(found.wide) <= BESIDE_KINKS)
    if len(found.wide) > most or program.size <= (largest if light else LARGEST_KINKED):
        return Dense(program.rows)
    return Iterative(found, program, (False,) * len(few) if banded else few)  # A band has the kinks already.
