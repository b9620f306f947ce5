"""|z|² as re² + im², wherever a function takes the modulus of a complex number only to square it.

The root and quotient in the derivatives of |z| cost more than the small matrix products beside them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fpjax.runtime.replay import Replay


class _Squares(Replay):
    def __init__(self) -> None:
        self.moduli: dict[int, tuple[Any, Any]] = {}

    def operation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        squares = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
        if squares and id(inputs[0]) in self.moduli:
            z = self.moduli[id(inputs[0])][1]
            return [lax.real(z) * lax.real(z) + lax.imag(z) * lax.imag(z)]
        outputs = super().operation(equation, inputs)
        if name == "abs" and jnp.iscomplexobj(inputs[0]):
            self.moduli[id(outputs[0])] = outputs[0], inputs[0]  # Held, so that its id stays its own.
        return outputs


def without_roots(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`."""
    return _Squares().call(*jax.make_jaxpr(function, return_shape=True)(*arguments), *arguments)
