"""The intervals of random partitions and folds.

Where enough loans were tested twice, the variance comes from their influences. It then has a part
from the book, which no number of replicates removes, and a part from the splits. `retests.py`
measures the `VarianceParts` behind both: `loans` is the variance between loans with one outcome,
`fits` that between the tests of one loan, and `default_rate` that between the two outcomes.
Otherwise the variance comes from the overlap, and is larger. docs/statistics.md gives the reasons.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from creditsim.statistics import Estimate, mean_of
from creditsim.task import Contrast, Interval, Sample, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.default_rate import error_of_the_odds
from creditsim_tasks.fitting.inference.base import (
    CORRELATION_OF_LEVELS,
    Inference,
    error_of_book,
    pair_overlap,
)
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.retests import TESTS_OF_A_LOAN, Covariances, VarianceParts
from creditsim_tasks.fitting.schemes.base import Row, Run
from creditsim_tasks.fitting.schemes.partitions import SUBSAMPLES, Partitions
from creditsim_tasks.fitting.scoring import COMPARED, WEIGHT

_MAX_FROM_TRAINING = 1.5
"""The luck of the training loans is at most this multiple of the variance between loans. The rest
of the fits' noise comes from their own random numbers."""
_MAX_FROM_TRAINING_FOR_PDS = 1.0
"""This is the cap for a metric of the PDs alone, whose influences already hold a loan's pull."""
_ADDED_SHARE_OF_SPREAD = {Interval.FLAGGED_ROWS: 0.04, Interval.EXTREME_ROWS: 0.2}
"""These shares of the replicates' variance are added for what influences miss. A tree moves a whole
leaf across a threshold at once, and a few defaults at the top make a skewed metric."""
_MIN_REPEATS = 3
_MAX_DF = 1e6


@dataclass(frozen=True)
class RandomSplitInference(Inference):
    scheme: Partitions

    def odds_error(self, run: Run) -> float:
        return run.views.once(error_of_the_odds)

    def stratified_share(self, run: Run) -> float | None:
        # A group split fixes only the number of groups with a default, and leaves more to chance.
        # So do weights, and gaps in an incumbent's column.
        is_exact = self.scheme.group is None and not {WEIGHT, COMPARED} & set(
            run.views.once(_columns)
        )
        return self.scheme.test_size if is_exact else None

    def replicates_to_read(self, cell: Row) -> int:
        if cell["resampling"] == SUBSAMPLES:
            return 0
        return min(cell["replicates"], round(TESTS_OF_A_LOAN / self.scheme.test_size))

    def uncertainty(
        self, run: Run, cell: Row, name: str, metric: LoanMetric, covariances: Covariances | None
    ) -> Uncertainty:
        by_overlap = super().uncertainty(run, cell, name, metric, None)
        return RandomSplitUncertainty(
            by_overlap.overlap,
            by_overlap.shifts,
            by_overlap.floor,
            kind=metric.interval,
            test_size=self.scheme.test_size,
            folds=self.scheme.folds(cell),
            covariances=covariances,
            shifts_are_of_the_rate=metric.shifts is None,
        )

    def gain_from_features(self, more: Sample, less: Sample, model: str) -> Estimate:
        # Most of the replicates' spread comes from which features they drew, and that averages out.
        shared = slice(min(len(more.values[model]), len(less.values[model])))
        gain = mean_of(more.values[model][shared] - less.values[model][shared])
        with_more, with_less = (error_of_book(sample, model) for sample in (more, less))
        of_the_book = (
            with_more**2 + with_less**2 - 2 * CORRELATION_OF_LEVELS * with_more * with_less
        )
        return replace(gain, error=math.sqrt(gain.error**2 + of_the_book))

    def error_on_another_book(
        self, sample: Sample, pair: tuple[str, str], size: float, noise_decay: float
    ) -> float:
        uncertainty = sample.uncertainty
        weights = dict(zip(pair, (1, -1), strict=True))
        if (
            isinstance(uncertainty, RandomSplitUncertainty)
            and uncertainty.covariances
            and (parts := uncertainty.covariances.of(weights))
        ):
            settled = parts._replace(fits=parts.fits / size**noise_decay)
            replicates = min(map(sample.count, pair))
            return uncertainty.expected_error(settled, replicates) / math.sqrt(size)
        return super().error_on_another_book(sample, pair, size, noise_decay)

    def overlap(self, cell: Row, interval: Interval) -> float:
        of_the_fit = float(cell["fit_overlap"])
        beyond_pairs = {
            Interval.TEST_ROWS: 0.0,
            Interval.EXTREME_ROWS: math.sqrt(cell["overlap"] * of_the_fit),
            Interval.FLAGGED_ROWS: of_the_fit,
            Interval.FIT: of_the_fit,
        }
        return max(pair_overlap(cell), beyond_pairs[interval])


