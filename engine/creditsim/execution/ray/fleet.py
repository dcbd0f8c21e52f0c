"""The protocol `Fleet` on Ray: the pool's workers are actors, and its calls are object references.

The workload, which is the task with its data, goes into Ray's object store once for all actors.
Ray's errors become `WorkerDied`, with a cause, or `FleetLost` if Ray itself has gone.
"""

import re
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray
from ray.exceptions import (
    ActorDiedError,
    ActorUnavailableError,
    ObjectLostError,
    OutOfMemoryError,
    RayError,
    RayTaskError,
)

from creditsim.execution.fleet import Call, Cause, FleetLost, WorkerDied
from creditsim.execution.ray.actor import Actor
from creditsim.execution.ray.connection import Connection
from creditsim.execution.ray.probes import ask_node, last_line, living_nodes
from creditsim.execution.units import Unit
from creditsim.execution.worker import Workload
from creditsim.results.measurer import Measurer
from creditsim.system import cgroups
from creditsim.task.design import Device
from creditsim.task.finding import is_installed
from creditsim.task.gpus import GpuError
from creditsim.task.software import in_a_parcel

QUIET_SECONDS = 10.0
"""A cluster's worker that has been sent nothing for this long is sent a call that does nothing."""

_CHECK_SECONDS = 1.0
_GATHERING_SECONDS = 5e-5
_PROBE_SECONDS = 10.0
_RESOURCES = {"cpu": "CPU", "cuda": "GPU"}


