"""A real start for a beamformer is reported; powers, amplitudes and angles are not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fpjax as fp
from fpjax.solver.checks import real_start
from fpjax.solver.problem import Problem

H = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j]
h, BALL = H[0], fp.Ball(1.0)


def heard(signal):
    return fp.ratio(jnp.abs(signal) ** 2, 1.0)


def beam(v):
    return heard(h @ v)


def covariance(p):
    return fp.logdet1p(fp.matrix_ratio(H[:, :1], jnp.eye(4) + (H * p[None]) @ H.conj().T))


BEAMS = {
    "in a ball": Problem(beam, over=BALL),
    "least power": Problem(lambda v: (v**2).sum(), subject_to=lambda v: [beam(v) >= 1]),
    "cone form": Problem(jnp.linalg.norm, subject_to=lambda v: [fp.plain(jnp.real(h @ v)) >= 1]),
    "quadratic form": Problem(lambda v: fp.ratio(jnp.real(v.conj() @ H @ v), v @ v)),
    "normalised": Problem(lambda v: beam(v / jnp.linalg.norm(v))),
    "precoder": Problem(
        lambda v: fp.logdet1p(fp.matrix_ratio(H[:, :2] @ v.reshape(2, 2), jnp.eye(4))), over=BALL
    ),
    "in a loop": Problem(lambda v: heard(jax.lax.map(lambda row: jnp.vdot(row, v), H)), over=BALL),
    "through a solve": Problem(lambda v: heard(jnp.linalg.solve(H, v)), over=BALL),
    "spectrum": Problem(lambda v: heard(jnp.fft.fft(v)), over=BALL),
    "surface": Problem(
        lambda z: heard(1 + h @ jnp.diag(z) @ H), over=fp.Projection(lambda z: z / jnp.abs(z))
    ),
    "projected": Problem(beam, over=fp.Projection(optax.projections.projection_l2_ball)),
}
OTHERS = {
    "real data": Problem(lambda v: heard(h.real @ v), over=BALL),
    "powers": Problem(lambda p: fp.ratio(jnp.abs(H) ** 2 @ p, 1.0)),
    "roots of powers": Problem(lambda p: beam(jnp.sqrt(p))),
    "powers in a covariance": Problem(covariance, subject_to=lambda p: [fp.total(p) <= 1]),
    "powers in a budget": Problem(covariance, over=fp.Budget(1.0)),
    "amplitudes": Problem(beam, over=fp.Box(0, 1)),
    "clipped amplitudes": Problem(beam, over=fp.Projection(lambda a: jnp.clip(a, 0, 1))),
    "angles": Problem(lambda angle: beam(jnp.exp(1j * angle))),
    "angles by cosine": Problem(lambda angle: beam(jnp.cos(angle) + 1j * jnp.sin(angle))),
    "positions": Problem(lambda x: heard(jnp.exp(2j * np.pi * np.arange(4) * x).sum()), over=BALL),
    "polar": Problem(lambda x: heard(h[:2] @ (x[:2] * jnp.exp(1j * x[2:])))),
    "two halves": Problem(lambda x: heard(h[:2] @ (x[:2] + 1j * x[2:])), over=BALL),
    "two parts": Problem(lambda x: heard(h[:2] @ jax.lax.complex(x[:2], x[2:])), over=BALL),
}


@pytest.mark.parametrize("name", BEAMS | OTHERS)
def test_only_what_looks_like_a_beamformer_is_suspected(name):
    assert real_start.suspects((BEAMS | OTHERS)[name], np.ones(4)) == (("x0",) if name in BEAMS else ())


def test_the_leaf_is_named():
    problem = Problem(lambda x: heard((h * jnp.exp(1j * x["angle"])) @ H @ x["v"] * x["z"]))
    assert real_start.suspects(problem, {"angle": np.ones(4), "v": np.ones(4), "z": 1j}) == ("x0['v']",)


def test_every_call_warns_at_the_callers_line_and_the_remedy_works():
    def model(v, _):
        return heard(np.array([1, 1j]) @ v)

    for _ in range(2):
        with pytest.warns(UserWarning, match=r"complex.*x0 \+ 0j") as caught:
            solution = fp.maximize(model, np.ones(2), over=BALL)
        assert [each.filename for each in caught] == [__file__]
    assert solution.value == pytest.approx(1)
    assert fp.maximize(model, np.ones(2) + 0j, over=BALL).value == pytest.approx(2)
    assert "real_start" in [finding.kind for finding in fp.check(model, np.ones(2), over=BALL).findings]
