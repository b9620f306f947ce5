import time

import jax
import pytest

from fpjax import _lazy
from fpjax.runtime import backends
from fpjax.runtime.batch import dispatch


@pytest.fixture
def patch_runtime(monkeypatch):
    """`monkeypatch.setattr`, with no compiled solve carried into the patch or out of it."""

    def patch(*arguments):
        monkeypatch.setattr(*arguments)
        dispatch._kept.cache_clear()

    yield patch
    dispatch._kept.cache_clear()


@pytest.fixture
def use_backend(patch_runtime):
    """Lays all later work out for a given back end. JAX still runs it on the CPU."""
    return lambda backend: patch_runtime(backends, "choose", lambda target: backend)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Turns the cache on, and gives the folder of its entries."""
    monkeypatch.setenv("FPJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_lazy, "IMPORTED", time.time())
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "compiled"
    jax.config.update("jax_enable_compilation_cache", False)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
