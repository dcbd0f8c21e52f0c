"""One launch of a run: compute units, store them, and stop when that is wiser."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Self

import pyarrow as pa

from creditsim.errors import RunStopped
from creditsim.execution.pieces import handovers_of_pieces, piece_units
from creditsim.execution.pool import Finished, Pool
from creditsim.execution.progress import Journal, ProgressDisplay, counted
from creditsim.execution.ray.cluster import Cluster
from creditsim.execution.scheduler import Schedulers, schedulers_by_device
from creditsim.execution.sharing import Tag, mapped_here
from creditsim.execution.units import Unit
from creditsim.execution.worker import COMPILED
from creditsim.running.keys import unit_key
from creditsim.running.planning import Plan
from creditsim.startup import importing_meanwhile
from creditsim.store.records import handovers_in
from creditsim.store.writer import Writer
from creditsim.task.software import recorded_versions

FAILURES_BEFORE_STOPPING = 10
# Few, so that this launch's own times soon outweigh them.
_RECALLED_REPLICATES = 5


class Launcher:
    """Workers start with the first units, and stay for any that follow."""

    def __init__(
        self,
        plan: Plan,
        cluster: Cluster,
        writer: Writer,
        journal: Journal,
        deadline: float,
        *,
        stops_on_failures: bool,
        needed_later: Sequence[str],
    ) -> None:
        """`needed_later` names modules to import while the workers compute."""
        self._plan = plan
        self._workload = plan.workload()
        self._cluster = cluster
        self._writer = writer
        self._journal = journal
        self._deadline = deadline
        self._stops_on_failures = stops_on_failures
        # With no workers, this process is the busy one.
        self._needed_later = () if cluster.workers == 0 else needed_later
        self._cleanup = ExitStack()
        self._fitting = ExitStack()
        self._display = ProgressDisplay(journal)
        self._pool: Pool | None = None
        self._has_compiled = False
        self._errors: Counter[str] = Counter()
        self._failed_families: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def compute(self, units: Sequence[Unit]) -> None:
        self._check_time()
        plan = self._plan
        writer = self._writer
        display = self._display
        display.total += len(units)
        if self._pool is None:
            self._pool = self._cleanup.enter_context(
                self._cluster.open_pool(self._workload, self._journal.say)
            )
            self._cleanup.push(self._fitting)
            self._fitting.enter_context(display)
            self._launch = self._fitting.enter_context(writer.launch(recorded_versions(plan.task)))
        jobs = self._workload.jobs
        pieces = [] if self._cluster.workers == 0 else piece_units(units, jobs)
        schedulers = schedulers_by_device([*pieces, *units], jobs)
        self._recall_timings(schedulers)
        families = {jobs[job].family for one in schedulers.values() for job in one.unfinished}
        handovers = (
            writer.folder.stored_handovers() if any(job.needs for job in plan.jobs.values()) else {}
        )
        with importing_meanwhile(self._needed_later):
            for finished in self._pool.drain(schedulers, handovers):
                self._launch.workers = max(self._launch.workers, self._pool.size)
                if finished is None:
                    writer.flush()
                else:
                    self._say_if_compiling(finished)
                    if pieces:
                        finished = self._without_pieces(finished, handovers, schedulers)
                    if finished.units:
                        writer.add(finished.records)
                    handovers |= handovers_in(finished.records)
                    self._count(finished)
                display.refresh(schedulers, self._pool.size)
                if display.finished < display.total:
                    self._check_time()
                    self._check_failures(families)
        writer.flush()

    def end_fitting(self) -> None:
        """The workers stay, for the views."""
        self._fitting.close()

    def map(
        self, name: str, function: Callable[[bytes], str], inputs: Iterable[tuple[Tag, bytes]]
    ) -> Iterator[tuple[Tag, str]]:
        """The `Mapper` of the views' parts."""
        values = (self._pool.map if self._pool else mapped_here)(function, inputs)
        return counted(values, f"Computing the views: {name}", self._plan.size, self._journal)

    def _without_pieces(
        self, finished: Finished, handovers: dict[str, str], schedulers: Schedulers
    ) -> Finished:
        """Put the pieces' results among the handovers, and give the units that are to be stored."""
        is_planned = [unit.job in self._plan.jobs for unit in finished.units]
        if all(is_planned):
            return finished
        pieces = finished.only(pa.array([not planned for planned in is_planned]))
        handovers |= handovers_of_pieces(pieces.records)
        if failed := {piece.key for piece in pieces.units} - handovers.keys():
            for scheduler in schedulers.values():
                scheduler.call_off_pieces(failed)
        return finished.only(pa.array(is_planned))

    def _recall_timings(self, schedulers: Schedulers) -> None:
        """So that a resumed run knows its time left from the start."""
        owners = {
            unit_key(job, replicate): (scheduler, job)
            for scheduler in schedulers.values()
            for job in scheduler.unfinished
            for replicate in range(_RECALLED_REPLICATES)
        }
        for unit, seconds in self._writer.folder.stored_seconds(owners).items():
            scheduler, job = owners[unit]
            scheduler.timings.recall(job, seconds)

    def _say_if_compiling(self, finished: Finished) -> None:
        if not self._has_compiled and COMPILED in (finished.records.schema.metadata or {}):
            self._has_compiled = True
            self._journal.say(
                "Compiling the models' code, which takes a few seconds for each. A machine does "
                "so only once after an install."
            )

    def _count(self, finished: Finished) -> None:
        errors = finished.records["error"]
        self._display.finished += len(errors)
        if errors.null_count < len(errors):
            for unit, error in zip(finished.units, errors.to_pylist(), strict=True):
                if error is not None:
                    if not self._errors[error]:
                        self._journal.record(f"A unit failed: {error}")
                    self._errors[error] += 1
                    self._display.failed += 1
                    self._failed_families.add(self._plan.jobs[unit.job].family)

    def _check_time(self) -> None:
        if time.monotonic() >= self._deadline:
            raise RunStopped("the time allowed is up")

    def _check_failures(self, families: set[str]) -> None:
        """Only once every model has had its turn: one broken model must not stop the others."""
        failed = self._display.failed
        hopeless = failed == self._display.finished >= FAILURES_BEFORE_STOPPING
        if self._stops_on_failures and hopeless and families <= self._failed_families:
            [(error, times)] = self._errors.most_common(1)
            raise RunStopped(
                f"all of the first {failed} units failed, {times} of them with: {error}\n"
                "If the cause lies outside the spec, mend it and add --retry-failed."
            )
