"""Damped Newton steps on the augmented Lagrangian: stabilised sequential quadratic programming.

Penalties make the merit far stiffer across the constraints than along them, by 10⁸ for SINR targets
where interference dominates, and put a kink wherever one becomes active. Gradient steps crawl there.
These steps use the Hessian of the Lagrangian and the Jacobian of the constraints.

The constraints are curved, so a good step often lands a little outside them. Before it is given up, it
is solved again with the error that was seen (a second-order correction).
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.evaluation import Evaluator
from fpjax.model.expression import Total
from fpjax.model.layout import cut, join
from fpjax.solver.flat_problem import Dual, Evaluation, FlatProblem
from fpjax.solver.loop import select
from fpjax.solver.stages.ascent_step import Ascent
from fpjax.solver.stages.subproblem import Quadratic, climb

MOST_VARIABLES = 256
"""Above this the matrices cost more than the steps that they save."""
CORRECTIONS = 2


class Trust(NamedTuple):
    """The model at the last point kept, and what has been learnt of how far it holds."""

    model: Quadratic
    pieces: Array
    scale: Array
    multipliers: Array
    """Those that the last step predicted. Near a curved constraint they beat the merit's own."""
    damping: Array
    step: Array
    promised: Array
    corrections: Array


class _Weighted(Evaluator):
    """Gives each minimum the derivatives of a fixed mean of its elements, plus a probe of zero."""

    def __init__(self, weights: Iterator[Array], probes: Iterator[Array]) -> None:
        self.weights, self.probes = weights, probes
        self.minima: list[Array] = []

    def smallest(self, values: Array) -> Array:
        weights, fixed = next(self.weights), lax.stop_gradient(values)
        self.minima.append(values.astype(weights.dtype))
        mean = (weights * (values - fixed)).sum() / jnp.where(weights.sum() > 0, weights.sum(), 1)
        return fixed.min() + mean + next(self.probes)


