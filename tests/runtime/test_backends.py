"""Which back end runs a solve, and that a broken kernel costs speed and nothing else."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import fpjax as fp
from fpjax.apps import aoi, beamforming, energy, radar, secrecy, sum_rate
from fpjax.runtime.backends.cpu import Kernel, health, machine, symbols
from fpjax.runtime.backends.kernel import arithmetic

RNG = np.random.default_rng(0)
GAIN = RNG.exponential(size=(3, 3, 3))
BOX = fp.Box(0, 2)


def lowered(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text()


def assert_in_kernel(function, *arguments):
    """Any loop that is left to XLA shows in its program. On constant data that goes for the set-up too."""
    text = lowered(function, *arguments)
    assert "custom_call @fpjax_" in text
    assert "stablehlo.while" not in text


def priced(x, gain):
    return fp.log1p(fp.ratio(gain * x, 1.0)) - 0.4 * jnp.sinh(jnp.arcsinh(x))


def solve_priced():
    solution = fp.maximize_batch(priced, np.ones(3), GAIN[0] + 0.5, over=BOX)
    assert_allclose(solution.x, np.clip(2.5 - 1 / (GAIN[0] + 0.5), 0, 2), atol=1e-4)


def z(x):
    return x * (1 + 2j) + 1


DOCUMENTED = {
    "real": [
        lambda x: jnp.where(x > 1, x / 3, -x) + jnp.round(x) + jnp.floor(x) + jnp.ceil(x) + x % 2,
        jnp.sign,
        lambda x: x**3 + x**1.7 + x**-2 + 2**x + jnp.square(x) + jnp.abs(x) + jnp.clip(x, 0, 1),
        jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log2, jnp.log10, jnp.log1p,
        jax.nn.sigmoid, jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsin, jnp.arccos,
        jnp.arctan, jnp.arcsinh, jnp.arccosh, jnp.arctanh, lambda x: jnp.arctan2(x, x[::-1]), lax.erf,
        lax.erfc,
    ],
    "complex": [
        lambda x: jnp.abs(z(x) / z(2 * x) + z(x) ** 3 - z(x).conj()),
        lambda x: jnp.angle(z(x)) + jnp.sign(z(x)).real + jnp.exp(z(x)).imag + jnp.log(z(x)).real,
    ],
    "reductions": [
        jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.cumsum, jnp.cumprod, lax.cummax, lax.cummin,
        lambda x: x[x.argmax()] * x[x.argmin()] * (x > 1).any() * (x > 0).all(),
    ],
    "indexing and order": [
        lambda x: jnp.pad(jnp.concatenate([x[1:], x[::-1]]), 1).reshape(1, -1).T,
        lambda x: x[np.array([2, 0, 0])].at[np.array([0, 2])].set(x[:2]).at[np.array([1, 1])].add(x[1:]),
        jnp.sort, lambda x: x[jnp.argsort(x)], lambda x: lax.top_k(x, 2)[0],
    ],
    "matrices": [
        lambda x: jnp.outer(x, x) @ jnp.diag(x) @ x,
        lambda x: jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(jnp.diag(x) + 1), x, lower=True),
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + 1) + jnp.linalg.solve(jnp.diag(x) + 1, x),
    ],
    "control": [
        lambda x: lax.cond(x[0] > 1, jnp.sin, jnp.cos, x) + lax.switch(x.argmax(), [jnp.sin, jnp.exp], x),
        lambda x: x * lax.while_loop(lambda n: n < 9, lambda n: 2 * n, lax.stop_gradient(x[0]) + 1),
        lambda x: lax.scan(lambda total, one: (total * one, total), x[0], x)[1],
        jax.jit(jnp.sin), jax.nn.relu, jax.checkpoint(jnp.cos),
    ],
}  # fmt: skip


@pytest.mark.parametrize("kind", DOCUMENTED)
def test_each_documented_operation_and_its_gradient_run_in_the_kernel(kind, monkeypatch):
    def model(x, weight):
        return fp.plain(sum((weight * each(x)).sum() for each in DOCUMENTED[kind]))

    def solve(weight):
        return fp.maximize(model, np.ones(3), weight, over=fp.Box(0.1, 2)).x.sum()

    assert_in_kernel(lambda: solve(1.0))
    verdicts, fits = [], Kernel.fits
    monkeypatch.setattr(Kernel, "fits", lambda *both: verdicts.append(fits(*both)) or verdicts[-1])
    assert lowered(jax.grad(solve), 1.0).count("custom_call @fpjax_") == len(verdicts) == 2


POWER = {"noise": 0.1, "p_max": 1.0}
APPLICATIONS = {
    "sum rate": lambda g: sum_rate.solve(g, **POWER),
    "secrecy": lambda g: secrecy.solve(g, g[:, :1], eve_noise=1.0, **POWER),
    "secrecy, direct": lambda g: secrecy.solve(g, g[:, :1], eve_noise=1.0, method="direct", **POWER),
    "energy": lambda g: energy.solve(g, circuit_power=0.1, **POWER),
    "age": lambda g: aoi.solve(3, weights=g[0]),
    "beamforming": lambda g: beamforming.solve(1j * g[:, :, None, None], **POWER),
    "radar": lambda g: radar.solve(g[0], n_tx=2, n_rx=2, samples=3, **POWER),
}


@pytest.mark.parametrize("name", APPLICATIONS)
def test_each_application_runs_in_the_kernel(name):
    assert_in_kernel(lambda: APPLICATIONS[name](GAIN).value)


def test_the_check_for_the_kernel_can_fail(monkeypatch):
    monkeypatch.setenv("FPJAX_NO_KERNEL", "1")
    text = lowered(lambda gain: fp.maximize(priced, np.ones(3), gain, over=BOX).x, GAIN[0, 0])
    assert "fpjax_" not in text and "stablehlo.while" in text


def test_work_on_the_cpu_keeps_the_kernel_beside_a_gpu(patch_runtime):
    patch_runtime(jax, "default_backend", lambda: "gpu")
    gain = jax.device_put(GAIN[0, 0], jax.devices("cpu")[0])
    assert_in_kernel(lambda gain: fp.maximize(priced, np.ones(3), gain, over=BOX).x, gain)
    assert "for the whole solve" in fp.explain(priced, np.ones(3), gain, over=BOX)
    with jax.default_device(jax.devices("cpu")[0]):
        assert "for the whole solve" in fp.explain(priced, np.ones(3), GAIN[0, 0], over=BOX)
    assert "accelerator" in fp.explain(priced, np.ones(3), GAIN[0, 0], over=BOX)


def test_an_exported_program_holds_no_machine_code():
    exported = jax.export.export(jax.jit(lambda g: fp.maximize(priced, np.ones(3), g, over=BOX).x))(
        np.ones(3)
    )
    assert "fpjax_" not in exported.mlir_module()
    assert_allclose(exported.call(np.ones(3)), 1.5, atol=1e-4)


def lose_a_function(monkeypatch):
    module = machine._module
    monkeypatch.setattr(
        machine, "_module", lambda *given: ((found := module(*given))[0].replace("asinh", "lost"), found[1])
    )


FAULTS = {
    "libraries have no lost": lose_a_function,
    "wrong answer": lambda monkeypatch: monkeypatch.setitem(arithmetic.REAL, "sin", arithmetic.REAL["cos"]),
    "version": lambda monkeypatch: monkeypatch.setattr(machine, "_INTERFACE", (99, 0)),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_broken_kernel_gives_one_warning_and_the_right_answer(patch_runtime, monkeypatch, reason):
    patch_runtime(health, "_faults", [])
    FAULTS[reason](monkeypatch)
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        solve_priced()
        fp.maximize(priced, np.ones(3), GAIN[0, 0], over=BOX)
    assert len(caught) == 1
    assert "XLA on the CPU, because" in fp.explain(priced, np.ones(3), GAIN[0, 0], over=BOX)


WITHOUT_LLVM = """
import sys
sys.modules["llvmlite.binding"] = None
import fpjax as fp
for start in (1.0, [1.0, 3.0]):
    print(fp.maximize(lambda x, _: fp.ratio(x, x * x + 4), start, over=fp.Box(0, 9)).x.round(1).max())
