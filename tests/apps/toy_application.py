"""A whole application in one module: share a power budget among carriers, which water-filling solves."""

import jax
import jax.numpy as jnp

import fpjax as fp
from fpjax.apps import _arguments, _batch, rules
from fpjax.apps.declaration import Application, Input, Simulation, Table, Unit, option
from fpjax.solver.problem import Options, Problem
from fpjax.solver.solve import solve as solve_problem

APPLICATION = Application(
    "carriers",
    __name__,
    summary="Power allocation over parallel carriers.",
    label="rate (nat)",
    inputs=(
        Input("quality", ("carrier",), Unit.RATIO, "Gain over noise.", rule=rules.POSITIVE, swept=False),
        Input("budget", (), Unit.POWER, "The power to share.", rule=rules.POSITIVE_POWER, usual=2.0),
        option("loss", Unit.RATIO, "The gap to capacity.", 1.0, rule=rules.POSITIVE),
    ),
    table=Table("carrier", {"x": "power"}),
    simulation=Simulation(
        (option("carriers", Unit.COUNT, "Parallel carriers.", 3),),
        lambda key, settings: {"quality": jax.random.exponential(key, (settings["carriers"],))},
        lambda settings: settings["carriers"],
        baselines={"equal_power": "equal power"},
    ),
)


def solve(quality, *, budget, loss=1.0, starts="auto", seed=0, **options):
    arrays = _arguments.read(APPLICATION.inputs, locals()).arrays

    def one(valid, quality, budget, loss):
        problem = Problem(
            lambda p: fp.log1p(fp.ratio(quality * p, loss)), over=fp.Budget(budget), valid=valid
        )
        return solve_problem(problem, jnp.zeros_like(quality), quality.dtype, Options(**options))

    return _batch.run(one, arrays)


def equal_power(quality, *, budget):
    return jnp.log1p(quality * budget / quality.shape[-1])
