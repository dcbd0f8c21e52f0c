"""Complete, standardised columns, for the learners that need them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.profile import cells_other_than, profile
from creditsim_tasks.learners.training import TrainingSet

_ROWS_AT_ONCE = 1024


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

    def dense(self, values: Matrix, dtype: DTypeLike) -> NDArray[Any]:
        """Standardised, row-major."""
        complete = self.completed(values)
        mean = self.mean[self.kept]
        sd = self.sd[self.kept]
        scaled = np.empty((len(values), len(self.kept)), dtype=dtype)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            scaled[block] = (complete[block, self.kept] - mean) / sd
        return scaled

    def completed(self, values: Matrix) -> Matrix:
        """Filled in and flagged, but not scaled, and with its constant columns."""
        return _completed(values, self.median, self.flagged)

    def sparse(self, values: Matrix) -> Any:
        """As CSR, scaled alike but measured from each column's commonest value, not its mean."""
        cells = cells_other_than(self.completed(values), self.commonest)[:, self.kept].astype(
            np.float64
        )
        features = self.kept[cells.indices]
        cells.data = (cells.data - self.commonest[features]) / self.sd[features]
        return cells


def scaler(train: TrainingSet) -> Scaler:
    given = complete = train.derived(profile)
    flagged = np.flatnonzero(given.has_missing)
    if len(flagged):
        values = _completed(train.values, given.median, flagged)
        complete = profile(TrainingSet(values, train.defaults))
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
