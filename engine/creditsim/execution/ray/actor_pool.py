"""A pool of Ray actors that follows the cluster's size and outlives their deaths."""

import math
import re
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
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

from creditsim.errors import RunStopped
from creditsim.execution.pool import Finished, Handovers
from creditsim.execution.ray.actor import Actor
from creditsim.execution.scheduler import Scheduler, Schedulers
from creditsim.execution.units import Unit
from creditsim.execution.worker import Workload, failure_records
from creditsim.task.design import Device

BATCHES_PER_ACTOR = 2
"""One running and one queued, so that an actor never waits for the driver."""
ATTEMPTS = 3
POLL_SECONDS = 0.5
IDLE_SECONDS = 15.0
MIN_WAITING_ACTORS = 8
"""Actors that wait for room are the demand that the autoscaler sees, and fill a node that joins."""

_MAX_FAILED_STARTS = 20
# Losing a node is rarely the unit's doing, but a unit that does bring nodes down must end too.
_LOST_NODES_PER_ATTEMPT = 4
# An actor ends itself on a timeout. This is for code that never lets its other thread run.
_TIMEOUT_GRACE_SECONDS = 120.0


@dataclass(frozen=True)
class ActorKind:
    resources: Mapping[str, float]
    max_actors: float = math.inf


@dataclass(eq=False)
class _Member:
    actor: Any
    device: Device
    starting: Any
    """The reference of its start, until that has returned."""
    host: str = ""
    calls: deque[tuple[Any, list[Unit]]] = field(default_factory=deque)
    since: float = field(default_factory=time.monotonic)
    """When its current call began, or its last one ended."""

    @property
    def awaited(self) -> Any:
        return self.starting or (self.calls[0][0] if self.calls else None)


