"""Newton's equations for thousands of variables, by preconditioned conjugate gradients.

Only products with the Hessian are needed. What makes the matrix ill-conditioned is Jᵀ·diag(Σ)·J, and the
preconditioner has that exactly: rows that touch few variables go into a base that is diagonal, grouped or
banded, and the others are added by Woodbury's identity. The Hessian enters the base as an estimate of its
diagonal, or whole if it is banded too, as along a path.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.model.numerics import hermitian, identity_like, inverse_factor
from fpjax.runtime.batch.batch_last import of_columns
from fpjax.solver.stages.conjugate_gradients import Proposal, conjugate_gradients
from fpjax.solver.stages.interior.dense import Accuracy, Equations, Operator, Solved
from fpjax.solver.stages.interior.program import Program

if TYPE_CHECKING:
    from fpjax.solver.stages.interior.structure import Band, Structure

PROBES = 4
MOST_PASSES = 400


class SplitJacobian(NamedTuple):
    wide: Array
    """[row, z] for the rows that touch many variables."""
    packed: Array
    """[colour, z]: the sum of the other rows of each colour, which share no variable."""
    structure: "Structure"

    def push_narrow(self, step: Array) -> Array:
        return jnp.append((self.packed * step[None]).ravel(), 0)[self.structure.places].sum(1)

    def pull_narrow(self, multipliers: Array) -> Array:
        return (self.packed * jnp.append(multipliers, 0)[self.structure.owners]).sum(0)

    def push(self, step: Array) -> Array:
        both = jnp.concatenate([self.wide @ step, self.push_narrow(step)])
        return both[np.argsort(np.concatenate([self.structure.wide, self.structure.narrow]))]

    def pull(self, multipliers: Array) -> Array:
        return multipliers[self.structure.wide] @ self.wide + self.pull_narrow(
            multipliers[self.structure.narrow]
        )

    def absolute(self) -> "SplitJacobian":
        return self._replace(wide=jnp.abs(self.wide), packed=jnp.abs(self.packed))

    def over(self, sizes: Array) -> "SplitJacobian":
        of_narrow = jnp.append(sizes[self.structure.narrow], 1)[self.structure.owners]
        return self._replace(
            wide=self.wide / sizes[self.structure.wide, None], packed=self.packed / of_narrow
        )


class Stiffness(NamedTuple):
    """The curvature of the kinks, and a diagonal and rows R that stand for it as diagonal + Rᵀ·R."""

    product: Operator
    diagonal: Array
    rows: Array
    moves: Array
    """For each row, the move of which it is the product."""


def _signs(count: int, like: Array) -> Array:
    return jnp.asarray(np.random.default_rng(0).choice([-1, 1], (count, like.size)), like.dtype)


def _low_rank(product: Operator, probes: Array) -> tuple[Array, Array]:
    """R with Rᵀ·R equal to a semidefinite matrix, from more probes than its rank, and the vectors of which
    its rows are the products. They are zero if that fails.

    It is Nyström's approximation: see Frangella, Tropp and Udell, "Randomized Nyström preconditioning", SIAM
    J. Matrix Anal. Appl. 44 (2023).
    """
    images = of_columns(product, probes.T)
    core = hermitian(probes @ images)
    rounding = 16 * jnp.finfo(core.dtype).eps * jnp.trace(core)
    inverse = inverse_factor(core + rounding * identity_like(core))
    rows = inverse @ images.T
    sound = jnp.isfinite(rows).all()
    return jnp.where(sound, rows, 0), jnp.where(sound, inverse, 0) @ probes


def _factor_band(band: "Band", product: Operator, dtype: Any) -> tuple[Array, Array]:
    """Block Cholesky of the matrix that `product` multiplies by: inverse pivots, and the blocks below."""
    probes = jnp.append(jax.vmap(product)(jnp.asarray(band.seeds, dtype)).ravel(), jnp.arange(2, dtype=dtype))

    def eliminate(before: Array, blocks: Array) -> tuple[Array, tuple[Array, Array]]:
        below = blocks[1] @ before.T
        inverse = inverse_factor(blocks[0] - below @ below.T)
        return inverse, (inverse, below)

    return lax.scan(eliminate, jnp.zeros(band.blocks.shape[2:], dtype), probes[band.blocks])[1]


def _solve_band(band: "Band", factor: tuple[Array, Array], right: Array) -> Array:
    def forward(before: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, part = block
        return (found := inverse @ (part - below @ before)), found

    def backward(carried: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, part = block
        return (found := (part - carried) @ inverse) @ below, found

    count, size = factor[0].shape[:2]
    parts = jnp.pad(right[band.order], (0, count * size - right.size)).reshape(count, size)
    parts = lax.scan(forward, 0 * parts[0], (*factor, parts))[1]
    return lax.scan(backward, 0 * parts[0], (*factor, parts), reverse=True)[1].ravel()[np.argsort(band.order)]


class Iterative:
    forms_matrix = False

    def __init__(self, structure: "Structure", program: Program, few: tuple[bool, ...]) -> None:
        """`few` marks the arrays of kinks whose stiff directions are few enough for the preconditioner."""
        self.few, self.kinks = few, program.flat.kinks
        self.has_kinks_whole = all(few)
        self.structure, self.blocks, self.bounded = structure, program.blocks, program.bounded.any(0)
        self.levels = np.arange(program.size) >= program.variables

    def derivatives(self, function: Callable[[Array], Any], z: Array, width: Array) -> tuple[Array, Any]:
        pull, structure = jax.vjp(function, z)[1], self.structure

        def one(group: Array) -> Array:
            return pull(((group < 0).astype(z.dtype), (structure.groups == group).astype(z.dtype)))[0] * width

        count = len(structure.wide)
        rows = lax.map(one, jnp.arange(-1, count + len(structure.owners), dtype=jnp.int32))
        return rows[0], SplitJacobian(rows[1 : 1 + count], rows[1 + count :], structure)

    def stiffness(self, product: Callable[..., Array], z: Array) -> Stiffness:
        """The others enter with the size of their rows, if the diagonal is most of that. Elsewhere they cost
        conjugate gradients a few more passes, and the probes then disagree in sign."""
        assert self.kinks
        diagonal, low_rank = jnp.zeros_like(z), (jnp.zeros((0, z.size), z.dtype),) * 2
        if not all(self.few):
            probes = _signs(4 * PROBES, z)
            each = jax.vmap(lambda probe: product(probe, [not few for few in self.few]))(probes) * probes
            mean, spread = each.mean(0), each.std(0)
            # A variable that was left out beside its neighbours would seem to be held by nothing.
            local = 2 * (2 * mean > spread).sum() > (spread + jnp.abs(mean) > 0).sum()
            diagonal = jnp.where(local, jnp.hypot(mean, spread), jnp.where(mean > spread, mean, 0))
        if any(self.few):
            rank = sum(kink.rank for kink in compress(self.kinks.shapes, self.few))
            low_rank = _low_rank(lambda probe: product(probe, self.few), _signs(rank + PROBES, z))
        return Stiffness(product, diagonal, *low_rank)

    def _diagonal(self, equations: Equations) -> Array:
        """The norms of the Hessian's rows, in the scale that the last estimate gives.

        Where the probes disagree and no bound says otherwise, a leaf gets one value: noise would break up
        the cluster of equal eigenvalues that a power cost has.
        """
        guess = equations.curvature + equations.diagonal + 1e-6 * equations.scale
        probes = _signs(PROBES, guess) * lax.rsqrt(guess / equations.scale)[None]
        each = jax.vmap(equations.hessian)(probes) / probes / equations.scale
        squares = (each**2).mean(0) + jnp.finfo(guess.dtype).eps ** 2
        own, trust = jnp.log(squares) / 2, jnp.where(self.bounded, 1, (each.mean(0) ** 2 / squares) ** 16)
        parts = jnp.split(own, np.cumsum(self.blocks)[:-1])
        shared = jnp.concatenate([jnp.full_like(part, part.mean()) for part in parts])
        return jnp.exp(shared + trust * (own - shared)) * equations.scale

    def _base(self, jacobian: SplitJacobian, base: Any, right: Array) -> Array:
        if self.structure.band:
            return _solve_band(self.structure.band, base, right)
        inverse, shares = base
        return inverse * (right - jacobian.pull_narrow(shares * jacobian.push_narrow(inverse * right)))

    def estimate(self, jacobian: SplitJacobian, factor: Any, right: Array) -> Array:
        base, solved, inverse = factor
        first = self._base(jacobian, base, right)
        return first - ((inverse @ (solved @ right)) @ inverse) @ solved if len(solved) else first

    def _factor_base(self, equations: Equations, diagonal: Array) -> Any:
        jacobian, band = equations.jacobian, self.structure.band
        weights = equations.weights[self.structure.narrow]
        if not band:
            heavy = jacobian._replace(packed=jacobian.packed**2).push_narrow(1 / diagonal)
            return 1 / diagonal, 1 / (1 / weights + heavy)

        def banded(vector: Array) -> Array:
            product = diagonal * vector + jacobian.pull_narrow(weights * jacobian.push_narrow(vector))
            return product + equations.hessian(vector) if band.holds_hessian else product

        return _factor_band(band, banded, diagonal.dtype)

    def _wide(self, equations: Equations) -> tuple[Array, Array]:
        """The rows that Woodbury's identity adds, and their weights."""
        wide, weights = equations.jacobian.wide, equations.weights[self.structure.wide]
        if not equations.stiff:
            return wide, weights
        own = equations.stiff.rows
        return jnp.concatenate([wide, own]), jnp.pad(weights, (0, len(own)), constant_values=1)

    def _step(self, equations: Equations, precondition: Operator, *task: Any) -> tuple[Proposal, Array]:
        """Also gives what the step leaves of the equations."""
        jacobian, right = equations.jacobian, task[0]

        def product(vector: Array) -> Array:
            stiff = jacobian.pull(equations.weights * jacobian.push(vector))
            return stiff + equations.diagonal * vector + equations.hessian(vector)

        def along_rows(move: Array) -> Array:
            return precondition(jacobian.pull(equations.weights * jacobian.push(move)))

        found = conjugate_gradients(product, precondition, *task)
        # An error along the rows has next to no energy, but goes whole into their multipliers. Of a step that
        # the trust region has cut short, only that error is mended.
        error = right - product(found.step)
        change = lax.cond(found.cut_short, along_rows, lambda move: move, precondition(error))
        pushed = product(change)
        share = jnp.clip(jnp.nan_to_num(error @ change / (change @ pushed)), 0, 1)
        step = found.step + share * change
        lost = jacobian.push(found.step) - jacobian.push(step) + share * jacobian.push(change)  # By rounding.
        return found._replace(step=step), error - share * pushed + jacobian.pull(equations.weights * lost)

    def solve(self, equations: Equations, right: Array, accuracy: Accuracy) -> Solved:
        jacobian, band, curvature = equations.jacobian, self.structure.band, self._diagonal(equations)
        whole = band is not None and band.holds_hessian
        # Woodbury's identity cancels badly on a variable that only the wide rows hold in place.
        loose = (curvature + equations.diagonal < 1e-6 * equations.scale) | self.levels
        added = (0 if whole else curvature) + jnp.where(
            loose, jnp.where(self.levels, 0.1, 1e-6) * equations.scale, 0
        )
        if equations.stiff:
            hessian, (stiff, diagonal, *_) = equations.hessian, equations.stiff
            equations = equations._replace(hessian=lambda step: hessian(step) + stiff(step))
            added += 0 if whole else diagonal
        base, (wide, weights) = (
            self._factor_base(equations, equations.diagonal + added),
            self._wide(equations),
        )
        solved = jax.vmap(lambda row: self._base(jacobian, base, row))(wide)
        small = solved @ wide.T + jnp.diag(1 / weights)
        small += jnp.diag(jnp.diagonal(small)) * 16 * jnp.finfo(right.dtype).eps
        factor = base, solved, inverse_factor(small) if len(small) else small

        def limits(energy: Array) -> tuple[Array, Array]:
            return jnp.minimum(accuracy[0] * energy, accuracy[1]), energy + equations.radius**2

        precondition = partial(self.estimate, jacobian, factor)
        found, error = self._step(equations, precondition, right, limits, MOST_PASSES)
        # Along a stiff row, Woodbury's identity gives the step only to rounding, but the multiplier in full.
        loads = (factor[2] @ (solved @ error)) @ factor[2] if len(small) else error[:0]
        rows = self.structure.wide
        unmade = None
        if any(self.few):
            unmade = loads[len(rows) :][: len(equations.stiff.moves)] @ equations.stiff.moves
        loads = jnp.zeros_like(equations.weights).at[rows].set(loads[: len(rows)])
        return Solved(found, factor, curvature, loads, unmade)
