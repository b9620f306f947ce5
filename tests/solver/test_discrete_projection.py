"""A projection that rounds or selects is never called converged; every other one still is."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fpjax as fp
from fpjax.model.layout import Layout
from fpjax.model.sets.jumps import has_jumps


def top_two(x):
    return jnp.where(jnp.abs(x) >= jnp.sort(jnp.abs(x))[-2], x, 0)


def polar(x):
    """Onto 3 × 2 matrices. Square ones would be a choice, between rotations and reflections."""
    left, _, right = jnp.linalg.svd(x.reshape(3, 2), full_matrices=False)
    return (left @ right).ravel()


def on_circles(x):
    pairs = x.reshape(-1, 2)
    return (pairs / jnp.linalg.norm(pairs, axis=1, keepdims=True)).ravel()


REAL, COMPLEX = np.ones(6), np.ones(6, complex)
DISCRETE = {
    "round": (jnp.round, REAL),
    "on or off": (lambda x: jnp.clip(jnp.round(x), 0, 1), REAL),
    "nanowatts": (lambda x: 1e-9 * jnp.clip(jnp.round(x * 1e9), 0, 255), REAL),
    "far levels": (lambda x: jnp.clip(jnp.round(x), 1000, 1003), REAL),
    "sign": (lambda x: x / jnp.abs(x), np.ones(1)),
    "four phases": (lambda z: jnp.exp(0.5j * np.pi * jnp.round(jnp.angle(z) / (0.5 * np.pi))), COMPLEX),
    "256 phases": (lambda z: jnp.exp(1j * np.pi / 128 * jnp.round(jnp.angle(z) / (np.pi / 128))), COMPLEX),
    "one-hot": (lambda x: jax.nn.one_hot(x.argmax(), 6, dtype=x.dtype), REAL),
    "top two": (top_two, REAL),
    "one coordinate": (lambda x: jnp.clip(1e6 * x / 1e6, -1e6, 1e6).at[4].set(x[4] > 0.5), REAL),
    "off or at least a half": (lambda x: jnp.where(x < 0.25, 0, jnp.clip(x, 0.5, 1)), REAL),
    "straight through": (lambda x: x + jax.lax.stop_gradient(jnp.clip(jnp.round(x), 0, 1) - x), REAL),
    "one leaf": (
        lambda x: {"on": jnp.sign(x["on"]), "z": x["z"] / jnp.abs(x["z"])},
        {"on": 1.0, "z": COMPLEX},
    ),
}
CONTINUOUS = {
    "clip": (lambda x: jnp.clip(x, 0, 1), REAL),
    "narrow clip": (lambda x: jnp.clip(x, 1000, 1000.01), REAL),
    "pinned coordinate": (lambda x: jnp.maximum(x, 0).at[0].set(1), REAL),
    "simplex": (optax.projections.projection_simplex, REAL),
    "clip in float32": (lambda x: jnp.clip(x.astype(np.float32), 1, 2), REAL),
    "ball": (optax.projections.projection_l2_ball, REAL),
    "plane": (lambda x: x - x.mean() + 1, REAL),
    "sphere": (lambda x: x / jnp.linalg.norm(x), np.ones(2)),
    "phases": (lambda z: z / jnp.abs(z), np.ones(5000, complex)),
    "circles": (on_circles, np.ones(5000)),
    "orthogonal": (polar, REAL),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_jumps_are_told_from_vertices_and_curved_sets(dtype):
    def verdict(projection, x):
        layout = Layout.of(x, dtype)
        return has_jumps(fp.Projection(projection).bind(layout).nearest, layout.size, dtype)

    found = jax.jit(lambda: {name: verdict(*each) for name, each in (DISCRETE | CONTINUOUS).items()})()
    assert {name for name in found if found[name]} == set(DISCRETE)


def test_a_draw_that_rounds_says_so_and_a_vertex_converges():
    def model(x, _):
        return fp.ratio(x[0] + 1, x[1] + 1)

    def nearest(x, rounds):
        return jnp.clip(jnp.where(rounds, jnp.round(x), x), 0, 1)

    over = fp.Projection(nearest, np.array([True, False]))
    solution = fp.maximize_batch(model, [0.0, 1.0], over=over, over_axis=0)
    assert list(solution.status.name) == ["discrete", "converged"]
    assert list(solution.converged) == [False, True]
    assert solution.value[1] == 2
    assert "fp.Levels" in solution.status[0].message
    report = fp.check(model, [0.0, 1.0], over=fp.Projection(nearest, True))
    assert [finding.kind for finding in report.findings] == ["discrete"]
