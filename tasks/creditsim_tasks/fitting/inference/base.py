"""The interface of an inference, which turns a cell's replicates into estimates with intervals.

Each scheme has one, and the views and chapters of a finished run reach it as `spec.inference`. The
defaults here take the variance from the overlap. For J replicates with the sample variance s², that
is s² × (1/J + overlap) + shift². docs/statistics.md gives the reasons.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from creditsim.statistics import CONFIDENCE, Estimate, bootstrapped, mean_of, unpaired_difference
from creditsim.task import PLAIN_FIT, Interval, Resampling, Sample, Uncertainty
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.default_rate import effective_outcomes, rate_shifts
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome
from creditsim_tasks.fitting.partition import GROUP
from creditsim_tasks.fitting.predictions import Label
from creditsim_tasks.fitting.retests import Covariances
from creditsim_tasks.fitting.schemes.base import Row, Run, Scheme

Judge = Callable[[Mapping[str, Estimate]], Mapping[str, str]]
"""A judge turns each model's gain over the baseline into a verdict, such as "better"."""

# Two levels of a factor are drawn from one book, and share most of its luck. How much cannot be
# measured in one run. This value keeps the coverage in every design of benchmarks/error_rates.py.
CORRELATION_OF_LEVELS = 0.8


class FitId(NamedTuple):
    """A FitId identifies one of a model's fits in a cell."""

    replicate: int
    period: Label = None


ByModel = Mapping[str, Mapping[FitId, float]]


@dataclass(frozen=True)
class Inference:
    """An inference gives every interval of a run. No view or chapter builds one from replicates."""

    scheme: Scheme

    allows_for_years: ClassVar[bool] = False
    """The intervals also allow for the luck of the years, and so are for the long run."""
    refits_to_read: ClassVar[int] = 0
    """The tests of segments read this many bootstrap fits, to see how far a plain fit may move."""

    def tables(self, loans: Loans) -> Mapping[str, pa.Table]:
        """Give the tables to store with the run."""
        return {}

    def odds_error(self, run: Run) -> float:
        """Give the factor by which one standard error raises the book's odds of default.

        It covers only the luck that the replicates hide. It is 1 where they show that luck
        themselves, and then there are no rate effects.
        """
        return 1.0

    def stratified_share(self, run: Run) -> float | None:
        """Give the share of each outcome's loans that a replicate tests, where that is exact."""
        return None

    def cautions(self, run: Run) -> Iterator[str]:
        """Say where this run cannot give the best estimates or intervals."""
        if self.scheme.group and GROUP not in run.table("loans").column_names:
            yield (
                "This run did not store each loan's group, so some of its intervals may be too "
                "narrow. `creditsim run` on its spec.yaml would add the groups, with no refit."
            )

    def overlap(self, cell: Row, interval: Interval) -> float:
        """Give the multiple of the replicates' variance to add because they reuse the loans."""
        return float(cell["overlap"])

    def replicates_to_read(self, cell: Row) -> int:
        """Say from how many replicates to read the loans' influences, for the `Covariances`."""
        return 0

    def uncertainty(
        self, run: Run, cell: Row, name: str, metric: LoanMetric, covariances: Covariances | None
    ) -> Uncertainty:
        """Give what the corrected interval allows for, for a metric of the view `metrics`.

        Only random splits use the `covariances` of the loans' influences, where the run has them.
        """
        shifts: Mapping[str, float] = {}
        if metric.shifts is not None:
            shifts = metric.shifts(run, cell, name)
        elif metric.follows_default_rate:
            shifts = rate_shifts(run, cell, name)
        floor = 0.0
        if metric.share_of is not None:
            floor = _floor(metric, effective_outcomes(self.scheme.judged_loans(run)))
        return Uncertainty(self._overlap_or_nan(cell, metric), shifts, floor)

    def sample(
        self,
        cell: Row,
        metric: LoanMetric,
        values: ByModel,
        shifts: Mapping[str, float],
        outcomes: tuple[float, float],
    ) -> Sample:
        """Make a sample of the values that a block has measured, by model and fit.

        `outcomes` counts the defaults and the good loans in the part of the book that was measured.
        """
        replicates = range(cell["replicates"])
        plain = {model: fits.get(FitId(PLAIN_FIT), math.nan) for model, fits in values.items()}
        return Sample(
            cell,
            "",
            metric.better,
            Resampling(cell["resampling"], cell["overlap"]),
            {
                model: np.array([fits.get(FitId(number), np.nan) for number in replicates])
                for model, fits in values.items()
            },
            Uncertainty(self._overlap_or_nan(cell, metric), shifts, _floor(metric, outcomes)),
            plain if cell.get("plain_fit") else None,
        )

    def mean(self, cell: Row, interval: Interval, values: Floats, *errors: float) -> Estimate:
        """Estimate the mean of one value from each replicate, adding any independent `errors`."""
        spread = mean_of(values, self.overlap(cell, interval))
        return replace(spread, error=math.hypot(spread.error, *errors))

    def pooled(
        self, cell: Row, totals: Mapping[FitId, Floats], statistic: Callable[[Floats], Floats]
    ) -> dict[FitId, Floats]:
        """Give each fit a value, for a statistic that is best taken of all their totals together.

        The statistic takes a stack of totals, and gives a stack of values.
        """
        if cell.get("plain_fit"):
            return dict(zip(totals, statistic(np.array(list(totals.values()))), strict=True))
        return pseudo_values(totals, statistic)

    def gap_between(self, part: Sample, rest: Sample, model: str) -> Estimate:
        """Estimate a model's value on some of the loans, less its value on the others."""
        gap = part.difference(model, model, second_in=rest)
        return replace(gap, error=math.hypot(gap.error, math.sqrt(rest.uncertainty.floor)))

    def in_each_period(
        self, sample: Sample, weights: Mapping[str, float]
    ) -> Mapping[Any, Estimate]:
        """Estimate a weighted sum of the models in each period, if there are periods."""
        return {}

    def claims(self, sample: Sample) -> Mapping[str, Sample]:
        """Give the sample with the intervals of each claim, where it can bear more than one."""
        return {}

    def claim_in_words(self, sample: Sample) -> str:
        """Say what the sample's intervals claim, where a reader could take them in two ways."""
        return ""

    def other_verdicts(
        self, sample: Sample, baseline: str, judge: Judge, subject: str
    ) -> Iterable[str]:
        """Say in sentences which verdicts would change under another claim or assumption.

        `subject` says what the models are judged on, such as "in AUC".
        """
        return ()

    def gain_from_rows(self, more: Sample, less: Sample, model: str) -> Estimate:
        """Estimate a model's gain between two levels of `rows`.

        Each level has its own subsamples, so the replicates are not paired.
        """
        gain = unpaired_difference(more.estimate(model), less.estimate(model))
        shared = CORRELATION_OF_LEVELS * error_of_book(more, model) * error_of_book(less, model)
        return replace(gain, error=math.sqrt(gain.error**2 - 2 * shared))

    def gain_from_features(self, more: Sample, less: Sample, model: str) -> Estimate:
        """Estimate a model's gain between two levels of `features`, which share their splits."""
        return more.difference(model, model, second_in=less)

    def error_on_another_book(
        self, sample: Sample, pair: tuple[str, str], size: float, noise_decay: float
    ) -> float:
        """Give the standard error of two models' difference, with `size` times as many loans.

        The variance between their fits, relative to that between loans, is divided by `size **
        noise_decay`.
        """
        return sample.difference(*pair).error / math.sqrt(size)

    def default_rate_interval(
        self, cell: Row, loans: Floats, defaults: Floats, plain: Floats | None = None
    ) -> tuple[float, float]:
        """Give a 95% interval for the default rate of some loans, from each replicate's counts.

        The rate is pooled over the replicates, or is that of the `plain` fits: a row of their
        loans, and a row of their defaults.

        It spans two intervals. One is the corrected t-interval of the ratio. The other is
        Jeffreys', for the number of distinct loans that the replicates amount to; it keeps a few
        loans, which recur in every replicate with the same outcome, from looking certain.
        """
        from scipy.special import betaincinv

        linearised = np.empty(0)
        if loans.any():
            pooled = defaults.sum() / loans.sum()
            linearised = pooled + (defaults - pooled * loans) / loans.mean()
        if plain is None:
            rate = mean_of(linearised, pair_overlap(cell))
            distinct = loans.mean() / (1 / len(loans) + cell["overlap"])
        else:
            rate = bootstrapped(plain[1].sum() / plain[0].sum(), linearised)
            distinct = plain[0].sum()
        share = min(max(rate.value, 0.0), 1.0)
        tails = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
        jeffreys = betaincinv(share * distinct + 0.5, (1 - share) * distinct + 0.5, tails)
        ends = np.clip([share, *jeffreys, *rate.interval], 0, 1)
        return float(np.nanmin(ends)), float(np.nanmax(ends))

    def _overlap_or_nan(self, cell: Row, metric: LoanMetric) -> float:
        return math.nan if metric.interval is Interval.NONE else self.overlap(cell, metric.interval)


