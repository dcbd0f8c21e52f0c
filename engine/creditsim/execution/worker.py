"""Computing a batch of units. The same code runs in the driver and in an actor.

Each unit becomes one record: its result, or the error that it raised, with its warnings and its
time. A worker keeps the draw that it prepared last, so the models of one draw share that work.
"""

import json
import platform
import time
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from creditsim.execution.fresh_units import FreshUnits
from creditsim.execution.pieces import finished_pieces
from creditsim.execution.units import Job, Unit
from creditsim.store.records import DONE, FAILED, PROCESSOR, record_schema
from creditsim.system.resources import processor_kind
from creditsim.task.base import AnyTask
from creditsim.task.checks import check_result, wrong_type
from creditsim.task.compiling import take_compiling_seconds
from creditsim.task.design import Draw, Result, Settings
from creditsim.task.gpus import GpuError

COMPILED = b"compiled"
"""This key in the metadata of records shows that their worker had to compile."""

# These are addressed to programmers, and say nothing about a result.
_NOT_ABOUT_RESULTS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_CANNOT_CONVERT = (ValueError, TypeError, OverflowError, NotImplementedError)


@dataclass(frozen=True)
class Workload:
    """This holds all that a worker needs, so that it reads no file."""

    task: AnyTask
    seed: int
    jobs: Mapping[str, Job]
    shared: Any
    timeout: float | None
    worker_bytes: int
    shared_bytes: int
    gpu_share: float
    gpu_models: Sequence[Settings] = ()
    """A worker tries out its GPU with these models."""
    fresh_units: FreshUnits | None = None


class Worker:
    def __init__(self, workload: Workload, *, retries_memory_errors: bool = False) -> None:
        self.running: Sequence[Unit] = ()
        self.fresh_units = workload.fresh_units
        self._workload = workload
        self._retried = (MemoryError,) if retries_memory_errors else ()
        self._schema = record_schema(workload.task.outputs)
        self._outputs = {field.name: field.type for field in workload.task.outputs}
        self._host = platform.node()
        self._draw: tuple[str, int] | None = None
        self._prepared: Any = None
        self._compiling = 0.0
        self._handovers: Mapping[str, str] = {}

    def compute(
        self, units: Sequence[Unit], handovers: Mapping[str, str], may_measure: bool = True
    ) -> pa.RecordBatch:
        """Compute the units, and give one record for each, in the same order."""
        self._handovers = handovers
        self._compiling = 0.0
        take_compiling_seconds()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if self._workload.jobs[units[0].job].batch_size > 1:
                records = self._records_together(units, caught)
            else:
                records = [self._record(unit, caught) for unit in units]
        try:
            batch = pa.RecordBatch.from_pylist(records, self._schema)
        except _CANNOT_CONVERT:
            batch = pa.RecordBatch.from_pylist(list(map(self._storable, records)), self._schema)
        facts = {PROCESSOR: processor_kind()} | ({COMPILED: ""} if self._compiling else {})
        batch = batch.replace_schema_metadata(facts)
        jobs = self._workload.jobs
        # A GPU must not wait for work that the cores can do.
        if self.fresh_units and may_measure and jobs[units[0].job].device == "cpu":
            draws = [(jobs[unit.job].draw_key, unit.replicate) for unit in units]
            return self.fresh_units.with_measurements(batch, draws)
        return batch

    def _storable(self, record: dict[str, Any]) -> dict[str, Any]:
        """Give the record, or that of a failure if an output is not of its declared type."""
        for name, declared in self._outputs.items():
            try:
                pa.array([record.get(name)], declared)
            except _CANNOT_CONVERT:
                error = f"TypeError: {wrong_type(name, record[name], declared)}"
                stamp = {key: record[key] for key in ("unit", "seconds", "host", "finished_at")}
                return stamp | {"status": FAILED, "error": error}
        return record

    def _record(self, unit: Unit, caught: list[warnings.WarningMessage]) -> dict[str, Any]:
        started = time.perf_counter()
        self.running = [unit]
        try:
            record = _success(self.result(unit, self._handovers))
        except (GpuError, *self._retried):
            raise
        except (Exception, SystemExit) as error:
            record = _failure(error)
        finally:
            self.running = ()
        seconds = self._seconds_since(started)
        messages = _taken_messages(caught) if caught else []
        if (job := self._workload.jobs[unit.job]).pieces:
            pieces = finished_pieces(unit, job, self._handovers)
            seconds += sum(piece.seconds for piece in pieces)
            messages = [*(message for piece in pieces for message in piece.warnings), *messages]
        return _stamped(_with_warnings(record, messages), unit, self._host, seconds)

    def _records_together(
        self, units: Sequence[Unit], caught: list[warnings.WarningMessage]
    ) -> list[dict[str, Any]]:
        """Compute units of one family in one call, and halve the batch for as long as it raises."""
        started = time.perf_counter()
        self.running = units
        try:
            records = list(map(self._checked, self._results(units)))
        except GpuError:
            raise
        except (Exception, SystemExit) as error:
            if len(units) == 1 and isinstance(error, self._retried):
                raise
            records = [_failure(error)] if len(units) == 1 else []
        finally:
            self.running = ()
        seconds = self._seconds_since(started)
        messages = _taken_messages(caught)
        if not records:
            middle = len(units) // 2
            halves = units[:middle], units[middle:]
            return [record for half in halves for record in self._records_together(half, caught)]
        costs = [self._workload.jobs[unit.job].model.cost or 1.0 for unit in units]
        per_cost = seconds / sum(costs)
        return [
            _stamped(_with_warnings(record, messages), unit, self._host, cost * per_cost)
            for record, unit, cost in zip(records, units, costs, strict=True)
        ]

    def _results(self, units: Sequence[Unit]) -> Sequence[Result | Exception]:
        workload = self._workload
        jobs = [workload.jobs[unit.job] for unit in units]
        settings = jobs[0].settings
        if any(job.needs for job in jobs):
            settings = {**settings, "handovers": [_handover(job, self._handovers) for job in jobs]}
        draws = [
            Draw(workload.seed, unit.replicate, job.draw)
            for unit, job in zip(units, jobs, strict=True)
        ]
        self._draw = self._prepared = None
        results = workload.task.compute_many(workload.shared, draws, settings)
        if len(results) != len(draws):
            raise TypeError(f"compute_many gave {len(results)} results for {len(draws)} draws")
        return results

    def _checked(self, result: Result | Exception) -> dict[str, Any]:
        if isinstance(result, GpuError):
            raise result
        if isinstance(result, Exception):
            return _failure(result)
        try:
            check_result(result, self._outputs)
        except (TypeError, ValueError) as error:
            return _failure(error)
        return _success(result)

    def _seconds_since(self, started: float) -> float:
        compiling = take_compiling_seconds()
        self._compiling += compiling
        return time.perf_counter() - started - compiling

    def result(self, unit: Unit, handovers: Mapping[str, str]) -> Result:
        """Compute one unit, and raise whatever it raises."""
        task = self._workload.task
        job = self._workload.jobs[unit.job]
        settings = job.settings
        if job.needs is not None:
            settings = {**settings, "handover": _handover(job, handovers)}
        if job.pieces and (pieces := finished_pieces(unit, job, handovers)):
            settings = {**settings, "pieces": [piece.handover for piece in pieces]}
        if self._draw != (job.draw_key, unit.replicate):
            self._draw = self._prepared = None  # Never two draws in memory.
            draw = Draw(self._workload.seed, unit.replicate, job.draw)
            self._prepared = task.prepare(self._workload.shared, draw)
            self._draw = (job.draw_key, unit.replicate)
        result = task.compute(self._prepared, settings)
        check_result(result, self._outputs)
        return result


