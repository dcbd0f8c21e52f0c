"""Ending a private Ray's processes. Run as a script, it does so when the driver is killed.

Ray's agents otherwise linger for a minute, and its temp folder for good.
"""

import os
import shutil
import sys
import time
from collections.abc import Collection
from contextlib import suppress

import psutil

_WATCH_SECONDS = 1
_EXIT_GRACE_SECONDS = 2


def ray_processes(driver: int, folder: str) -> list[psutil.Process]:
    """List the driver's children that were started with this folder, and their descendants."""
    by_pid: dict[int, psutil.Process] = {}
    with suppress(psutil.Error):
        # One call, since each reads every process of the machine. Parents come before children.
        for process in psutil.Process(driver).children(recursive=True):
            with suppress(psutil.Error):
                parent = process.ppid()
                is_root = parent == driver and any(folder in part for part in process.cmdline())
                # On Windows, this script's parent is the launcher that a virtual environment uses.
                if (is_root or parent in by_pid) and process.pid not in (os.getpid(), os.getppid()):
                    by_pid[process.pid] = process
    return list(by_pid.values())


def end(processes: Collection[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=_EXIT_GRACE_SECONDS)


def _watch(driver: int, folder: str) -> None:
    # Listed while the driver lives, since its death orphans them.
    seen: set[psutil.Process] = set()
    with suppress(psutil.NoSuchProcess):
        watched = psutil.Process(driver)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            seen = {process for process in seen if process.is_running()}
            seen.update(ray_processes(driver, folder))
            time.sleep(_WATCH_SECONDS)
    end(seen)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
