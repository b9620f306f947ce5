"""A history that cannot fit is refused with its size, before anything is compiled."""

import jax
import numpy as np
import pytest

import fpjax as fp
from fpjax.apps import aoi, sum_rate
from fpjax.runtime import resources

LONG = {"history": True, "max_iter": 2 * 10**9}


def model(x, level):
    return fp.ratio(x, x * x + level)


@pytest.mark.parametrize(
    ("solve", "says"),
    [
        (lambda: fp.maximize(model, 1.0, 2.0, **LONG), r"2,000,000,000 iterations would need 14\.9 GiB"),
        (lambda: jax.vmap(lambda c: fp.maximize(model, 1.0, c, **LONG))(np.ones(2)), r"14\.9 GiB"),
        (lambda: aoi.solve(3, **LONG), r"14\.9 GiB.* 32\.0 GiB is free"),
        (lambda: sum_rate.solve(np.eye(2), noise=1, p_max=1, **LONG), r"59\.6 GiB for 4 starts"),
        (
            lambda: fp.maximize_batch(model, 1.0, np.ones(1000), history=True, max_iter=10**7),
            "1,000 draws would need 75 GiB",
        ),
    ],
)
def test_the_size_is_named(solve, says, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 32 * 2**30)
    with pytest.raises(ValueError, match=says):
        solve()
