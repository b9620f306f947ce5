"""Ctrl-C stops a kernel wherever it runs. These loops would otherwise go on for hours."""

import _thread
import contextlib
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fpjax.apps import sum_rate
from fpjax.experiments import Experiment, sweep
from fpjax.runtime import interrupts, resources
from fpjax.runtime.batch import batched_loop, dispatch

ENDLESS = 1e12


def spin(passes):
    def step(state):
        return (state[1] >= passes) | (state[2].min() < 0), state[1] + 1, jnp.sqrt(state[2] + 1)

    start = jnp.array(False), jnp.zeros(()), jnp.zeros(2000)
    return batched_loop.run(batched_loop.Loop.on_state("spinning", step), start)[1]


def beside_xla(passes):
    """An FFT of a prime length makes XLA run the program in a thread of its own."""
    return spin(passes + jnp.fft.fft(jnp.full(4099, passes))[1].real.clip(0, 0))


@contextlib.contextmanager
def ctrl_c(handler=signal.default_int_handler, after=0.15):
    before, timer = signal.signal(signal.SIGINT, handler), threading.Timer(after, _thread.interrupt_main)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def assert_no_kernel_runs():
    """A kernel that had gone on would use a core."""
    began = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - began < 0.05


@pytest.mark.parametrize(
    ("function", "draws", "cores"), [(spin, (), 1), (spin, (8,), 1), (spin, (8,), 2), (beside_xla, (), 1)]
)
def test_a_solve_stops_and_the_next_is_right(monkeypatch, function, draws, cores):
    monkeypatch.setattr(resources, "cores", lambda: cores)

    def solve(passes):
        return dispatch.run(function, [np.full(draws, passes)], [bool(draws)])

    solve(1.0)
    with pytest.raises(KeyboardInterrupt), ctrl_c():
        solve(ENDLESS)
    assert_no_kernel_runs()
    np.testing.assert_array_equal(solve(9.0), np.full(draws, 10))


def test_a_solve_under_jit_stops():
    solve = jax.jit(spin)
    solve(1.0)
    with pytest.raises(KeyboardInterrupt), ctrl_c():
        try:
            solve(ENDLESS).block_until_ready()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert interrupts.STOPPED in str(error)
            time.sleep(1)


def test_a_handler_that_raises_nothing_lets_the_solve_finish_and_another_threads_solve_survives():
    def solve(passes):
        return float(dispatch.run(spin, [np.float64(passes)], [False]))

    solve(1)
    handled = []
    with ctrl_c(lambda *_: handled.append(True), after=0.01):
        while not handled:
            assert solve(1e5) == 1e5 + 1
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(solve, 2e5)
        while not other.running() and not other.done():
            time.sleep(0.001)
        with interrupts._kernels_stopped():
            time.sleep(0.1)
            assert not other.done()
        assert other.result() == 2e5 + 1


def test_the_wait_for_a_compiler_ends():
    finish = threading.Event()
    with pytest.raises(KeyboardInterrupt), ctrl_c():
        interrupts.apart(finish.wait)
    finish.set()


@pytest.mark.slow
def test_a_sweep_stops_its_workers():
    def evaluate(draws, passes=1.0):
        passes = lax.full_like(draws, passes)
        return {"value": dispatch.run(spin, [np.asarray(passes)], [True])}

    experiment = Experiment(lambda key: jax.random.uniform(key), evaluate, jit=False)
    sweep(experiment, draws=4)
    with pytest.raises(KeyboardInterrupt), ctrl_c(after=0.5):
        sweep(experiment, draws=4, settings={"passes": ENDLESS})
    assert_no_kernel_runs()


@pytest.mark.slow
def test_a_long_proof_stops():
    gain = np.random.default_rng(0).exponential(size=(18, 18)) * 0.1 + np.eye(18)
    options = {"noise": 0.1, "p_max": 10, "starts": 1, "gap": 0.01, "max_boxes": 10**9}
    assert sum_rate.solve(gain * 1e-9, **options).converged
    with pytest.raises(KeyboardInterrupt), ctrl_c():
        sum_rate.solve(gain, **options)
    assert_no_kernel_runs()
