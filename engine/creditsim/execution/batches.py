"""Dealing the units that their task computes many at a time, as on a GPU."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from creditsim.execution.timings import Timings
from creditsim.execution.units import Job, Unit

MAX_SECONDS = 30.0
"""A batch is stored only when it ends, so this is about what a crash can lose."""


class BatchQueue:
    """A batch holds one model on many draws, from any cells.

    Units that others wait for go first. After them, the model that is furthest behind goes next, so
    a partial run covers every model and every cell.
    """

    def __init__(self, jobs: Mapping[str, Job], timings: Timings) -> None:
        self._jobs = jobs
        self._timings = timings
        self._needed = {job.needs for job in jobs.values()}
        self._by_family: dict[str, deque[Unit]] = {}

    def __bool__(self) -> bool:
        return bool(self._by_family)

    def add(self, units: Iterable[Unit]) -> None:
        added = defaultdict(list)
        for unit in units:
            added[self._jobs[unit.job].family].append(unit)
        for family, members in added.items():
            waiting = [*self._by_family.get(family, ()), *members]
            self._by_family[family] = deque(sorted(waiting, key=self._priority))

    def take(self, workers: int) -> list[Unit]:
        """Take the next batch, and leave as much of its model for each of the other workers."""
        family = min(self._by_family, key=lambda name: self._priority(self._by_family[name][0]))
        waiting = self._by_family[family]
        size = min(self._jobs[waiting[0].job].batch_size, math.ceil(len(waiting) / workers))
        batch: list[Unit] = []
        seconds = 0.0
        while len(batch) < size:
            seconds += self._timings.expected(waiting[0].job)
            if batch and seconds > MAX_SECONDS:
                break
            batch.append(waiting.popleft())
        if not waiting:
            del self._by_family[family]
        return batch

    def _priority(self, unit: Unit) -> tuple[bool, int]:
        return unit.key not in self._needed, unit.replicate
