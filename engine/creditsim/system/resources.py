"""The cores and the memory that this process may use."""

import math
import os
import platform
import sys
from functools import cache
from typing import Any

import psutil

from creditsim.errors import InputError
from creditsim.system import cgroups


def usable_cores() -> int:
    own = psutil.Process()
    # macOS has no affinity.
    cores = len(own.cpu_affinity()) if hasattr(own, "cpu_affinity") else psutil.cpu_count() or 1
    # Slurm can grant cores without enforcing the grant.
    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    of_slurm = int(granted) if granted.isdecimal() else math.inf
    return max(1, int(min(cores, cgroups.core_quota(), of_slurm)))


@cache
def processor_kind() -> str:
    """Its architecture and its widest vectors, which decide how sums are rounded."""
    import numpy as np

    found: Any = np.show_config("dicts")["SIMD Extensions"]
    vectors = [*found.get("baseline", ()), *found.get("found", ())]
    return " ".join([platform.machine(), *vectors[-1:]])


def available_memory() -> int:
    """In bytes."""
    limits = psutil.virtual_memory().available, cgroups.memory_left(), _address_space_left()
    return max(0, int(min(limits)))


def check_memory(needed: float, what: str) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"{what} needs at least {needed / 2**30:,.1f} GiB more memory, and this machine has "
            f"{available / 2**30:,.1f} GiB free. Use fewer rows or columns, or a larger machine."
        )


def own_peak_memory() -> int:
    """In bytes. On Linux it leaves out the libraries and the data that processes share."""
    now = psutil.Process().memory_info()
    if sys.platform == "win32":
        peak = now.peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return int(peak - getattr(now, "shared", 0))


def _address_space_left() -> float:
    """Under `ulimit -v` or `ulimit -d`, which only Linux enforces."""
    left = math.inf
    if sys.platform == "linux":
        import resource

        for limit, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                left = min(left, cap - getattr(psutil.Process().memory_info(), used))
    return left
