"""Dealing out the units that their task computes many at a time, as on a GPU.

The scheduler of a device keeps such units here. A batch holds one model on many draws, from any
cells. Units that others wait for go first. After them, the model that is furthest behind goes next,
so a partial run covers every model and every cell. A unit's cost is its task's guess of its
seconds.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from creditsim.execution.units import Job, Unit

MAX_SECONDS = 30.0
"""A batch is stored only when it ends, so this is about what a crash can lose."""


@dataclass
class _Family:
    waiting: deque[Unit] = field(default_factory=deque)
    to_share: int = 0
    """This many units were waiting when units were last added."""
    max_cost: float = MAX_SECONDS
    """The costs of a batch add up to at most this. At first, costs are taken for seconds."""
    quickest: float = math.inf
    """The quickest batch so far took this many seconds."""


class BatchQueue:
    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._jobs = jobs
        self._needed = {job.needs for job in jobs.values()}
        self._families: dict[str, _Family] = defaultdict(_Family)

    def __bool__(self) -> bool:
        return any(family.waiting for family in self._families.values())

    def add(self, units: Iterable[Unit]) -> None:
        added = defaultdict(list)
        for unit in units:
            added[self._jobs[unit.job].family].append(unit)
        for name, members in added.items():
            family = self._families[name]
            family.waiting = deque(sorted([*family.waiting, *members], key=self._priority))
            family.to_share = len(family.waiting)

    def take(self, workers: int) -> list[Unit]:
        """Take the next batch, which is at most one worker's share of its model."""
        family = min(
            (candidate for candidate in self._families.values() if candidate.waiting),
            key=lambda candidate: self._priority(candidate.waiting[0]),
        )
        waiting = family.waiting
        size = min(self._jobs[waiting[0].job].batch_size, math.ceil(family.to_share / workers))
        batch: list[Unit] = []
        cost = 0.0
        while waiting and len(batch) < size:
            cost += self._jobs[waiting[0].job].model.cost
            if batch and cost > family.max_cost:
                break
            batch.append(waiting.popleft())
        return batch

    def record(self, batch: Sequence[Unit], seconds: float) -> None:
        """Size the model's later batches by the time that this one took.

        Until a GPU is full, more units take no longer. So a batch may always take twice as long as
        the quickest, and one that was quick enough never makes the next ones smaller.
        """
        family = self._families[self._jobs[batch[0].job].family]
        family.quickest = min(family.quickest, seconds)
        allowed = max(MAX_SECONDS, 2 * family.quickest)
        cost = sum(self._jobs[unit.job].model.cost for unit in batch)
        affordable_cost = cost * (allowed / seconds) if seconds > 0 else math.inf
        family.max_cost = (
            affordable_cost if seconds > allowed else max(family.max_cost, affordable_cost)
        )

    def _priority(self, unit: Unit) -> tuple[bool, int]:
        return unit.key not in self._needed, unit.replicate
