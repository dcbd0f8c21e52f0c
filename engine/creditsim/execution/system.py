"""What the operating system says of cores and memory, and how many workers that allows."""

import math
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from creditsim.errors import InputError

RAY_BYTES = 600 * 2**20
"""What Ray's own processes take."""

# For each version of cgroups: the limit, the use, and the part of that which is spare file cache.
_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "memory/memory.stat",
        "total_inactive_file",
    ),
)


def allowed_cores() -> float:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else math.inf


def available_memory(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    available: int = psutil.virtual_memory().available
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        available = max(0, min(available, cap - psutil.Process().memory_info().vms))
    for limit, used, statistics, cache in _CGROUP_FILES:
        # No such file, or a limit of "max".
        with suppress(OSError, ValueError):
            spare = dict(line.split() for line in (cgroups / statistics).read_text().splitlines())
            left = int((cgroups / limit).read_text()) - int((cgroups / used).read_text())
            available = min(available, left + int(spare.get(cache, 0)))
    return available


def check_memory(needed: float, what: str) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB more memory, and this machine has "
            f"{available / 2**30:,.1f} GiB free. Use fewer rows or columns, or a larger machine."
        )


def workers_that_fit(worker_bytes: int, shared_bytes: int, cores: int) -> int:
    return max(1, min(cores, (available_memory() - RAY_BYTES - shared_bytes) // worker_bytes))


def own_peak_memory() -> int:
    """Without the libraries and the data that processes share."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return int(peak - getattr(psutil.Process().memory_info(), "shared", 0))
