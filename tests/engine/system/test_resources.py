"""Limits on cores and memory, from made-up control groups."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from creditsim import InputError
from creditsim.system import cgroups, resources

MOUNTS = {
    2: ["30 24 0:26 {root} {top}/unified rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"],
    1: [
        "31 24 0:27 {root} {top}/memory rw - cgroup cgroup rw,memory",
        "32 24 0:28 {root} {top}/cpu rw shared:9 master:1 - cgroup cgroup rw,cpu,cpuacct",
    ],
}
MEMBERSHIPS = {
    2: "0::/slurm/job/step\n",
    1: "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job/step\n",
}
JOB_LIMITS = {
    2: {
        "unified/{job}/memory.max": "3000000",
        "unified/{job}/memory.current": "1000000",
        "unified/{job}/memory.stat": "anon 7\ninactive_file 500",
        "unified/{job}/cpu.max": "350000 100000",
        "unified/{job}/step/memory.max": "max",
        "unified/{job}/step/memory.current": "900000",
        "unified/{job}/step/cpu.max": "max 100000",
    },
    1: {
        "memory/{job}/memory.limit_in_bytes": "3000000",
        "memory/{job}/memory.usage_in_bytes": "1000000",
        "memory/{job}/memory.stat": "inactive_file 1\ntotal_inactive_file 500",
        "memory/{job}/step/memory.limit_in_bytes": "9223372036854771712",
        "memory/{job}/step/memory.usage_in_bytes": "900000",
        "cpu/{job}/cpu.cfs_quota_us": "350000",
        "cpu/{job}/cpu.cfs_period_us": "100000",
        "cpu/{job}/step/cpu.cfs_quota_us": "-1",
        "cpu/{job}/step/cpu.cfs_period_us": "100000",
    },
}


@pytest.fixture(autouse=True)
def _on_a_large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(cgroups, "PROC", tmp_path / "proc")
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: list(range(48)), raising=False)
    monkeypatch.setattr(psutil, "cpu_count", lambda: 64)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content.strip()}\n")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("root", "job"), [("/", "slurm/job"), ("/slurm/job", ".")], ids=["nested", "container"]
)
def test_a_limit_on_a_group_above_our_own_counts(tmp_path, version, root, job):
    mounts = "\n".join(["1 0 8:1 / / rw - ext4 /dev/sda rw", *MOUNTS[version]])
    write({"proc/self/mountinfo": mounts.format(root=root, top=tmp_path)})
    write({"proc/self/cgroup": MEMBERSHIPS[version]})
    write({name.format(job=job): text for name, text in JOB_LIMITS[version].items()})
    assert resources.available_memory() == 2_000_500
    assert resources.usable_cores() == 3


def test_cores_follow_the_affinity_and_slurms_grant(monkeypatch):
    assert resources.usable_cores() == 48
    monkeypatch.delattr(psutil.Process, "cpu_affinity")
    assert resources.usable_cores() == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "6")
    assert resources.usable_cores() == 6


@pytest.mark.parametrize(
    ("grant", "megabytes_left"),
    [
        ({"MEM_PER_NODE": 2000}, 1500),
        ({"MEM_PER_CPU": 500, "CPUS_ON_NODE": 4}, 1500),
        ({"MEM_PER_GPU": 1000, "GPUS_ON_NODE": 2, "CPUS_ON_NODE": 4}, 1500),
        ({"MEM_PER_NODE": 0}, 9000),
        ({"MEM_PER_NODE": 64_000}, 9000),
        ({"CPUS_ON_NODE": 4}, 9000),
    ],
)
def test_memory_follows_slurms_grant_less_what_the_run_holds(monkeypatch, grant, megabytes_left):
    held = SimpleNamespace(rss=300 * 2**20, shared=100 * 2**20, vms=0, data=0)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: held)
    monkeypatch.setattr(psutil.Process, "children", lambda own, recursive: [own])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000 * 2**20))
    for name, value in {"JOB_ID": 7, **grant}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert resources.available_memory() == megabytes_left * 2**20
    with pytest.raises(InputError, match="this Slurm job has"):
        resources.check_memory(megabytes_left * 2**20 + 1, "this")


def test_the_kernels_kills_are_counted_where_it_says():
    assert cgroups.memory_kills() == 0
    write({"proc/vmstat": "pgfault 12\noom_kill 4"})
    assert cgroups.memory_kills() == 4


def test_windows_needs_no_resource_module(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=123))
    assert resources.own_peak_memory() == 123
    assert resources.available_memory() > 10**8


def test_no_other_module_depends_on_the_system():
    root = Path(__file__).parents[3]
    marks = re.compile(
        r"sys\.platform|os\.name\b|platform\.system|import (resource|fcntl|shlex|signal)\b"
        r"|start_new_session|killpg|sched_getaffinity|\"/(tmp|proc|sys|dev)\b|\"HOME\""
    )
    sources = [*root.glob("engine/**/*.py"), *root.glob("tasks/**/*.py")]
    marked = {path.parent.name for path in sources if marks.search(path.read_text("utf-8"))}
    assert marked == {"system"}
