"""The cores and the memory that this process may use."""

import math
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import psutil

from creditsim.errors import InputError
from creditsim.system import cgroups


def usable_cores() -> int:
    process = psutil.Process()
    has_affinity = hasattr(process, "cpu_affinity")  # macOS has none.
    cores = len(process.cpu_affinity()) if has_affinity else psutil.cpu_count() or 1
    # Slurm can grant cores without enforcing the grant.
    return max(1, int(min(cores, cgroups.core_quota(), _granted("SLURM_CPUS_ON_NODE"))))


@cache
def processor_kind() -> str:
    """Name the processor's architecture and widest vectors, which decide how sums are rounded."""
    import numpy as np

    extensions: Any = np.show_config("dicts")["SIMD Extensions"]
    vectors = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return " ".join([platform.machine(), *vectors[-1:]])


def available_memory() -> int:
    """Give the bytes of memory that are free under the tightest of this process's limits."""
    limits = psutil.virtual_memory().available, cgroups.memory_left(), address_space_left()
    return max(0, int(min(*limits, _slurm_memory_left())))


def check_memory(needed: float, what: str) -> None:
    if needed > (available := available_memory()):
        host = "Slurm job" if "SLURM_JOB_ID" in os.environ else "machine"
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB more memory, and this {host} has "
            f"{available / 2**30:,.1f} GiB free. Use fewer rows or columns, or a larger {host}."
        )


def own_peak_memory() -> int:
    """Give this process's peak memory in bytes, without shared libraries and data on Linux."""
    now = psutil.Process().memory_info()
    if sys.platform == "win32":
        peak = now.peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(peak - getattr(now, "shared", 0))


def _granted(variable: str) -> float:
    """Read what Slurm grants in a variable. Unset, or 0 as in `--mem 0`, means no limit."""
    text = os.environ.get(variable, "")
    return (int(text) if text.isdecimal() else 0) or math.inf


def _slurm_memory_left() -> float:
    """Give the bytes of the job's grant that this process and its children do not use."""
    megabytes = min(
        _granted("SLURM_MEM_PER_NODE"),
        _granted("SLURM_MEM_PER_CPU") * _granted("SLURM_CPUS_ON_NODE"),
        _granted("SLURM_MEM_PER_GPU") * _granted("SLURM_GPUS_ON_NODE"),
    )
    if megabytes == math.inf:
        return math.inf
    used = psutil.Process().memory_info().rss
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            memory = child.memory_info()
            # Libraries and shared data would otherwise count once for each worker.
            used += memory.rss - getattr(memory, "shared", 0)
    return float(megabytes * 2**20 - used)


def address_space_left() -> float:
    """Give the bytes left under `ulimit -v` or `ulimit -d`, which only Linux enforces."""
    left = math.inf
    if sys.platform == "linux":
        import resource

        for limit, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                left = min(left, cap - getattr(psutil.Process().memory_info(), used))
    return left
