"""Options for XLA, chosen from the loops of a program. Only an outermost `jit` can have them."""

import os
from typing import Any

import jax

from fpjax.runtime import graph, single_kernel
from fpjax.runtime.over_draws import Part

_FLAGS = os.environ.get("XLA_FLAGS", "")
TINY = 128


def options(part: Part) -> dict[str, Any] | None:
    """Those that XLA_FLAGS sets are left alone."""
    loops = part.loops
    if not (loops and single_kernel.TESTED) or jax.default_backend() != "cpu":
        return None
    # The higher levels unroll short loops, which takes long and then keeps them from being vectorised.
    chosen: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):  # The older emitter takes half the time over many small operations.
        chosen["xla_cpu_use_fusion_emitters"] = False
    one_job = not any(part.mapped) and all(loop.invars[0].aval.ndim == 1 for loop in loops)
    if one_job and single_kernel.all_fit(loops) and all(map(_is_brief, loops)):
        chosen["xla_backend_optimization_level"] = 0  # Optimising would take far longer than it saves.
    return {name: value for name, value in chosen.items() if name not in _FLAGS}


def _is_brief(loop: Any) -> bool:
    return loop.params["brief"] or (loop.params["light"] and graph.largest([loop]) <= TINY)
