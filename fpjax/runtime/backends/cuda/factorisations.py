"""Eigenvalues, LU, QR and singular values in one thread, which has no library to call.

They are written in JAX for one matrix, and translated like any other part of a solve. LU and QR follow
LAPACK's conventions. Eigenvalues and singular values come from Jacobi's rotations, which are short to write
and accurate, and whose extra work is small on a small matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fpjax.runtime.backends.kernel import matrices, translation
from fpjax.runtime.backends.kernel.arithmetic import Parts
from fpjax.runtime.ir.graph import Operation

MOST_SWEEPS = 60
"""Of rotations over all pairs. Ten are usually enough, and a matrix that needs more than this gives NaN."""

_take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _for_each(count: int, body: Callable[[Array, Any], Any], first: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first)


def _places(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32)


def _squares(z: Array) -> Array:
    return (z * z.conj()).real


def _unit(z: Array) -> Array:
    """The largest modulus, by which to divide so that squares neither overflow nor vanish; or 1."""
    largest = jnp.abs(z).max()
    return jnp.where(largest > 0, largest, 1)


def _over(z: Array, real: Array) -> Array:
    return z / real.astype(z.dtype)


def _lu(matrix: Array, **_: Any) -> list[Array]:
    """L and U in one matrix, the pivots, and the order of the rows."""
    (rows, columns), short = map(_places, matrix.shape), min(matrix.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, order = carry
        column = _take(matrix, k, 1)
        best = lax.argmax(jnp.where(rows >= k, abs(column.real) + abs(column.imag), -1), 0, np.int32)
        matrix, order = (_put(_put(a, _take(a, best), k, 0), _take(a, k), best, 0) for a in (matrix, order))
        row, column = _take(matrix, k), _take(matrix, k, 1)
        pivot = _take(row, k)
        column = jnp.where(rows > k, column / jnp.where(pivot == 0, 1, pivot), column)
        later = (rows > k)[:, None] & (columns > k)[None]
        matrix = jnp.where(later, matrix - column[:, None] * row[None], matrix)
        return _put(matrix, column, k, 1), _put(pivots, best, k, 0), order

    return list(_for_each(short, eliminate, (matrix, _places(short), rows)))


def _reflect(matrix: Array, vector: Array, scale: Array) -> Array:
    return matrix - (scale * vector)[:, None] * (vector.conj()[:, None] * matrix).sum(0)[None]


def _householder_vector(column: Array, k: Array) -> Array:
    rows = _places(len(column))
    return jnp.where(rows > k, column, (rows == k).astype(column.dtype))


def _reflectors(matrix: Array, **_: Any) -> list[Array]:
    """R with Householder's vectors below it, and their scales."""
    (rows, columns), short = map(_places, matrix.shape), min(matrix.shape)

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, scales = carry
        column = _take(matrix, k, 1)
        head, rest = _take(column, k), jnp.where(rows >= k, column, 0)
        length = _unit(rest) * jnp.sqrt(_squares(_over(rest, _unit(rest))).sum())
        needless = (jnp.where(rows > k, column, 0) == 0).all() & (head.imag == 0)
        top = jnp.where(needless, head, jnp.where(head.real < 0, length, -length).astype(head.dtype))
        scale = jnp.where(needless, 0, (top - head) / top)
        vector = _householder_vector(column / jnp.where(needless, 1, head - top), k)
        later = (rows >= k)[:, None] & (columns > k)[None]
        matrix = jnp.where(later, _reflect(matrix, vector, scale.conj()), matrix)
        column = jnp.where(rows > k, vector, jnp.where(rows == k, top, column))
        return _put(matrix, column, k, 1), _put(scales, scale, k, 0)

    return list(_for_each(short, clear_column, (matrix, jnp.zeros(short, matrix.dtype))))


def _product(packed: Array, scales: Array, columns: int) -> Array:
    """The first columns of the product of those reflectors."""

    def apply(done: Array, matrix: Array) -> Array:
        k = len(scales) - 1 - done
        return _reflect(matrix, _householder_vector(_take(packed, k, 1), k), _take(scales, k))

    return _for_each(len(scales), apply, jnp.eye(len(packed), columns, dtype=packed.dtype))


def _qr(matrix: Array, *, full_matrices: bool, **_: Any) -> list[Array]:
    packed, scales = _reflectors(matrix)
    kept = len(matrix) if full_matrices else len(scales)
    return [_product(packed, scales, kept), jnp.triu(packed[:kept])]


def _rotation(first: Array, second: Array, between: Array) -> tuple[Array, Array, Array]:
    """For the Hermitian matrix [[first, between], [between*, second]]: the cosine and the complex sine of the
    least rotation that makes it diagonal, and what that moves from `first` to `second`."""
    size, gap = jnp.abs(between), (second - first) / 2
    tangent = jnp.where(gap < 0, -size, size) / (jnp.abs(gap) + jnp.abs(lax.complex(gap, size)))
    cosine = lax.rsqrt(1 + tangent * tangent)
    return cosine, _over(between, size) * (tangent * cosine).astype(between.dtype), tangent * size


def _turned(matrix: Array, axis: int, pair: tuple[Array, Array], cosine: Array, sine: Array) -> Array:
    """With two rows or two columns rotated."""
    first, second, cosine = *(_take(matrix, k, axis) for k in pair), cosine.astype(matrix.dtype)
    matrix = _put(matrix, cosine * first - sine.conj() * second, pair[0], axis)
    return _put(matrix, sine * first + cosine * second, pair[1], axis)


