"""A pool of worker processes that follows the cluster's size and outlives their deaths.

Each round deals batches to the workers and collects their answers. `Crew` starts and ends the
workers, `Deaths` judges why one died, `Disputes` tries a failed unit on other nodes, and `Overdue`
copies the units of a late worker.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from creditsim.execution.crew import Crew
from creditsim.execution.deaths import ATTEMPTS, Deaths
from creditsim.execution.disputes import IN_A_ROW, Disputes
from creditsim.execution.fleet import Fleet, FleetLost, WorkerDied
from creditsim.execution.fresh_units import seconds_spent
from creditsim.execution.nodes import Member, Node
from creditsim.execution.overdue import Overdue
from creditsim.execution.pool import Finished, Handovers
from creditsim.execution.scheduler import Scheduler, Schedulers
from creditsim.execution.sharing import Tag, mapped_by
from creditsim.execution.units import Unit
from creditsim.execution.worker import Workload, failure_records
from creditsim.task.design import Device
from creditsim.wording import clock

BATCHES_PER_WORKER = 2
"""One batch runs and one is queued, so that a worker never waits for the driver."""
POLL_SECONDS = 0.5

# A worker ends itself on a timeout. This is for code that never lets its other thread run.
_TIMEOUT_GRACE_SECONDS = 120.0


class WorkerPool:
    def __init__(
        self, workload: Workload, fleet: Fleet, max_workers: float, log: Callable[[str], None]
    ) -> None:
        self._workload = workload
        self._fleet = fleet
        self._max_workers = max_workers
        self._log = log
        self._crew = Crew(fleet, max_workers, log)
        self._deaths = Deaths(workload.timeout, fleet.memory_kills)
        self._disputes: dict[Device, Disputes] = defaultdict(lambda: Disputes(workload.jobs))
        self._overdue = Overdue()
        self._set_aside: set[Node] = set()
        self._schedulers: Schedulers = {}
        self._reviewed_at = 0.0

    @property
    def size(self) -> int:
        return len(self._crew.members)

    def drain(self, schedulers: Schedulers, handovers: Handovers) -> Iterator[Finished | None]:
        self._schedulers = schedulers
        self._reviewed_at = 0.0
        while any(scheduler.unfinished.total() for scheduler in schedulers.values()):
            try:
                yield from self._round(handovers)
            except FleetLost as loss:
                self._start_afresh(loss)

    def map(
        self, function: Callable[[bytes], Any], inputs: Iterable[tuple[Tag, bytes]], count: int
    ) -> Iterator[tuple[Tag, Any]]:
        return mapped_by(self._crew, self._fleet, function, inputs, count)

    def peak_memory(self) -> int:
        return self._fleet.peak_memory([member.worker for member in self._crew.members])

    def close(self) -> None:
        self._crew.call_off_starts()
        for member in list(self._crew.members):
            self._crew.dismiss(member)

    def _round(self, handovers: Handovers) -> Iterator[Finished | None]:
        crew = self._crew
        for device in self._schedulers:
            self._deal(device, handovers)
        # It looks at every worker and job, which is too much for each round of a large pool.
        if time.monotonic() - self._reviewed_at >= POLL_SECONDS:
            self._review()
        busy = {member.calls[0][0]: member for member in crew.members if member.calls}
        ready = self._fleet.wait([*crew.starting, *busy], POLL_SECONDS)
        for call in ready:
            if call in crew.starting:
                crew.receive_start(call)
            # A death earlier in this round may have cost this member its place.
            elif (member := busy[call]) in member.node.members:
                yield from self._recorded(member.device, self._receive(member))
        self._set_aside_faulty_nodes()
        for device, disputes in self._disputes.items():
            if disputes:
                yield from self._recorded(device, disputes.settled(crew.living_nodes(device)))
        if not ready:
            yield None

    def _recorded(self, device: Device, finished: Finished | None) -> Iterator[Finished]:
        if finished is not None and (finished := self._overdue.first_answers(finished)).units:
            self._schedulers[device].finish(finished.units, seconds_spent(finished.records))
            yield finished

    def _deal(self, device: Device, handovers: Handovers) -> None:
        scheduler = self._schedulers[device]
        disputes = self._disputes[device]
        has_work = True
        workers = sum(member.device == device for member in self._crew.members)
        for depth in range(BATCHES_PER_WORKER):
            at_depth = [member for member in self._crew.members if len(member.calls) == depth]
            for member in at_depth:
                node = member.node
                if member.device != device or member not in node.members or member.is_overdue:
                    continue
                units = disputes.unit_for(node) if disputes else []
                # Near the end nothing is queued: a unit goes to whichever worker is free.
                is_due = depth == 0 or scheduler.has_whole_draws
                # A node in doubt waits for the verdict, or its quick failures would eat the queue.
                if not units and has_work and is_due and node.open_disputes < IN_A_ROW:
                    units = scheduler.next_batch(member, workers)
                    has_work = bool(units)
                if units:
                    self._send(member, units, handovers)

    def _send(self, member: Member, units: list[Unit], handovers: Handovers) -> None:
        if self._deaths.needs_a_whole_node(units):
            member.node.is_reserved = True
            for other in member.node.members - {member}:
                self._dismiss(other)
        if not member.calls:
            member.since = time.monotonic()
        jobs = (self._workload.jobs[job] for job in {unit.job for unit in units})
        needs = (key for job in jobs for key in job.prerequisites)
        needed = {key: handovers[key] for key in needs if key in handovers}
        # A unit must not be given up on because measuring it kills the worker.
        may_measure = not self._deaths.has_struck(units)
        member.calls.append((self._fleet.send(member.worker, units, needed, may_measure), units))

    def _review(self) -> None:
        """Copy overdue units, suit the number of workers to the work, and enforce the timeout."""
        now = self._reviewed_at = time.monotonic()
        for device, scheduler in self._schedulers.items():
            self._copy_overdue(device, scheduler)
            left = scheduler.unfinished.total()
            for member in self._crew.resize(device, left, scheduler.seconds_left):
                self._dismiss(member)
        if (timeout := self._workload.timeout) is not None:
            for member in (candidate for candidate in self._crew.members if candidate.calls):
                units = member.calls[0][1]
                together = min(len(units), self._workload.jobs[units[0].job].batch_size)
                if now - member.since > together * timeout + _TIMEOUT_GRACE_SECONDS:
                    self._fleet.end(member.worker)

    def _copy_overdue(self, device: Device, scheduler: Scheduler) -> None:
        """Give the units of late workers to others too.

        That waits until all else has been given out, so that a copy takes no time from other work.
        """
        members = [member for member in self._crew.members if member.device == device]
        late = [member for member in members if self._overdue.is_late(member, scheduler.timings)]
        if scheduler.has_whole_draws:
            late = late[:1] if len(late) == len(members) else []
        for member in late:
            if member.is_overdue:
                continue
            has_idle_worker = not all(other.calls for other in members)
            has_room = len(members) < self._crew.room_for(device) or has_idle_worker
            may_copy = has_room and not (scheduler.has_whole_draws or member.node.is_reserved)
            if units := may_copy and self._overdue.copy(member):
                member.is_overdue = True
                scheduler.take_back(member, units, suspects=[])
            if member.is_overdue or not member.is_waited_for:
                member.is_waited_for = True
                spent = clock(time.monotonic() - member.since)
                remedy = " Another will try it too." if member.is_overdue else ""
                self._log(
                    f"Waiting for a worker on {member.node.host}, which has been at the same "
                    f"work for {spent}.{remedy}"
                )

    def _receive_overdue(self, member: Member) -> Finished | None:
        """Take only the successes of an overdue worker: the copies will show if a unit fails."""
        call, units = member.calls.popleft()
        try:
            records = self._fleet.answer(call)
        except WorkerDied:
            self._dismiss(member)
            return None
        member.since = time.monotonic()
        member.is_overdue = bool(member.calls)
        return Finished(units, records).only(records["error"].is_null())

    def _receive(self, member: Member) -> Finished | None:
        member.is_waited_for = False
        if member.is_overdue:
            return self._receive_overdue(member)
        call, units = member.calls[0]
        node = member.node
        try:
            finished: Finished | None = Finished(units, self._fleet.answer(call))
        except WorkerDied as death:
            finished = self._recover(member, death)
        else:
            member.calls.popleft()
            member.since = time.monotonic()
        if node.is_reserved:
            calls = [units for other in node.members for _, units in other.calls]
            node.is_reserved = any(map(self._deaths.needs_a_whole_node, calls))
        return finished and self._disputes[member.device].sift(node, finished)

    def _recover(self, member: Member, death: WorkerDied) -> Finished | None:
        """Hand a dead worker's units to the others, or give up on the one that keeps killing."""
        node = member.node
        seconds = time.monotonic() - member.since
        cause, gives_up = self._deaths.judge(member, member.calls[0][1], death)
        _, units = member.calls.popleft()
        self._log(
            f"On {node.host}, {cause}; {'giving up on the unit' if gives_up else 'trying again'}."
        )
        self._dismiss(member, suspects=[] if gives_up else units)
        # Those that began last lose least.
        while len(node.members) > node.max_workers:
            self._dismiss(max(node.members, key=lambda other: other.since))
        self._reviewed_at = 0.0
        if not gives_up:
            return None
        problem = f"{cause}; given up after {ATTEMPTS} attempts"
        return Finished(
            units, failure_records(self._workload.task, units, problem, node.host, seconds)
        )

    def _set_aside_faulty_nodes(self) -> None:
        for node in self._crew.nodes.values():
            if node.fault is not None and node not in self._set_aside:
                self._set_aside.add(node)
                self._log(f"The node {node.host} is set aside: {node.fault}")
                self._clear(node)

    def _start_afresh(self, loss: FleetLost) -> None:
        self._crew.call_off_starts()
        for node in self._crew.nodes.values():
            self._clear(node)
        self._fleet.renew(loss)
        self._crew = Crew(self._fleet, self._max_workers, self._log)

    def _clear(self, node: Node) -> None:
        for member in list(node.members):
            self._dismiss(member)
        for device, scheduler in self._schedulers.items():
            scheduler.take_back(None, self._disputes[device].forget(node), suspects=[])

    def _dismiss(self, member: Member, suspects: Sequence[Unit] = ()) -> None:
        self._crew.dismiss(member)
        if member.device in self._schedulers and not member.is_overdue:
            unstarted = [unit for _, units in member.calls for unit in units]
            self._schedulers[member.device].take_back(member, unstarted, suspects)
