import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fpjax as fp
from fpjax.runtime import single_kernel

RNG = np.random.default_rng(0)
LARGE = RNG.random((60, 60))

# Between them these use every primitive that a kernel may hold.
PROGRAMS = {
    "elementwise": lambda m, v: [
        f(v)
        for f in (jnp.ceil, jnp.floor, jnp.round, jnp.sign, jnp.cos, jnp.sin, jnp.tanh, jnp.exp, jnp.exp2,
                  jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.square, lax.rsqrt, lax.logistic, jnp.isfinite)
    ] + [jnp.arctan2(v, m[0]), v**m[0], v**-3, v % 0.3, lax.clamp(m[0] / 2, v, m[1] + 1)],
    "complex": lambda m, v: [
        f(lax.complex(m[0], v)) for f in (abs, jnp.conj, jnp.exp, jnp.log, jnp.sqrt, jnp.sum, lambda z: 1 / z)
    ],
    "reductions": lambda m, v: [
        m.sum(), m.max(0), m.min(1), v.prod(), (m > 0.5).any(), m.argmax(), m.argmin(0), v.cumsum(),
        m.cumsum(0),
    ],
    "products": lambda m, v: [m @ v, v @ m, m.T @ v, v @ v, m[:1] @ v, v[:1] @ m[:1], (m * m.T) @ v],
    "shapes": lambda m, v: [
        jnp.diagonal(m), jnp.tile(v, 2), jnp.pad(v, 2), m[::-1], jnp.stack(jnp.unstack(m)[:2]),
        jnp.split(v, 2), m[np.array([3, 1, 1])], m[v.argmax()], jnp.roll(v, 1) * jnp.arange(len(v)),
        lax.dynamic_update_slice(v, v[:2], [v.argmin()]),
    ],
    "loops": lambda m, v: [
        lax.while_loop(lambda x: x.sum() < 1e4, lambda x: m @ x + 1, v),
        lax.cond(v[0] > 0.5, lambda: v, lambda: m[0]),
        lax.scan(lambda total, row: (total + row, row @ v), v, m),
    ],
    "unread arguments": lambda m, v: [v + lax.select(np.zeros(m.shape, bool), m, m * 0)[0], v, m],
    "large constants": lambda m, v: [jnp.where(LARGE > 0.5, LARGE, v[0]).sum(0), jnp.asarray(LARGE)],
}  # fmt: skip


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 4), (np.float32, 60)])
def test_one_kernel_gives_what_separate_kernels_give(name, dtype, size):
    program, arrays = PROGRAMS[name], (LARGE[:size, :size].astype(dtype), LARGE[-1, :size].astype(dtype))
    if not single_kernel.fits(jax.make_jaxpr(lambda: 0)().jaxpr):
        pytest.skip("no single kernels on this backend or JAX version")
    assert single_kernel.fits(jax.make_jaxpr(program)(*arrays).jaxpr)
    compiled = jax.jit(lambda *arrays: single_kernel.call(program, *arrays)).lower(*arrays).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    results = (jax.tree.leaves(run(*arrays)) for run in (compiled, jax.jit(program)))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=100 * np.finfo(dtype).eps, atol=1e-30)


@pytest.mark.parametrize(
    "program",
    [jnp.sort, jnp.linalg.cholesky, lambda m: m @ m, lambda m: m.at[m.argmax(0), 0].add(1), jnp.sum],
)
def test_what_calls_a_library_does_not_fit(program):
    def in_a_loop(matrix):
        return lax.map(program, matrix[None])

    assert not single_kernel.fits(jax.make_jaxpr(in_a_loop)(np.eye(64)).jaxpr)


def test_the_pool_of_lanes_and_one_kernel_agree(monkeypatch):
    gain = RNG.exponential(size=(300, 4, 4)) * (0.1 + np.eye(4))
    gain[7] = np.nan

    def solve():
        def rate(p, gain):
            signal = jnp.diagonal(gain) * p
            return fp.log1p(fp.ratio(signal, gain @ p - signal + 0.1))

        return fp.maximize_batch(rate, np.ones(4), gain, over=fp.Box(0, 1), history=True, max_iter=400)

    in_turn = solve()
    monkeypatch.setattr(single_kernel, "fits", lambda jaxpr: False)
    in_lanes = solve()
    assert np.flatnonzero(~in_turn.converged).tolist() == np.flatnonzero(~in_lanes.converged).tolist() == [7]
    np.testing.assert_allclose(in_turn.value, in_lanes.value, rtol=1e-9)
    np.testing.assert_allclose(in_turn.history[:, :5], in_lanes.history[:, :5], rtol=1e-9)
