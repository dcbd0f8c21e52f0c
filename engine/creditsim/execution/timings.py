"""The seconds that a unit of each job takes, for sizing batches and telling the time left.

A job that has run gives its mean. For any other, the task's guess of its cost is scaled by the
seconds per cost of its family, or failing that of all jobs, which are the group `None`.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

from creditsim.execution.units import Job


class Timings:
    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._jobs = jobs
        self._seconds: dict[str | None, float] = defaultdict(float)
        self._cost: dict[str | None, float] = defaultdict(float)
        self._units: Counter[str] = Counter()
        self._measured: set[str] = set()

    def record(self, job: str, seconds: float, units: int = 1) -> None:
        self._measured.add(job)
        self.recall(job, seconds, units)

    def recall(self, job: str, seconds: float, units: int = 1) -> None:
        """Add times from an earlier launch, which are not measured: the machine may differ."""
        self._units[job] += units
        for group in (job, self._jobs[job].family, None):
            self._seconds[group] += seconds
            self._cost[group] += units * self._jobs[job].model.cost

    def is_measured(self, job: str) -> bool:
        return job in self._measured

    def expected(self, job: str) -> float:
        if job in self._units:
            return self._seconds[job] / self._units[job]
        known = self._jobs[job]
        for group in (known.family, None):
            if self._cost.get(group):
                return known.model.cost * self._seconds[group] / self._cost[group]
        return known.model.cost
