"""Compiled solves are kept for later processes, and used only for what they were compiled for."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpjax as fp
from fpjax import _lazy
from fpjax.runtime import disk_cache, installation
from fpjax.runtime.backends.kernel import translation
from fpjax.runtime.batch import dispatch
from fpjax.runtime.ir import digest, graph
from fpjax.solver import api, call
from fpjax.solver.problem import Options

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


def bump(x, c):
    return fp.ratio(x, x * x + c)


def name_of(fn=bump, x0=1.0, args=4.0, over=None, subject_to=None, starts=1, maximize=True, **options):
    stated = api.state(
        maximize, fn, x0, args, over or fp.Box(0, 9), subject_to, starts, 0, Options(**options)
    )
    job, data = call.prepare(*stated)
    return digest.of(job, [data.one_draw(place).dtype for place in range(len(data.arrays))])


def with_slope(slope):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda point, change: (point[0], slope(change[0])))
    return lambda x, c: bump(same(x), c)


def test_all_that_shapes_a_solve_changes_its_name():
    names = [
        name_of(),
        name_of(lambda x, c: fp.ratio(x, x * x - c)),
        name_of(lambda x, c: fp.ratio(x, x**3 + c)),
        name_of(lambda x, c: fp.ratio(x, x**4 + c)),
        name_of(lambda x, c: fp.ratio(x, x**0.5 + c)),
        name_of(lambda x, c: fp.ratio(x, x**-0.5 + c)),
        name_of(lambda x, c: fp.log1p(bump(x, c))),
        name_of(lambda x, c: fp.log(bump(x, c))),
        name_of(lambda x, c: 2.0 * bump(x, c)),
        name_of(lambda x, c: -2.0 * bump(x, c)),
        name_of(lambda x, c: bump(jnp.clip(x, 0, 1), c)),
        name_of(lambda x, c: bump(jax.lax.cond(x > 1, jnp.sin, jnp.cos, x), c)),
        name_of(lambda x, c: bump(jax.lax.cond(x > 1, jnp.cos, jnp.sin, x), c)),
        name_of(with_slope(lambda change: change)),
        name_of(with_slope(lambda change: -change)),
        name_of(subject_to=lambda x, c: [fp.plain(x) <= c]),
        name_of(subject_to=lambda x, c: [fp.plain(x) >= c]),
        name_of(subject_to=lambda x, c: [fp.plain(x) == c]),
        name_of(args=4),
        name_of(x0=np.ones(2)),
        name_of(x0=np.float32(1), args=np.float32(4)),
        name_of(over=fp.Box(0)),
        name_of(over=fp.Ball(9.0)),
        name_of(starts=2),
        name_of(maximize=False),
        name_of(method="direct"),
        name_of(inner="jaxopt"),
        name_of(tol=1e-3),
        name_of(max_iter=7),
        name_of(history=True),
        name_of(gap=0.1),
        name_of(gap=0.1, max_boxes=10),
    ]
    assert [index for index, name in enumerate(names) if name is None or names.count(name) > 1] == []
    assert name_of(lambda y, d: fp.ratio(y, y * y + d), args=5.0) == names[0]


def test_every_option_is_part_of_the_name_even_if_equality_ignores_it():
    options = Options()
    assert digest.of(options) == digest.of(replace(options)) != digest.of(replace(options, tol=0.0))
    assert len({digest.of(value) for value in (1, 1.0, True, "1", (1,), [1], 0.0, -0.0, None)}) == 9


class Pair(NamedTuple):
    first: float


def test_code_of_the_users_has_no_name():
    class Mine(fp.Box):
        pass

    made = {}
    exec("class Thing: pass", made)
    assert name_of(inner=lambda loss, start, project: start) is None
    assert name_of(lambda x, c: bump(x + jax.pure_callback(np.sin, c, c), c)) is None
    assert {digest.of(each) for each in (Mine, made["Thing"], bump, lambda: 0, object())} == {None}
    assert digest.of(Pair(1.0)) not in (None, digest.of((1.0,)))


def test_settings_of_jax_and_xla_change_the_name(monkeypatch):
    names = [digest.of_settings()]
    for setting in jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.default_prng_impl("rbg"):
        with setting:
            names.append(digest.of_settings())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len({*names, digest.of_settings()}) == 5


@pytest.mark.parametrize(
    "changed", ["python", "jax", "numpy", "llvm", "assembly", "system", "processor", "scipy", "code"]
)
def test_another_installation_finds_no_entry(folder, monkeypatch, tmp_path, changed):
    (source := tmp_path / "module.py").write_text("STEP = 1")
    monkeypatch.setattr(installation, "_PACKAGE", tmp_path)
    monkeypatch.setattr(installation, "_read", installation._read.__wrapped__)
    monkeypatch.setattr(_lazy, "IMPORTED", time.time() + 60)
    disk_cache.write("entry", b"code")
    assert disk_cache.read("entry") == b"code"
    versions = installation.versions()
    if changed == "code":
        source.write_text("STEP = 2")
    else:
        assert versions[changed]
        monkeypatch.setattr(installation, "versions", lambda: versions | {changed: "another"})
    assert disk_cache.read("entry") is None


def test_nothing_is_kept_once_fpjax_has_changed_under_the_process(folder, monkeypatch):
    monkeypatch.setattr(_lazy, "IMPORTED", 0.0)
    disk_cache.write("entry", b"code")
    assert not folder.exists()


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:-1] + b"?", lambda data: b""])
def test_a_damaged_entry_is_missing_until_it_is_written_again(folder, damage):
    disk_cache.write("entry", b"code")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk_cache.read("entry") is None
    disk_cache.write("entry", b"code")
    assert disk_cache.read("entry") == b"code"


@posix
@pytest.mark.parametrize("opened", ["folder", "file"])
def test_what_others_could_have_written_is_not_read(folder, opened):
    disk_cache.write("entry", b"code")
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    (folder if opened == "folder" else path).chmod(0o777)
    assert disk_cache.read("entry") is None


def test_the_folder_keeps_the_entries_used_last_and_files_of_others(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1000)
    for name in "abcd":
        disk_cache.write(name, bytes(200))
    (folder / "notes.txt").write_bytes(bytes(5000))
    (abandoned := folder / f"{'0' * 64}.abc.tmp").touch()
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert all(map(disk_cache.read, "abd"))
    disk_cache.write("e", bytes(200))
    assert [name for name in "abcde" if disk_cache.read(name)] == list("abde")
    assert (folder / "notes.txt").exists() and not abandoned.exists()


def test_writers_at_once_never_show_half_an_entry(folder):
    def rewrite(byte):
        disk_cache.write("entry", bytes([byte]) * 200_000)
        return disk_cache.read("entry")

    with ThreadPoolExecutor(4) as pool:
        seen = [each for each in pool.map(rewrite, range(24)) if each or sys.platform != "win32"]
    assert all(each == each[:1] * 200_000 for each in seen) and len(list(folder.iterdir())) == 1


def test_where_the_folder_is(folder, monkeypatch, tmp_path):
    assert disk_cache.folder() == folder
    monkeypatch.delenv("FPJAX_CACHE_DIR")
    assert "fpjax" in disk_cache.folder().parts and tmp_path not in disk_cache.folder().parents
    jax.config.update("jax_enable_compilation_cache", False)
    assert disk_cache.folder() is None


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file")
    disk_cache.write("entry", b"code")
    assert disk_cache.read("entry") is None


def test_a_kept_solve_is_neither_traced_nor_compiled_and_damage_is_mended(folder, compilations, monkeypatch):
    def solve(c):
        dispatch._kept.cache_clear()
        compilations.clear()
        return float(fp.maximize(bump, 1.0, c, over=fp.Box(0, 9), max_iter=77).x)

    assert solve(4.0) == pytest.approx(2, rel=1e-4) and compilations
    with monkeypatch.context() as patch:
        patch.setattr(dispatch._Work, "trace", lambda *_: pytest.fail("It traced the solver."))
        assert solve(9.0) == pytest.approx(3, rel=1e-4) and not compilations
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert solve(16.0) == pytest.approx(4, rel=1e-4) and compilations
    assert solve(25.0) == pytest.approx(5, rel=1e-4) and not compilations


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
import fpjax as fp
from fpjax.apps import sum_rate
from fpjax.runtime.batch import dispatch

if sys.argv[1] == "kept":
    dispatch._Work.trace = lambda *_: sys.exit("It traced the solver.")
gain = np.random.default_rng(0).exponential(size=(300, 4, 4))
volume = lambda p, g: fp.plain(jnp.linalg.slogdet(jnp.diag(p) + g @ g.T)[1])
print(np.asarray(sum_rate.solve(gain, noise=0.1, p_max=10).value).sum().hex())
print(float(fp.maximize(volume, np.ones(4), gain[0], over=fp.Budget(4.0)).value).hex())
"""


