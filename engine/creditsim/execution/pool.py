"""What a pool of workers promises to a launch, and the pool that is just this process.

`InProcessPool` serves `--workers 0`, and work that is shorter than Ray's start. The pool of Ray's
workers is `WorkerPool`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from creditsim.errors import RunStopped
from creditsim.execution.fresh_units import seconds_spent
from creditsim.execution.scheduler import BATCH_SECONDS, Schedulers
from creditsim.execution.sharing import Tag, mapped_here
from creditsim.execution.units import Unit
from creditsim.execution.worker import Worker, Workload
from creditsim.system.resources import own_peak_memory
from creditsim.task.gpus import GpuError

Handovers = Mapping[str, str]
"""This holds, by a unit's key, the JSON that it passes to the units that need it."""


class Finished(NamedTuple):
    units: Sequence[Unit]
    records: pa.RecordBatch

    def only(self, is_kept: pa.BooleanArray) -> "Finished":
        return Finished(
            list(compress(self.units, is_kept.to_pylist())), self.records.filter(is_kept)
        )


class Pool(Protocol):
    @property
    def size(self) -> int:
        """Count the workers that are up now, without this process."""

    def drain(self, schedulers: Schedulers, handovers: Handovers) -> Iterator[Finished | None]:
        """Give each unit one record. `None` means a wait, in which the caller may save or stop.

        The caller adds to `handovers` before it asks for the next item.
        """

    def map(
        self, function: Callable[[bytes], Any], inputs: Iterable[tuple[Tag, bytes]], count: int
    ) -> Iterator[tuple[Tag, Any]]:
        """Give each input's tag with the value of a pure function, in any order.

        There are at least `count` inputs. If those take long, more workers are started.
        """

    def peak_memory(self) -> int:
        """Give the peak memory, in bytes, of the worker that has needed most."""


class InProcessPool:
    WORKER = 0
    """The schedulers know this process as the worker with this number."""
    size = 0

    def __init__(self, workload: Workload) -> None:
        self._worker = Worker(workload)

    def drain(self, schedulers: Schedulers, handovers: Handovers) -> Iterator[Finished | None]:
        for scheduler in schedulers.values():
            while units := scheduler.next_batch(self.WORKER):
                timings = scheduler.timings
                job = units[0].job
                seconds = len(units) * timings.expected(job)
                if not timings.is_measured(job) or seconds > 4 * BATCH_SECONDS:
                    yield None
                try:
                    records = self._worker.compute(units, handovers)
                except GpuError as error:
                    raise RunStopped(
                        f"the GPU failed ({error}), and only a new process can use it again"
                    ) from None
                scheduler.finish(units, seconds_spent(records))
                yield Finished(units, records)

    def map(
        self, function: Callable[[bytes], Any], inputs: Iterable[tuple[Tag, bytes]], count: int
    ) -> Iterator[tuple[Tag, Any]]:
        return mapped_here(function, inputs)

    def peak_memory(self) -> int:
        return own_peak_memory()
