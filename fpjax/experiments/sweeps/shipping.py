"""A job as bytes, in which the user's model passes through a scheduler without being imported there."""

import contextlib
import io
import site
import sys
import sysconfig
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import jax

import fpjax
from fpjax.experiments.sweeps.experiment import SweepWarning
from fpjax.experiments.sweeps.job import Job

_lock = threading.Lock()


def pack(job: Job, by_value: bool) -> bytes:
    """`by_value` sends the user's own modules as they are now, and not their names for a worker to import."""
    if by_value:
        try:
            with _lock, _own_modules_by_value(), io.BytesIO() as file:
                _Pickler(file).dump(job)
                return file.getvalue()
        except Exception as error:  # What cannot be pickled decides the type.
            message = (
                f"The model's modules cannot be sent to the workers ({error}). They import their own copies, "
                "which lack any change made here since the import."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)
    return cloudpickle.dumps(job)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A copy of a class would not be registered with JAX, so a pytree's goes by name."""
        if isinstance(value, type) and not issubclass(value, tuple) and jax.tree_util.is_tree_node(value):
            module = None if value.__module__ == "__main__" else sys.modules.get(value.__module__)
            if getattr(module, value.__qualname__, None) is value:
                return NotImplemented
        return super().reducer_override(value)


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """The user's own modules are those from outside Python's library, the installed packages and fpjax."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    libraries += [*site.getsitepackages(), site.getusersitepackages(), *fpjax.__path__]
    folders = [Path(folder).resolve() for folder in libraries]
    already = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            attributes = getattr(module, "__dict__", {})
            file = attributes.get("__file__") or ""
            if not file.endswith(".py") or attributes.get("__name__") != name or name in already:
                continue
            path = Path(file).resolve()
            if "site-packages" not in path.parts and not any(map(path.is_relative_to, folders)):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
