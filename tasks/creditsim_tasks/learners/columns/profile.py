"""What the training rows say about each column: its bins, moments, median and commonest value.

One sort of each column gives them all. Scaling, binning and the choice of sparse storage start
from this profile, which a draw's learners share through `train.derived(profile)`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values, columns_of

MAX_BINS = 255
SPARSE_BELOW = 0.25
"""Sparse storage is faster below this share of cells that lack their column's commonest value."""


class Ranges(NamedTuple):
    """These are a column's bins, ascending, without the missing values."""

    lowest: Values
    highest: Values
    loans: Indices
    """This is the number of training loans in each bin."""

    def merged(self, limit: int) -> "Ranges":
        """Merge the bins into at most `limit` of about equal size. The fullest stays apart."""
        if len(self.loans) <= limit:
            return self
        fullest = self.loans.argmax()
        others_so_far = np.cumsum(self.loans)
        others_so_far[fullest:] -= self.loans[fullest]
        # A bin starts after each range with which the others reach a further quantile.
        quantiles = -(-np.arange(1, limit - 1) * others_so_far[-1] // max(1, limit - 2))
        starts = np.union1d(
            np.searchsorted(others_so_far, quantiles) + 1, [0, fullest, fullest + 1]
        )
        starts = starts[starts < len(self.loans)]
        ends = np.append(starts[1:], len(self.loans)) - 1
        return Ranges(self.lowest[starts], self.highest[ends], np.add.reduceat(self.loans, starts))


@dataclass(frozen=True)
class Profile:
    ranges: list[Ranges]
    """A column with at most `MAX_BINS` values has a bin for each."""
    commonest: Values
    median: Values
    mean: Floats
    sd: Floats
    has_missing: NDArray[np.bool_]
    is_sparse: bool


def profile(train: TrainingSet) -> Profile:
    is_level = ~np.isnan(train.origins.level)
    return profile_of(columns_of(train.values), train.values.shape, is_level)


def profile_of(
    columns: Iterable[Values], shape: tuple[int, ...], is_level: Flags | None = None
) -> Profile:
    """Profile the columns. `is_level` flags those that stand for a level of text, as 0 or 1."""
    rows, features = shape
    ranges = []
    commonest, median = np.zeros((2, features), dtype=np.float32)
    mean, sd = np.zeros((2, features))
    present, at_commonest = np.zeros((2, features), dtype=np.int64)
    # This is reused: with millions of rows, getting fresh memory costs more than the arithmetic.
    scratch = np.empty(rows)
    for feature, column in enumerate(columns):
        counted = _two_values(column) if is_level is not None and is_level[feature] else None
        values, starts = counted or _distinct(column)
        size = present[feature] = starts[-1]
        times = starts[1:] - starts[:-1]
        ranges.append(Ranges(values, values, times).merged(MAX_BINS))
        terms = scratch[: len(values)]
        if size:
            commonest[feature] = values[times.argmax()]
            at_commonest[feature] = times.max()
            low, high = values[np.searchsorted(starts, [(size - 1) // 2, size // 2], "right") - 1]
            median[feature] = low / 2 + high / 2
            mean[feature] = np.multiply(values, times, terms, dtype=np.float64).sum() / size
        if len(values) > 1:
            np.square(np.subtract(values, mean[feature], terms, dtype=np.float64), terms)
            sd[feature] = np.sqrt(np.multiply(terms, times, terms).sum() / size)
    is_sparse = bool(at_commonest.sum() > (1 - SPARSE_BELOW) * rows * features)
    return Profile(ranges, commonest, median, mean, sd, present < rows, is_sparse)


def _distinct(column: Values) -> tuple[Values, Indices]:
    """Give the distinct values, and where each starts in the sorted column and the last ends."""
    column = np.sort(column)
    column = column[: np.searchsorted(column, np.float32("nan"))]
    bounds = np.ones(len(column) + 1, dtype=bool)
    np.not_equal(column[1:], column[:-1], out=bounds[1:-1])
    starts = np.flatnonzero(bounds)
    return column[starts[:-1]], starts


def _two_values(column: Values) -> tuple[Values, Indices] | None:
    """Do as `_distinct` does with no sort, or give `None` unless the values are just 0 and 1."""
    zeros, ones = (np.count_nonzero(column == value) for value in (0, 1))
    if not (zeros and ones and zeros + ones == len(column)):
        return None
    return np.array([0, 1], np.float32), np.array([0, zeros, len(column)])
