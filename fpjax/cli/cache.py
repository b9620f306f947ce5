"""Keep compiled code between runs of the command."""

import contextlib
import os

import platformdirs

WARNINGS = "Error (reading|writing) persistent compilation cache"
"""How JAX reports a cache that it cannot use. It then compiles as usual, so the user need not know."""

_MOST_BYTES = 2**29


def settings() -> dict[str, object]:
    """JAX's settings for a cache in the user's folder, but for those that the environment has."""
    found: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0.1}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(RuntimeError):  # No home folder.
            found["jax_compilation_cache_dir"] = platformdirs.user_cache_dir("fpjax", appauthor=False)
            found["jax_compilation_cache_max_size"] = _MOST_BYTES
    return {name: value for name, value in found.items() if name.upper() not in os.environ}
