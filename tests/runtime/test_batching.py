import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpjax as fp
from fpjax.runtime.backends import xla
from fpjax.runtime.batch import batch_last
from fpjax.runtime.ir import graph


def priced_rate(x, args):
    return fp.log1p(fp.ratio(args["gain"] * x, 1.0)) - args["price"] * x


def best(gain, price, limit):
    return np.clip(1 / price - 1 / gain, 0, limit)


def test_nested_vmap_gives_each_element_its_own_data():
    rng = np.random.default_rng(0)
    gain, price, limit = rng.uniform(0.5, 9, (7, 3)), rng.uniform(0.2, 1, 11), np.array([1.0, 3.0])

    def solve(gain, price, limit):
        def model(x, gain):  # The price is closed over.
            return priced_rate(x, {"gain": gain, "price": price})

        return fp.maximize(model, jnp.ones(3), gain, over=fp.Box(0.0, limit), history=True, max_iter=60)

    nested = jax.vmap(jax.vmap(jax.vmap(solve, (0, None, None)), (None, 0, None)), (None, None, 0))
    solution = jax.jit(nested)(gain, price, limit)
    assert solution.converged.shape == (2, 11, 7)
    assert solution.converged.all()
    expected = best(gain[None, None], price[None, :, None, None], limit[:, None, None, None])
    np.testing.assert_allclose(solution.x, expected, atol=2e-5)
    start = np.log1p(gain).sum(-1)[None] - 3 * price[:, None]
    np.testing.assert_allclose(solution.history[0, ..., 0], start, atol=1e-13)


def test_a_batch_in_pieces_and_threads_keeps_its_order(monkeypatch):
    monkeypatch.setattr(xla, "PIECE_NUMBERS", 5000)
    gain = np.random.default_rng(1).uniform(0.5, 9, (3, 7001)).astype(np.float32)
    args = {"gain": gain, "price": 0.4}
    solution = fp.maximize_batch(priced_rate, np.ones(3, np.float32), args, over=fp.Box(0, 2), args_axis=1)
    assert solution.x.dtype == np.float32
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, best(gain.T, 0.4, 2), atol=1e-3)


def test_batch_lengths_that_disagree_are_refused():
    with pytest.raises(ValueError, match=r"\[3, 4\].*args_axis"):
        fp.maximize_batch(priced_rate, np.ones(3), {"gain": np.ones((4, 3)), "price": np.ones(3)})


def test_draws_left_on_the_last_axis_are_pointed_out():
    with pytest.raises(TypeError, match="args_axis=-1"):
        fp.maximize_batch(lambda x, gain: fp.ratio(x, gain @ x), np.ones(3), np.ones((3, 3, 20)))


def test_the_lane_replay_equals_vmap():
    rng = np.random.default_rng(2)
    shared = rng.normal(size=(3, 4))

    def function(matrix, z):
        product = jnp.einsum("ij,kj->ik", matrix, shared) @ jnp.cumsum(z.real)
        picked = jnp.sort(product)[jnp.argmax(abs(z))]
        grown = jax.lax.while_loop(lambda v: v < 9, lambda v: 2 * v + 1, abs(picked))
        return jnp.concatenate(
            [jnp.pad(product, 1), jnp.diagonal(matrix.T), (z * z.conj()).real]
        ) + grown, z.sum()

    matrices, zs = rng.normal(size=(5, 3, 4)), rng.normal(size=(5, 3)) + 1j * rng.normal(size=(5, 3))
    traced, _ = graph.trace(function, matrices[0], zs[0])

    def replay(*arrays):
        arguments = [batch_last.Value(jnp.moveaxis(array, 0, -1), True) for array in arrays]
        return batch_last.run(traced, arguments, 5)

    for ours, theirs in zip(
        jax.jit(replay)(matrices, zs), jax.jit(jax.vmap(function))(matrices, zs), strict=True
    ):
        np.testing.assert_allclose(np.moveaxis(ours, -1, 0), theirs, rtol=1e-13)


def test_products_with_columns_give_the_hessian_of_a_complex_model():
    rng = np.random.default_rng(0)
    channel, x = rng.normal(size=(2, 3, 4, 2)) @ [1, 1j], rng.normal(size=16)

    def rate(x):
        beams = (x[:8] + 1j * x[8:]).reshape(2, 4)
        heard = jnp.einsum("bua,ba->bu", channel, beams)
        return jnp.log1p(jnp.abs(heard @ channel[0].real) ** 2).sum() + jnp.cumsum(x)[5] ** 3

    found = batch_last.of_columns(jax.linearize(jax.grad(rate), x)[1], jnp.eye(16))
    np.testing.assert_allclose(found, jax.hessian(rate)(x), atol=1e-10)


def test_results_that_cannot_fit_are_refused_with_their_size():
    args = {"gain": np.broadcast_to(1.0, (10**6, 3)), "price": 0.4}
    with pytest.raises(ValueError, match=r"1,000,000 draws would need 7,4\d\d GiB"):
        fp.maximize_batch(priced_rate, np.ones(3), args, over=fp.Box(0, 2), history=True, max_iter=10**6)
