"""Computing a batch of units. The same code runs in the driver and in an actor."""

import json
import platform
import time
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from creditsim.execution.units import Job, Unit
from creditsim.store.records import DONE, FAILED, PROCESSOR, record_schema
from creditsim.system.resources import processor_kind
from creditsim.task.base import AnyTask
from creditsim.task.checks import check_result, wrong_type
from creditsim.task.compiling import take_compiling_seconds
from creditsim.task.design import Draw, Result

COMPILED = b"compiled"
"""In the metadata of records for which their worker had to compile."""

# These are addressed to programmers, and say nothing about a result.
_NOT_ABOUT_RESULTS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_CANNOT_CONVERT = (ValueError, TypeError, OverflowError, NotImplementedError)


@dataclass(frozen=True)
class Workload:
    """All that a worker needs; it reads no file."""

    task: AnyTask
    seed: int
    jobs: Mapping[str, Job]
    shared: Any
    timeout: float | None
    worker_bytes: int
    shared_bytes: int
    gpu_share: float


class Worker:
    def __init__(self, workload: Workload, *, retries_memory_errors: bool = False) -> None:
        self.running: Unit | None = None
        self._workload = workload
        self._retried = (MemoryError,) if retries_memory_errors else ()
        self._schema = record_schema(workload.task.outputs)
        self._outputs = {field.name: field.type for field in workload.task.outputs}
        self._host = platform.node()
        self._draw: tuple[str, int] | None = None
        self._prepared: Any = None
        self._compiling = 0.0
        self._handovers: Mapping[str, str] = {}

    def compute(self, units: Sequence[Unit], handovers: Mapping[str, str]) -> pa.RecordBatch:
        """One record per unit, in the same order."""
        self._handovers = handovers
        self._compiling = 0.0
        take_compiling_seconds()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            records = [self._record(unit, caught) for unit in units]
        try:
            batch = pa.RecordBatch.from_pylist(records, self._schema)
        except _CANNOT_CONVERT:
            batch = pa.RecordBatch.from_pylist(list(map(self._storable, records)), self._schema)
        facts = {PROCESSOR: processor_kind()} | ({COMPILED: ""} if self._compiling else {})
        return batch.replace_schema_metadata(facts)

    def _storable(self, record: dict[str, Any]) -> dict[str, Any]:
        """The record, or that of a failure if an output is not of its declared type."""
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
        self.running = unit
        try:
            record = self._outcome(unit)
        except self._retried:
            raise
        except (Exception, SystemExit) as error:
            record = {
                "status": FAILED,
                "error": f"{type(error).__name__}: {error}",
                "traceback": traceback.format_exc(),
            }
        finally:
            self.running = None
        record["warnings"] = _taken_messages(caught) if caught else []
        compiling = take_compiling_seconds()
        self._compiling += compiling
        return _stamped(record, unit, self._host, time.perf_counter() - started - compiling)

    def _outcome(self, unit: Unit) -> dict[str, Any]:
        result = self.result(unit, self._handovers)
        metrics = [(name, float(value)) for name, value in result.metrics.items()]
        handover = None if result.handover is None else json.dumps(result.handover)
        return {"status": DONE, "metrics": metrics, "handover": handover, **result.outputs}

    def result(self, unit: Unit, handovers: Mapping[str, str]) -> Result:
        """It raises whatever the unit raises."""
        task = self._workload.task
        job = self._workload.jobs[unit.job]
        settings = job.model.settings
        if job.device != "cpu":
            settings = {**settings, "device": job.device}
        if job.needs is not None:
            if job.needs not in handovers:
                raise RuntimeError("the unit that this one needs has failed")
            settings = {**settings, "handover": json.loads(handovers[job.needs])}
        if self._draw != (job.draw_key, unit.replicate):
            self._draw = self._prepared = None  # Never two draws in memory.
            draw = Draw(self._workload.seed, unit.replicate, job.draw)
            self._prepared = task.prepare(self._workload.shared, draw)
            self._draw = (job.draw_key, unit.replicate)
        result = task.compute(self._prepared, settings)
        check_result(result, self._outputs)
        return result


def failure_records(
    task: AnyTask, units: Sequence[Unit], error: str, host: str, seconds: float
) -> pa.RecordBatch:
    """For units whose worker did not live to write a record."""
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
