"""The Ray actor that is one worker process.

The driver calls `start` once, which installs the task and checks the node's software and GPU, and
then `compute` for each batch. A second thread ends the process if a unit passes its timeout.
"""

import os
import platform
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyarrow as pa
import ray

from creditsim.execution.fleet import Location
from creditsim.execution.fresh_units import FreshUnits
from creditsim.execution.threads import one_thread, set_environment
from creditsim.execution.units import Unit
from creditsim.execution.worker import Worker, Workload
from creditsim.startup import collect_garbage_less_often
from creditsim.system.cgroups import memory_kills
from creditsim.system.resources import own_peak_memory
from creditsim.task.base import first_gpu_problem
from creditsim.task.design import Device
from creditsim.task.software import differences, installed, module_on_nodes, numerical_libraries
from creditsim.user_code.parcels import Parcel

_WATCH_SECONDS = 0.05
_ENDING_SECONDS = 30.0
_LOADING = ("importlib._bootstrap", "numba.core")


class Actor:
    def __init__(self, variables: Mapping[str, str | None]) -> None:
        set_environment(variables)
        collect_garbage_less_often()
        self._pinned = ExitStack()

    def node(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    def start(
        self, sent: tuple[Workload, Parcel], software: Mapping[str, str], device: Device
    ) -> Location:
        workload = replace(sent[0], task=sent[1].install())
        software_here = installed(
            module_on_nodes(workload.task), numerical_libraries(workload.task)
        )
        if mismatch := differences(software, software_here, software):
            raise RuntimeError(f"{platform.node()} has other software than the driver: {mismatch}")
        self._pinned.enter_context(one_thread())
        self._worker = Worker(workload, retries_memory_errors=True)
        if workload.timeout is not None:
            watched = (self._worker, workload.timeout, threading.get_ident())
            threading.Thread(target=_exit_on_timeout, args=watched, daemon=True).start()
        problem = first_gpu_problem(workload.task, workload.gpu_models if device == "cuda" else ())
        return Location(self.node(), platform.node(), memory_kills(), problem)

    def measure_with(self, fresh_units: FreshUnits | Parcel) -> None:
        """Take the measures to compute. Call it after `start`, which installs the user's code."""
        self._worker.fresh_units = _unwrapped(fresh_units)

    def compute(
        self, columns: Sequence[list[Any]], handovers: Mapping[str, str], may_measure: bool
    ) -> pa.RecordBatch:
        return self._worker.compute(list(map(Unit, *columns)), handovers, may_measure)

    def call_each(
        self, function: Callable[[bytes], Any] | Parcel, inputs: list[bytes]
    ) -> list[Any]:
        return list(map(_unwrapped(function), inputs))

    def peak_memory(self) -> int:
        return own_peak_memory()


def _unwrapped(sent: object) -> Any:
    return sent.content if isinstance(sent, Parcel) else sent


def _exit_on_timeout(worker: Worker, timeout: float, thread: int) -> None:
    """End this worker when a unit passes its timeout, since nothing else stops compiled code.

    Time spent importing and compiling does not count: every retry is on a fresh worker, and would
    spend it again. Units that are computed together have the sum of their timeouts.
    """
    watched: Sequence[Unit] = ()
    spent = 0.0
    before = time.monotonic()
    while True:
        time.sleep(_WATCH_SECONDS)
        now = time.monotonic()
        frames = traceback.walk_stack(sys._current_frames()[thread])
        if worker.running is not watched:
            watched = worker.running
            spent = 0.0
        elif watched and not any(
            str(frame.f_globals.get("__name__")).startswith(_LOADING) for frame, _ in frames
        ):
            spent += now - before
        if spent > timeout * len(watched):
            _end_this_actor()
        before = now


def _end_this_actor() -> None:
    """End this actor through Ray, which passes the reason on. A plain exit looks like a crash."""
    try:
        ray.kill(ray.get_runtime_context().current_actor)
        time.sleep(_ENDING_SECONDS)
    finally:
        os._exit(1)
