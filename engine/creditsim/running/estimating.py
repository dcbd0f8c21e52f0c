"""The time, memory and disk that a run will take, for `creditsim plan --estimate`.

A pilot on this machine runs each model's cheapest, middle and costliest job, and stores nothing.
The other jobs are interpolated by the cost that their task guesses for them.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.errors import InputError
from creditsim.execution.pool import Pool
from creditsim.execution.ray.cluster import RAY_BYTES, Cluster, local_gpus, workers_that_fit
from creditsim.execution.scheduler import schedulers_by_device
from creditsim.execution.units import Unit
from creditsim.execution.worker import Workload
from creditsim.results.snapshot import PathLike
from creditsim.running.keys import unit_key
from creditsim.running.planning import Plan
from creditsim.running.runner import planned_and_stored
from creditsim.spec.source import SpecSource
from creditsim.store.files import parquet_bytes
from creditsim.store.records import handovers_in
from creditsim.system.resources import own_peak_memory
from creditsim.wording import clock

_JOBS_PER_FAMILY = 3
_MAX_BATCH = 32


def estimate_cost(
    source: SpecSource, out: PathLike | None, workers: int | None, progress: bool
) -> pa.Table:
    """Time a pilot, and give the one row of costs that `creditsim.estimate` describes."""
    started = time.monotonic()
    plan, stored = planned_and_stored(source, out, progress)
    max_workers = workers_that_fit(plan.design.worker_bytes, plan.design.shared_bytes)
    workers = max_workers if workers is None else workers
    left = plan.count_missing(stored)
    seconds = memory = disk = 0.0
    ray_bytes = RAY_BYTES + plan.design.shared_bytes
    if left:
        families = _by_family(plan, left)
        with Cluster(min(workers, max_workers)) as cluster:
            cluster.check_gpu(plan.task, plan.gpu_models(left), plan.spec.gpu_share)
            with cluster.open_pool(plan.workload(), lambda _: None) as pool:
                pilot = _Pilot(plan, pool, max(1, min(workers, max_workers)))
                # The first unit of its kind on a worker also imports and compiles.
                warming = pilot.run([jobs[0] for jobs in families.values()])
                start_up = time.monotonic() - started
                measured = pilot.run([job for jobs in families.values() for job in _spread(jobs)])
                memory = own_peak_memory()
                memory += ray_bytes + workers * pool.peak_memory() if workers else 0
        start_up -= sum(measured[job][0] for job in warming)
        unit_costs = {
            job: cost
            for jobs in families.values()
            for job, cost in _interpolated(plan, jobs, measured)
        }
        disk = sum(count * unit_costs[job][1] for job, count in left.items())
        per_unit = {job: cost[0] for job, cost in unit_costs.items()}
        seconds = max(0, start_up) + _wall_seconds(plan.workload(), left, per_unit, workers)
    times = {"wall_time": clock(seconds), "seconds": seconds}
    sizes = {"memory_gib": memory / 2**30, "disk_mib": disk / 2**20}
    return pa.Table.from_pylist([{"workers": workers, "units": left.total(), **times, **sizes}])


def _wall_seconds(
    workload: Workload, left: Mapping[str, int], per_unit: Mapping[str, float], workers: int
) -> float:
    """Estimate the wall time. Cores and GPUs work side by side, unless this process does it all."""
    work: dict[str, float] = defaultdict(float)
    for job, count in left.items():
        work[workload.jobs[job].device] += count * per_unit[job]
    if not workers:
        return sum(work.values())
    on_gpus = min(workers, local_gpus() * int(1 / workload.gpu_share)) if "cuda" in work else 1
    longest = max(per_unit[job] / max(1, len(workload.jobs[job].pieces)) for job in left)
    return max(work["cpu"] / workers, work["cuda"] / on_gpus, longest)


class _Pilot:
    def __init__(self, plan: Plan, pool: Pool, replicates: int) -> None:
        self._plan = plan
        self._pool = pool
        self._replicates = replicates
        self._job_of = {unit_key(job, 0): job for job in plan.jobs}
        self._needed = {job.needs for job in plan.jobs.values()}
        self._handovers: dict[str, str] = {}

    def run(self, jobs: list[str]) -> dict[str, Any]:
        """Give the mean seconds and bytes per unit of each job, with every worker kept busy."""
        plan = self._plan
        lacking = {plan.jobs[job].needs for job in jobs} - {None, *self._handovers}
        jobs = list({*jobs, *(self._job_of[key] for key in lacking if key)})
        units = [
            Unit(unit_key(job, replicate), job, replicate)
            for job in jobs
            for replicate in range(self._count(job))
        ]
        costs = defaultdict(list)
        batches = []
        schedulers = schedulers_by_device(units, plan.jobs)
        for done, records in filter(None, self._pool.drain(schedulers, self._handovers)):
            self._handovers |= handovers_in(records)
            batches.append(records)
            for row, unit in enumerate(done):
                if error := records["error"][row].as_py():
                    raise InputError(f"a unit of the pilot failed: {error}")
                costs[unit.job].append(
                    (records["seconds"][row].as_py(), records.slice(row, 1).nbytes)
                )
        # Packed together, as in a real file. A file of a few small units is mostly overhead.
        table = pa.Table.from_batches(batches)
        packing = min(1.0, len(parquet_bytes(table)) / table.nbytes)
        return {job: np.mean(values, axis=0) * (1, packing) for job, values in costs.items()}

    def _count(self, job: str) -> int:
        if unit_key(job, 0) in self._needed:
            return 1
        together = min(self._plan.jobs[job].batch_size, self._plan.count_units(job), _MAX_BATCH)
        return max(self._replicates, together)


def _by_family(plan: Plan, jobs: Iterable[str]) -> dict[str, list[str]]:
    families = defaultdict(list)
    for job in sorted(jobs, key=lambda job: plan.jobs[job].model.cost):
        families[plan.jobs[job].family].append(job)
    return families


def _spread(jobs: list[str]) -> list[str]:
    """Pick a few jobs at even steps from a list that is sorted by cost."""
    positions = np.linspace(0, len(jobs) - 1, _JOBS_PER_FAMILY).astype(int)
    return [jobs[position] for position in np.unique(positions)]


def _interpolated(
    plan: Plan, jobs: list[str], measured: Mapping[str, Any]
) -> Iterable[tuple[str, Any]]:
    """Give each job's seconds and bytes per unit: measured, or else interpolated by its cost."""
    costs = {job: plan.jobs[job].model.cost for job in jobs}
    known = _spread(jobs)
    known_costs = [costs[job] for job in known]
    values = np.array([measured[job] for job in known]).T
    for job in jobs:
        guess = np.array([np.interp(costs[job], known_costs, column) for column in values])
        yield job, measured.get(job, guess)
