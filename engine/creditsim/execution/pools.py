"""Running a scheduler's batches, in this process or on a pool of Ray actors."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from creditsim.errors import RunStopped
from creditsim.execution.local_ray import private_ray, ray_is_running
from creditsim.execution.scheduler import Scheduler
from creditsim.execution.threads import one_thread, set_environment
from creditsim.execution.worker import Worker, Workload
from creditsim.planning import Unit

BATCHES_PER_ACTOR = 2
"""One running and one queued, so that an actor never waits for the driver."""
POLL_SECONDS = 0.5


Handovers = Mapping[str, str]


class Finished(NamedTuple):
    units: Sequence[Unit]
    records: pa.RecordBatch


class Pool(Protocol):
    def drain(self, scheduler: Scheduler, handovers: Handovers) -> Iterator[Finished | None]:
        """Compute all that the scheduler holds. `None` lets the caller act while it waits."""


def default_workers() -> int:
    """One per core: of the user's Ray if there is one, else of this machine or container."""
    import ray
    from ray._private.utils import get_num_cpus

    if ray_is_running():
        return max(1, int(ray.cluster_resources().get("CPU", 1)))
    cores = get_num_cpus(override_docker_cpu_warning=True)
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    return max(1, int(cores))


@contextmanager
def open_pool(workload: Workload, workers: int) -> Iterator[Pool]:
    with ExitStack() as cleanup:
        if workers == 0:
            cleanup.enter_context(one_thread())
            yield InProcessPool(workload)
            return
        private = not ray_is_running()
        if private:
            cleanup.enter_context(private_ray(workers))
        pool = ActorPool(workload, workers, {"HOME": os.environ.get("HOME")} if private else {})
        cleanup.callback(pool.close)
        yield pool


class InProcessPool:
    def __init__(self, workload: Workload) -> None:
        self._worker = Worker(workload)

    def drain(self, scheduler: Scheduler, handovers: Handovers) -> Iterator[Finished | None]:
        while units := scheduler.next_batch(worker=0):
            yield Finished(units, self._worker.compute(units, handovers))


class Actor:
    def __init__(self, variables: dict[str, str | None]) -> None:
        set_environment(variables)
        self._pinned = ExitStack()

    def compute(
        self, units: Sequence[Unit], handovers: Handovers, workload: list[Any]
    ) -> pa.RecordBatch:
        """`workload` holds a reference, wrapped so that Ray does not fetch it for every call."""
        if not hasattr(self, "_worker"):
            import ray

            self._pinned.enter_context(one_thread())
            self._worker = Worker(ray.get(workload[0]))
        return self._worker.compute(units, handovers)


class ActorPool:
    def __init__(self, workload: Workload, size: int, variables: dict[str, str | None]) -> None:
        import ray

        actor_type: Any = ray.remote(num_cpus=1)(Actor)
        self._actors = [actor_type.remote(variables) for _ in range(size)]
        self._workload = ray.put(workload)

    def drain(self, scheduler: Scheduler, handovers: Handovers) -> Iterator[Finished | None]:
        import ray

        in_flight: dict[Any, tuple[int, list[Unit]]] = {}
        load: Counter[int] = Counter()
        while True:
            for depth in range(BATCHES_PER_ACTOR):
                for index, actor in enumerate(self._actors):
                    # Near the end nothing is queued: a unit goes to whichever actor is free.
                    wanted = load[index] == depth and (depth == 0 or scheduler.has_whole_draws)
                    if wanted and (units := scheduler.next_batch(index)):
                        call = actor.compute.remote(units, handovers, [self._workload])
                        in_flight[call] = index, units
                        load[index] += 1
            if not in_flight:
                return
            ready, _ = ray.wait(list(in_flight), timeout=POLL_SECONDS)
            if not ready:
                yield None
                continue
            index, units = in_flight.pop(ready[0])
            load[index] -= 1
            try:
                records = ray.get(ready[0])
            except ray.exceptions.RayTaskError:
                raise
            except ray.exceptions.RayError as error:
                raise RunStopped(f"a worker died: {str(error).splitlines()[0]}") from error
            yield Finished(units, records)

    def close(self) -> None:
        import ray

        for actor in self._actors:
            ray.kill(actor)
