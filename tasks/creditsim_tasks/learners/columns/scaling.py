"""Complete, standardised columns, for the learners that need them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.columns.profile import profile, profile_of
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Features, blocks_of, column_of, columns_of

_CELLS_AT_ONCE = 2**16
_MIN_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Scaler:
    """Learnt from training rows alone.

    A missing value becomes its column's median, and each column that had one gains a 0/1 column
    that says so. Constant columns are dropped, and the rest get mean 0 and variance 1.
    """

    median: NDArray[np.float32]
    flagged: Indices
    kept: Indices
    commonest: NDArray[np.float32]
    mean: Floats
    sd: Floats
    is_sparse: bool

    def dense(self, values: Features, dtype: DTypeLike) -> NDArray[Any]:
        """Standardised, row-major."""
        scaled = np.empty((len(values), len(self.kept)), dtype=dtype)
        start = 0
        for part in self.dense_parts(values):
            scaled[start : start + len(part)] = part
            start += len(part)
        return scaled

    def dense_parts(self, values: Features) -> Iterator[Floats]:
        """The same rows a few at a time, each part small enough for the processor's cache."""
        mean = self.mean[self.kept]
        sd = self.sd[self.kept]
        count = max(_CELLS_AT_ONCE // len(self.kept), _MIN_ROWS_AT_ONCE)
        for complete in map(self.completed, blocks_of(values)):
            for start in range(0, len(complete), count):
                part = complete[start : start + count, self.kept] - mean
                part /= sd
                yield part

    def times(self, values: Matrix, slopes: Floats) -> Floats:
        """The product of the `sparse` columns, for a sparse book, or else of the `dense` ones."""
        if self.is_sparse:
            return np.asarray(self.sparse(values) @ slopes)
        complete = self.completed(values)
        product = np.zeros(len(values))
        for feature, slope in zip(self.kept, slopes / self.sd[self.kept], strict=True):
            product += (complete[:, feature] - self.mean[feature]) * slope
        return product

    def completed(self, values: Matrix) -> Matrix:
        """Filled in and flagged, but not scaled, and with its constant columns."""
        return _completed(values, self.median, self.flagged)

    def sparse(self, values: Features) -> Any:
        """As CSR, scaled alike but measured from each column's commonest value, not its mean."""
        from creditsim_tasks.learners.columns.sparse import cells_other_than

        cells = cells_other_than(map(self.completed, blocks_of(values)), self.commonest)
        if len(self.kept) < cells.shape[1]:
            cells = cells[:, self.kept]
        departures = cells.data.astype(np.float64)
        departures -= self.commonest[self.kept][cells.indices]
        departures /= self.sd[self.kept][cells.indices]
        cells.data = departures
        return cells

    def usual_and_departures(self, values: Features) -> tuple[NDArray[np.float32], Any]:
        """In single precision: the standardised row of commonest values, and `sparse`."""
        usual = ((self.commonest - self.mean) / self.sd)[self.kept]
        departures = self.sparse(values)
        departures.data = departures.data.astype(np.float32)
        return usual.astype(np.float32), departures


def sparse_columns(train: TrainingSet) -> Any:
    """For `TrainingSet.derived`, so that the learners of a draw share them."""
    return train.derived(scaler).sparse(train.values)


def scaler(train: TrainingSet) -> Scaler:
    given = complete = train.derived(profile)
    flagged = np.flatnonzero(given.has_missing)
    if len(flagged):
        columns = zip(columns_of(train.values), given.median, strict=True)
        filled = (np.where(np.isnan(column), median, column) for column, median in columns)
        flags = (
            np.isnan(column_of(train.values, at)).astype(np.float32) for at in flagged.tolist()
        )
        complete = profile_of(chain(filled, flags), (len(train), len(given.median) + len(flagged)))
    kept = np.flatnonzero(complete.sd > 0)
    return Scaler(
        median=given.median,
        flagged=flagged,
        # With nothing that varies, one column of zeros spares every learner a special case.
        kept=kept if len(kept) else np.zeros(1, dtype=np.intp),
        commonest=complete.commonest,
        mean=complete.mean,
        sd=np.where(complete.sd > 0, complete.sd, np.inf),
        is_sparse=complete.is_sparse,
    )


def _completed(values: Matrix, median: NDArray[np.float32], flagged: Indices) -> Matrix:
    missing = np.isnan(values)
    if not len(flagged) and not missing.any():
        return values
    columns = [np.where(missing, median, values).T, missing[:, flagged].T]
    return np.concatenate(columns, dtype=np.float32).T
