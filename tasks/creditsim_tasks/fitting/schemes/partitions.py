"""Random partitions: each replicate splits the loans anew, with one default rate on both sides."""

import math
from dataclasses import dataclass, replace

import numpy as np

from creditsim.statistics import Estimate, mean_of
from creditsim.task import Cell, Draw, Interval, Resampling, Sample, Settings, Uncertainty
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import warnings_of_periods
from creditsim_tasks.data.sampling import draw_groups, grouped_split, held_out_counts
from creditsim_tasks.fitting.default_rate import error_of_the_odds
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.partition import GROUP, Sides
from creditsim_tasks.fitting.retests import TESTS_OF_A_LOAN, Covariances
from creditsim_tasks.fitting.schemes.base import (
    CORRELATION_OF_LEVELS,
    Row,
    Run,
    Scheme,
    check_sides,
    error_of_book,
    group_settings,
    pair_overlap,
)
from creditsim_tasks.fitting.schemes.from_loans import RandomSplitUncertainty
from creditsim_tasks.fitting.scoring import COMPARED, WEIGHT

_SUBSAMPLES = "subsamples"


@dataclass(frozen=True, kw_only=True)
class Partitions(Scheme):
    test_size: float = 0.2

    def prepared(self, loans: Loans, min_trained: int) -> Loans:
        groups = loans.columns.get(GROUP)
        trial = grouped_split(loans.defaults, groups, self.test_size, np.random.default_rng(0))
        how = f"test_size {self.test_size}"
        check_sides(loans, Sides(*trial, groups), min_trained, ("data",), how)
        return loans.noting(warnings_of_periods(loans))

    def planned(self, cell: Cell, loans: Loans) -> Cell:
        return replace(
            cell,
            draw={**cell.draw, **group_settings(loans), "test_size": self.test_size},
            resampling=resampling(len(loans), cell.draw["rows"], self.test_size),
        )

    @staticmethod
    def has_planned(draw: Settings) -> bool:
        return "test_size" in draw

    @staticmethod
    def sides(loans: Loans, draw: Draw) -> Sides:
        groups = loans.columns.get(GROUP)
        sample = np.arange(len(loans))
        if (size := draw.settings["rows"]) < len(loans):
            rng = np.random.default_rng(draw.seed("rows", size))
            sample = draw_groups(sample if groups is None else groups, size, rng, replace=False)
        train, test = grouped_split(
            loans.defaults[sample],
            None if groups is None else groups[sample],
            draw.settings["test_size"],
            np.random.default_rng(draw.seed("split")),
        )
        return Sides(sample[train], sample[test], groups)

    def in_words(self, run: Run, cell: Row, loans: str) -> str:
        count, folds = cell["replicates"], self.folds(cell)
        splits = f"Each of {count:,} random splits" if count > 1 else "One random split"
        if cell["resampling"] == _SUBSAMPLES:
            return f"{splits} tests {self.test_size:.0%} of a sample from the {loans}."
        if folds > 1 and count >= folds:
            return f"All {loans} are tested, in {count:,} random folds of {self.test_size:.0%}."
        return f"{splits} tests {self.test_size:.0%} of the {loans}."

    def odds_error(self, run: Run) -> float:
        return run.views.once(error_of_the_odds)

    def stratified_share(self, run: Run) -> float | None:
        # A group split fixes only the number of groups with a default, and leaves more to chance.
        # So do weights, and gaps in an incumbent's column.
        is_exact = self.group is None and not {WEIGHT, COMPARED} & set(run.views.once(_columns))
        return self.test_size if is_exact else None

    def replicates_to_read(self, cell: Row) -> int:
        if cell["resampling"] == _SUBSAMPLES:
            return 0
        return min(cell["replicates"], round(TESTS_OF_A_LOAN / self.test_size))

    def folds(self, cell: Row) -> int:
        """Say how many replicates in a row test each loan once, or 1 if each is split anew."""
        return 1

    def uncertainty(
        self,
        run: Run,
        cell: Row,
        name: str,
        metric: LoanMetric,
        covariances: Covariances | None = None,
    ) -> Uncertainty:
        by_overlap = super().uncertainty(run, cell, name, metric)
        return RandomSplitUncertainty(
            by_overlap.overlap,
            by_overlap.shifts,
            by_overlap.floor,
            kind=metric.interval,
            test_size=self.test_size,
            folds=self.folds(cell),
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


def resampling(pool: int, rows: int, test_size: float) -> Resampling:
    """Give the overlaps of `rows` loans that are drawn from a pool and then split.

    A statistic of n of the N loans varies between replicates by σ²(1/n − 1/N), and between pools by
    σ²/N: their ratio is n/(N − n). With the test loans as n, that is Nadeau and Bengio's
    correction; with the training loans, the delete-d jackknife's.
    """
    tested = held_out_counts(rows, 0, test_size)[0]
    test_overlap, train_overlap = (n / max(pool - n, 1) for n in (tested, rows - tested))
    name = "partitions" if rows == pool else _SUBSAMPLES
    return Resampling(name, test_overlap, max(test_overlap, train_overlap))


def _columns(run: Run) -> list[str]:
    return list(run.table("loans").column_names)