def _handover(job: Job, handovers: Mapping[str, str]) -> Any:
    if job.needs is None:
        return None
    if job.needs not in handovers:
        raise RuntimeError("the unit that this one needs has failed")
    return json.loads(handovers[job.needs])


def _success(result: Result) -> dict[str, Any]:
    return {
        "status": DONE,
        "metrics": [(name, float(value)) for name, value in result.metrics.items()],
        "handover": None if result.handover is None else json.dumps(result.handover),
        "warnings": list(result.warnings),
        **result.outputs,
    }


def _failure(error: BaseException) -> dict[str, Any]:
    return {
        "status": FAILED,
        "error": f"{type(error).__name__}: {error}",
        "traceback": "".join(traceback.format_exception(error)),
        "warnings": [],
    }


def _with_warnings(record: dict[str, Any], messages: Sequence[str]) -> dict[str, Any]:
    if messages:
        record["warnings"] = list(dict.fromkeys([*messages, *record["warnings"]]))
    return record


def failure_records(
    task: AnyTask, units: Sequence[Unit], error: str, host: str, seconds: float
) -> pa.RecordBatch:
    """Make records of failure for units whose worker did not live to write any."""
    records = [_stamped({"status": FAILED, "error": error}, unit, host, seconds) for unit in units]
    return pa.RecordBatch.from_pylist(records, record_schema(task.outputs))


def _taken_messages(caught: list[warnings.WarningMessage]) -> list[str]:
    messages = [str(w.message) for w in caught if not isinstance(w.message, _NOT_ABOUT_RESULTS)]
    caught.clear()
    return list(dict.fromkeys(messages))


def _stamped(record: dict[str, Any], unit: Unit, host: str, seconds: float) -> dict[str, Any]:
    record["unit"] = unit.key
    record["seconds"] = seconds
    record["host"] = host
    record["finished_at"] = time.time_ns() // 1000
    return record
