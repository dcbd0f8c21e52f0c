"""Starting and ending workers, so that their number suits the work and each node's limit.

The pool calls `Crew.resize` about twice a second, and `receive_start` when a new worker answers. A
worker that is up is a member. One that has been asked for waits until Ray has room for it, so on a
cluster the waiting workers are what makes the autoscaler add nodes.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from creditsim.errors import RunStopped
from creditsim.execution.fleet import Call, Cause, Fleet, Location, WorkerDied
from creditsim.execution.nodes import Member, Node
from creditsim.task.design import Device

IDLE_SECONDS = 15.0
MIN_WAITING_WORKERS = 8
"""With no limit on workers and enough units left, at least this many wait for a node to join."""
MAX_WAITING_WORKERS = 512
SECONDS_WORTH_A_WORKER = 600.0
"""This is about twice as long as a cloud takes to set up a node."""
FIRST_COMPLAINT_SECONDS = 15.0
COMPLAINT_SECONDS = 300.0

_FAILED_STARTS_OF_A_NODE = 10
_FAILED_STARTS_IN_A_ROW = 20
_LISTING_SECONDS = 1.0


class _Start(NamedTuple):
    worker: Any
    device: Device
    avoiding: frozenset[str]


class Crew:
    def __init__(self, fleet: Fleet, max_workers: float, log: Callable[[str], None]) -> None:
        self._fleet = fleet
        self._max_workers = max_workers
        self._log = log
        self.members: list[Member] = []
        self.starting: dict[Call, _Start] = {}
        self.nodes: dict[str, Node] = {}
        self._on_bad_gpu: list[tuple[Any, Location]] = []
        """These workers have a GPU with a problem. They stay up, so that no other is given it."""
        self._failed_starts = 0
        self._complain_at: dict[Device, float] = {}
        self._listed: dict[Device, tuple[float, list[Node]]] = {}

    def living_nodes(self, device: Device) -> list[Node]:
        listed_at, nodes = self._listed.get(device, (-math.inf, []))
        if time.monotonic() - listed_at > _LISTING_SECONDS:
            nodes = [self._node(id, host) for id, host in self._fleet.nodes(device).items()]
            self._listed[device] = time.monotonic(), nodes
        return nodes

    def resize(self, device: Device, units: int, seconds: Callable[[], float]) -> list[Member]:
        """Start and call off waiting workers, to suit the units and the seconds of work left.

        It gives the members that are no longer needed.
        """
        up = [member for member in self.members if member.device == device]
        idle = [member for member in up if not member.calls]
        wanted = self._wanted(up, units, seconds)
        full_nodes = frozenset(
            id for id, node in self.nodes.items() if len(node.members) >= node.max_workers
        )
        waiting = [call for call, start in self.starting.items() if start.device == device]
        kept = [call for call in waiting if self.starting[call].avoiding == full_nodes]
        # Waiting workers go first: they hold no data yet, and keep the autoscaler adding nodes.
        kept = kept[: max(0, wanted - len(up))]
        for call in set(waiting) - set(kept):
            self._fleet.end(self.starting.pop(call).worker)
        lacks_idle_worker = not any(member.node.open_disputes == 0 for member in idle)
        for _ in range(wanted - len(up) - len(kept) if lacks_idle_worker else 0):
            worker, call = self._fleet.start(device, full_nodes)
            self.starting[call] = _Start(worker, device, full_nodes)
        self._watch_waiting(device, is_waiting=wanted > 0 and not up)
        spare = [member for member in idle if time.monotonic() - member.since > IDLE_SECONDS]
        return spare[: max(0, len(up) - wanted)]

    def receive_start(self, call: Call) -> None:
        worker, device, _ = self.starting.pop(call)
        try:
            location: Location = self._fleet.answer(call)
        except WorkerDied as death:
            self._failed_to_start(worker, device, death)
            self._fleet.end(worker)
            return
        node = self._node(location.node, location.host)
        self._failed_starts = node.failed_starts = 0
        if location.gpu_problem is not None:
            self._on_bad_gpu.append((worker, location))
            self._log(f"A GPU on {node.host} is not used, since {location.gpu_problem}.")
            return
        if not node.members:
            node.memory_kills = location.memory_kills
        if len(node.members) < node.max_workers:
            self.members.append(member := Member(worker, device, node, time.monotonic()))
            node.members.add(member)
        else:
            self._fleet.end(worker)

    def room_for(self, device: Device) -> float:
        """Give the most workers that there can be for this device now."""
        if device == "cpu":
            return self._max_workers
        room = sum(self._fleet.room_on_gpus().values()) - len(self._on_bad_gpu)
        return min(self._max_workers, room)

    def dismiss(self, member: Member) -> None:
        self.members.remove(member)
        member.node.members.remove(member)
        self._fleet.end(member.worker)

    def call_off_starts(self) -> None:
        while self.starting:
            self._fleet.end(self.starting.popitem()[1].worker)
        while self._on_bad_gpu:
            self._fleet.end(self._on_bad_gpu.pop()[0])

    def _wanted(self, members: list[Member], units: int, seconds: Callable[[], float]) -> int:
        """Give the number of workers to have for one device, counting those that are up."""
        up = len(members)
        room = self._max_workers
        if room == math.inf:
            for_the_work = seconds() / SECONDS_WORTH_A_WORKER - up
            room = up + min(max(MIN_WAITING_WORKERS, up, for_the_work), MAX_WAITING_WORKERS)
        overdue = sum(member.is_overdue for member in members)
        return int(min(room, units + overdue))

    def _node(self, id: str, host: str) -> Node:
        if id not in self.nodes:
            self.nodes[id] = Node(id, host)
        return self.nodes[id]

    def _failed_to_start(self, worker: Any, device: Device, death: WorkerDied) -> None:
        living = self._fleet.nodes(device)
        if death.cause is Cause.LOST_NODE:
            return
        id = self._fleet.node_of(worker)
        if id is None or id not in living:
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS_IN_A_ROW:
                raise RunStopped(f"a worker cannot start: {death}")
            return
        node = self._node(id, living[id])
        node.failed_starts += 1
        is_repeated = node.failed_starts >= _FAILED_STARTS_OF_A_NODE
        if death.cause is Cause.ERROR or (is_repeated and not node.members):
            node.fault = f"a worker cannot start: {death}"
        elif node.members and (is_repeated or death.cause is Cause.MEMORY):
            # Others work there, so what it lacks is room.
            node.shrink(len(node.members) + 1, [])

    def _check_that_a_gpu_is_left(self) -> None:
        unusable = Counter(location.node for _, location in self._on_bad_gpu)
        room = self._fleet.room_on_gpus()
        faulty = {id for id, node in self.nodes.items() if node.fault}
        if room and all(id in faulty or unusable[id] >= workers for id, workers in room.items()):
            raise RunStopped(f"no GPU can be used, since {self._on_bad_gpu[0][1].gpu_problem}")

    def _watch_waiting(self, device: Device, is_waiting: bool) -> None:
        if not is_waiting:
            self._complain_at.pop(device, None)
            return
        now = time.monotonic()
        if device == "cuda" and self._on_bad_gpu:
            self._check_that_a_gpu_is_left()
        if any(node.fault for node in self.nodes.values()):
            faults = [node.fault for node in self.living_nodes(device)]
            if faults and all(faults):
                raise RunStopped(faults[0])
        if now >= self._complain_at.setdefault(device, now + FIRST_COMPLAINT_SECONDS):
            self._complain_at[device] = now + COMPLAINT_SECONDS
            self._log(f"Waiting for a worker. {self._fleet.describe_need(device)}")
