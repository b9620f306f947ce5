"""The Hessian of the surrogate, as a remedy for one that curves the wrong way.

Adding a multiple of the identity to such a Hessian gives gradient steps, which crawl where interference has
to be nulled. The transforms of fractional programming say which curvature to give up instead: that of a
convex numerator, which they linearise, and that of the logarithm over a denominator. `share` blends the true
Hessian (0) into the surrogate's (1). Only second derivatives of `Blended` mean anything.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fpjax.model.expression import Expression, Plain, Ratio


@jax.custom_vjp
def _straighten(leaf: Array, bend: Array) -> Array:
    """Drops the share |bend| of the leaf's curvature, of the sign of `bend`, where it lowers the cost."""
    return leaf


def _straighten_backward(bend: Array, worth: Array) -> tuple[Array, None]:
    held = lax.stop_gradient(worth)
    return worth - jnp.where(held * jnp.sign(bend) < 0, jnp.abs(bend) * held, 0), None


_straighten.defvjp(lambda leaf, bend: (leaf, bend), _straighten_backward)


@jax.custom_vjp
def _stiffen(denominator: Array, share: Array) -> Array:
    """Adds the curvature by which B/B̂ exceeds log B, where B is to be small."""
    return denominator


def _stiffen_backward(saved: tuple[Array, Array], worth: Array) -> tuple[Array, None]:
    denominator, share = saved
    held = lax.stop_gradient(denominator)
    return worth + share * jnp.maximum(lax.stop_gradient(worth), 0) * ((denominator - held) / held), None


_stiffen.defvjp(lambda *both: (both[0], both), _stiffen_backward)


def leaves(tree: Any, change: Callable[[Array, bool], Array]) -> Any:
    """Expressions with `change(array, whether it is a denominator)` for each plain term, A and B."""

    def part(array: Any, below: bool) -> Any:
        return leaves(array, change) if isinstance(array, Expression) else change(array, below)

    def visit(node: Any) -> Any:
        if isinstance(node, Ratio):
            return Ratio(part(node.numerator, False), part(node.denominator, True))
        return Plain(change(node.array, False)) if isinstance(node, Plain) else node

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Plain | Ratio))


def arrays(tree: Any) -> list[Array]:
    found: list[Array] = []

    def note(array: Array, _: bool) -> Array:
        found.append(array)
        return array

    leaves(tree, note)
    return found


def blend(tree: Any, bends: Iterable[Array | None], share: Array) -> Any:
    """`bends` has the sign of each array's curvature: empty for an affine one, and None for a constant."""
    each = iter(bends)

    def change(array: Array, below: bool) -> Array:
        bend = next(each)
        if bend is None:
            return array
        array = _straighten(array, (share * bend).astype(array.dtype)) if bend.size else array
        return _stiffen(array, share.astype(array.dtype)) if below else array

    return leaves(tree, change)
