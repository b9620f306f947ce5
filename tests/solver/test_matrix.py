"""Matrix FP end to end, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fpjax as fp

POWER = 4.0
RNG = np.random.default_rng(3)


def normal(*shape):
    return (RNG.normal(size=shape) + 1j * RNG.normal(size=shape)) / np.sqrt(2)


# Two streams and three antennas at the eavesdropper: its numerator, on the min side, is singular.
USER, EAVESDROPPER, START = normal(2, 3), 0.6 * normal(3, 3), normal(3, 2) / 2


def secrecy_rate(beams, _):
    heard, overheard = (fp.matrix_ratio(h @ beams, np.eye(len(h))) for h in (USER, EAVESDROPPER))
    return fp.logdet1p(heard) - fp.logdet1p(overheard)


def numpy_secrecy_rate(beams):
    heard, overheard = (
        np.linalg.slogdet(np.eye(len(h)) + h @ beams @ (h @ beams).conj().T)[1] for h in (USER, EAVESDROPPER)
    )
    return heard - overheard


@pytest.fixture(scope="module")
def secrecy_capacity():
    """The best of several SLSQP runs over a full 3 × 3 precoder."""
    runs = [
        minimize(
            lambda v: -numpy_secrecy_rate(v.view(complex).reshape(3, 3)),
            start,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda v: POWER - v @ v},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        for start in np.random.default_rng(0).normal(size=(3, 18)) / 3
    ]
    return max(-run.fun for run in runs if run.success)


@pytest.mark.parametrize("method", ["accelerated", "direct", "dual"])
def test_mimo_wiretap_channel(method, secrecy_capacity):
    solution = fp.maximize(secrecy_rate, START, over=fp.Ball(POWER**0.5), method=method, history=True)
    assert solution.converged
    assert_allclose(solution.value, secrecy_capacity, rtol=1e-7)
    assert_allclose(solution.value, numpy_secrecy_rate(np.asarray(solution.x)), rtol=1e-12)
    gains = np.diff(solution.history)
    assert (gains >= 0).all() and (gains[:3] > 0).any()
    if method != "accelerated":  # The surrogate steps do the work, a little at a time.
        assert (gains[:5] > 1e-4).all()


def test_trace_trace_inverse_and_a_function_of_ones_own_reach_their_closed_forms():
    """Three separate designs X, each with ‖X‖ ≤ 1 and R = XᴴB⁻¹X, solved as one sum by surrogate steps."""
    basis, gains = np.linalg.qr(np.hstack([USER.T, START[:, :1]]))[0], np.array([4.0, 1.0, 0.25])
    noise = basis / gains @ basis.conj().T

    def log_volume(matrix):
        return jnp.log(jnp.linalg.det(matrix).real)

    def objective(x, _):
        first, second, third = (fp.matrix_ratio(x[index], noise) for index in range(3))
        return fp.trace(first) - fp.trace_inverse(second) + fp.apply(log_volume, third, increasing=True)

    over = fp.Ball(1.0, axis=(1, 2))
    solution = fp.maximize(objective, np.stack([START] * 3), over=over, method="direct")
    first, second, third = (x.conj().T @ np.linalg.solve(noise, x) for x in np.asarray(solution.x))
    assert solution.converged
    assert_allclose(np.trace(first), gains[0], rtol=1e-8)
    assert_allclose(np.trace(np.linalg.inv(second)), (gains[:2] ** -0.5).sum() ** 2, rtol=1e-8)
    assert_allclose(np.linalg.det(third), (gains[:2] / 2).prod(), rtol=1e-8)


def test_a_large_matrix_ratio_has_its_first_three_derivatives():
    rng = np.random.default_rng(0)
    root, mixing = (rng.normal(size=(2, 2, 7, size, 2)) @ [1, 1j] for size in (2, 9))

    def parts(t):
        leak = mixing[0] + t * mixing[1]
        return root[0] + jnp.sin(t) * root[1], leak @ leak.conj().mT

    def ours(t):
        return fp.evaluate(fp.logdet1p(fp.matrix_ratio(*parts(t)))).sum()

    def theirs(t):
        signal, noise = parts(t)
        return (jnp.linalg.slogdet(noise + signal @ signal.conj().mT)[1] - jnp.linalg.slogdet(noise)[1]).sum()

    for derive in (jax.grad, jax.jacfwd, jax.grad):
        ours, theirs = derive(ours), derive(theirs)
        assert jax.jit(ours)(0.3) == pytest.approx(float(jax.jit(theirs)(0.3)), rel=1e-9)