class ActorPool:
    def __init__(
        self,
        workload: Workload,
        kinds: Mapping[Device, ActorKind],
        variables: Mapping[str, str | None],
        software: Mapping[str, str],
        log: Callable[[str], None],
    ) -> None:
        self._workload = workload
        self._kinds = kinds
        self._variables = variables
        self._log = log
        self._start_arguments = ray.put(workload), software
        self._actor_type: Any = ray.remote(Actor)
        self._members: list[_Member] = []
        self._deaths: Counter[str] = Counter()
        self._failed_starts = 0

    @property
    def size(self) -> int:
        return sum(member.starting is None for member in self._members)

    def drain(self, schedulers: Schedulers, handovers: Handovers) -> Iterator[Finished | None]:
        while any(scheduler.unfinished.total() for scheduler in schedulers.values()):
            for device, scheduler in schedulers.items():
                self._deal(device, scheduler, handovers)
                self._resize(device, scheduler)
            awaited = {member.awaited: member for member in self._members if member.awaited}
            if ready := ray.wait(list(awaited), timeout=POLL_SECONDS)[0]:
                ready = ray.wait(list(awaited), num_returns=len(awaited), timeout=0)[0]
            for reference in ready:
                member = awaited[reference]
                if member.starting:
                    self._receive_start(member)
                elif finished := self._receive(member, schedulers[member.device]):
                    schedulers[member.device].finish(
                        finished.units, finished.records["seconds"].to_pylist()
                    )
                    yield finished
            self._end_overdue_calls()
            if not ready:
                yield None

    def peak_memory(self) -> int:
        calls = [
            member.actor.peak_memory.remote() for member in self._members if not member.starting
        ]
        return int(max(ray.get(calls), default=0))

    def close(self) -> None:
        for member in list(self._members):
            self._dismiss(member)

    def _deal(self, device: Device, scheduler: Scheduler, handovers: Handovers) -> None:
        members = [one for one in self._members if one.device == device and not one.starting]
        for depth in range(BATCHES_PER_ACTOR):
            for member in members:
                # Near the end nothing is queued: a unit goes to whichever actor is free.
                wanted = len(member.calls) == depth and (depth == 0 or scheduler.has_whole_draws)
                if wanted and (units := scheduler.next_batch(member)):
                    if not member.calls:
                        member.since = time.monotonic()
                    member.calls.append((member.actor.compute.remote(units, handovers), units))

    def _resize(self, device: Device, scheduler: Scheduler) -> None:
        members = [one for one in self._members if one.device == device]
        kind = self._kinds[device]
        up = [member for member in members if not member.starting]
        idle = [member for member in up if not member.calls]
        room = (
            len(up) + max(MIN_WAITING_ACTORS, len(up))
            if kind.max_actors == math.inf
            else kind.max_actors
        )
        wanted = int(min(room, scheduler.unfinished.total()))
        for _ in range(0 if idle else wanted - len(members)):
            actor = self._actor_type.options(**kind.resources).remote(self._variables)
            self._members.append(_Member(actor, device, actor.start.remote(*self._start_arguments)))
        # Waiting actors first: they hold no data yet, and keep the autoscaler adding nodes.
        spare = [member for member in members if member.starting]
        spare += [member for member in idle if time.monotonic() - member.since > IDLE_SECONDS]
        for member in spare[: max(0, len(members) - wanted)]:
            self._dismiss(member)

    def _receive_start(self, member: _Member) -> None:
        try:
            member.host = ray.get(member.starting)
        except RayError as error:
            self._dismiss(member)
            self._failed_starts += 1
            if isinstance(error, RayTaskError) or self._failed_starts >= _MAX_FAILED_STARTS:
                raise RunStopped(f"a worker cannot start: {last_line(error)}") from error
        else:
            member.starting = None
            member.since = time.monotonic()
            self._failed_starts = 0

    def _receive(self, member: _Member, scheduler: Scheduler) -> Finished | None:
        reference, units = member.calls.popleft()
        try:
            records = ray.get(reference)
        except RayError as error:
            return self._recover(member, units, error, scheduler)
        member.since = time.monotonic()
        return Finished(units, records)

    def _recover(
        self, member: _Member, units: list[Unit], error: RayError, scheduler: Scheduler
    ) -> Finished | None:
        """Hand a dead actor's work to the others, or give up on the unit that keeps killing."""
        self._dismiss(member)
        seconds = time.monotonic() - member.since
        unstarted = [unit for _, queued in member.calls for unit in queued]
        is_lost = isinstance(error, ActorUnavailableError | ObjectLostError) or _node_died(error)
        cause = "the node was lost" if is_lost else self._cause(error, seconds)
        if len(units) == 1:
            self._deaths[units[0].key] += 1 if is_lost else _LOST_NODES_PER_ATTEMPT
        gives_up = (
            len(units) == 1 and self._deaths[units[0].key] >= ATTEMPTS * _LOST_NODES_PER_ATTEMPT
        )
        self._log(
            f"On {member.host}, {cause}; {'giving up on the unit' if gives_up else 'trying again'}."
        )
        scheduler.take_back(member, unstarted, suspects=[] if gives_up else units)
        if not gives_up:
            return None
        problem = f"{cause}; given up after {ATTEMPTS} attempts"
        return Finished(
            units, failure_records(self._workload.task, units, problem, member.host, seconds)
        )

    def _cause(self, error: RayError, seconds: float) -> str:
        timeout = self._workload.timeout
        if isinstance(error, OutOfMemoryError | MemoryError):
            return "the unit ran out of memory"
        if isinstance(error, RayTaskError):
            return f"the unit's result could not be stored ({last_line(error)})"
        if timeout is not None and seconds >= timeout:
            return f"the unit passed its timeout of {timeout:g} s"
        return "the worker crashed, or was killed, perhaps for lack of memory"

    def _end_overdue_calls(self) -> None:
        if self._workload.timeout is not None:
            allowed = self._workload.timeout + _TIMEOUT_GRACE_SECONDS
            for member in self._members:
                if member.calls and time.monotonic() - member.since > allowed:
                    ray.kill(member.actor)

    def _dismiss(self, member: _Member) -> None:
        self._members.remove(member)
        with suppress(RayError, ValueError):
            ray.kill(member.actor)


def _node_died(error: RayError) -> bool:
    # Ray says so only in words.
    said = isinstance(error, ActorDiedError) and re.search(
        "node (has died|was terminated)", str(error)
    )
    return bool(said or getattr(error, "preempted", False))


def last_line(error: BaseException) -> str:
    return str(error).strip().rpartition("\n")[2]
