"""Run a function again, operation by operation, with a say in each."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend import core

from fpjax.runtime.graph import bind


class Replay:
    """Evaluates jaxprs, and goes into their calls, branches and scans. Subclasses change what happens."""

    def operation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """The outputs of an equation that holds no jaxpr to go into."""
        return bind(equation, inputs)

    def keep(self, variable: Any, value: Any) -> Any:
        """What the later equations see of a variable."""
        return value

    def run(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known: dict[Any, Any] = {}

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        def write(variables: Sequence[Any], values: Sequence[Any]) -> None:
            known.update({v: self.keep(v, value) for v, value in zip(variables, values, strict=True)})

        write([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments])
        for equation in jaxpr.eqns:
            write(equation.outvars, self._equation(equation, [read(atom) for atom in equation.invars]))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "closed_call"):
            return self.run(params["jaxpr" if name == "jit" else "call_jaxpr"], inputs)
        if name == "cond" and not params.get("branches_platforms"):
            return lax.switch(inputs[0], [partial(self.run, each) for each in params["branches"]], inputs[1:])
        if name == "scan" and "num_carry" in params:
            first, last = params["num_consts"], params["num_consts"] + params["num_carry"]

            def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
                outputs = self.run(params["jaxpr"], [*inputs[:first], *carry, *row])
                return outputs[: len(carry)], outputs[len(carry) :]

            carry, rows = lax.scan(
                body, inputs[first:last], inputs[last:], params["length"], params["reverse"]
            )
            return [*carry, *rows]
        return self.operation(equation, inputs)

    def call(self, closed: Any, shapes: Any, *arguments: Any) -> Any:
        """`run` on pytrees, for what `jax.make_jaxpr(..., return_shape=True)` gave."""
        return jax.tree.unflatten(jax.tree.structure(shapes), self.run(closed, jax.tree.leaves(arguments)))
