"""A sparse book as a CSR matrix, without the cells that hold their column's commonest value.

The logits, the networks and XGBoost then do work only for the other cells. The input lies by
column and CSR by row, so one pass counts each row's cells, and a second copies them into place.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Matrix
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.matrices import Values

_ROWS_AT_ONCE = 1024


def cells_other_than(blocks: Iterable[Matrix], omitted: Values) -> Any:
    """Give a CSR matrix of the cells that are neither missing nor their column's `omitted` value.

    A stored zero is a value like any other.
    """
    from scipy.sparse import vstack

    parts = [_compressed(block, omitted) for block in blocks]
    return parts[0] if len(parts) == 1 else vstack(parts, format="csr")


def _compressed(block: Matrix, omitted: Values) -> Any:
    from scipy.sparse import csr_matrix

    columns = np.require(block.T, np.float32, ["C", "W"])
    counts = np.zeros(len(block), np.int32)
    _count(columns, omitted, counts)
    starts = np.append(0, np.cumsum(counts, dtype=np.int64))
    cells = np.empty(starts[-1], np.float32)
    features = np.empty(starts[-1], np.int32)
    found = np.empty(_ROWS_AT_ONCE + 1, np.uint32)
    _fill(columns, omitted, starts.copy(), found, cells, features)
    return csr_matrix((cells, features, starts), block.shape)


@kernel
def _count(columns: Matrix, omitted: Values, counts: NDArray[np.int32]) -> None:
    for feature in range(len(columns)):
        left_out = omitted[feature]
        for row in range(len(counts)):
            value = columns[feature, row]
            counts[row] += (value != left_out) & (value == value)


@kernel
def _fill(
    columns: Matrix,
    omitted: Values,
    ends: NDArray[np.int64],
    found: NDArray[np.uint32],
    cells: Values,
    features: NDArray[np.int32],
) -> None:
    """Copy the kept cells into CSR form. `ends` has the place for each row's next one.

    It takes a few rows at a time, so that their cells stay in the cache while the columns go by.
    """
    for start in range(0, columns.shape[1], _ROWS_AT_ONCE):
        own_ends = ends[start:]
        for feature in range(len(columns)):
            left_out = omitted[feature]
            column = columns[feature, start : start + _ROWS_AT_ONCE]
            # Every row is written and only a kept one counted: a branch would be unpredictable.
            count = np.uint64(0)
            for row in range(len(column)):
                found[count] = row
                count += np.uint64((column[row] != left_out) & (column[row] == column[row]))
            for position in range(count):
                kept = found[position]
                at = np.uint64(own_ends[kept])
                cells[at] = column[kept]
                features[at] = feature
                own_ends[kept] += 1
