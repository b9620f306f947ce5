"""Programs that use all that a kernel can do. Those of `PROGRAMS` take a square matrix and a vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

LARGE = np.random.default_rng(0).random((140, 140))


def indices(v):
    """Some are out of range."""
    return (v[:3] * 3 * len(v)).astype(int) - len(v)


PROGRAMS = {
    "elementwise": lambda m, v: [
        f(v)
        for f in (jnp.ceil, jnp.floor, jnp.round, jnp.cos, jnp.sin, jnp.tanh, jnp.exp2, jnp.expm1, jnp.square,
                  lax.rsqrt, lax.logistic, jax.nn.relu, lax.round, jnp.log2, jnp.log10, jnp.tan, jnp.arcsin,
                  jnp.arccos, jnp.arctan, jnp.sinh, jnp.cosh, jnp.arcsinh, jnp.arctanh, jnp.cbrt, lax.erf,
                  lax.erfc, lambda v: jnp.polyval(v[:3], v),
                  lambda v: jnp.arccosh(2 + v), jax.checkpoint(jnp.sin))
    ] + [jnp.arctan2(v, m[0]), v**m[0], v**-3, v**0, v**7, v % 0.3, lax.clamp(m[0] / 2, v, m[1] + 1), m + m.T,
         v[:, None] * v[None], lax.select_n((3 * v).astype(np.int32), v, m[0], m[1]), v ** indices(v)[0]],
    "complex": lambda m, v: [
        f(lax.complex(m[0], v))
        for f in (abs, jnp.conj, jnp.exp, jnp.log, jnp.sum, jnp.sign, jnp.square, jnp.cumsum, jnp.imag,
                  jnp.angle, lambda z: z[:4].reshape(2, 2).prod(), lambda z: z[:5].cumprod(),
                  lambda z: 1 / z, lambda z: z / v, lambda z: z**-2, lambda z: -z - v, lambda z: m @ z,
                  lambda z: jnp.vdot(z, z * z), lambda z: z == z[0], lambda z: z != v,
                  lambda z: z.astype(bool),
                  lambda z: jnp.where(v > 0.5, z, 2j), lambda z: jnp.pad(z, 1)[::-1], lambda z: z[indices(v)],
                  lambda z: lax.scan(lambda total, one: (total / 2 + one, total), z[0], z))
    ],
    "reductions": lambda m, v: [
        m.sum(), m.max(0), m.min(1), v[:9].prod(), (m > 0.9).any(0), (m > 0.1).all(1), (v > 0.9).any(),
        m.argmax(),
        m.argmin(0), m.T.argmax(0), v.cumsum(), m.cumsum(1), lax.cummax(m, 0, reverse=True), lax.cummin(v),
        v[:9].cumprod(), (m > 0.5).sum(1), jnp.broadcast_to(v, m.shape).sum(0), m[:0].sum(0), m[:, :1].max(1),
        (m[:, None, :3] * m[None, :5, :3]).sum((0, 2)), (m * m).sum(0) + (m * m).sum(1), m[::-1, ::2].sum(1),
    ],
    "products": lambda m, v: [
        m @ v, v @ m, m.T @ v, v @ v, m[:1] @ v, v[:1] @ m[:1], (m * m.T) @ v, m[:3] @ m, m[:3] @ m[:2].T,
        m[:, :0] @ v[:0], jnp.einsum("bi,bij->jb", m[:3], m[:3, :, None] * v[None, None, :2]),
    ],
    "shapes": lambda m, v: [
        jnp.diagonal(m), jnp.tile(v, 2), jnp.tile(m[:2], (2, 3)), jnp.pad(v, 2), m[::-1],
        jnp.split(v, [1, 1]),
        jnp.stack(jnp.unstack(m[:3]), 1), jnp.roll(v, 1) * jnp.arange(len(v)), m.T.ravel(),
        m[:2, 1:].reshape(-1, 2),
        lax.pad(m, v[0], [(-1, 2, 1), (1, -3, 2)]), lax.reshape(m, [m.size], [1, 0]), m[:, ::2].T[None],
        jnp.concatenate([m, m[:, :0], v[:, None]], 1), jnp.broadcast_to(v, (2, 2, len(v))).reshape(4, -1),
    ],
    "indices": lambda m, v: [
        m[indices(v)], m[:, indices(v)], m[indices(v), indices(v)[::-1]], m[v.argmax()],
        jnp.take(v, indices(v)),
        jnp.take(m, indices(v), 1, mode="clip"), jnp.take_along_axis(m, m.argmax(1)[:, None], 1),
        jnp.take(v > 0.5, indices(v)), jnp.take(indices(v), indices(v)), jnp.ones(4)[indices(v)],
        lax.dynamic_slice(m, indices(v)[:2], (2, 3)), lax.dynamic_update_slice(m, m[:2, :2], indices(v)[1:]),
        v.at[indices(v)].add(1), m.at[:, 1].set(v), m.at[indices(v)].add(m[:3], mode="clip"),
        jax.grad(lambda m: v @ (jnp.diagonal(m) + jnp.take_along_axis(m, m.argmax(1)[:, None], 1)[:, 0]))(m),
    ],
    "order": lambda m, v: [
        jnp.sort(m[:3]), jnp.argsort(jnp.round(4 * m[:, :3]), 0), lax.top_k(jnp.round(4 * v), 3),
        jnp.argsort(jnp.where(v > 0.7, jnp.nan, v)), jnp.lexsort([v, v > 0.5]),
        jnp.argsort(v, descending=True),
    ],
    "loops": lambda m, v: [
        lax.while_loop(lambda x: x.sum() < 1e4, lambda x: m @ x + 1, v),
        jax.vmap(lambda row: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, row))(m),
        lax.while_loop(lambda x: x[0] < 0, lambda x: x + 1, v),
        lax.cond(v[0] > 0.5, lambda: v, lambda: m[0]),
        lax.switch(indices(v)[0], [lambda: (v, v), lambda: (v + 1, m[0]), lambda: (m[1], v * v)]),
        lax.scan(lambda total, row: (total + row, row @ total), v, m, reverse=True),
        lax.fori_loop(0, 5, lambda _, c: (c[1], c[0][::-1], c[2].T, c[0] + c[3]), (v, m[0], m, v)),
        jax.vmap(jax.custom_batching.sequential_vmap(lambda row: row * v))(m),
        lax.platform_dependent(v, cpu=jnp.cos, default=jnp.sin),
    ],
    "unread and repeated": lambda m, v: [v, v, m[:0], jnp.zeros(3), *[v + 1] * 2],
    "constants": lambda m,
    v: [jnp.where(LARGE > 0.5, LARGE, v[0]).sum(0), jnp.asarray(LARGE), LARGE[0] * v[0]],
}  # fmt: skip


def random_matrices(dtype, shape):
    parts = np.random.default_rng(1).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


VECTORS = (
    lambda u, v, a, b, i: u + v,
    lambda u, v, a, b, i: u * v + 1,
    lambda u, v, a, b, i: u[::-1],
    lambda u, v, a, b, i: a @ u,
    lambda u, v, a, b, i: u @ a,
    lambda u, v, a, b, i: a[i],
    lambda u, v, a, b, i: a[:, i],
    lambda u, v, a, b, i: u.at[i].set(v[-1]),
    lambda u, v, a, b, i: jnp.where(u > v, u, v.sum()),
    lambda u, v, a, b, i: jnp.roll(u, 1),
    lambda u, v, a, b, i: (a - b).max(0),
    lambda u, v, a, b, i: u[v % len(u)],
    lambda u, v, a, b, i: u.cumsum(),
    lambda u, v, a, b, i: jnp.broadcast_to(u[i], u.shape),
    lambda u, v, a, b, i: a.ravel()[:: len(u) + 1],
)
MATRICES = (
    lambda u, v, a, b, i: a + b,
    lambda u, v, a, b, i: a.T,
    lambda u, v, a, b, i: a.T - b,
    lambda u, v, a, b, i: a @ b,
    lambda u, v, a, b, i: a * u[None] + 1,
    lambda u, v, a, b, i: u[:, None] ^ v[None],
    lambda u, v, a, b, i: lax.dynamic_update_index_in_dim(a, u, i, 0),
    lambda u, v, a, b, i: lax.dynamic_update_index_in_dim(a, a[0], i, 1),
    lambda u, v, a, b, i: a[::-1],
    lambda u, v, a, b, i: jnp.broadcast_to(u, a.shape),
)
CONTROLS = (
    lambda inner, state, i: lax.fori_loop(0, i % 4, lambda _, state: inner(state), state),
    lambda inner, state, i: lax.cond(i % 2, lambda state: inner(state), lambda state: inner(state), state),
    lambda inner, state, i: lax.scan(lambda state, row: (inner(state, [row]), None), state, state[3][:3])[0],
)


def random_program(seed):
    """Integer arrays that are overwritten, swapped and read late, within loops and branches. A slip in the
    reuse of memory would change some result."""
    size = [2, 3, 8, 11, 27][seed % 5]

    def block(rng, vectors, matrices, depth):
        def pick(among):
            return among[-min(rng.geometric(0.35), len(among))]

        def inner(state, own=()):
            more, others = block(rng, [*vectors, *own, *state[:2]], [*matrices, *state[2:]], depth + 1)
            return pick(more), pick(more), pick(others), pick(others)

        for kind in rng.integers(5 if depth < 2 else 4, size=rng.integers(2, 10) if depth else 25):
            state, index = tuple(map(pick, (vectors, vectors, matrices, matrices))), pick(vectors)[0] % size
            if kind < 2:
                vectors.append(rng.choice(VECTORS)(*state, index))
            elif kind < 4:
                matrices.append(rng.choice(MATRICES)(*state, index))
            else:
                found = rng.choice(CONTROLS)(inner, state, index)
                vectors += found[:2]
                matrices += found[2:]
        return vectors, matrices

    def program(v, m):
        vectors, matrices = block(np.random.default_rng(seed), [v, m[0]], [m], 0)
        return vectors[-2:], matrices[-2:], vectors[len(vectors) // 2]

    rng = np.random.default_rng(seed)
    return program, rng.integers(-99, 99, size), rng.integers(-99, 99, (size, size))


def _small(x):
    """Whole numbers so small that every type holds their sums and products exactly."""
    return x if x.dtype == bool else jnp.clip(x, -20, 20)


def _place(x):
    return jnp.abs(x.ravel()[0].astype("i4"))


MIXTURES = (
    lambda x, y, z, rng: x.astype(rng.choice(["?", "i4", "i8", "f4", "f8"])),
    lambda x, y, z, rng: jnp.full(rng.integers(1, 18), rng.integers(3), x.dtype),
    lambda x, y, z, rng: jnp.asarray(rng.integers(3, size=rng.integers(1, 18)), x.dtype),
    lambda x, y, z, rng: jnp.concatenate([x, y[: rng.integers(1, 4)]])[-17:],
    lambda x, y, z, rng: x[rng.integers(len(x)) :: rng.choice([1, 1, 2, -1])],
    lambda x, y, z, rng: x[: 1 + rng.integers(len(x))],
    lambda x, y, z, rng: jnp.broadcast_to(x[rng.integers(len(x))], rng.integers(1, 18)),
    lambda x, y, z, rng: x[rng.integers(len(x), size=5)],
    lambda x, y, z, rng: jnp.pad(x, rng.integers(3, size=2))[:17],
    lambda x, y, z, rng: rng.choice([jnp.add, jnp.multiply, jnp.maximum, jnp.minimum])(x, y),
    lambda x, y, z, rng: rng.choice([jnp.less, jnp.equal, jnp.greater_equal, jnp.logical_xor])(x, y),
    lambda x, y, z, rng: ~x if x.dtype == bool else -x,
    lambda x, y, z, rng: jnp.where(z.astype(bool), x, y),
    lambda x, y, z, rng: jnp.where(~(x < y), y, jnp.zeros_like(y)),
    lambda x, y, z, rng: jnp.where(z[0].astype(bool), x, y),
    lambda x, y, z, rng: (x < y) & ~z.astype(bool),
    lambda x, y, z, rng: x * y + x[0] * y[-1],
    lambda x, y, z, rng: rng.choice([jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax])(x)[None],
    lambda x, y, z, rng: (x[:, None] * y[None, :3]).sum(rng.integers(2)),
    lambda x, y, z, rng: x[_place(z)][None],
    lambda x, y, z, rng: x.at[_place(z)].set(y[0]),
    lambda x, y, z, rng: x[jnp.abs(z.astype("i4"))],
    lambda x, y, z, rng: lax.cond(z[0].astype(bool), lambda: x, lambda: jnp.maximum(x, y[0])),
    lambda x, y, z, rng: lax.fori_loop(0, _place(z) % 3, lambda _, c: (c[1][::-1], jnp.minimum(*c)), (x, y))[
        1
    ],
)


def mixed_program(seed):
    """Arrays of every type that are small enough to stay in registers, each made from parts of others."""

    def program(*given):
        rng, arrays = np.random.default_rng(seed), list(given)
        for _ in range(80):
            x, y, z = (arrays[-min(rng.geometric(0.2), len(arrays))] for _ in range(3))
            y, z = (jnp.tile(each, -(-len(x) // len(each)))[: len(x)] for each in (y.astype(x.dtype), z))
            arrays.append(_small(rng.choice(MIXTURES)(x, y, z, rng)))
        return arrays[5::3]

    rng = np.random.default_rng(seed)
    types = "f8", "f4", "i8", "i4", "?"
    return program, *(rng.integers(-2, 3, rng.integers(1, 18)).astype(dtype) for dtype in types)