def _sweeps(
    size: int, visit: Callable[..., tuple[Array, Callable[[], Any]]], state: Any
) -> tuple[Array, Any]:
    """Whether a sweep came that changed nothing, and the state then.

    `visit(pair, state)` tells whether the pair needs a rotation, and gives a function for the state after it.
    """

    def rotate(p: Array, q: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        wanted, rotated = visit((p, q), carry[1])
        return carry[0] | wanted, lax.cond(wanted, rotated, lambda: carry[1])

    def row(p: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return lax.fori_loop(p + 1, jnp.int32(size), partial(rotate, p), carry)

    _, changed, state = lax.while_loop(
        lambda carry: carry[1] & (carry[0] < MOST_SWEEPS),
        lambda carry: (carry[0] + 1, *_for_each(size - 1, row, (jnp.bool_(False), carry[2]))),
        (jnp.int32(0), jnp.bool_(True), state),
    )
    return ~changed, state


def _scaled(matrix: Array) -> tuple[Array, Array, Array]:
    """Whether the matrix is finite, its unit, and the matrix in that unit or else zeros."""
    usable = (jnp.abs(matrix) < jnp.inf).all()
    return usable, _unit(matrix), jnp.where(usable, _over(matrix, _unit(matrix)), 0)


def _eigh(matrix: Array, *, lower: bool, **_: Any) -> list[Array]:
    """The eigenvectors and the rising eigenvalues, from one triangle. Both are NaN if that is not finite."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    usable, unit, triangle = _scaled(jnp.tril(matrix if lower else matrix.conj().T))
    places, below = _places(size), jnp.tril(triangle, -1)

    def visit(pair: tuple[Array, Array], state: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        """The diagonal is kept apart from the rest, whose own diagonal is zero."""
        (p, q), (diagonal, rest, vectors) = pair, state
        first, second, between = _take(diagonal, p), _take(diagonal, q), _take(_take(rest, p), q)

        def rotated() -> tuple[Array, Array, Array]:
            cosine, sine, moved = _rotation(first, second, between)
            inside, cleared = (places == p) | (places == q), _turned(rest, 1, pair, cosine, sine)
            for k, column in [(k, jnp.where(inside, 0, _take(cleared, k, 1))) for k in pair]:
                cleared = _put(_put(cleared, column, k, 1), column.conj(), k, 0)
            values = _put(_put(diagonal, first - moved, p, 0), second + moved, q, 0)
            return values, cleared, _turned(vectors, 1, pair, cosine, sine)

        return jnp.abs(between) > eps * (jnp.sqrt(jnp.abs(first * second)) + eps), rotated

    start = jnp.diagonal(triangle).real, below + below.conj().T, jnp.eye(size, dtype=matrix.dtype)
    solved, (values, _, vectors) = _sweeps(size, visit, start)
    order = jnp.argsort(values)
    return [jnp.where(usable & solved, each, np.nan) for each in (vectors[:, order], values[order] * unit)]


def _svd(matrix: Array, *, full_matrices: bool, compute_uv: bool, **_: Any) -> list[Array]:
    """The falling singular values, and U and Vᴴ if asked for. All are NaN if the matrix is not finite."""
    if matrix.shape[0] < matrix.shape[1]:
        values, *sides = _svd(matrix.conj().T, full_matrices=full_matrices, compute_uv=compute_uv)
        return [values, *(side.conj().T for side in sides[::-1])]
    (rows, size), eps = matrix.shape, jnp.finfo(matrix.dtype).eps
    usable, unit, matrix = _scaled(matrix)

    def visit(pair: tuple[Array, Array], state: tuple[Array, Array]) -> tuple[Array, Any]:
        """Two columns are made orthogonal. One that is far below the rounding error counts as zero."""
        one, other = (_take(state[0], k, 1) for k in pair)
        first, second, between = _squares(one).sum(), _squares(other).sum(), (one.conj() * other).sum()

        def rotated() -> tuple[Array, ...]:
            return tuple(_turned(each, 1, pair, *_rotation(first, second, between)[:2]) for each in state)

        oblique = jnp.abs(between) > (1 + rows**0.5) * eps * jnp.sqrt(first) * jnp.sqrt(second)
        return oblique & (jnp.minimum(first, second) > eps**4), rotated

    solved, (images, right) = _sweeps(size, visit, (matrix, jnp.eye(size, dtype=matrix.dtype)))
    values = jnp.sqrt(_squares(images).sum(0))
    order = jnp.argsort(-values)
    found = [values[order] * unit]
    if compute_uv:  # QR also gives the columns of U that no singular value does.
        left, triangle = _qr(images[:, order], full_matrices=full_matrices)
        flipped = jnp.pad(jnp.diagonal(triangle).real < 0, (0, left.shape[1] - size))
        found += [jnp.where(flipped[None], -left, left), right[:, order].conj().T]
    return [jnp.where(usable & solved, each, np.nan) for each in found]


_RULES: dict[str, Callable[..., list[Array]]] = {
    "eigh": _eigh,
    "geqrf": _reflectors,
    "householder_product": lambda packed, scales, **_: [_product(packed, scales, packed.shape[1])],
    "lu": _lu,
    "qr": _qr,
    "svd": _svd,
}


def _matrix_by_matrix(rule: Callable[..., list[Array]], *operands: Array, **params: Any) -> list[Array]:
    if not (stack := operands[0].shape[:-2]):
        return rule(*operands, **params)
    listed = [each.reshape(-1, *each.shape[len(stack) :]) for each in operands]
    found = lax.map(lambda own: rule(*own, **params), listed)
    return [each.reshape(stack + each.shape[1:]) for each in found]


def factorise(operation: Operation, *operands: Parts) -> list[Parts]:
    if operation.name == "cholesky":
        return [matrices.cholesky(*operands)]
    return translation.expanded(partial(_matrix_by_matrix, _RULES[operation.name]), operation, operands)
