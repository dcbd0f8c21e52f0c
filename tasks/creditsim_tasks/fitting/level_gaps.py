"""Tests of whether a model treats one level of a segment as it treats the other loans.

The view `segments` takes its p-values from `GapTests`. A *gap* is a mean inside a level less that
outside it, and those are its two *sides*. The mean is of placements, of PD less outcome, or of
refusals, which are PDs above a threshold. A loan's *placement* is the share of the loans with the
other outcome against which it is ranked correctly, so an AUC is a mean placement.

Each loan counts once, by its mean over the replicates that tested it. Every gap has a variance from
its test loans, added up by borrower. A fit can also make a gap by chance, through the loans that it
was trained on. That *fits' variance* is added for refusals, and for calibration in a split out of
time. docs/validation.md gives the reasons.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from creditsim.statistics import Estimate
from creditsim_tasks.arrays import Flags, Floats, Indices, PDs
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.fitting.retests import MIN_RETESTED_SHARE

_MAX_LOG_ODDS_FROM_MEAN = 3.0
"""Without this bound, PDs of 0 and 1 would decide how far a fit seems to move."""
_LEAST_VARIANCE = 0.01
_NOISE_IN_AUC = 0.8
_NOISE_IN_RATES = 0.4
"""A noisy fit lets similar loans move each other's PDs, so they are not independent. A gap's
variance gains this much of `_noise_share`. Both figures come from simulation."""


class Gaps(NamedTuple):
    """This holds the gap between each level and the other loans, with its variance."""

    values: Floats
    variances: Floats
    df: Floats

    def at(self, level: int) -> Estimate:
        error = np.sqrt(self.variances[level])
        return Estimate(float(self.values[level]), float(error), float(self.df[level]))

    def plus(self, variances: Floats, df: float) -> "Gaps":
        """Add independent variances, with Satterthwaite's degrees of freedom."""
        total = self.variances + variances
        parts = self.variances**2 / self.df + variances**2 / df
        return Gaps(self.values, total, np.fmax(_ratio(total**2, parts), 1))