@pytest.mark.slow
def test_processes_share_a_folder_and_a_later_one_gives_the_same_bits(tmp_path, quick_subprocesses):
    def start(mode):
        environment = {**os.environ, "FPJAX_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
        command = [sys.executable, "-c", SCRIPT, mode]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    outputs = [process.communicate()[0] for process in [start("new"), start("new")]]
    outputs.append(start("kept").communicate()[0])
    assert len(set(outputs)) == 1 and outputs[0].count(b"0x1.") == outputs[0].count(b"\n") == 2, outputs


def test_a_kernel_is_named_by_all_of_its_graph():
    def name(function, x=np.ones((2, 2))):  # noqa: B008
        return digest.of_values(graph.trace(function, x)[0])

    def looped(step):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + step, x)

    functions = [jnp.sin, jnp.cos, lambda x: x.sum(0), lambda x: x.sum(1), looped(1.0), looped(2.0)]
    functions += [lambda x: x - x.T, lambda x: x.T - x, lambda x: x * np.eye(2), lambda x: x * np.tri(2)]
    names = [*map(name, functions), name(jnp.sin, np.ones(4)), name(jnp.sin, np.ones((2, 2), "f4"))]
    assert None not in names and len(set(names)) == len(names) and name(looped(1.0)) == names[4]


def test_under_the_callers_jit_a_kept_kernel_is_not_translated_again(folder, monkeypatch):
    def solve(c):
        return float(jax.jit(lambda c: fp.maximize(bump, 1.0, c, over=fp.Box(0, 9), max_iter=78).x)(c))

    assert solve(4.0) == pytest.approx(2, rel=1e-4)
    dispatch._kept.cache_clear()
    monkeypatch.delattr(translation, "translate")
    assert solve(9.0) == pytest.approx(3, rel=1e-4)
