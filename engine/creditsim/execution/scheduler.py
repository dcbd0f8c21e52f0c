"""Which units a worker gets next. Nothing here affects a result, only when it arrives."""

import heapq
import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

from creditsim.execution.batches import BatchQueue
from creditsim.execution.timings import Timings
from creditsim.execution.units import Job, Unit
from creditsim.task.design import Device

BATCH_SECONDS = 0.25
"""A batch takes long enough to hide the cost of a call, yet so little that a crash loses little."""
LARGEST_BATCH = 2_000
_QUEUES_WEIGHED = 8


class Scheduler:
    """The scheduler deals draws to workers, and their units in batches.

    Draws go out replicate by replicate, so a partial run covers every cell. Within a replicate
    the longest draw goes first, and within a draw the longest unit. A draw stays with one worker,
    which prepares it once, until no draw is left and an idle worker takes over some of its units.

    A unit that needs another is held back until that one has finished. Units that their task
    computes many at a time wait in a `BatchQueue`.
    """

    def __init__(self, units: Sequence[Unit], jobs: Mapping[str, Job]) -> None:
        self.timings = Timings(jobs)
        self.unfinished = Counter(unit.job for unit in units)
        self._jobs = jobs
        draw_cost: dict[str, float] = defaultdict(float)
        for job in self.unfinished:
            draw_cost[jobs[job].draw_key] += jobs[job].model.cost

        def priority(job: str) -> tuple[float, str, float]:
            draw_key = jobs[job].draw_key
            return -draw_cost[draw_key], draw_key, -jobs[job].model.cost

        self._rank = {job: rank for rank, job in enumerate(sorted(self.unfinished, key=priority))}
        self._batched = {job for job in self.unfinished if jobs[job].batch_size > 1}
        self._batches = BatchQueue(jobs)
        self._waiting: deque[Unit] = deque()
        self._released: list[Unit] = []
        needed = {key for job in self.unfinished for key in jobs[job].prerequisites}
        self._awaited = {unit.key for unit in units if unit.key in needed}
        self._held: dict[str, list[Unit]] = {job: [] for job in self.unfinished if self._waits(job)}
        for unit in units if self._held else ():
            if unit.job in self._held:
                self._held[unit.job].append(unit)
        self._release([unit for unit in units if unit.job not in self._held])
        self._claimed: dict[Hashable, deque[Unit]] = defaultdict(deque)
        self._suspects: deque[Unit] = deque()
        self._untried = {jobs[job].family for job in self.unfinished}

    @property
    def has_whole_draws(self) -> bool:
        return bool(self._waiting or self._released or self._batches)

    def next_batch(self, worker: Hashable, workers: int = 1) -> list[Unit]:
        """Give this worker, which is one of `workers`, its next units.

        There are none when every unit has been handed out, or waits for one that has not finished.
        """
        if self._suspects:
            return [self._suspects.popleft()]
        if self._batches:
            return self._batches.take(workers)
        # Sorting is slow, so released units gather while those of the first replicate go out.
        if self._released and not (self._waiting and self._waiting[0].replicate == 0):
            self._waiting = self._in_order([*self._waiting, *self._released])
            self._released = []
        claimed = self._claimed[worker]
        if not claimed and not self._waiting:
            self._take_over(claimed)
        if self._untried and (claimed or self._claim_draw(claimed)):
            self._bring_untried_forward(claimed)
        batch: list[Unit] = []
        seconds = 0.0
        expected = dict[str, float]()
        while len(batch) < LARGEST_BATCH and (claimed or self._claim_draw(claimed)):
            if (job := claimed[0].job) not in expected:
                # A job that has never run may take hours, so it travels alone.
                expected[job] = (
                    self.timings.expected(job) if self.timings.is_measured(job) else math.inf
                )
            seconds += expected[job]
            if batch and seconds > BATCH_SECONDS:
                break
            batch.append(claimed.popleft())
        return batch

    def finish(self, units: Sequence[Unit], seconds: Sequence[float]) -> None:
        taken: dict[str, list[float]] = defaultdict(list)
        for unit, spent in zip(units, seconds, strict=True):
            taken[unit.job].append(spent)
        for job, times in taken.items():
            self.timings.record(job, sum(times), len(times))
            self.unfinished[job] -= len(times)
        if units and units[0].job in self._batched:
            self._batches.record(units, sum(seconds))
        self._stop_awaiting(units)

    def call_off_pieces(self, failed: Collection[str]) -> None:
        """Drop the waiting pieces beside these failed ones. Their unit will do all the work."""
        divided = (self._jobs[job].pieces for job in self._held)
        keys = {key for pieces in divided if any(key in failed for key in pieces) for key in pieces}
        for queue in (self._waiting, *self._claimed.values()):
            dropped = [unit for unit in queue if unit.key in keys]
            for unit in dropped:
                queue.remove(unit)
                self.unfinished[unit.job] -= 1
            self._stop_awaiting(dropped)

    def take_back(
        self, worker: Hashable, unstarted: Sequence[Unit], suspects: Sequence[Unit]
    ) -> None:
        """Take back the units of a worker that is gone or overdue.

        The suspects were running when it died. Each is then sent alone, to show which one kills.
        """
        self._batches.add(unit for unit in unstarted if unit.job in self._batched)
        singly = [unit for unit in unstarted if unit.job not in self._batched]
        self._waiting.extendleft(reversed([*singly, *self._claimed.pop(worker, ())]))
        self._suspects += suspects

    def seconds_left(self) -> float:
        """Estimate the work that has not finished, in seconds of one worker."""
        return sum(
            count * self.timings.expected(job)
            for job, count in self.unfinished.items()
            if not any(piece in self.unfinished for piece in self._jobs[job].pieces)
        )

    def _stop_awaiting(self, units: Sequence[Unit]) -> None:
        if self._awaited and (ended := self._awaited.intersection(unit.key for unit in units)):
            self._awaited -= ended
            ready = [job for job in self._held if not self._waits(job)]
            self._release([unit for job in ready for unit in self._held.pop(job)])

    def _waits(self, job: str) -> bool:
        return not self._awaited.isdisjoint(self._jobs[job].prerequisites)

    def _release(self, units: Sequence[Unit]) -> None:
        if self._batched:
            self._batches.add(unit for unit in units if unit.job in self._batched)
            units = [unit for unit in units if unit.job not in self._batched]
        self._released += units

    def _in_order(self, units: Iterable[Unit]) -> deque[Unit]:
        rank = self._rank
        return deque(sorted(units, key=lambda unit: unit.replicate * len(rank) + rank[unit.job]))

    def _claim_draw(self, claimed: deque[Unit]) -> bool:
        """Fill a worker's empty queue with the next draw, and say whether it has units now."""
        while self._waiting and (not claimed or self._same_draw(claimed[0], self._waiting[0])):
            claimed.append(self._waiting.popleft())
        return bool(claimed)

    def _bring_untried_forward(self, claimed: deque[Unit]) -> None:
        """Put first a unit whose model has not run yet, so that workers start on different ones.

        On a new install each then compiles other kernels, and finds the rest in the cache.
        """
        for unit in claimed:
            if (family := self._jobs[unit.job].family) in self._untried:
                self._untried.remove(family)
                claimed.remove(unit)
                claimed.appendleft(unit)
                return

    def _same_draw(self, unit: Unit, other: Unit) -> bool:
        return (
            unit.replicate == other.replicate
            and self._jobs[unit.job].draw_key == self._jobs[other.job].draw_key
        )

    def _take_over(self, claimed: deque[Unit]) -> None:
        """Move one unit from the busiest worker's queue to this one."""
        # Weighing every worker's queue for each unit would take seconds in a pool of hundreds.
        busiest = max(
            heapq.nlargest(_QUEUES_WEIGHED, self._claimed.values(), key=len),
            key=lambda units: (sum(self.timings.expected(unit.job) for unit in units), len(units)),
        )
        if busiest:
            claimed.append(busiest.popleft())


Schedulers = Mapping[Device, Scheduler]


def schedulers_by_device(units: Sequence[Unit], jobs: Mapping[str, Job]) -> Schedulers:
    by_device: dict[Device, list[Unit]] = defaultdict(list)
    for unit in units:
        by_device[jobs[unit.job].device].append(unit)
    return {device: Scheduler(device_units, jobs) for device, device_units in by_device.items()}
