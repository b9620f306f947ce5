"""Keep compiled code between runs of the command."""

import contextlib
import os
from pathlib import Path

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


def repair(folder: Path, ours: bool) -> None:
    """Mend entries that lack their time stamp, as after a kill. One of them stops JAX from adding any more.

    JAX writes the stamp last, so such an entry may be cut short, and in our own folder it is removed. In the
    user's it may be whole and from a time without a size limit, so it gets the oldest stamp.
    """
    import filelock

    def unstamped() -> list[Path]:
        names = set(os.listdir(folder))
        entries = (name.removesuffix("-cache") for name in names if name.endswith("-cache"))
        return [folder / key for key in entries if f"{key}-atime" not in names]

    with contextlib.suppress(OSError):
        if unstamped():
            # JAX's own lock: another process may be between the two files.
            with filelock.FileLock(folder / ".lockfile", timeout=10):
                for key in unstamped():
                    if ours:
                        Path(f"{key}-cache").unlink()
                    else:
                        Path(f"{key}-atime").touch()
