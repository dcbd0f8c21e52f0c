"""How far a book's PDs are from its defaults: in level, in slope, and grade by grade.

The level is the defaults over their expected number, and the slope is that of a logit on the PDs'
log odds. Each figure is 1 for PDs that are right. docs/calibration.md gives the reasons.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices, logistic
from creditsim_tasks.fitting.design_effect import design_effect, effective_borrowers
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.irb.buckets import bucket_of
from creditsim_tasks.pd_models.blocks.reliability.intervals import CalibrationFigure, Error, Ratio
from creditsim_tasks.pd_models.blocks.reliability.recalibration import (
    SLOPE_PENALTY,
    TRACE,
    Recalibration,
    centred,
)

_EXTREME_PD = 1e-6
"""A PD nearer than this to 0 or 1 counts as this near, since those have no log odds."""
_SLOPE_OF_ONE_YEAR = 0.2
"""One year cannot show how the slope varies between years, so this spread is assumed."""
_SHAPE_DF = 1
"""Years differ less in the shape of their risk than in its level, so a slope or a grade gets this
many further degrees of freedom. With two, true PDs failed too often in simulation."""


class WalkedPeriods(NamedTuple):
    """These say when each loan of a walk was tested."""

    period: Indices
    """This has each loan's period, numbered from 0."""
    year_of_period: Indices
    persistence: float


