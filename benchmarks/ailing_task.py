"""`pd_models` on nodes that the soak can break, slow or deprive of memory, by making a file."""

import os
import time
from contextlib import suppress
from pathlib import Path

import psutil

from creditsim.task import Result, Settings
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.pd_models.task import PdModels

NODE_FOLDER = "SOAK_NODE_FOLDER"
"""The variable that names the folder of the node's ailments."""
BROKEN = "broken"
CRAMPED = "cramped"
SLOW = "slow"
"""Before a worker's process id."""
_SLOW_SECONDS = 4


class Ailing(PdModels):
    def compute(self, prepared: Partition, settings: Settings) -> Result:
        if NODE_FOLDER in os.environ:
            folder = Path(os.environ[NODE_FOLDER])
            if (folder / BROKEN).exists():
                raise OSError("no space left on device")
            if (folder / f"{SLOW}{os.getpid()}").exists():
                time.sleep(_SLOW_SECONDS)
            if (folder / CRAMPED).exists() and len(actors_under(psutil.Process(os.getppid()))) > 1:
                raise MemoryError
        return super().compute(prepared, settings)


def actors_under(parent: psutil.Process, title: str = "ray::Actor") -> list[psutil.Process]:
    found = []
    for process in parent.children(recursive=True):
        with suppress(psutil.Error):
            if title in " ".join(process.cmdline()):
                found.append(process)
    return found
