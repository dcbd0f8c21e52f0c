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
    """The driver's children that were started with this folder, and their descendants."""
    found = []
    with suppress(psutil.Error):
        for child in psutil.Process(driver).children():
            with suppress(psutil.Error):
                if child.pid != os.getpid() and any(folder in part for part in child.cmdline()):
                    found += [child, *child.children(recursive=True)]
    return found


def end(processes: Collection[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=_EXIT_GRACE_SECONDS)


def _watch(driver: int, folder: str) -> None:
    # Listed while the driver lives, since its death orphans them.
    seen: set[psutil.Process] = set()
    while os.getppid() == driver:
        seen = {process for process in seen if process.is_running()} | {
            *ray_processes(driver, folder)
        }
        time.sleep(_WATCH_SECONDS)
    end(seen)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