"""


@pytest.mark.parametrize(("switched_off", "count"), [("", 1), ("1", 0)])
@pytest.mark.slow
def test_without_llvmlite(quick_subprocesses, switched_off, count):
    environment = {**os.environ, "FPJAX_NO_KERNEL": switched_off}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_LLVM], capture_output=True, text=True, env=environment
    )
    assert done.stdout.split() == ["2.0", "2.0"], done.stderr
    assert done.stderr.count("llvmlite does not load") == count


@pytest.mark.parametrize("triple", ["x86_64-linux-gnu", "x86_64-pc-windows-msvc-elf", "arm64-apple-darwin"])
def test_the_functions_that_code_needs_are_read_on_every_system(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(
        "declare double @one(double)\ndefine double @own(double %x) {\n%y = call double @one(double %x)\n"
        "%z = frem double %y, %x\nret double %z\n}"
    )
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of LLVM has no such target")
    assert symbols.undefined(target.create_target_machine(jit=True).emit_object(module)) == {"one", "fmod"}


def test_debug_nans_passes_a_healthy_batch_and_catches_a_bad_draw(monkeypatch):
    monkeypatch.setattr(np, "empty", lambda shape, dtype=float: np.full(shape, 255, dtype))  # As bytes, NaN.
    with jax.debug_nans(True):
        solve_priced()
        with pytest.raises(FloatingPointError, match="status says"):
            fp.maximize_batch(priced, np.ones(3), GAIN[0] * np.array([[1], [np.nan], [1]]), over=BOX)


def test_explain_names_the_operation_and_its_line_without_compiling(compilations):
    def model(p, gain):
        modes = jax.scipy.special.gammaln(gain @ p)
        return fp.log1p(fp.ratio(modes, 1.0))

    def floors(p, gain):
        return [fp.plain(p.sum()) == 1, fp.ratio(p, gain @ p) >= 0.1]

    health.fault()
    compilations.clear()
    text = fp.explain(model, np.ones(3), GAIN[0], over=BOX, subject_to=floors, method="direct")
    line = model.__code__.co_firstlineno + 1
    for expected in (
        "3 real numbers, in float64, over Box", "Objective: 3 ratios", "Method: direct",
        "1 linear equality, 3 nonlinear inequalities", "surrogate steps (XLA)", "interior point (XLA)",
        ": the kernel has no rule for it", "lgamma on ", f"test_backends.py:{line}",
    ):  # fmt: skip
        assert expected in text
    assert not compilations


SHARDED = """
import contextlib, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import fpjax as fp

mesh, c = jax.make_mesh((2,), ("draws",)), np.linspace(1, 2, 8, dtype=np.float32)
spread = jax.device_put(c, jax.NamedSharding(mesh, jax.P("draws")))
model, box = lambda x, c: fp.ratio(x, x * x + c * c), fp.Box(0, 9)
one = lambda c: fp.maximize(model, 1.0, c, over=box).x
closing = lambda c: fp.maximize(lambda x, _: model(x, c), 1.0, over=box).x
batch = lambda c: fp.maximize_batch(model, 1.0, c, over=box).x
cases = [(jax.vmap(one), c), (jax.vmap(closing), c), (batch, c), (jax.vmap(jax.grad(one)), 1)]
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        for solve, right in cases:
            found = jax.jit(solve)(spread)
            np.testing.assert_allclose(found, right, rtol=1e-2)
            assert len(found.devices()) == 2
assert "@fpjax_" in jax.jit(jax.vmap(one)).lower(spread).as_text()
assert "@fpjax_" in jax.jit(one).lower(c[0]).as_text()
"""


def test_draws_spread_over_a_mesh(quick_subprocesses):
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
