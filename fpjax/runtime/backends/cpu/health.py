"""Whether kernels work on this machine. If they do not, XLA does all the work, and the user is told once."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax

from fpjax.runtime.backends.cpu.calling import Unusable, call_compiled
from fpjax.runtime.ir import graph
from fpjax.runtime.ir.tracing import unhindered

_lock = threading.RLock()
_faults: list[str | None] = []
"""Empty before the trial; then the last entry holds."""


@unhindered
def _trial() -> None:
    """Call a small kernel that has several buffers, a loop, vector arithmetic and a call to the C library."""
    angles, weights = np.linspace(0.5, 3, 19, dtype=np.float32), np.arange(19, dtype=np.float32)

    def program(angles: Any, weights: Any) -> Any:
        waves = lax.while_loop(
            lambda x: lax.lt(lax.reduce_max(x, [0]), np.float32(20)), lambda x: lax.add(x, x), angles
        )
        return lax.reduce_sum(lax.mul(waves, weights), [0]), lax.sin(waves)

    def in_kernel(*arrays: Any) -> list[Any]:
        return call_compiled(graph.trace(program, *arrays)[0], list(arrays))

    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.disable_jit(False):
        total, waves = jax.device_get(jax.jit(in_kernel)(angles, weights))
    if not np.allclose([total, *waves], [8 * angles @ weights, *np.sin(8 * angles)], 1e-5, 1e-5):
        raise Unusable("a trial call gave a wrong answer")


def fault() -> str | None:
    """Why kernels cannot be used, if they cannot."""
    with _lock:
        if not _faults:
            with ThreadPoolExecutor(1) as apart:  # A new thread is outside whatever this one is tracing.
                error = apart.submit(_trial).exception()
            if error is None:
                _faults.append(None)
            else:
                give_up(str(error) if isinstance(error, Unusable) else f"a trial call failed ({error!r})")
        return _faults[-1]


def give_up(reason: str) -> None:
    with _lock:
        if not any(_faults):
            _faults.append(reason)
            warnings.warn(
                f"fpjax cannot use its CPU kernel: {reason}. XLA does the work instead, several times more "
                "slowly. FPJAX_NO_KERNEL=1 chooses that without this warning.",
                RuntimeWarning,
                stacklevel=1,
            )
