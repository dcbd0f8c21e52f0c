"""The corrected interval of random splits. docs/statistics.md gives the reasons."""

import math
from dataclasses import dataclass, replace

import numpy as np

from creditsim.statistics import Estimate, mean_of
from creditsim.task import Contrast, Interval, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.retests import Covariances, VarianceParts

_MAX_FROM_TRAINING = 1.5
"""As a multiple of the variance between loans. The rest of the fits' noise is their own chance."""
_MAX_FROM_TRAINING_FOR_PDS = 1.0
"""The same for a metric of the PDs alone, whose influences already hold a loan's pull on them."""
_OF_THE_SPREAD = {Interval.FLAGGED_ROWS: 0.04, Interval.EXTREME_ROWS: 0.2}
"""Shares of the replicates' variance, for what influences miss: a tree moves a whole leaf across a
threshold at once, and a few defaults at the top make a skewed metric."""
_MIN_REPEATS = 3
_MAX_DF = 1e6


@dataclass(frozen=True, kw_only=True)
class RandomSplitUncertainty(Uncertainty):
    """With no `covariances`, or none for a model, it falls back on the overlap."""

    kind: Interval
    test_size: float
    folds: int = 1
    """So many replicates in a row test each loan once."""
    covariances: Covariances | None = None
    shifts_are_of_the_rate: bool = False

    def estimate(self, contrast: Contrast) -> Estimate:
        parts = self.covariances and self.covariances.of(contrast.weights)
        mean = mean_of(contrast.values)
        if not parts or math.isnan(mean.error):
            return super().estimate(contrast)
        of_splits = mean.error**2
        if self.folds > 1:
            # The luck of the loans spreads the folds, but leaves the mean of a whole repeat alone.
            of_loans = parts.loans / self.test_size * (1 - self._incomplete(contrast.values))
            of_splits = max(of_splits - of_loans / (mean.df + 1), self._chance(parts, mean.df + 1))
        shift = 0.0 if self.shifts_are_of_the_rate else self.shift(contrast)
        variance = self._of_the_book(parts) + of_splits + shift**2 + self.floor
        variance += _OF_THE_SPREAD.get(self.kind, 0) * mean.error**2 * (mean.df + 1)
        # Satterthwaite's, with all that comes from the loans taken as known.
        df = mean.df * max(variance / mean.error**2, 1) ** 2 if mean.error else math.inf
        return Estimate(mean.value, math.sqrt(variance), min(df, _MAX_DF))

    def expected_error(self, parts: VarianceParts, replicates: int) -> float:
        """Of a book with these parts, before any replicate is run."""
        return math.sqrt(self._of_the_book(parts) + self._chance(parts, replicates))

    def monte_carlo(self, values: Floats) -> Estimate:
        # With few repeats, folds are taken as independent. That errs on the wide side: a loan that
        # helps one of them cannot help the others.
        mean = mean_of(values)
        if self.folds > 1 and (repeats := self._of_repeats(values)).df >= _MIN_REPEATS - 1:
            mean = repeats
        if mean.error == 0:
            # A share of which no case was seen: one case in one replicate would move it this far.
            return replace(mean, error=math.sqrt(self.floor) / self.test_size / len(values))
        return mean

    def _of_the_book(self, parts: VarianceParts) -> float:
        """The variance that no number of replicates removes."""
        cap = _MAX_FROM_TRAINING_FOR_PDS if self.kind is Interval.FIT else _MAX_FROM_TRAINING
        from_training = min(cap * parts.loans, parts.fits / self.test_size)
        return parts.loans + from_training + parts.default_rate

    def _chance(self, parts: VarianceParts, replicates: float) -> float:
        """Partitions test some loans more often than others, and folds do not."""
        from_loans = 0.0 if self.folds > 1 else parts.loans * (1 - self.test_size)
        return (from_loans + parts.fits) / self.test_size / replicates

    def _of_repeats(self, values: Floats) -> Estimate:
        """The mean of the folds, with an error from the spread of whole repeats."""
        mean = mean_of(values)
        whole = mean_of(self._by_repeat(values).mean(axis=1))
        variance = whole.error**2 * (whole.df + 1) * self.folds / (mean.df + 1)
        variance += mean.error**2 * self._incomplete(values)
        return Estimate(mean.value, math.sqrt(variance), whole.df)

    def _incomplete(self, values: Floats) -> float:
        """A repeat that lacks some folds has tested only some of the loans. This is the share that
        a fold's repeat has left out, on average."""
        done = np.count_nonzero(~np.isnan(self._by_repeat(values)), axis=1)
        return float(done @ (self.folds - done)) / self.folds / max(int(done.sum()), 1)

    def _by_repeat(self, values: Floats) -> Floats:
        padded = np.append(values, np.full(-len(values) % self.folds, np.nan))
        return padded.reshape(-1, self.folds)
