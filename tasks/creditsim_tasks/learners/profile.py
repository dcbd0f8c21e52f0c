"""What the training rows say about each column. One sort serves scaling, bins and sparsity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Matrix
from creditsim_tasks.learners.training import TrainingSet

SPARSE_BELOW = 0.25
"""The share of cells off their column's commonest value below which sparse storage is faster."""


@dataclass(frozen=True)
class Profile:
    distinct: list[NDArray[np.float32]]
    """Each column's values, ascending, without NaN."""
    counts: list[NDArray[np.int32]]
    commonest: NDArray[np.float32]
    median: NDArray[np.float32]
    mean: Floats
    sd: Floats
    has_missing: NDArray[np.bool_]
    is_sparse: bool


def profile(train: TrainingSet) -> Profile:
    rows, features = train.values.shape
    distinct = []
    counts = []
    commonest, median = np.zeros((2, features), dtype=np.float32)
    mean, sd = np.zeros((2, features))
    present, at_commonest = np.zeros((2, features), dtype=np.int64)
    for feature in range(features):
        column = np.sort(train.values[:, feature])
        column = column[: np.searchsorted(column, np.float32("nan"))]
        size = present[feature] = len(column)
        starts = np.flatnonzero(np.append(size > 0, column[1:] != column[:-1]))
        values = column[starts]
        times = np.diff(starts, append=size).astype(np.int32)
        distinct.append(values)
        counts.append(times)
        if size:
            commonest[feature] = values[times.argmax()]
            at_commonest[feature] = times.max()
            median[feature] = column[(size - 1) // 2] / 2 + column[size // 2] / 2
            exact = values.astype(np.float64)
            mean[feature] = (exact * times).sum() / size
        if len(values) > 1:
            sd[feature] = np.sqrt(((exact - mean[feature]) ** 2 * times).sum() / size)
    is_sparse = bool(at_commonest.sum() > (1 - SPARSE_BELOW) * rows * features)
    return Profile(distinct, counts, commonest, median, mean, sd, present < rows, is_sparse)


def cells_other_than(values: Matrix, omitted: NDArray[np.float32]) -> Any:
    """A CSR matrix of the cells that are neither missing nor their column's `omitted` value.

    A stored zero is a value like any other.
    """
    from scipy.sparse import csc_matrix

    rows = []
    cells = []
    for column, value in zip(values.T, omitted, strict=True):
        kept = np.flatnonzero(column != value)
        kept = kept[~np.isnan(column[kept])]
        rows.append(kept.astype(np.int32))
        cells.append(column[kept])
    starts = np.cumsum([0, *map(len, rows)])
    return csc_matrix((np.concatenate(cells), np.concatenate(rows), starts), values.shape).tocsr()
