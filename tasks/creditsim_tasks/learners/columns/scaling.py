"""Columns with their gaps filled and a common scale, for the logits, networks and neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.columns.profile import Ranges, profile, profile_of
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Features, Values, blocks_of, column_of, columns_of

if TYPE_CHECKING:
    from creditsim_tasks.learners.columns.normal_scores import NormalScores

ScalingChoice = Literal["standard", "quantile"]

_CELLS_AT_ONCE = 2**16
_MIN_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Scaler:
    """A scaler fills in and scales columns, by what it has learnt from the training rows alone.

    A missing value becomes its column's median, and each column that had one gains a 0/1 column
    that says so. Constant columns are dropped, and the rest get mean 0 and variance 1, or with
    `normal_scores` are replaced by those.
    """

    median: NDArray[np.float32]
    flagged: Indices
    """These columns had gaps. In the fields below, their 0/1 columns follow the given ones."""
    kept: Indices
    commonest: NDArray[np.float32]
    mean: Floats
    sd: Floats
    is_sparse: bool
    normal_scores: NormalScores | None = None

    def by_quantiles(self, bins: Sequence[Ranges], rows: int) -> Scaler:
        """Give the scaler that takes normal scores, from the bins of so many training rows."""
        from creditsim_tasks.learners.columns.normal_scores import NormalScores

        flags = np.array([0, 1], np.float32)
        known = (bins[feature].loans.sum() for feature in self.flagged)
        of_flags = [Ranges(flags, flags, np.array([count, rows - count])) for count in known]
        constant = Ranges(flags[:1], flags[:1], np.array([rows]))
        columns = [
            column if sd < np.inf else constant
            for column, sd in zip([*bins, *of_flags], self.sd, strict=True)
        ]
        mean, sd = np.zeros(len(columns)), np.ones(len(columns))
        return replace(self, mean=mean, sd=sd, normal_scores=NormalScores.of_bins(columns))

    def dense(self, values: Features, dtype: DTypeLike) -> NDArray[Any]:
        """Give the scaled columns as one row-major array."""
        scaled = np.empty((len(values), len(self.kept)), dtype=dtype)
        start = 0
        for part in self.dense_parts(values):
            scaled[start : start + len(part)] = part
            start += len(part)
        return scaled

    def dense_parts(self, values: Features) -> Iterator[Floats]:
        """Give the rows of `dense` in parts that are small enough for the processor's cache."""
        mean = self.mean[self.kept]
        sd = self.sd[self.kept]
        count = max(_CELLS_AT_ONCE // len(self.kept), _MIN_ROWS_AT_ONCE)
        for complete in map(self.scored, blocks_of(values)):
            for start in range(0, len(complete), count):
                part = complete[start : start + count, self.kept] - mean
                part /= sd
                yield part

    def times(self, values: Matrix, path: Sequence[Floats]) -> list[Floats]:
        """Multiply each set of slopes by a sparse book's `sparse` columns, or the `dense` ones."""
        if self.is_sparse:
            cells = self.sparse(values)
            return [np.asarray(cells @ slopes) for slopes in path]
        complete = self.scored(values)
        products = np.zeros((len(path), len(values)))
        by_feature = np.transpose(path) / self.sd[self.kept, None]
        for feature, slopes in zip(self.kept, by_feature, strict=True):
            products += (complete[:, feature] - self.mean[feature]) * slopes[:, None]
        return list(products)

    def completed(self, values: Matrix) -> Matrix:
        """Fill in and flag the missing values. Nothing is scaled, and constant columns stay."""
        missing = np.isnan(values)
        if not len(self.flagged) and not missing.any():
            return values
        columns = [np.where(missing, self.median, values).T, missing[:, self.flagged].T]
        return np.concatenate(columns, dtype=np.float32).T

    def scored(self, values: Matrix) -> Matrix:
        """Give the `completed` columns, as their normal scores if it has any."""
        complete = self.completed(values)
        return complete if self.normal_scores is None else self.normal_scores.of_rows(complete)

    def sparse(self, values: Features) -> Any:
        """Give the scaled columns as CSR, measured from their commonest values, not their means."""
        from creditsim_tasks.learners.columns.sparse import cells_other_than

        cells = cells_other_than(map(self.completed, blocks_of(values)), self.commonest)
        if self.normal_scores is not None:
            cells.data = self.normal_scores.of_cells(cells.data, cells.indices)
        if len(self.kept) < cells.shape[1]:
            cells = cells[:, self.kept]
        departures = cells.data.astype(np.float64)
        departures -= self._usual()[self.kept][cells.indices]
        departures /= self.sd[self.kept][cells.indices]
        cells.data = departures
        return cells

    def usual_and_departures(self, values: Features) -> tuple[NDArray[np.float32], Any]:
        """Give the scaled row of commonest values, and `sparse`, both in single precision."""
        usual = ((self._usual() - self.mean) / self.sd)[self.kept]
        departures = self.sparse(values)
        departures.data = departures.data.astype(np.float32)
        return usual.astype(np.float32), departures

    def _usual(self) -> Values:
        if self.normal_scores is None:
            return self.commonest
        return self.normal_scores.of_cells(self.commonest, np.arange(len(self.commonest)))


def sparse_columns(train: TrainingSet, choice: ScalingChoice) -> Any:
    """Give the sparse training columns, which a draw's learners share by `TrainingSet.derived`."""
    return chosen_scaler(train, choice).sparse(train.values)


def chosen_scaler(train: TrainingSet, choice: ScalingChoice) -> Scaler:
    """Give the scaler for a learner's setting `scaling`. The learners of a draw share it."""
    return train.derived(scaler if choice == "standard" else _quantile_scaler)


def _quantile_scaler(train: TrainingSet) -> Scaler:
    return train.derived(scaler).by_quantiles(train.derived(profile).ranges, len(train))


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
