"""The real view of a variable: a pytree of real or complex arrays as one flat real vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the flat vector. A complex leaf is its real parts, then its imaginary ones."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: Any

    @classmethod
    def of(cls, tree: Any, dtype: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        return cls(treedef, shapes, tuple(jnp.iscomplexobj(leaf) for leaf in leaves), jnp.dtype(dtype))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) * (1 + two) for shape, two in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, tree: Any) -> Array:
        parts = []
        for leaf, two in zip(self.treedef.flatten_up_to(tree), self.is_complex, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if two else [leaf]
        return join([jnp.ravel(part).astype(self.dtype) for part in parts])

    def moduli(self, vector: Array) -> Array:
        """The size of each coordinate. The two parts of a complex number share that of the larger."""
        sizes = []
        for part, two in zip(cut(jnp.abs(vector), self.sizes), self.is_complex, strict=True):
            sizes += [jnp.maximum(*cut(part, [part.size // 2] * 2))] * 2 if two else [part]
        return join(sizes)

    def unflatten(self, vector: Array) -> Any:
        leaves = []
        for part, shape, two in zip(cut(vector, self.sizes), self.shapes, self.is_complex, strict=True):
            leaves.append((lax.complex(*cut(part, [part.size // 2] * 2)) if two else part).reshape(shape))
        return self.treedef.unflatten(leaves)


def join(parts: list[Array]) -> Array:
    """Vectors end to end."""
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


def cut(vector: Array, sizes: list[int]) -> list[Array]:
    """The inverse of `join`."""
    # An empty slice of a concatenation can stop the pass in which XLA links to LAPACK.
    filled = [size for size in sizes if size]
    parts = iter(lax.split(vector, filled) if len(filled) > 1 else [vector])
    return [next(parts) if size else jnp.zeros(0, vector.dtype) for size in sizes]
