"""Columns replaced by the normal scores of their ranks, for `scaling: quantile`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Indices, Matrix
from creditsim_tasks.learners.columns.profile import Ranges
from creditsim_tasks.learners.compiled.compiling import kernel
from creditsim_tasks.matrices import Values


class NormalScores(NamedTuple):
    """This is a step function for each column, with a step for each of its training bins.

    A bin's score is the normal quantile of its middle rank, so tied loans share one. A value takes
    the score of the last bin that starts at or below it, or else that of the first bin.
    """

    first_bins: NDArray[np.int64]
    """These say where each column's bins start in the other arrays, and where the last ones end."""
    lowest: Values
    """This is the least training value in each bin."""
    scores: Values

    @classmethod
    def of_bins(cls, columns: Sequence[Ranges]) -> Self:
        """Score these columns' bins. Each column needs at least one loan."""
        from scipy.special import ndtri

        first_bins = np.cumsum([0, *(len(column.loans) for column in columns)], dtype=np.int64)
        middles = [
            (column.loans.cumsum() - column.loans / 2) / column.loans.sum() for column in columns
        ]
        lowest = np.concatenate([column.lowest for column in columns], dtype=np.float32)
        return cls(first_bins, lowest, ndtri(np.concatenate(middles)).astype(np.float32))

    def of_rows(self, values: Matrix) -> Matrix:
        """Give the score of every cell of a matrix that has no gaps."""
        columns = np.array(values.T, np.float32, order="C")
        _score_columns(self, columns, np.empty(len(values), np.uint32))
        return columns.T

    def of_cells(self, cells: Values, columns: Indices) -> Values:
        """Give the scores of these cells, each of which lies in the column listed for it."""
        scores = np.array(cells, np.float32)
        _score_cells(self, scores, np.asarray(columns, np.int32))
        return scores


@kernel
def _score_columns(steps: NormalScores, columns: Matrix, found: NDArray[np.uint32]) -> None:
    """Search for all of a column's rows in step, so that the processor does many at once."""
    for column in range(len(columns)):
        cells = columns[column]
        first = steps.first_bins[column]
        count = steps.first_bins[column + 1] - first
        for row in range(len(cells)):
            found[row] = first
        while count > 1:
            half = np.uint32(count // 2)
            for row in range(len(cells)):
                found[row] += half * np.uint32(steps.lowest[found[row] + half] <= cells[row])
            count -= count // 2
        for row in range(len(cells)):
            cells[row] = steps.scores[found[row]]


@kernel
def _score_cells(steps: NormalScores, cells: Values, columns: NDArray[np.int32]) -> None:
    first_bins, lowest, scores = steps
    for at in range(len(cells)):
        found = first_bins[columns[at]]
        count = first_bins[columns[at] + 1] - found
        while count > 1:
            half = count // 2
            found += half * (lowest[np.uint64(found + half)] <= cells[at])
            count -= half
        cells[at] = scores[found]
