"""Taking a task's measures of one unit. The same code runs on a worker and in a reader.

The task's `read` turns a unit's stored outputs into what all its measures take. A paired measure
also takes the baseline's unit of the same draw, so its key is the keys of both.
"""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.hashing import hash_text
from creditsim.task.measures import Measure, UnitMeasures


class Subject(NamedTuple):
    """This is a stored unit to measure, with the facts of one row of the plan that uses it."""

    key: str
    facts: Mapping[str, Any]
    outputs: pa.RecordBatch


Measurement = tuple[str, str, bytes]
"""A measurement holds a measure's name, the key of what was measured, and the numbers as
doubles."""


def subject_key(unit: str, finished_at: int, facts: Mapping[str, Any]) -> str:
    """Hash what is measured.

    The time tells a unit from its refit, which may differ on another machine.
    """
    return hash_text(f"{unit} {finished_at} {facts}")


class Measurer:
    def __init__(self, wanted: UnitMeasures) -> None:
        self._read = wanted.read
        self._measures = wanted.measures
        self._latest_baseline: tuple[str, Any] = ("", None)

    def __call__(self, request: bytes) -> list[Measurement]:
        return self.measure(*pickle.loads(request))

    def measure(
        self, subject: Subject, baseline: Subject | None, names: Sequence[str]
    ) -> list[Measurement]:
        # A draw's models come one after another, so they share the work on its baseline.
        if baseline and baseline.key != self._latest_baseline[0]:
            self._latest_baseline = baseline.key, self._read(baseline.outputs, baseline.facts)
        baseline_data = self._latest_baseline[1] if baseline else None
        is_baseline = baseline and baseline.key == subject.key
        subject_data = baseline_data if is_baseline else self._read(subject.outputs, subject.facts)
        measurements = []
        for name in names:
            measure = self._measures[name]
            arguments = (subject_data, baseline_data) if measure.is_paired else (subject_data,)
            key = subject.key + (baseline.key if baseline and measure.is_paired else "")
            values = None if subject_data is None else measure.function(*arguments)
            measurements.append((name, key, _as_doubles(measure, values)))
        return measurements


def _as_doubles(measure: Measure, values: Any) -> bytes:
    if values is None:
        return b""
    if measure.columns is None:
        return np.asarray(values, dtype=np.float64).tobytes()
    columns = [values.get(name, np.nan) for name in measure.columns]
    rows = max((len(column) for column in columns if hasattr(column, "__len__")), default=1)
    table = np.empty((rows, len(columns)))
    for position, column in enumerate(columns):
        table[:, position] = column
    return table.tobytes()
