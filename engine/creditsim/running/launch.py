"""One launch of a run: computing the missing units, and handing their records to the writer.

The runner calls `Launcher.compute` once, or with `until` once for each round of replicates. Short
work begins in the driver, and moves to workers if it proves long. The workers then stay, to share
the work of the views. A launch stops early when its time is up, or if all its units fail.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pickle import PicklingError
from typing import Any, Self

import pyarrow as pa

from creditsim.errors import InputError, RunStopped
from creditsim.execution.fresh_units import FreshUnits, measurements_in
from creditsim.execution.pieces import handovers_of_pieces, piece_units
from creditsim.execution.pool import Finished, Handovers, InProcessPool, Pool
from creditsim.execution.progress import Journal, ProgressDisplay, counted
from creditsim.execution.ray.cluster import Cluster
from creditsim.execution.scheduler import Schedulers, schedulers_by_device
from creditsim.execution.sharing import Tag, mapped_here
from creditsim.execution.threads import one_thread
from creditsim.execution.units import Unit
from creditsim.execution.worker import COMPILED
from creditsim.results.measure_files import FLUSH_BYTES, MeasureFiles
from creditsim.running.keys import unit_key
from creditsim.running.planning import Plan
from creditsim.startup import importing_meanwhile
from creditsim.store.manifest import Launch
from creditsim.store.records import handovers_in
from creditsim.store.writer import Writer
from creditsim.system.signals import raise_if_stopped, remembering_stops
from creditsim.task.measures import UnitMeasures
from creditsim.task.software import is_built_in, recorded_versions
from creditsim.user_code.parcels import pickled_with

FAILURES_BEFORE_STOPPING = 10
RAY_START_SECONDS = 3.0
"""The driver itself does work that takes less than this, if the task and settings allow."""
# Few, so that this launch's own times soon outweigh them.
_RECALLED_REPLICATES = 5


class Launcher:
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
        self._launch: Launch | None = None
        self._measure_files: MeasureFiles | None = None
        self._has_compiled = False
        self._errors: Counter[str] = Counter()
        self._failed_families: set[str] = set()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(remembering_stops())
        return self

    def __exit__(self, *exception: Any) -> None:
        # What has finished is stored before the workers are ended.
        self._cleanup.push(self._fitting)
        self._cleanup.__exit__(*exception)

    def keep_measures(self, wanted: UnitMeasures, files: MeasureFiles) -> None:
        """Have the workers measure the units that they compute. Call it before `compute`."""
        if not is_built_in(self._plan.task):
            _check_that_they_pickle(wanted)
        self._measure_files = files
        self._workload = replace(self._workload, fresh_units=FreshUnits(wanted))

    def compute(self, units: Sequence[Unit]) -> None:
        raise_if_stopped()
        self._check_time()
        plan = self._plan
        writer = self._writer
        display = self._display
        display.total += len(units)
        if self._pool is None and not self._is_short(units):
            self._open_pool()
        if self._launch is None:
            self._fitting.enter_context(display)
            self._launch = self._fitting.enter_context(writer.launch(recorded_versions(plan.task)))
            self._fitting.callback(self._write_measures)
        jobs = self._workload.jobs
        pieces = piece_units(units, jobs) if self._pool and self._cluster.workers != 0 else []
        schedulers = schedulers_by_device([*pieces, *units], jobs)
        self._recall_timings(schedulers)
        families = {
            jobs[job].family for scheduler in schedulers.values() for job in scheduler.unfinished
        }
        handovers = (
            writer.folder.stored_handovers() if any(job.needs for job in plan.jobs.values()) else {}
        )
        with importing_meanwhile(self._needed_later if self._pool else ()):
            for finished in self._drain(schedulers, handovers):
                workers = self._pool.size if self._pool else 0
                self._launch.workers = max(self._launch.workers, workers)
                if finished is None:
                    writer.flush()
                else:
                    self._say_if_compiling(finished)
                    self._add_measures(finished)
                    if pieces:
                        finished = self._without_pieces(finished, handovers, schedulers)
                    if finished.units:
                        writer.add(finished.records)
                    handovers |= handovers_in(finished.records)
                    self._count(finished)
                display.refresh(schedulers, workers)
                raise_if_stopped()
                if display.finished < display.total:
                    self._check_time()
                    self._check_failures(families)
        writer.flush()
        self._write_measures()

    def end_fitting(self) -> None:
        """Store what has finished, and end the launch. The workers stay, for the views."""
        self._fitting.close()

    def map(
        self,
        name: str,
        function: Callable[[bytes], Any],
        inputs: Iterable[tuple[Tag, bytes]],
        count: int = 0,
    ) -> Iterator[tuple[Tag, Any]]:
        """Share out work of the views, as their `Mapper`."""
        values = self._mapped(function, iter(inputs), count)
        title = f"Computing the views: {name}"
        for value in counted(values, title, self._plan.size, self._journal):
            raise_if_stopped()
            yield value

    def _mapped(
        self, function: Callable[[bytes], Any], inputs: Iterator[tuple[Tag, bytes]], count: int
    ) -> Iterator[tuple[Tag, Any]]:
        """Map here or on the workers. A run that fitted nothing starts them only if they pay."""
        started = time.monotonic()
        done = 0
        for value in mapped_here(function, inputs) if self._pool is None else ():
            yield value
            done += 1
            spent = time.monotonic() - started
            seconds_left = spent / done * (count - done)
            if spent > RAY_START_SECONDS / 3 and seconds_left > 3 * RAY_START_SECONDS:
                # Where no worker can be had, this process goes on alone.
                with suppress(InputError, RunStopped):
                    self._cluster.check_memory(self._workload)
                    self._open_pool()
                break
        if self._pool is None:
            yield from mapped_here(function, inputs)
        else:
            yield from self._pool.map(function, inputs, count - done)

    def _open_pool(self) -> Pool:
        pool = self._cluster.open_pool(self._workload, self._journal.say)
        self._pool = self._cleanup.enter_context(pool)
        return self._pool

    def _is_short(self, units: Sequence[Unit]) -> bool:
        """Say whether the driver should begin these units itself, and not wait for Ray."""
        may_begin = (
            self._plan.design.may_run_in_driver
            and self._cluster.may_stay_unstarted
            and self._workload.timeout is None
            and not self._workload.gpu_models
            and not any(job.model.code for job in self._workload.jobs.values())
        )
        costs = (self._workload.jobs[unit.job].model.cost for unit in units)
        return may_begin and self._cluster.seconds_in_driver + sum(costs) < RAY_START_SECONDS

    def _drain(self, schedulers: Schedulers, handovers: Handovers) -> Iterator[Finished | None]:
        """Compute the units. Work that began in the driver moves to workers if it proves long."""
        if self._pool is None:
            scheduler = schedulers["cpu"]
            started = time.monotonic() - self._cluster.seconds_in_driver
            with one_thread():
                for finished in InProcessPool(self._workload).drain(schedulers, handovers):
                    yield finished
                    spent = self._cluster.seconds_in_driver = time.monotonic() - started
                    if finished and min(spent, scheduler.seconds_left()) > RAY_START_SECONDS:
                        break
                else:
                    return
            scheduler.take_back(InProcessPool.WORKER, [], suspects=[])
        yield from (self._pool or self._open_pool()).drain(schedulers, handovers)

    def _add_measures(self, finished: Finished) -> None:
        if self._measure_files:
            self._measure_files.add(measurements_in(finished.records))
            if self._measure_files.unwritten_bytes > FLUSH_BYTES:
                self._write_measures()

    def _write_measures(self) -> None:
        if self._measure_files and self._measure_files.unwritten_bytes:
            self._writer.check_folder()
            self._measure_files.write()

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
        """Load stored units' times, so that a resumed run knows its time left from the start."""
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
        """Stop a run in which every unit has failed so far.

        This waits until every model has had its turn: one broken model must not stop the others.
        """
        failed = self._display.failed
        hopeless = failed == self._display.finished >= FAILURES_BEFORE_STOPPING
        if self._stops_on_failures and hopeless and families <= self._failed_families:
            [(error, times)] = self._errors.most_common(1)
            raise RunStopped(
                f"all of the first {failed} units failed, {times} of them with: {error}\n"
                "If the cause lies outside the spec, mend it and add --retry-failed."
            )


def _check_that_they_pickle(wanted: UnitMeasures) -> None:
    functions = {name: measure.function for name, measure in wanted.measures.items()}
    for name, function in {"read": wanted.read, **functions}.items():
        try:
            pickled_with(function, [])
        except (AttributeError, TypeError, PicklingError) as error:
            raise InputError(
                f"{name}, of the task's unit_measures, cannot be sent to a worker: {error}. Let it "
                "hold the settings that it needs, and not the run."
            ) from None
