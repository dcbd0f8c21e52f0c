"""The limits that Linux's control groups put on this process, as containers and Slurm do.

A limit on any group above its own binds too. On other systems the files are absent, and so are
the limits.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROC = Path("/proc")

# For each version of cgroups: the limit, the use, and the part of that which is spare file cache.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
# No such file, or a limit of "max".
_NO_LIMIT = (OSError, ValueError)


def memory_left() -> float:
    """Give the bytes left under the tightest limit on memory, or infinity if there is none."""
    left = math.inf
    for group in _groups("memory"):
        for limit, used, cache in _MEMORY_FILES:
            with suppress(*_NO_LIMIT):
                room = int(_read(group / limit)) - int(_read(group / used))
                left = min(left, room + _counters(group / "memory.stat").get(cache, 0))
    return left


def core_quota() -> float:
    cores = math.inf
    for group in _groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(*_NO_LIMIT):
                text = " ".join(_read(group / name) for name in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    cores = min(cores, quota / period)
    return cores


def memory_kills() -> int:
    """Count the processes that the kernel has killed for lack of memory, on the whole machine."""
    return _counters(PROC / "vmstat").get("oom_kill", 0)


def _groups(controller: str) -> Iterator[Path]:
    """Give the folder of this process's group, then those of the groups above it."""
    with suppress(OSError):
        memberships = [line.split(":", 2) for line in _read(PROC / "self/cgroup").splitlines()]
        for line in _read(PROC / "self/mountinfo").splitlines():
            _, _, _, root, mount_point, *_, kind, _, options = line.split(" ")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                # The second version has one tree for all controllers, and names none.
                name = "" if kind == "cgroup2" else controller
                for _, controllers, path in memberships:
                    if name in controllers.split(","):
                        # A container sees only its own part of the tree.
                        group = PurePosixPath(path)
                        parts = group.relative_to(root).parts if group.is_relative_to(root) else ()
                        for depth in range(len(parts), -1, -1):
                            yield Path(mount_point, *parts[:depth])


def _counters(path: Path) -> dict[str, int]:
    with suppress(*_NO_LIMIT):
        return {name: int(count) for name, count in map(str.split, _read(path).splitlines())}
    return {}


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="surrogateescape")
