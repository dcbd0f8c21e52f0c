"""The segments that a run has stored, with each loan's level."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from creditsim_tasks.arrays import Indices
from creditsim_tasks.pd_models.spec import PdRun

SEGMENT = "segment:"
"""This stands before a segment's name in `Loans.labels` and in the stored table."""


class Segment(NamedTuple):
    name: str
    levels: list[str]
    level_of: Indices
    """Each of the book's loans has its place in `levels` here."""


def stored_segments(run: PdRun) -> list[Segment]:
    stored = run.sql("from _segments")
    segments = []
    for key in stored.column_names:
        labels = stored[key].cast(pa.string()).combine_chunks().dictionary_encode()
        level_of = labels.indices.to_numpy().astype(np.intp)
        segments.append(Segment(key.removeprefix(SEGMENT), labels.dictionary.to_pylist(), level_of))
    return segments