@dataclass(frozen=True, kw_only=True)
class RandomSplitUncertainty(Uncertainty):
    """This gives the interval from the `covariances`, or from the overlap if they lack a model."""

    kind: Interval
    test_size: float
    folds: int = 1
    """This many replicates in a row test each loan once. Together they are a *repeat*."""
    covariances: Covariances | None = None
    shifts_are_of_the_rate: bool = False
    """If this is true, the shifts are left out, since the parts hold the default rate's luck."""

    def estimate(self, contrast: Contrast) -> Estimate:
        parts = self.covariances and self.covariances.of(contrast.weights)
        mean = mean_of(contrast.values)
        if not parts or math.isnan(mean.error):
            return super().estimate(contrast)
        of_splits = mean.error**2
        if self.folds > 1:
            # The luck of the loans spreads the folds, but leaves the mean of a whole repeat alone.
            of_loans = parts.loans / self.test_size * (1 - self._missing_share(contrast.values))
            at_least = self._split_variance(parts, mean.df + 1)
            of_splits = max(of_splits - of_loans / (mean.df + 1), at_least)
        shift = 0.0 if self.shifts_are_of_the_rate else self.shift(contrast)
        variance = self._book_variance(parts) + of_splits + shift**2 + self.floor
        variance += _ADDED_SHARE_OF_SPREAD.get(self.kind, 0) * mean.error**2 * (mean.df + 1)
        # These are Satterthwaite's degrees of freedom, if only the replicates' spread is estimated.
        df = mean.df * max(variance / mean.error**2, 1) ** 2 if mean.error else math.inf
        return Estimate(mean.value, math.sqrt(variance), min(df, _MAX_DF))

    def expected_error(self, parts: VarianceParts, replicates: int) -> float:
        """Give the standard error to expect of a book with these parts, before it is run."""
        return math.sqrt(self._book_variance(parts) + self._split_variance(parts, replicates))

    def monte_carlo(self, values: Floats) -> Estimate:
        # With few repeats, folds are taken as independent. That errs on the wide side: a loan that
        # helps one of them cannot help the others.
        mean = mean_of(values)
        if self.folds > 1 and (repeats := self._mean_of_repeats(values)).df >= _MIN_REPEATS - 1:
            mean = repeats
        if mean.error == 0:
            # A share of which no case was seen: one case in one replicate would move it this far.
            return replace(mean, error=math.sqrt(self.floor) / self.test_size / len(values))
        return mean

    def _book_variance(self, parts: VarianceParts) -> float:
        """Give the variance that no number of replicates removes."""
        cap = _MAX_FROM_TRAINING_FOR_PDS if self.kind is Interval.FIT else _MAX_FROM_TRAINING
        from_training = min(cap * parts.loans, parts.fits / self.test_size)
        return parts.loans + from_training + parts.default_rate

    def _split_variance(self, parts: VarianceParts, replicates: float) -> float:
        """Give the variance that the random splits are expected to add to the mean.

        The loans add to it only in partitions, which test some loans more often than others.
        """
        from_loans = 0.0 if self.folds > 1 else parts.loans * (1 - self.test_size)
        return (from_loans + parts.fits) / self.test_size / replicates

    def _mean_of_repeats(self, values: Floats) -> Estimate:
        """Estimate the mean of the folds, with an error from the spread of whole repeats."""
        mean = mean_of(values)
        whole = mean_of(self._by_repeat(values).mean(axis=1))
        variance = whole.error**2 * (whole.df + 1) * self.folds / (mean.df + 1)
        variance += mean.error**2 * self._missing_share(values)
        return Estimate(mean.value, math.sqrt(variance), whole.df)

    def _missing_share(self, values: Floats) -> float:
        """Give the share of the folds that a fold's repeat lacks, on average.

        A repeat that lacks some folds has tested only some of the loans.
        """
        done = np.count_nonzero(~np.isnan(self._by_repeat(values)), axis=1)
        return float(done @ (self.folds - done)) / self.folds / max(int(done.sum()), 1)

    def _by_repeat(self, values: Floats) -> Floats:
        padded = np.append(values, np.full(-len(values) % self.folds, np.nan))
        return padded.reshape(-1, self.folds)


def _columns(run: Run) -> list[str]:
    return list(run.table("loans").column_names)
