"""Hashable keys that are equal only for jaxprs, and parameters of equations, that compute the same."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Key:
    """A large tuple, hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._hash == other._hash and self._parts == other._parts


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


_known: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()


def fingerprint(value: Any) -> Hashable:
    """Jaxprs, arrays and containers count by their contents, and anything else as it compares itself."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _structure(getattr(value, "jaxpr", value)), fingerprint(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, dict):
        return tuple((name, fingerprint(item)) for name, item in value.items())
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, fingerprint(jax.random.key_data(value))
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)  # As bytes, NaN equals itself and −0 is not 0.
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    kind: Any = type(value)  # 1 is not True.
    return kind, value


def _structure(jaxpr: Any) -> Key:
    if jaxpr not in _known:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return tuple((numbers[variable], variable.aval) for variable in variables)

        def read(atoms: Any) -> Hashable:
            return tuple(
                (fingerprint(a.val), a.aval) if isinstance(a, core.Literal) else numbers[a] for a in atoms
            )

        _known[jaxpr] = Key(
            define(jaxpr.constvars),
            define(jaxpr.invars),
            *(
                (e.primitive, fingerprint(e.params), e.ctx, read(e.invars), define(e.outvars))
                for e in jaxpr.eqns
            ),
            read(jaxpr.outvars),
        )
    return _known[jaxpr]