class Miscalibration:
    """This holds the errors of one model's PDs, from loans that were each tested once."""

    def __init__(
        self,
        tested: Predictions,
        cut_offs: Sequence[float],
        borrowers: Indices | None = None,
        years: WalkedPeriods | None = None,
    ) -> None:
        """`cut_offs` divide the PDs into grades. `borrowers` has each tested loan's group."""
        self._defaults = tested.defaults
        self._pd = tested.pd.astype(np.float64).clip(_EXTREME_PD, 1 - _EXTREME_PD)
        self._log_odds = np.log(self._pd / (1 - self._pd))
        self._is_weighted = tested.weights is not None
        self._weights = np.ones(len(self._pd)) if tested.weights is None else tested.weights
        self._grade = bucket_of(tested.pd, cut_offs)
        self._borrowers = borrowers
        self._years = years
        self._period = np.zeros(len(self._pd), dtype=np.intp) if years is None else years.period
        self._recalibration = Recalibration(
            self._defaults, self._log_odds, self._weights, self._period
        )

    @cached_property
    def level(self) -> Ratio:
        return self._ratio(slice(None), self._pd, self._inflation_of_level)

    @cached_property
    def slope(self) -> CalibrationFigure | None:
        """This is the slope of a logit of the outcome on the PDs' log odds, within each period.

        There is none if the PDs of a period never differ, or its loans never have both outcomes.
        """
        if not self.has_spread or self._defaults.all() or not self._defaults.any():
            return None
        intercepts, slope = self._recalibration.fit(is_slope_free=True)
        fitted = logistic(intercepts[self._period] + slope * self._log_odds)
        information = self._weights * fitted * (1 - fitted)
        spread = centred(self._log_odds, information, self._period)
        information *= spread**2
        scores = (self._defaults - fitted) * spread
        total = information.sum() + SLOPE_PENALTY
        # Take the larger of two variances. The sandwich estimate is too small with few defaults,
        # and the logit's own, 1 / total, is too small if the true curve is not a straight line.
        variance = max(total, self._weights @ scores**2) / total**2
        variance *= self._inflation(slice(None), scores, information)
        of_years = self._of_years(
            slice(None), self._weights * scores / total, information, variance
        )
        if self._years and of_years is None:
            of_years = Error(math.sqrt(variance + _SLOPE_OF_ONE_YEAR**2), math.inf)
        return CalibrationFigure(
            slope, Error(math.sqrt(variance), self._df), _with_shape_df(of_years)
        )

    @cached_property
    def has_spread(self) -> bool:
        return bool(np.abs(centred(self._log_odds, self._weights, self._period)).max() > 1e-6)

    @cached_property
    def by_grades(self) -> dict[range, Ratio]:
        """These are the `thirds` and each grade that holds a loan, by their grades' numbers."""
        spans = (range(grade, grade + 1) for grade in np.flatnonzero(np.bincount(self._grade)))
        return {span: self._of_grades(span) for span in spans} | self.thirds

    @cached_property
    def thirds(self) -> dict[range, Ratio]:
        """These are runs of grades, of which each expects about a third of the defaults."""
        expected = np.bincount(self._grade, self._weights * self._pd)
        used = np.flatnonzero(expected)
        third = (3 * (expected.cumsum() - expected / 2) / expected.sum()).astype(int).clip(max=2)
        runs = (used[third[used] == number] for number in range(3))
        spans = (range(run[0], run[-1] + 1) for run in runs if len(run))
        return {span: self._of_grades(span) for span in spans}

    def _of_grades(self, span: range) -> Ratio:
        """Give the ratio of a run of grades.

        In a walk a grade is set against the rest of its period, so the economy cancels.
        """
        rows = np.flatnonzero((self._grade >= span.start) & (self._grade < span.stop))
        # A grade's own `_inflation` rests on few defaults, so it is at least the whole book's.
        inflation = max(self._inflation_of(rows), self._inflation_of_level)
        ratio = self._ratio(rows, self._scaled if self._years else self._pd, inflation)
        return replace(ratio, of_years=_with_shape_df(ratio.of_years))

    def _ratio(self, rows: Indices | slice, pd: Floats, inflation: float) -> Ratio:
        weights = self._weights[rows]
        observed, expected = weights * self._defaults[rows], weights * pd[rows]
        defaults, due, loans = float(observed.sum()), float(expected.sum()), float(weights.sum())
        variance_of_a_default = inflation * (1 - min(defaults, due) / loans)
        # A Poisson count of this size would be as precise. Its log has variance 1 / (count + 0.5).
        count = defaults / variance_of_a_default
        influences = observed / (defaults or math.inf) - bool(defaults) * expected / due
        of_years = self._of_years(rows, influences, expected, 1 / (count + 0.5))
        if self._years and of_years is None:
            of_years = Error(math.inf, 1)  # One year says nothing of the next.
        return Ratio(
            defaults / due,
            Error(1 / math.sqrt(count + 0.5), self._df),
            of_years,
            count=count,
            mean_pd=float(weights @ self._pd[rows]) / loans,
            default_rate=defaults / loans,
            per_default=variance_of_a_default / due,
        )

    @cached_property
    def _at_observed_level(self) -> Floats:
        """Residuals are taken from these PDs, since a wrong level would look like dependence."""
        intercepts, _ = self._recalibration.fit(is_slope_free=False)
        return logistic(intercepts[self._period] + self._log_odds)

    @cached_property
    def _scaled(self) -> Floats:
        """These PDs are scaled to each period's defaults, which leaves long-run PDs unbiased."""
        defaults, due = (
            np.bincount(self._period, self._weights * term) for term in (self._defaults, self._pd)
        )
        scaled: Floats = self._pd * ((defaults + TRACE) / due)[self._period]
        return scaled.clip(max=1 - _EXTREME_PD)

    @cached_property
    def _unseen_weights(self) -> float:
        """This factor raises a variance where the defaults' weights spread less than the rest's.

        That happens where the heaviest loans happened to repay. A sample that gives all its
        defaults one weight needs no such factor.
        """
        bad, good = (self._weights[side] for side in (self._defaults, ~self._defaults))
        if not (len(bad) and len(good) and np.ptp(bad)):
            return 1.0
        bad_spread, good_spread = (
            np.mean(weights**2) / np.mean(weights) ** 2 for weights in (bad, good)
        )
        return float(max(good_spread / bad_spread, 1))

    @cached_property
    def _inflation_of_level(self) -> float:
        return self._inflation_of(slice(None))

    def _inflation_of(self, rows: Indices | slice) -> float:
        if self._borrowers is None and not self._is_weighted:
            return 1.0
        pd = self._at_observed_level[rows]
        return self._inflation(rows, self._defaults[rows] - pd, self._weights[rows] * pd * (1 - pd))

    def _inflation(self, rows: Indices | slice, residuals: Floats, variances: Floats) -> float:
        """Give the factor by which weights and borrowers raise the variance of a weighted sum."""
        weighted = self._weights[rows] * residuals
        if not weighted.any():
            return 1.0
        from_weights = float(weighted @ weighted / (weighted @ residuals)) * self._unseen_weights
        if self._borrowers is None:
            return from_weights
        return from_weights * design_effect(weighted, variances, self._borrowers[rows])

    @cached_property
    def _df(self) -> float:
        if self._borrowers is None and not self._is_weighted:
            return math.inf
        borrowers = np.arange(len(self._pd)) if self._borrowers is None else self._borrowers
        return max(effective_borrowers(self._weights * self._pd, borrowers) - 1, 1)

    def _of_years(
        self, rows: Indices | slice, influences: Floats, sizes: Floats, of_borrowers: float
    ) -> Error | None:
        """Give a figure's error from its loans' influences, which add up to 0, year by year.

        Years that are alike spread less among themselves, and their mean varies more. The variance
        `of_borrowers` does not carry over from one year to the next.
        """
        if self._years is None:
            return None
        year = self._years.year_of_period[self._period[rows]]
        shares = np.bincount(year, sizes) / (sizes.sum() or 1)
        if not 0 < shares.max() < 0.99:  # With nearly all in one year, no spread can be seen.
            return None
        numbers = np.arange(len(shares))
        correlations = self._years.persistence ** np.abs(numbers[:, None] - numbers)
        centring = np.diag(shares) - np.outer(shares, shares)
        seen = centring @ correlations @ centring
        # `excess` is the years' spread beyond the borrowers' noise. Over the trace of `seen`, it is
        # the variance of one year's luck. The last factor turns that into the variance of a mean.
        excess = np.sum(np.bincount(year, influences) ** 2) - of_borrowers * centring.trace()
        of_years = max(excess, 0) / seen.trace() * (shares @ correlations @ shares)
        df = seen.trace() ** 2 / (seen @ seen).trace()
        return Error(math.sqrt(of_years + of_borrowers), float(df))


def _with_shape_df(of_years: Error | None) -> Error | None:
    return of_years and of_years._replace(df=of_years.df + _SHAPE_DF)
