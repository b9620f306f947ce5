"""What spares tracing the costs of the interpreter."""

import gc

import pytest

from fpjax.runtime.ir.tracing import unhindered


def test_garbage_waits_and_is_collected_again_after_an_error():
    @unhindered
    def fail(*, why):
        assert not unhindered(gc.isenabled)() and not gc.isenabled()
        raise KeyError(why)

    with pytest.raises(KeyError, match="this"):
        fail(why="this")
    assert gc.isenabled()


def test_deep_calls_do_not_ask_the_system_for_memory_each_time():
    resource = pytest.importorskip("resource")

    def descend(depth):
        return depth and descend(depth - 1)

    @unhindered
    def new_pages():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(2000):
            descend(500)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    assert new_pages() < 1000