class RayFleet:
    def __init__(
        self,
        connection: Connection,
        workload: Workload,
        claims: Mapping[Device, Mapping[str, float]],
        software: Mapping[str, str],
        log: Callable[[str], None],
    ) -> None:
        """`claims` has Ray's options for the resources of each device's actors."""
        self._connection = connection
        self._workload = workload
        self._claims = claims
        self._software = software
        self._log = log
        self._checked_at = time.monotonic()
        self._whereabouts: dict[Any, Any] = {}
        self._called_at: dict[Any, float] = {}
        self._share_workload()

    def start(self, device: Device, avoiding: Collection[str]) -> tuple[Any, Call]:
        # Spread, so that a few workers do not all land on one node, which may be broken.
        options = {**self._claims[device], **self._connection.actor_options()}
        options["scheduling_strategy"] = "SPREAD"
        if avoiding:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(avoiding)})"}
        actor = self._actor_type.options(**options).remote(self._connection.actor_variables())
        self._whereabouts[actor] = actor.node.remote()
        started = actor.start.remote(self._shared, self._software, device)
        if self._fresh_units is not None:
            actor.measure_with.remote(self._fresh_units)
        self._called_at[actor] = time.monotonic()
        return actor, started

    def send(
        self, worker: Any, units: Sequence[Unit], handovers: Mapping[str, str], may_measure: bool
    ) -> Call:
        # By column, since Ray packs plain lists ten times as fast as named tuples.
        columns = [[unit[position] for unit in units] for position in range(len(Unit._fields))]
        call: Call = worker.compute.remote(columns, handovers, may_measure)
        self._called_at[worker] = time.monotonic()
        return call

    def share(self, function: Callable[[bytes], Any]) -> Any:
        self._connection.check()
        # Other functions get inputs that name the user's classes, so they must name those too.
        return self._put(function) if isinstance(function, Measurer) else ray.put(function)

    def send_calls(self, worker: Any, function: Any, inputs: list[bytes]) -> Call:
        call: Call = worker.call_each.remote(function, inputs)
        self._called_at[worker] = time.monotonic()
        return call

    def wait(self, calls: list[Any], seconds: float) -> list[Any]:
        if time.monotonic() - self._checked_at >= _CHECK_SECONDS:
            self._connection.check()
            self._checked_at = time.monotonic()
            if not self._connection.is_private:
                self._call_quiet_workers()
        if not calls:
            time.sleep(seconds)
            return []
        # A round costs time for every worker, so a large pool lets several answers gather.
        time.sleep(len(calls) * _GATHERING_SECONDS)
        ready: list[Any] = ray.wait(calls, num_returns=len(calls), timeout=0)[0]
        return ready or ray.wait(calls, timeout=seconds)[0]

    def answer(self, call: Any) -> Any:
        try:
            return ray.get(call)
        except RayError as error:
            self._connection.check()
            if isinstance(error, RayTaskError) and isinstance(error.cause, GpuError):
                raise WorkerDied(Cause.GPU, str(error.cause)) from None
            raise WorkerDied(_cause_of(error), last_line(error)) from None

    def end(self, worker: Any) -> None:
        self._whereabouts.pop(worker, None)
        self._called_at.pop(worker, None)
        # With Ray's head gone the call would never return.
        if self._connection.is_up:
            with suppress(RayError, ValueError):
                ray.kill(worker)

    def node_of(self, worker: Any) -> str | None:
        with suppress(RayError):
            return str(ray.get(self._whereabouts[worker], timeout=_PROBE_SECONDS))
        # It could not even be made, so look for a node that cannot run any code of ours.
        nodes = [node["NodeID"] for node in living_nodes("CPU") + living_nodes("GPU")]
        for node, answer in {node: ask_node(node, cgroups.memory_kills) for node in nodes}.items():
            try:
                ray.get(answer, timeout=_PROBE_SECONDS)
            except RayError as error:
                if isinstance(error, RayTaskError):
                    return str(node)
        return None

    def nodes(self, device: Device) -> Mapping[str, str]:
        self._connection.check()
        return {
            node["NodeID"]: node["NodeManagerHostname"] for node in living_nodes(_RESOURCES[device])
        }

    def room_on_gpus(self) -> Mapping[str, int]:
        self._connection.check()
        per_gpu = int(1 / self._claims["cuda"]["num_gpus"])
        gpus = {node["NodeID"]: int(node["Resources"]["GPU"]) for node in living_nodes("GPU")}
        return {node: count * per_gpu for node, count in gpus.items()}

    def memory_kills(self, node: str) -> int | None:
        if self._connection.is_private:
            return cgroups.memory_kills()
        with suppress(RayError):
            return int(ray.get(ask_node(node, cgroups.memory_kills), timeout=_PROBE_SECONDS))
        return None

    def describe_need(self, device: Device) -> str:
        claims = self._claims[device]
        resource = _RESOURCES[device]
        nodes = living_nodes(resource)
        need = f"{claims.get('num_gpus', 1):g} {resource}"
        if not nodes:
            return f"It needs {need}, and no node that is up has one."
        free = ray.available_resources()
        total = sum(node["Resources"][resource] for node in nodes)
        room = f"{free.get(resource, 0):g} of the cluster's {total:g} {resource}s are free"
        if memory := claims.get("memory"):
            need += f" and {memory / 2**30:.1f} GiB of memory on one node"
            largest = max(node["Resources"].get("memory", 0) for node in nodes)
            room += f", and its largest node has {largest / 2**30:.1f} GiB"
        return f"It needs {need}; {room}. Workers that are still starting hold their share."

    def renew(self, loss: FleetLost) -> None:
        del self._shared, self._fresh_units
        self._connection.renew(loss, self._log)
        self._share_workload()

    def peak_memory(self, workers: Sequence[Any]) -> int:
        return int(max(ray.get([worker.peak_memory.remote() for worker in workers]), default=0))

    def _call_quiet_workers(self) -> None:
        """Find the connections that workers have dropped, with their answers, in a network fault.

        Only sending shows that. A driver that just waited would leave such a worker idle.
        """
        now = time.monotonic()
        for worker, called_at in self._called_at.items():
            if now - called_at >= QUIET_SECONDS:
                worker.node.remote()
                self._called_at[worker] = now

    def _put(self, value: object) -> Any:
        """Share something of the task's, with the task's code if the nodes do not have that."""
        task = self._workload.task
        return ray.put(value if is_installed(task) else in_a_parcel(task, value))

    def _share_workload(self) -> None:
        without_task: Any = None
        task = in_a_parcel(self._workload.task)
        self._shared = ray.put((replace(self._workload, task=without_task, fresh_units=None), task))
        self._fresh_units = self._workload.fresh_units and self._put(self._workload.fresh_units)
        self._actor_type: Any = ray.remote(Actor)


def _cause_of(error: RayError) -> Cause:
    # Ray says only in words why an actor died.
    reason = str(error) if isinstance(error, ActorDiedError) else ""
    if "killed by `ray.kill`" in reason:
        return Cause.ENDED
    node_died = re.search("node (has died|was terminated)", reason)
    is_lost = isinstance(error, ActorUnavailableError | ObjectLostError)
    if node_died or is_lost or getattr(error, "preempted", False):
        return Cause.LOST_NODE
    if isinstance(error, OutOfMemoryError | MemoryError):
        return Cause.MEMORY
    return Cause.ERROR if isinstance(error, RayTaskError) else Cause.CRASH
