"""The memory and cores that this process may use, within the limits of its container or batch job.

Docker, Kubernetes, systemd and Slurm set their limits through Linux control groups. A group's limit also
binds the groups below it, so every level is read, in both versions of the interface.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file", "active_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", "total_active_file"),
)
"""Versions 2 and 1: the limit, the use, and the entries of `memory.stat` that count cached files."""
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def free_memory() -> int:
    """Bytes that this process can still take. Cached files count as free, and swap does not."""
    host = psutil.virtual_memory()
    free = host.available
    for group in _groups(_ROOT, "memory"):
        for limit_file, use_file, *cached in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):  # No such version, or the limit is "max".
                limit = int((group / limit_file).read_text())
                if limit < host.total:
                    free = min(free, limit - _held(group, use_file, cached))
    return max(free, 0)


def cores() -> int:
    """The cores that this process may use: those it may run on, or its CPU quota rounded up if less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas(_ROOT)])


def _held(group: Path, use_file: str, cached: list[str]) -> int:
    """The bytes of a group that the kernel cannot take back."""
    held = 0
    with contextlib.suppress(OSError, ValueError):
        held = int((group / use_file).read_text())
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        held -= sum(int(counts.get(name, 0)) for name in cached)
    return max(held, 0)


@functools.cache
def _quotas(root: Path) -> list[int]:
    found = []
    for group in _groups(root, "cpu"):
        for files in _QUOTA_FILES:
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / name).read_text() for name in files).split())
                if quota > 0:
                    found.append(math.ceil(quota / period))
    return found


@functools.cache
def _groups(root: Path, controller: str) -> list[Path]:
    """The folders of this process's control groups for one controller, and of the groups above them."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
        mounts = list(_mounts(root))
    except OSError:
        return []
    folders: list[Path] = []
    for _, controllers, path in memberships:
        wanted = controller if controllers else "cgroup2"
        if controllers and controller not in controllers.split(","):
            continue
        for kinds, top, folder in mounts:
            if wanted in kinds:
                # A container sees only its own part of the tree, mounted as if it were the whole.
                group = PurePosixPath(path)
                below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                folders += [folder / level for level in (below, *below.parents)]
    return folders


def _mounts(root: Path) -> Iterator[tuple[set[str], str, Path]]:
    """Each mounted tree of groups: its type and controllers, its top group, and its folder."""
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        if source and source[0] in ("cgroup", "cgroup2"):
            yield {source[0], *source[-1].split(",")}, mount[3], root / mount[4].lstrip("/")
