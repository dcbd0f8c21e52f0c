"""A unit that is stored twice, as after a file was copied or two folders joined, counts once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.store.files import parquet_bytes
from creditsim.store.records import DONE
from creditsim.store.result_files import ResultFile


def done_units(file: ResultFile) -> pa.ChunkedArray:
    """Give the unit's key for each row of the file, or null where the unit failed."""
    rows = file.read(["unit", "status"])
    return pc.if_else(pc.equal(rows["status"], DONE), rows["unit"], None)


def without_repeats(files: Sequence[ResultFile]) -> list[ResultFile]:
    """Keep each unit's first successful record, and all failures.

    A file that loses only some of its rows is copied into memory.
    """
    units = [done_units(file) for file in files]
    all_units = pa.chunked_array([chunk for keys in units for chunk in keys.chunks], pa.string())
    if pc.count_distinct(all_units).as_py() == len(all_units) - all_units.null_count:
        return list(files)
    first_row = pc.index_in(all_units, all_units).to_numpy()
    is_kept = (first_row == np.arange(len(first_row))) | all_units.is_null().to_numpy()
    file_ends = np.cumsum(list(map(len, units)))
    kept = []
    for file, mask in zip(files, np.split(is_kept, file_ends), strict=False):
        if mask.all():
            kept.append(file)
        elif mask.any():
            content = parquet_bytes(file.read().filter(mask))
            kept.append(replace(file, content=pa.py_buffer(content)))
    return kept