class Levels:
    """This groups loans by level and by borrower. A borrower may have loans in several levels."""

    def __init__(self, level_of: Indices, borrower_of: Indices | None, count: int) -> None:
        self.level_of = level_of
        self.count = count
        self._borrower_of = borrower_of
        if borrower_of is not None:
            pairs, self._pair_of = np.unique(borrower_of * count + level_of, return_inverse=True)
            borrowers, self._level_of_pair = np.divmod(pairs, count)
            self._borrower_of_pair = np.unique(borrowers, return_inverse=True)[1]

    def take(self, loans: Indices) -> "Levels":
        borrowers = None if self._borrower_of is None else self._borrower_of[loans]
        return Levels(self.level_of[loans], borrowers, self.count)

    def totals(self, amounts: Floats) -> Floats:
        """Give a row of the sums inside each level, and a row of the sums outside it."""
        inside = np.bincount(self.level_of, amounts, self.count)
        return np.array([inside, inside.sum() - inside])

    def means(self, values: Floats, weights: Floats) -> Floats:
        """Give the weighted means inside and outside each level, or NaN where there is no loan."""
        return _ratio(self.totals(weights * values), self.totals(weights))

    def sandwich(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Give each level's gap in the mean, and its variance with errors summed by borrower."""
        means = self.means(values, weights)
        return means[0] - means[1], self._squared_influences(weights * values, weights, means)

    def gaps(self, values: Floats, weights: Floats, spread: Floats | float = 1.0) -> Gaps:
        """Test the gaps in the mean of `values`, whose standard deviations vary as `spread`.

        A small level in which no loan was refused shows no variance of its own. So the variance is
        at least what it would be if the level's borrowers varied as the whole book's do.
        """
        gaps, variances = self.sandwich(values, weights)
        pooled = self.pooled_variances(values, weights, spread)
        return Gaps(gaps, np.maximum(variances, pooled), self.df(weights))

    def pooled_variances(
        self, values: Floats, weights: Floats, spread: Floats | float = 1.0
    ) -> Floats:
        """Give the variances of the gaps if all borrowers vary alike, but for `spread`."""
        deviations = values - _ratio(weights @ values, weights.sum())
        seen, expected = (self._by_borrower(weights * terms) for terms in (deviations, spread))
        squares = self._squared_influences(weights * spread, weights, np.zeros((2, self.count)))
        return np.asarray(squares * _ratio(seen @ seen, expected @ expected))

    def df(self, weights: Floats) -> Floats:
        """Give each gap's degrees of freedom, which are about the borrowers of its smaller side."""
        squares = self._squared_influences(weights, weights, np.zeros((2, self.count)))
        return np.asarray(np.maximum(1 / squares.clip(min=1e-9) - 1, 1))

    def _by_borrower(self, amounts: Floats) -> Floats:
        if self._borrower_of is None:
            return amounts
        return np.asarray(np.bincount(self._borrower_of_pair, np.bincount(self._pair_of, amounts)))

    def _squared_influences(self, amounts: Floats, weights: Floats, means: Floats) -> Floats:
        """Sum each borrower's squared influence on each level's gap, in one pass over the loans."""
        totals = self.totals(weights)
        if self._borrower_of is None:
            squares, products, squared_weights = (
                self.totals(terms) for terms in (amounts**2, amounts * weights, weights**2)
            )
            sums = squares - 2 * means * products + means**2 * squared_weights
            return np.asarray(_ratio(sums, totals**2).sum(axis=0).clip(min=0))
        # First every loan is taken to lie outside the level. Then those inside it are put right,
        # for each pair of a borrower and a level in which it has loans.
        amount, weight = (np.bincount(self._pair_of, terms) for terms in (amounts, weights))
        all_amount, all_weight = (np.bincount(self._borrower_of_pair, x) for x in (amount, weight))
        outside = all_amount @ all_amount - 2 * means[1] * (all_amount @ all_weight)
        outside += means[1] ** 2 * (all_weight @ all_weight)
        level, borrower = self._level_of_pair, self._borrower_of_pair
        # A residual moves a side's mean by itself times `scale`, which is 1 over the side's weight.
        scale = _ratio(1.0, totals)[:, level]
        as_outside = (all_amount[borrower] - means[1, level] * all_weight[borrower]) * scale[1]
        moved = ((amount - means[:, level] * weight) * scale).sum(axis=0)
        # The borrower's influence on the gap is moved − as_outside. Its square replaces the
        # as_outside² that was counted above, which adds moved × (moved − 2 × as_outside).
        corrections = np.bincount(level, moved * (moved - 2 * as_outside), self.count)
        return np.asarray((_ratio(outside, totals[1] ** 2) + corrections).clip(min=0))


class GapTests:
    """This tests one model in one segment, from several random splits or from one in time."""

    def __init__(
        self,
        units: Sequence[Predictions],
        levels: Levels,
        fit_overlap: float,
        is_feature: bool,
        refits: Sequence[Predictions] = (),
    ) -> None:
        """Pool the units' test loans.

        `fit_overlap` turns a fit's variance between the splits of this book into its variance
        between books, that is, if the whole book were drawn again from the same population. It is 0
        for PDs that were not fitted. `is_feature` says whether a fit may see the segment. Where one
        fit gives the gaps, `refits` on bootstrap samples show how far it could move.
        """
        self._units = units
        self._refits = GapTests(refits, levels, fit_overlap, is_feature) if refits else None
        self._levels = levels
        self._fit_overlap = fit_overlap
        self._is_feature = is_feature
        self._loans = np.concatenate([unit.loans for unit in units]).astype(np.intp)
        self._pd = np.concatenate([unit.pd for unit in units])
        self._times = self._by_loan(None)
        self._weights = np.zeros(len(self._times))
        self.defaults = np.zeros(len(self._times), dtype=bool)
        for unit in units:
            self._weights[unit.loans] = 1 if unit.weights is None else unit.weights
            self.defaults[unit.loans] = unit.defaults

    def auc(self, level: int) -> Estimate:
        """Test a level's AUC by DeLong's placements, each taken within its side and replicate."""
        is_inside = self._levels.level_of == level
        placements = np.concatenate([_placements(unit, is_inside) for unit in self._units])
        is_placed = ~np.isnan(placements)
        times = self._by_loan(is_placed)
        placements[~is_placed] = 0
        means, squares = (self._by_loan(placements**power) / times.clip(min=1) for power in (1, 2))
        weights = self._weights * (times > 0)
        # An AUC is the mean placement of either outcome, so each loan counts within its own.
        stratum = 2 * is_inside + self.defaults
        totals = np.bincount(stratum, weights, 4)
        if not totals.all():
            return Estimate(np.nan, np.nan, np.nan)
        aucs = np.bincount(stratum, weights * means, 4) / totals
        # `gaps` divides by a side's whole weight. `scale` turns that into the outcome's own weight.
        scale = (totals.reshape(2, 2).sum(axis=1).repeat(2) / totals)[stratum]
        gaps = self._levels.gaps((means - aucs[stratum]) * scale, weights, scale)
        df = self._levels.df(weights * self.defaults)[level]
        noise = _NOISE_IN_AUC * _noise_share(means, squares, times, weights * self.defaults)
        return Estimate(aucs[3] - aucs[1], np.sqrt(gaps.variances[level] * (1 + noise)), df)

    def calibration(self) -> Gaps:
        """Test the mean PD less the default rate."""
        pd = self._mean_by_loan(self._pd)
        gaps = self._levels.gaps(pd - self.defaults, self._weights, np.sqrt(pd * (1 - pd)))
        # On random splits a fit follows the luck of the loans that test it. In time it cannot.
        return gaps.plus(*self._refits._jackknifed(self._refits._pd)) if self._refits else gaps

    def refusals(self, threshold: float, among: Flags | bool) -> Gaps:
        """Test the share of these loans whose PD lies above the threshold."""
        is_refused = metrics.is_above(self._pd, threshold)
        refused = self._mean_by_loan(is_refused)
        weights = self._weights * among
        gaps = self._levels.gaps(refused, weights)
        if self._fit_overlap == 0:
            return gaps
        shift_variances, shift_df = self._variances_of_fits
        from_fits = shift_variances * self._slopes(is_refused, refused, weights) ** 2
        noise = _NOISE_IN_RATES * _noise_share(refused, refused, self._times, weights)
        return gaps._replace(variances=gaps.variances * (1 + noise)).plus(from_fits, shift_df)

    @cached_property
    def _log_odds(self) -> Floats:
        """Give each test's log odds, with every fit moved to one mean and one spread.

        Fits that were tuned differently spread their PDs differently. That only stretches a gap
        that is there, so it is no reason to doubt it.
        """
        pd = self._pd.astype(np.float64).clip(1e-9, 1 - 1e-9)
        log_odds = np.log(pd / (1 - pd) * (1 - pd.mean()) / pd.mean())
        log_odds = log_odds.clip(-_MAX_LOG_ODDS_FROM_MEAN, _MAX_LOG_ODDS_FROM_MEAN)
        sizes = [len(unit.loans) for unit in self._units]
        fit = np.arange(len(sizes)).repeat(sizes)

        def centred(group: Indices) -> Floats:
            means = np.bincount(group, log_odds) / np.bincount(group).clip(min=1)
            return np.asarray(log_odds - means[group])

        # The spread is taken within the levels, so that the gaps themselves stay as they are.
        within = centred(fit * self._levels.count + self._levels.level_of[self._loans])
        variances = np.bincount(fit, within**2) / sizes + _LEAST_VARIANCE
        return np.asarray(centred(fit) * np.sqrt(variances.mean() / variances)[fit])

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """Give each loan's mean log odds, and the mean of their squares."""
        return self._mean_by_loan(self._log_odds), self._mean_by_loan(self._log_odds**2)

    @cached_property
    def _variances_of_fits(self) -> tuple[Floats, float]:
        """Give the fits' variance of each level's gap in log odds, and its degrees of freedom.

        Where too few loans were tested twice to compare the fits, it takes the variance of the gap
        in the log odds of the default rates, as if the model were a logit with a dummy variable for
        the level.
        """
        if self._refits:
            return self._refits._jackknifed(self._refits._log_odds)
        if np.mean(self._times > 1) >= MIN_RETESTED_SHARE:
            return self._jackknifed(self._log_odds)
        rate = np.average(self.defaults, weights=self._weights)
        of_the_rate = self._levels.pooled_variances(self.defaults.astype(np.float64), self._weights)
        return of_the_rate / (rate * (1 - rate)) ** 2, np.inf

    def _jackknifed(self, values: PDs) -> tuple[Floats, float]:
        """Give the fits' variance of each level's gap in these values, and its degrees of freedom.

        Each fit's values are compared with those that the other fits gave the same loans.
        """
        times = self._times[self._loans]
        moves = (values - self._mean_by_loan(values)[self._loans]) * times / (times - 1).clip(min=1)
        weights = self._weights * (self._times > 1)
        ends = np.cumsum([len(unit.loans) for unit in self._units])[:-1]
        squares = []
        for loans, fit_moves in zip(
            np.split(self._loans, ends), np.split(moves, ends), strict=True
        ):
            shifts, of_loans = self._levels.take(loans).sandwich(fit_moves, weights[loans])
            # `shifts` is how far this fit moves each gap. `of_loans` is the variance of that from
            # noise in single borrowers' PDs. The test loans' variance has it already, so it is
            # subtracted. But a fit that sees the segment can move a whole level at once, and the
            # subtraction would too often cancel that move, so there nothing is subtracted.
            squares.append(shifts**2 - (0 if self._is_feature else of_loans))
        mean_squares = np.ma.masked_invalid(squares).mean(axis=0).filled(0)
        return np.asarray(self._fit_overlap * mean_squares.clip(min=0)), len(self._units) - 1

    def _slopes(self, is_refused: Flags, refused: Floats, weights: Floats) -> Floats:
        """Give the rise in the refusal rate for each unit of log odds, by regression.

        The rate is not linear in them, so it is the steepest of the level's, the rest's and the
        whole book's.
        """
        by_loan = (*self._moments, refused, self._mean_by_loan(is_refused * self._log_odds))
        sums = np.array([self._levels.totals(weights * terms) for terms in (1.0, *by_loan)])
        sums = np.concatenate([sums, sums.sum(axis=1, keepdims=True)], axis=1)
        mean, square, rate, product = _ratio(sums[1:], sums[0])
        variance = square - mean**2
        slopes = (product - mean * rate) / np.where(variance > 1e-9, variance, np.inf)
        return np.asarray(slopes.max(axis=0))

    def _by_loan(self, values: PDs | Flags | None) -> Floats:
        return np.bincount(self._loans, values, len(self._levels.level_of)).astype(np.float64)

    def _mean_by_loan(self, values: PDs | Flags) -> Floats:
        return np.asarray(self._by_loan(values) / self._times.clip(min=1))


def _noise_share(means: Floats, squares: Floats, times: Floats, weights: Floats) -> float:
    """Give the variance between a loan's tests, as a share of that between the loans' means."""
    within = _ratio(weights @ ((squares - means**2) * times), weights @ (times - 1).clip(min=0))
    mean = _ratio(weights @ means, weights.sum())
    between = _ratio(weights @ (means - mean) ** 2, weights.sum())
    return float(np.nan_to_num(_ratio(within, between)))


def _placements(unit: Predictions, is_inside: Flags) -> Floats:
    """Give each loan's share of its side's loans of the other outcome that it ranks right against.

    It is NaN where the side has no such loan.
    """
    ranked = unit.ranked
    ties = len(ranked.tie_bounds) - 1
    tie_of = np.repeat(np.arange(ties), np.diff(ranked.tie_bounds))
    kind = 2 * is_inside[unit.loans[ranked.order]] + ranked.defaults
    counts = np.bincount(kind * ties + tie_of, ranked.weights, 4 * ties).reshape(4, ties)
    running = counts.cumsum(axis=1)
    other = kind ^ 1
    below = _ratio(running[other, tie_of] - counts[other, tie_of] / 2, running[other, -1])
    placements = np.empty(len(kind))
    placements[ranked.order] = np.where(ranked.defaults, below, 1 - below)
    return placements


def _ratio(above: Floats | float, below: Floats | float) -> Floats:
    return np.asarray(above / np.where(np.greater(below, 0), below, np.nan))