class Newton:
    """Proposes the trial points of a ascent. A piece is a constraint's excess, or minus an element of a
    `smallest`; they come in the order of the multipliers."""

    def __init__(self, flat: FlatProblem) -> None:
        self.flat = flat
        self.sizes = [flat.constraint_count, *flat.minimum_sizes]
        group = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.members = group[:, None] == np.arange(1, len(self.sizes))[None]
        """[piece, minimum]"""

    def begin(self, x: Array, multipliers: Array) -> Trust:
        one, z = jnp.ones((), x.dtype), jnp.zeros(x.size + self.members.shape[1], x.dtype)
        rates = jnp.outer(multipliers, z)
        model = Quadratic(x, jnp.ones_like(x), one, z, jnp.outer(z, z), multipliers, rates, multipliers)
        return Trust(model, multipliers, one, multipliers, one / 10, z, one, jnp.int32(0))

    def propose(
        self, trust: Trust, before: Ascent, ascent: Ascent, trial: Evaluation, dual: Dual, kept: Array
    ) -> tuple[Trust, Array]:
        """The next trial point, once `before.trial` has been evaluated and judged."""
        model, pieces = self._expand(before.trial, ascent, trial, dual, trust.multipliers)
        size = before.x.size
        error = dual.penalty * (pieces - trust.pieces) - trust.model.rates[:, :size] @ trust.step[:size]
        correct = ~kept & jnp.isfinite(error).all() & (trust.corrections < CORRECTIONS)
        correct &= trust.model.cost @ jnp.where(trial.multipliers > 0, error, 0) ** 2 > 0.1 * trust.promised
        damping = jnp.where(correct, trust.damping, self._damping(trust, before, trial, kept))

        model, pieces, scale = select(kept, (model, pieces, ascent.scale), trust[:3])
        corrected = model.shifted(jnp.where(correct, error, 0))
        x, step = climb(self.flat.region, corrected, damping)
        multipliers = jnp.maximum(corrected.load + corrected.rates @ step, 0)
        return Trust(
            model=model,
            pieces=pieces,
            scale=scale,
            multipliers=jnp.where(jnp.isfinite(multipliers), multipliers, dual.multipliers),
            damping=damping,
            step=step,
            promised=jnp.where(correct, trust.promised, model.gain(step)),
            corrections=jnp.where(correct, trust.corrections + 1, 0),
        ), x

    def _damping(self, trust: Trust, before: Ascent, trial: Evaluation, kept: Array) -> Array:
        """Less after a step that gained what it promised; after a poor one, enough to shorten it."""
        gain, promised = trial.merit - before.merit, trust.promised * trust.scale
        telling = promised > 10 * trial.noise
        good, poor = ~telling | (gain > 0.5 * promised), ~kept | (telling & (gain < 0.1 * promised))
        more = jnp.fmax(
            4 * trust.damping, jnp.nan_to_num(trust.promised / (trust.step @ trust.step), posinf=0)
        )
        damping = jnp.where(poor, more, jnp.where(good, trust.damping / 5, trust.damping))
        damping = jnp.where(before.fresh, jnp.minimum(trust.damping, 1), damping)
        return jnp.clip(damping, self.flat.eps**0.6, self.flat.eps**-2)

    def _lagrangian(self, x: Array, probes: Array, multipliers: Array) -> tuple[Array, Array]:
        objective, constraints = self.flat.model(x)
        prices, *weights = cut(multipliers, self.sizes)
        weighted = _Weighted(iter(weights), iter(probes))
        value = weighted(Total(objective))
        excess = join([prices[:0], *(weighted(each).ravel().astype(x.dtype) for each in constraints)])
        return value - prices @ excess, join([excess, *(-values for values in weighted.minima)])

    def _expand(
        self, x: Array, ascent: Ascent, at: Evaluation, dual: Dual, guess: Array
    ) -> tuple[Quadratic, Array]:
        """The model and the pieces at x. The model is sound only if the ascent has moved there."""
        flat, members, scale = self.flat, self.members, ascent.scale

        def slope(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            probes = jnp.zeros(members.shape[1], x.dtype)
            (gradient, worth), pieces = jax.grad(self._lagrangian, (0, 1), has_aux=True)(point, probes, guess)
            # On a curved boundary the slope turns with the point, and so brings in the set's curvature.
            return (flat.region.local(point, gradient, scale, flat.unit).slope, pieces), (
                pieces,
                worth,
            )

        derivatives, (pieces, worth) = jax.jacfwd(slope, has_aux=True)(x)
        hessian, jacobian = (jnp.where(jnp.isfinite(each), each, 0) for each in derivatives)
        unit, levels = jnp.sqrt(ascent.local.metric), (0, members.shape[1])

        def spread(of_minima: Array, otherwise: float) -> Array:
            return jnp.where(members.any(1), jnp.where(members, of_minima[None], 0).sum(1), otherwise)

        def largest(values: Array) -> Array:
            return spread(jnp.where(members, values[:, None], -jnp.inf).max(0), 0)

        # The multipliers of a minimum sum to one, which fixes the level from which its loads count.
        load = dual.multipliers + dual.penalty * (pieces - largest(pieces))
        load += largest(at.multipliers) - largest(load)
        rates = jnp.concatenate([jacobian * unit[None], jnp.where(members, at.size[:, None], 0)], axis=1)
        return Quadratic(
            x=x,
            metric=ascent.local.metric,
            residual=ascent.local.residual,
            slope=jnp.pad(unit * at.gradient / scale, levels),
            stiffness=jnp.pad(-unit[:, None] * hessian * unit[None] / scale, levels),
            load=jnp.where(at.multipliers > 0, at.multipliers, jnp.fmin(load, 0)),
            rates=dual.penalty[:, None] * rates,
            cost=spread(jnp.maximum(worth, 0), 1) / (dual.penalty * scale),
        ), pieces
