"""Packages import their names on first use, and give what they promise to type checkers."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import fpjax

ROOT = Path(fpjax.__file__).parent
LAZY = [path for path in sorted(ROOT.rglob("__init__.py")) if "_lazy.exports" in path.read_text("utf-8")]


@pytest.mark.parametrize("path", LAZY, ids=lambda path: path.parent.name)
def test_each_name_is_what_type_checkers_see(path):
    package = importlib.import_module(".".join(path.parent.relative_to(ROOT.parent).parts))
    (block,) = (node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.If))
    promised = {}
    exec(compile(ast.Module(block.body, []), path.name, "exec"), {}, promised)
    assert {name: getattr(package, name) for name in package.__all__} == promised
    assert set(package.__all__) <= set(dir(package))
    assert not hasattr(package, "absent")


def test_the_first_use_may_be_inside_a_trace():
    """A module that computed with JAX on import would keep a tracer."""
    script = """
import sys
import fpjax as fp
from fpjax.apps import aoi, beamforming, energy, radar, secrecy, sum_rate
assert "jax" not in sys.modules
import jax

def touch():
    for package in (fp, aoi, beamforming, energy, radar, secrecy, sum_rate):
        [getattr(package, name) for name in package.__all__]

assert not jax.make_jaxpr(touch)().eqns
"""
    subprocess.run([sys.executable, "-c", script], check=True)
