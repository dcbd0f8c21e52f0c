"""Columns as bytes, for the tree kernel."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.learners.profile import profile
from creditsim_tasks.learners.training import TrainingSet

MISSING_BIN = 255
"""Values take the bins below it."""
UNLIMITED_DEPTH = 2**31


class Bins(NamedTuple):
    codes: NDArray[np.uint8]
    """Features × rows."""
    sizes: NDArray[np.int64]
    """Each feature's number of bins."""
    lowest: NDArray[np.float64]
    """Features × bins: the least training value in each bin."""
    highest: NDArray[np.float64]
    usual: NDArray[np.uint8]
    """Each feature's fullest bin."""
    unusual_starts: NDArray[np.int64]
    unusual_rows: NDArray[np.uint32]
    """Feature by feature, the rows outside its fullest bin."""


def bin_columns(train: TrainingSet) -> Bins:
    """A bin per value where there are at most 255; otherwise bins of about equal size."""
    columns = train.derived(profile)
    rows, features = train.values.shape
    codes = np.full((features, rows), MISSING_BIN, dtype=np.uint8)
    lowest, highest = np.zeros((2, features, MISSING_BIN))
    sizes = np.zeros(features, dtype=np.int64)
    usual = np.full(features, MISSING_BIN, np.uint8)
    unusual = [np.zeros(0, dtype=np.intp)] * features
    for feature, (values, times) in enumerate(zip(columns.distinct, columns.counts, strict=True)):
        if not len(values):
            continue
        starts = _bin_starts(times)
        size = sizes[feature] = len(starts)
        lowest[feature, :size] = values[starts]
        highest[feature, :size] = values[np.append(starts[1:], len(values)) - 1]
        usual[feature] = codes[feature] = np.searchsorted(starts, times.argmax())
        column = train.values[:, feature]
        others = unusual[feature] = np.flatnonzero(column != columns.commonest[feature])
        found = np.searchsorted(values[starts], column[others], side="right") - 1
        codes[feature, others] = np.where(np.isnan(column[others]), MISSING_BIN, found)
    offsets = np.cumsum([0, *map(len, unusual)])
    unusual_rows = np.concatenate(unusual, dtype=np.uint32, casting="unsafe")
    return Bins(codes, sizes, lowest, highest, usual, offsets, unusual_rows)


def _bin_starts(counts: NDArray[np.int32]) -> NDArray[np.intp]:
    """The index of each bin's first distinct value. The commonest value has a bin to itself."""
    if len(counts) <= MISSING_BIN:
        return np.arange(len(counts))
    commonest = counts.argmax()
    others = counts.astype(np.int64)
    others[commonest] = 0
    before = np.cumsum(others) - others
    quantile = before * (MISSING_BIN - 2) // others.sum()
    is_start = np.append(True, quantile[1:] != quantile[:-1])
    is_start[commonest : commonest + 2] = True
    return np.flatnonzero(is_start)
