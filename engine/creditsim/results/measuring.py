"""A run's measures: those that are kept, completed from the stored units where any is missing.

A view asks for one measure through `run.views.measured`. A place is a row of the plan that the task
wants measured, and its facts are the columns there that bear on the measures. Its key hashes its
unit, the time at which that finished, and its facts. Only keys that are not kept are measured.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from creditsim.results.measure_files import FLUSH_BYTES, MeasureFiles
from creditsim.results.measurer import Measurer, Subject, subject_key
from creditsim.results.parts import Mapper
from creditsim.store.result_files import ResultFile
from creditsim.task.measures import Measured, UnitMeasures


class Measuring:
    def __init__(
        self,
        wanted: UnitMeasures,
        kept: MeasureFiles,
        files: Sequence[ResultFile],
        done_units: Sequence[Sequence[str | None]],
        outputs: pa.Schema,
    ) -> None:
        """`done_units` has the unit of each row of each file, or `None` where it failed."""
        self._wanted = wanted
        self._kept = kept
        self._files = files
        self._outputs = pa.schema([outputs.field(name) for name in wanted.outputs])
        self._records: dict[str, tuple[int, int, int]] = {}
        """Each finished unit has its file's number, its row there and the time that it ended."""
        for number, file in enumerate(files):
            times = file.read(["finished_at"])["finished_at"].cast(pa.int64()).to_pylist()
            for row, unit in enumerate(done_units[number]):
                if unit is not None:
                    self._records[unit] = number, row, times[row]
        self._units: list[str] = wanted.places["unit"].to_pylist()
        self._facts = wanted.places.select(wanted.facts).to_pylist()
        keys = [
            subject_key(unit, self._records[unit][2], facts) if unit in self._records else None
            for unit, facts in zip(self._units, self._facts, strict=True)
        ]
        self._keys = pa.array(keys, pa.string())
        rows = np.full(len(keys), -1) if wanted.baselines is None else wanted.baselines
        baseline_keys = self._keys.take(pa.array(rows, mask=rows < 0))
        self._baselines = np.where(baseline_keys.is_valid(), rows, -1)
        self._paired_keys = pc.binary_join_element_wise(self._keys, baseline_keys.fill_null(""), "")

    def measured(self, name: str, mapper: Mapper | None) -> Measured:
        """Give one measure's numbers, after taking any that are missing.

        With a `mapper`, this process is the folder's writer, and keeps what it measures.
        """
        kept = self._kept.read(name)
        if self._is_missing(name, kept).any():
            # As on a worker, since a sum's rounding depends on the number of threads.
            with threadpool_limits(1):
                self._measure_missing(mapper)
            kept = self._kept.read(name)
        values = kept["values"].combine_chunks()
        values = values.take(pc.index_in(self._keys_of(name), kept["key"]))
        has_any = pc.greater(values.value_lengths(), 0).fill_null(False)
        columns = self._wanted.measures[name].columns or ()
        return Measured(self._wanted.places.filter(has_any), values.filter(has_any), columns)

    def _keys_of(self, name: str) -> pa.Array:
        """Give each place's key, or null where there is nothing to measure."""
        measure = self._wanted.measures[name]
        keys = self._paired_keys if measure.is_paired else self._keys
        return keys if measure.where is None else pc.if_else(measure.where, keys, None)

    def _is_missing(self, name: str, kept: pa.Table) -> NDArray[np.bool_]:
        keys = self._keys_of(name)
        return np.asarray(pc.and_not(keys.is_valid(), pc.is_in(keys, kept["key"])))

    def _measure_missing(self, mapper: Mapper | None) -> None:
        """Take all the missing measures at once, so that each unit is read only once."""
        missing = defaultdict(list)
        for name in self._wanted.measures:
            for place in np.flatnonzero(self._is_missing(name, self._kept.read(name))).tolist():
                missing[place].append(name)
        measurer = Measurer(self._wanted)
        requests = self._requests(missing)
        if mapper is None:
            for _, request in requests:
                self._kept.add(measurer(request))
            return
        for _, measurements in mapper("measures", measurer, requests, len(missing)):
            self._kept.add(measurements)
            if self._kept.unwritten_bytes > FLUSH_BYTES:
                self._kept.write()
        self._kept.write()

    def _requests(self, missing: Mapping[int, list[str]]) -> Iterator[tuple[int, bytes]]:
        """Give the requests in the order of the files, so that only two files are in memory."""

        @lru_cache(maxsize=2)
        def outputs_in(number: int) -> pa.RecordBatch:
            [batch] = self._files[number].read_as(self._outputs).combine_chunks().to_batches()
            return batch

        def subject(place: int) -> Subject:
            number, row, _ = self._records[self._units[place]]
            # A slice would pickle the whole file.
            outputs = outputs_in(number).take([row])
            return Subject(self._keys[place].as_py(), self._facts[place], outputs)

        def position(place: int) -> tuple[int, ...]:
            record = self._records[self._units[place]]
            if (baseline := self._baselines[place]) < 0:
                return record[0], -1
            return record[0], *self._records[self._units[baseline]]

        for place in sorted(missing, key=position):
            measured = subject(place)
            baseline = subject(self._baselines[place]) if self._baselines[place] >= 0 else None
            request = measured, baseline, missing[place]
            yield place, pickle.dumps(request, pickle.HIGHEST_PROTOCOL)
