import jax
import numpy as np
import pytest

from fpjax.apps import channels
from fpjax.experiments import sweep
from fpjax.experiments.sweeps import job


@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_compiling_the_generator_quickly_keeps_every_bit(wide, monkeypatch):
    seen = []

    def keep(_, part, draws):
        seen.append(draws)
        return {"value": np.zeros(5000)}

    def draw(index):
        return channels.wiretap(jax.random.fold_in(jax.random.key(3), index), 5, 2, direct=0.7)

    monkeypatch.setattr(job, "_part", keep)
    usual = {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        usual["xla_cpu_use_fusion_emitters"] = True
    with jax.enable_x64(wide):
        sweep("secrecy", draws=5000, seed=3, chunk_size=5000, settings={"direct": 0.7})
        expected = jax.jit(jax.vmap(draw), compiler_options=usual)(np.arange(5000, dtype=np.uint32))
    for name, array in expected._asdict().items():
        np.testing.assert_array_equal(seen[0][name], array)
