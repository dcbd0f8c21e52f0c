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
    """For each row, the unit, or null where it failed."""
    rows = file.read(["unit", "status"])
    return pc.if_else(pc.equal(rows["status"], DONE), rows["unit"], None)


def without_repeats(files: Sequence[ResultFile]) -> list[ResultFile]:
    """The first record of each unit stays. A file that loses only some is copied into memory."""
    units = [done_units(file) for file in files]
    everything = pa.chunked_array([part for own in units for part in own.chunks], pa.string())
    if pc.count_distinct(everything).as_py() == len(everything) - everything.null_count:
        return list(files)
    first = pc.index_in(everything, everything).to_numpy()
    is_kept = (first == np.arange(len(first))) | everything.is_null().to_numpy()
    kept = []
    for file, own in zip(files, np.split(is_kept, np.cumsum(list(map(len, units)))), strict=False):
        if own.all():
            kept.append(file)
        elif own.any():
            kept.append(replace(file, content=pa.py_buffer(parquet_bytes(file.read().filter(own)))))
    return kept
