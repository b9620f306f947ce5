"""From the last interior point to an answer: in the set, and exactly on the bounds that hold it."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.numerics import floor_of
from fpjax.solver.loop import Progress
from fpjax.solver.solution import CONVERGED, INFEASIBLE
from fpjax.solver.stages.interior.program import Program
from fpjax.solver.stages.interior.run import Run
from fpjax.solver.stages.interior.view import View, violation_of


def farthest(eps: float) -> float:
    """The largest `closeness` from which a coordinate is put on its bound."""
    return 3 * eps**0.35


def inward_share(dtype: Any) -> float:
    """What a coordinate keeps of its distance from zero, where the model's limit is taken."""
    return floor_of(dtype) ** 0.4


def closeness(program: Program, run: Run, view: View, firmly: Array) -> Array:
    """[side, z]: how little a move to each bound would change x and the rows; infinite if the bound is idle.

    A power of 1e-9 may be the optimum at high SNR. There the model's own terms hold it, and not the bound.
    With `firmly`, a bound counts only if it bears a good part of the load on its coordinate.
    """
    model = view.jacobian.absolute().pull(jnp.abs(run.multipliers))[None] + run.curvature[None] * view.near
    borne = jnp.maximum(run.bound_multipliers * run.width[None], program.signs * view.slope[None])
    matters = program.bounded & (borne > jnp.where(firmly, 3e-2, 1e-6).astype(model.dtype) * model)
    return jnp.where(matters, view.near * jnp.maximum(10 * model / view.scale, 1), jnp.inf)


def land(
    program: Program, progress: Progress, run: Run, near: Array, sizes: Array, loss: Array, allowed: float
) -> Progress:
    """Try to put the nearest coordinates on their bounds; then fewer; then none.

    A model such as b·log(1 + p/b) is undefined on its edge, so its value is the limit from inside. The
    search of an infeasible problem ends early, and its point lands wherever that misses less.
    """
    eps, z = program.flat.eps, jnp.pad(progress.x, (0, program.levels))
    converged, infeasible = progress.status == CONVERGED, progress.status == INFEASIBLE
    thresholds = jnp.array([farthest(eps), eps**0.5, 0], program.dtype)
    wide = jnp.array([3e-2, 1e-3, 0], program.dtype)
    near = jnp.where(infeasible, jnp.abs(z[None] - program.bounds) / run.width[None], near)

    def attempt(state: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
        index, _, _ = state
        threshold = jnp.where(converged, thresholds[index], jnp.where(infeasible, wide[index], 0))
        point, inward = z, jnp.zeros_like(z)
        for bound, gap in zip(program.bounds, near, strict=True):
            point = jnp.where(gap < threshold, bound, point)
            inward = jnp.where((gap < threshold) & (bound == 0), z * inward_share(z.dtype), inward)
        beyond = point + jnp.sign(point - z) * run.width * 100 * thresholds[0]
        point = program.onto_set(point, beyond, threshold)
        at = program.values(point + inward, run.form)
        violation = violation_of(program, at, sizes)
        as_good = (at.value >= progress.value - loss) & (violation <= allowed)
        nearer = (violation < progress.violation) & jnp.isfinite(at.value)
        kept = (threshold == 0) | jnp.where(infeasible, nearer, as_good)
        x, inward = (each[: program.variables] for each in (point, inward))
        return index + 1, kept, progress._replace(x=x, inward=inward, value=at.value, violation=violation)

    return lax.while_loop(lambda state: ~state[1], attempt, (jnp.int32(0), jnp.array(False), progress))[2]
