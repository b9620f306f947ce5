"""One compiled program serves every number of draws, and later stages wait until a draw needs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpjax as fp
from fpjax.apps import sum_rate
from fpjax.runtime.batch import sparse_products, vector_lanes

RNG = np.random.default_rng(0)


def gains(draws, links):
    return RNG.exponential(size=(draws, links, links)) * (0.1 + np.eye(links))


def test_a_new_batch_size_compiles_nothing_and_changes_no_bit(compilations):
    gain = gains(30_000, 3)

    def solve(gain):
        return sum_rate.solve(gain, noise=0.1, p_max=1.0, starts=1)

    solve(gain[:1])
    compilations.clear()
    whole = solve(gain)
    assert len(compilations) <= 1  # The stage for hard draws.
    whole = {name: np.asarray(getattr(whole, name)) for name in ("x", "value", "iterations")}
    compilations.clear()
    for rows in (np.arange(1), np.arange(5, 42), np.arange(5000), np.arange(60).reshape(3, 20), np.arange(0)):
        part = solve(gain[rows])
        for name, expected in whole.items():
            assert_array_equal(getattr(part, name), expected[rows])
    assert not compilations


def test_a_model_outside_the_kernel_compiles_once_too(compilations):
    def model(x, gain):  # The transforms, of a prime length, keep it out. All goes to the largest gain.
        return fp.log1p(fp.ratio(jnp.fft.ifft(jnp.fft.fft(gain, 257)).real[:3] @ x, 1.0))

    gain = RNG.exponential(size=(70, 3))
    for count in (70, 1, 33):
        solution = fp.maximize_batch(model, np.full(3, 0.2), gain[:count], over=fp.Budget(1.0))
        assert_allclose(solution.value, np.log1p(gain[:count].max(1)), rtol=1e-6)
        assert count == 70 or not compilations
        compilations.clear()


def test_a_later_stage_is_compiled_for_the_first_draw_that_needs_it(compilations):
    def valley(x, stiffness):
        return fp.ratio(1.0, 1 + (x[0] - 0.3) ** 2 + stiffness * (x[1] - x[0] ** 2) ** 2)

    def solve(stiffness):
        return fp.maximize_batch(valley, np.array([0.9, 0.8]), stiffness, over=fp.Box(0, 1))

    stiffness = np.ones(40)
    assert solve(stiffness).converged.all()
    compilations.clear()
    stiffness[[3, 31]] = 1e5
    found = solve(stiffness)
    assert len(compilations) == 1
    assert found.converged.all()
    assert_allclose(found.x, np.tile([0.3, 0.09], (40, 1)), atol=1e-5)
    assert_allclose(found.x, jax.jit(solve)(stiffness).x, atol=1e-5)


@pytest.mark.parametrize(
    ("links", "module", "name", "off"),
    [(4, vector_lanes, "LARGEST_ARRAY", 0), (19, vector_lanes, "LARGEST_ARRAY", 0),
     (61, sparse_products, "FEWEST_ENTRIES", 10**9)],
)  # fmt: skip
def test_lanes_and_skipped_zeros_take_the_plain_kernels_steps(patch_runtime, links, module, name, off):
    gain, start = gains(70, links), np.ones(links)
    start[1] = 0
    gain[7, 0, 1] = np.nan

    def solve():
        def model(p, gain):
            return fp.log1p(fp.ratio(jnp.diagonal(gain) * p, (gain * gain) @ p + 0.1))

        return fp.maximize_batch(model, start, gain, over=fp.Box(0, 1), max_iter=12)

    quick = solve()
    patch_runtime(module, name, off)
    plain = solve()
    assert np.flatnonzero(np.isnan(quick.value)).tolist() == [7]
    assert_allclose(quick.value, plain.value, rtol=1e-7)
    assert (np.delete(quick.x, 7, 0) == 0).any()


def test_progress_counts_up_to_all_draws(capsys):
    gain, seen = gains(20_000, 3), []
    with fp.progress(lambda *pair: seen.append(pair)):
        shown = sum_rate.solve(gain, noise=0.1, p_max=1.0, starts=1)
    done = [pair[0] for pair in seen]
    assert {pair[1] for pair in seen} == {20_000}
    assert len(done) > 4 and done == sorted(done) and (done[0], done[-1]) == (0, 20_000)
    with fp.progress():
        assert_array_equal(shown.x, sum_rate.solve(gain, noise=0.1, p_max=1.0, starts=1).x)
    assert "20000/20000" in capsys.readouterr().err
    with pytest.raises(TypeError, match="a function of"), fp.progress(True):
        pass


def test_unused_rows_are_never_cast(monkeypatch):
    def dirty(shape, dtype=float):  # As float64, these bytes overflow float32.
        return np.full(shape, 0x7E if dtype is np.uint8 else 0, dtype)

    monkeypatch.setattr(np, "empty", dirty)
    with jax.enable_x64(False):
        found = fp.maximize_batch(
            lambda x, c: fp.ratio(x, x * x + c), 1.0, np.full(3, 4.0), over=fp.Box(0, 9)
        )
    assert_allclose(found.x, 2, rtol=1e-3)
