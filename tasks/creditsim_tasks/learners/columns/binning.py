"""Columns as bytes, for the kernels that grow trees and scorecards.

A column is cut into bins, which are ranges of its values, and each cell is replaced by its *code*,
the number of its bin. A kernel can then count loans by code, and need not sort them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.learners.columns.profile import MAX_BINS, profile
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values, columns_of

MISSING_BIN = MAX_BINS
"""This is the code of a missing value. All other values have lower codes."""


class Bins(NamedTuple):
    codes: NDArray[np.uint8]
    """This holds the bin of each cell, as features × rows."""
    sizes: NDArray[np.int64]
    """This is each feature's number of bins."""
    lowest: NDArray[np.float64]
    """This is the least training value in each bin, as features × bins."""
    highest: NDArray[np.float64]
    usual: NDArray[np.uint8]
    """This is the bin of each feature's commonest value."""


def binned(train: TrainingSet, limit: int = MAX_BINS) -> Bins:
    """Give each column a bin for each value, or `limit` at most, of about equal size."""
    return train.derived(_bin_columns, limit)


def _bin_columns(train: TrainingSet, limit: int) -> Bins:
    columns = train.derived(profile)
    rows, features = train.values.shape
    codes = np.full((features, rows), MISSING_BIN, dtype=np.uint8)
    lowest, highest = np.zeros((2, features, MAX_BINS))
    sizes = np.zeros(features, dtype=np.int64)
    usual = np.full(features, MISSING_BIN, np.uint8)
    others = np.empty(rows + 1, np.uint32)
    for feature, column in enumerate(columns_of(train.values)):
        ranges = columns.ranges[feature].merged(limit)
        if size := len(ranges.loans):
            sizes[feature] = size
            lowest[feature, :size] = ranges.lowest
            highest[feature, :size] = ranges.highest
            commonest = columns.commonest[feature]
            usual[feature] = codes[feature] = np.searchsorted(ranges.highest, commonest)
            if size == 2 and not columns.has_missing[feature]:
                codes[feature] = column >= ranges.lowest[1]
                continue
            column = np.require(column, np.float32, ["C", "W"])
            starts = np.full(MAX_BINS + 1, np.inf, np.float32)
            starts[:size] = ranges.lowest
            _encode(column, starts, commonest, others, codes[feature])
    return Bins(codes, sizes, lowest, highest, usual)


@kernel
def _encode(
    column: Values,
    starts: Values,
    commonest: np.float32,
    others: NDArray[np.uint32],
    codes: NDArray[np.uint8],
) -> None:
    """Set the code of each value but the commonest. Their rows are listed in `others` first."""
    count = np.uint64(0)
    for row in range(len(column)):
        others[count] = row
        count += np.uint64(column[row] != commonest)
    for row in others[:count]:
        value = column[row]
        # A binary search without branches, which would be unpredictable.
        code = np.uint64(0)
        for step in (128, 64, 32, 16, 8, 4, 2, 1):
            code += np.uint64(step) * np.uint64(starts[code + np.uint64(step)] <= value)
        codes[row] = MISSING_BIN if np.isnan(value) else code
