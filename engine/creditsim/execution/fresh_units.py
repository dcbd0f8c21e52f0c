"""Measuring units on the worker that computed them, so that nobody has to read them back.

A worker holds one draw's outputs, and measures each unit once the baseline's unit is there too. The
numbers go back in the metadata of the records. A place is a row of the plan that the task wants
measured. Whatever is not measured here is measured from the stored files when the views need it.
"""

import pickle
import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from creditsim.results.measurer import Measurement, Measurer, Subject, subject_key
from creditsim.task.measures import UnitMeasures

_MEASUREMENTS = b"measurements"
_SECONDS = b"measuring_seconds"


class FreshUnits:
    def __init__(self, wanted: UnitMeasures) -> None:
        units = np.array(wanted.places["unit"].to_pylist(), dtype=bytes)
        self._by_unit = units.argsort()
        self._sorted_units = units[self._by_unit]
        self._wanted = replace(wanted, places=wanted.places.select(wanted.facts))
        self._measurer = Measurer(wanted)
        self._draw: Hashable = None
        self._held: dict[int, Subject] = {}
        self._unmeasured: list[int] = []

    def with_measurements(
        self, records: pa.RecordBatch, draws: Sequence[Hashable]
    ) -> pa.RecordBatch:
        """Give the records, with all that could be measured by now in their metadata."""
        started = time.perf_counter()
        places = self._wanted.places
        outputs = records.select(self._wanted.outputs)
        times = records["finished_at"].cast(pa.int64()).to_pylist()
        errors = records["error"].to_pylist()
        measurements: list[Measurement] = []
        for row, unit in enumerate(records["unit"].to_pylist()):
            if draws[row] != self._draw:
                self._draw, self._held, self._unmeasured = draws[row], {}, []
            for place in self._places_of(unit) if errors[row] is None else ():
                facts = {name: places[name][place].as_py() for name in places.column_names}
                key = subject_key(unit, times[row], facts)
                self._held[place] = Subject(key, facts, outputs.slice(row, 1))
                self._unmeasured.append(place)
            measurements += self._measure_those_ready()
        seconds = str(time.perf_counter() - started)
        added = {_MEASUREMENTS: pickle.dumps(measurements), _SECONDS: seconds}
        return records.replace_schema_metadata({**(records.schema.metadata or {}), **added})

    def _places_of(self, unit: str) -> list[int]:
        first = self._sorted_units.searchsorted(unit.encode(), "left")
        last = self._sorted_units.searchsorted(unit.encode(), "right")
        return list(self._by_unit[first:last].tolist())

    def _measure_those_ready(self) -> list[Measurement]:
        measurements = []
        baselines = self._wanted.baselines
        waiting = []
        for place in self._unmeasured:
            baseline = -1 if baselines is None else int(baselines[place])
            if baseline >= 0 and baseline not in self._held:
                waiting.append(place)
                continue
            names = [
                name
                for name, measure in self._wanted.measures.items()
                if measure.where is None or measure.where[place]
            ]
            # The unit is not to blame. The driver will meet the same error, and show it.
            with suppress(Exception):
                subject, baseline_subject = self._held[place], self._held.get(baseline)
                measurements += self._measurer.measure(subject, baseline_subject, names)
        self._unmeasured = waiting
        return measurements


def measurements_in(records: pa.RecordBatch) -> list[Measurement]:
    pickled = (records.schema.metadata or {}).get(_MEASUREMENTS)
    return list(pickle.loads(pickled)) if pickled else []


def seconds_spent(records: pa.RecordBatch) -> list[float]:
    """Give each unit's time on its worker, with an equal share of the time spent measuring."""
    measuring = float((records.schema.metadata or {}).get(_SECONDS, 0))
    return [seconds + measuring / len(records) for seconds in records["seconds"].to_pylist()]