def pseudo_values(
    totals: Mapping[FitId, Floats], statistic: Callable[[Floats], Floats]
) -> dict[FitId, Floats]:
    """Give the jackknife's pseudo-values, moved so that their mean is the pooled statistic."""
    by_fit = np.array(list(totals.values()))
    whole = statistic(by_fit.sum(axis=0, keepdims=True))
    if len(totals) == 1:
        return dict(zip(totals, whole, strict=True))
    # Add up the other fits. Subtracting one fit from the whole could leave a rounding error in
    # place of 0, where only that fit had a loan.
    others = np.zeros_like(by_fit)
    others[1:] += by_fit.cumsum(axis=0)[:-1]
    others[:-1] += by_fit[::-1].cumsum(axis=0)[-2::-1]
    leaving_one_out = statistic(others)
    values = whole + (len(by_fit) - 1) * (leaving_one_out.mean(axis=0) - leaving_one_out)
    return dict(zip(totals, values, strict=True))


def pair_overlap(cell: Row) -> float:
    """Give the overlap for a metric of test loans, in a cell that splits a book at random.

    Nadeau and Bengio count the chance that a loan is tested. But a noisy fit also does well or
    badly by pairs of loans, one in training and one in test, and a pair can be split either way
    round. This is the larger of the odds that a loan is tested and that a pair is split.
    """
    # Both overlaps of the cell are odds, so x / (1 + x) is the share tested or trained on.
    overlap: float = cell["overlap"]
    tested = overlap / (1 + overlap)
    trained = min(cell["fit_overlap"] / (1 + cell["fit_overlap"]), 1 - tested)
    split = 2 * tested * trained
    return max(overlap, split / (1 - split))


def _floor(metric: LoanMetric, outcomes: tuple[float, float]) -> float:
    """Give Agresti and Coull's variance, about 2 / n², for a share with no case among n loans."""
    if metric.share_of is None:
        return 0.0
    defaults, good_loans = outcomes
    return 2 / max(defaults if metric.share_of is Outcome.DEFAULT else good_loans, 1) ** 2


def error_of_book(sample: Sample, model: str) -> float:
    """Give the part of the standard error that more replicates would not remove."""
    return math.sqrt(
        max(sample.estimate(model).error ** 2 - sample.monte_carlo(model).error ** 2, 0)
    )
