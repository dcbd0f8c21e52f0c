"""What the training rows say about each column. One sort serves scaling, bins and sparsity."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values, columns_of

MAX_BINS = 255
SPARSE_BELOW = 0.25
"""The share of cells off their column's commonest value below which sparse storage is faster."""


class Ranges(NamedTuple):
    """A column's bins, ascending, without the missing values."""

    lowest: Values
    highest: Values
    loans: Indices

    def merged(self, limit: int) -> "Ranges":
        """Into at most this many of about equal size. The fullest stays apart."""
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
    """A bin for each value where there are at most `MAX_BINS`."""
    commonest: Values
    median: Values
    mean: Floats
    sd: Floats
    has_missing: NDArray[np.bool_]
    is_sparse: bool


def profile(train: TrainingSet) -> Profile:
    return profile_of(columns_of(train.values), train.values.shape)


def profile_of(columns: Iterable[Values], shape: tuple[int, ...]) -> Profile:
    rows, features = shape
    ranges = []
    commonest, median = np.zeros((2, features), dtype=np.float32)
    mean, sd = np.zeros((2, features))
    present, at_commonest = np.zeros((2, features), dtype=np.int64)
    # Reused: with millions of rows, getting fresh memory costs more than the arithmetic.
    scratch = np.empty(rows)
    for feature, unsorted in enumerate(columns):
        column = np.sort(unsorted)
        column = column[: np.searchsorted(column, np.float32("nan"))]
        size = present[feature] = len(column)
        bounds = np.ones(size + 1, dtype=bool)
        np.not_equal(column[1:], column[:-1], out=bounds[1:-1])
        starts = np.flatnonzero(bounds)
        values = column[starts[:-1]]
        times = starts[1:] - starts[:-1]
        ranges.append(Ranges(values, values, times).merged(MAX_BINS))
        terms = scratch[: len(values)]
        if size:
            commonest[feature] = values[times.argmax()]
            at_commonest[feature] = times.max()
            median[feature] = column[(size - 1) // 2] / 2 + column[size // 2] / 2
            mean[feature] = np.multiply(values, times, terms, dtype=np.float64).sum() / size
        if len(values) > 1:
            np.square(np.subtract(values, mean[feature], terms, dtype=np.float64), terms)
            sd[feature] = np.sqrt(np.multiply(terms, times, terms).sum() / size)
    is_sparse = bool(at_commonest.sum() > (1 - SPARSE_BELOW) * rows * features)
    return Profile(ranges, commonest, median, mean, sd, present < rows, is_sparse)
