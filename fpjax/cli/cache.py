"""Keep compiled code between runs of the command."""

import contextlib
import os
import sys
from pathlib import Path

import jax

WARNINGS = "Error (reading|writing) persistent compilation cache"
"""How JAX reports a cache that it cannot use. It then compiles as usual, so the user need not know."""

_SETTINGS = {"jax_persistent_cache_min_compile_time_secs": 0.1}
_MOST_BYTES = 2**29


def _folder() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen, "fpjax")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual / "fpjax"


def enable() -> None:
    """Use the user's cache folder. JAX's own environment variables take precedence."""
    settings: dict[str, object] = dict(_SETTINGS)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(RuntimeError):  # No home folder.
            settings["jax_compilation_cache_dir"] = str(_folder())
            settings["jax_compilation_cache_max_size"] = _MOST_BYTES
    for name, value in settings.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
