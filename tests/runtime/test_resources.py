"""Memory and cores, read from imitations of what Linux shows a container or a batch job."""

import os
from types import SimpleNamespace

import pytest

from fpjax.runtime import resources

GIB = 2**30
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)


def version_1(below=""):
    return {
        f"memory/{below}memory.limit_in_bytes": 4 * GIB,
        f"memory/{below}memory.usage_in_bytes": 3 * GIB,
        f"memory/{below}memory.stat": f"active_file 5\ntotal_inactive_file {GIB}\ntotal_active_file {GIB}",
        f"cpu,cpuacct/{below}cpu.cfs_quota_us": 250000,
        f"cpu,cpuacct/{below}cpu.cfs_period_us": 100000,
    }


MACHINES = {
    "no control groups": (None, None, {}, 40 * GIB, 16),
    "version 2, unlimited": ("0::/", V2, {"memory.max": "max", "cpu.max": "max 100000"}, 40 * GIB, 16),
    "version 2, container": (
        "0::/",
        V2,
        {
            "memory.max": 8 * GIB,
            "memory.current": 5 * GIB,
            "memory.stat": f"anon {2 * GIB}\ninactive_file {2 * GIB}\nactive_file {GIB}",
            "cpu.max": "50000 100000",
        },
        6 * GIB,
        1,
    ),
    "version 2, limited above the process's own group": (
        "0::/job/step",
        V2,
        {"job/step/memory.max": "max", "job/memory.max": 2 * GIB, "job/cpu.max": "400000 100000"},
        2 * GIB,
        4,
    ),
    "version 2, over its limit": ("0::/", V2, {"memory.max": GIB, "memory.current": 2 * GIB}, 0, 16),
    "version 1, container": (
        "4:memory:/docker/a\n1:cpu,cpuacct:/docker/a\n0::/",
        V1.format(top="/docker/a"),
        version_1(),
        3 * GIB,
        3,
    ),
    "version 1, batch job": (
        "4:memory:/slurm/job/step\n3:cpuset:/\n1:cpu,cpuacct:/slurm/job",
        V1.format(top="/"),
        version_1("slurm/job/") | {"memory/memory.limit_in_bytes": 2**63 - 4096},
        3 * GIB,
        3,
    ),
    "version 1, unlimited": (
        "1:cpu,cpuacct:/",
        V1.format(top="/"),
        {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000},
        40 * GIB,
        16,
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_limits_of_containers_and_jobs(machine, tmp_path, monkeypatch):
    groups, mounts, files, memory, cores = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    if groups:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    host = SimpleNamespace(total=64 * GIB, available=40 * GIB)
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: host)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert (resources.free_memory(), resources.cores()) == (memory, cores)


def test_this_machine():
    assert 0 < resources.free_memory() <= resources.psutil.virtual_memory().total
    assert 1 <= resources.cores() <= os.cpu_count()
