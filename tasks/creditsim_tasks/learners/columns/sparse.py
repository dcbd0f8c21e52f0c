"""Matrices in which most cells hold their column's commonest value, without those cells."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from creditsim_tasks.arrays import Matrix
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.matrices import Values


def cells_other_than(blocks: Iterable[Matrix], omitted: Values) -> Any:
    """A CSR matrix of the cells that are neither missing nor their column's `omitted` value.

    A stored zero is a value like any other.
    """
    from scipy.sparse import csr_matrix, vstack

    parts = [
        csr_matrix(_compressed(np.require(block.T, np.float32, ["C", "W"]), omitted), block.shape)
        for block in blocks
    ]
    return parts[0] if len(parts) == 1 else vstack(parts, format="csr")


@kernel
def _compressed(columns: Matrix, omitted: Values) -> tuple[Values, Any, Any]:
    features, rows = columns.shape
    counts = np.zeros(rows, np.int32)
    for feature in range(features):
        left_out = omitted[feature]
        for row in range(rows):
            value = columns[feature, row]
            counts[row] += (value != left_out) & (value == value)
    starts = np.zeros(rows + 1, np.int64)
    starts[1:] = np.cumsum(counts)
    cells = np.empty(starts[-1], np.float32)
    cell_features = np.empty(starts[-1], np.int32)
    ends = starts.copy()
    for feature in range(features):
        left_out = omitted[feature]
        for row in range(rows):
            value = columns[feature, row]
            if value != left_out and value == value:
                cells[ends[row]] = value
                cell_features[ends[row]] = feature
                ends[row] += 1
    return cells, cell_features, starts
