"""What is kept on disk of one piece of work."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from fpjax.runtime import disk_cache, resources
from fpjax.runtime.backends.executables import Executable
from fpjax.runtime.ir import digest

Value = TypeVar("Value")


class Kept:
    """The entries of the work that these parts describe in full. With no parts, nothing is kept."""

    def __init__(self, *parts: Any) -> None:
        self._settings = digest.of_settings()
        self._name = digest.of(*parts, self._settings) if parts and disk_cache.folder() else None

    def __bool__(self) -> bool:
        return self._name is not None

    def _entry(self, what: str) -> str | None:
        """Work that is done under other settings than at first would not be what the name says."""
        return f"{self._name} {what}" if self._name and digest.of_settings() == self._settings else None

    def value(
        self, what: str, make: Callable[[], Value], usable: Callable[[Value], bool] = lambda _: True
    ) -> Value:
        """`make()`, or what it gave before if that is still usable."""
        if (entry := self._entry(what)) and (saved := disk_cache.read(entry)):
            with contextlib.suppress(Exception):  # It names a class that this process cannot find.
                if usable(value := pickle.loads(saved)):
                    return value
        value = make()
        if entry:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                disk_cache.write(entry, pickle.dumps(value))
        return value

    def executable(self, what: str, places: tuple[Any, ...], make: Callable[[], Executable]) -> Executable:
        """The same for a program on one CPU device. `places` are the default device, and the arrays' own."""
        default, *shardings = places
        devices = {device for sharding in filter(None, shardings) for device in sharding.device_set}
        if not devices:
            devices = {default if hasattr(default, "platform") else jax.local_devices(backend=default)[0]}
        device = devices.pop()
        where = device.id, shardings, resources.cores()  # XLA divides large operations among the cores.
        entry = self._entry(f"{what} on {where}") if not devices and device.platform == "cpu" else None
        if entry and (saved := disk_cache.read(entry)) and (loaded := Executable.load(saved, device)):
            return loaded
        made = make()
        if entry and (saved := made.saved()):
            disk_cache.write(entry, saved)
        return made
