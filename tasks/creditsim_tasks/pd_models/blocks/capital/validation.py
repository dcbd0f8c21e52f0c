"""The supervisory tests of one unit. Each counts a loan once, however often it was drawn.

A worker takes them for the views `validation`, `calibration` and `grades`. The formulas are in
`irb.backtests`, and assume independent, unweighted loans. So they get *effective* counts, and a
variance is multiplied by its *design effect* where a borrower's loans default together.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from creditsim.statistics import Estimate
from creditsim_tasks.arrays import Indices
from creditsim_tasks.fitting.design_effect import design_effect
from creditsim_tasks.fitting.measured import Row
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.irb import backtests
from creditsim_tasks.irb.buckets import bucket_of, loans_per_effective_loan
from creditsim_tasks.irb.delong import Placements
from creditsim_tasks.irb.scale import grade_loans
from creditsim_tasks.pd_models.blocks.capital.rating import (
    Rating,
    design_effects_of_grades,
    effective_grades,
    grades_of,
)

CALIBRATION_TESTS = {
    "hosmer_lemeshow": "Hosmer–Lemeshow",
    "spiegelhalter": "Spiegelhalter",
    "portfolio_z": "Portfolio z",
}
DECILES = np.arange(1, 10) / 10
MIN_EXPECTED = 5
"""With fewer expected defaults in a group, the χ² and Jeffreys' test reject true PDs too often."""
MIN_FOR_NORMAL = 30
"""With fewer defaults, DeLong's normal quantiles are too small, and Student's take their place."""


class CalibrationTests:
    """These test one unit's PDs against its defaults, allowing for weights and shared borrowers."""

    def __init__(
        self,
        unit: Predictions,
        stratified_share: float | None,
        cut_offs: Sequence[float] | None = None,
        borrowers: Indices | None = None,
    ) -> None:
        """The groups are the deciles of PD, unless a scale is given.

        `borrowers` has the group of each of the book's loans, where the split keeps groups.
        """
        self._stratified_share = stratified_share
        self._borrowers = borrowers
        self._unit = unit.each_loan_once()
        self._dependence = self._design_effect()
        self._cut_offs = _pooled(self._unit, cut_offs or _deciles(self._unit))
        self._groups = effective_grades(self._unit, self._cut_offs)

    def p_values(self) -> Row:
        from scipy.special import ndtr

        # With weights the groups' effective sizes do not add up, so the whole is one group.
        whole = self._groups if self._unit.weights is None else effective_grades(self._unit, [])
        level = backtests.portfolio_z_test(
            whole.loans, whole.defaults, whole.mean_pd, stratified_share=self._stratified_share
        )
        spiegelhalter = self._spiegelhalter_z()
        spiegelhalter /= math.sqrt(self._design_effect(is_spiegelhalters=True))
        return {
            "spiegelhalter_p": float(2 * ndtr(-abs(spiegelhalter))),
            "hosmer_lemeshow_p": self._hosmer_lemeshow_p(),
            "portfolio_z_p": float(ndtr(-level.statistic / math.sqrt(self._dependence))),
        }

    def p_values_by_grade(self, cut_offs: Sequence[float]) -> Row:
        effects = design_effects_of_grades(self._unit, cut_offs, self._borrowers)
        grades = effective_grades(self._unit, cut_offs, effects)
        counts = (grades.loans, grades.defaults)
        return {
            "jeffreys_p": backtests.jeffreys_test(*counts, grades.mean_pd),
            "binomial_p": backtests.binomial_test(*counts, grades.mean_pd),
            "heterogeneity_p": np.append(np.nan, backtests.adjacent_grade_test(*counts)),
        }

    def _design_effect(self, *, is_spiegelhalters: bool = False) -> float:
        """Give the factor by which shared borrowers raise the variance of the number of defaults.

        With `is_spiegelhalters`, it is the variance of the sum that Spiegelhalter's test takes.
        """
        if self._borrowers is None:
            return 1.0
        unit = self._unit
        pd = unit.pd.astype(np.float64)
        weights = np.ones(len(pd)) if unit.weights is None else unit.weights
        # Scale the PDs to the default rate, or a wrong level would look like joint defaults.
        moved = np.minimum(pd * (weights @ unit.defaults) / (weights @ pd or 1), 1)
        terms = 1 - 2 * pd if is_spiegelhalters else 1
        residuals = weights * terms * (unit.defaults - moved)
        variances = weights * terms**2 * moved * (1 - moved)
        return design_effect(residuals, variances, self._borrowers[unit.loans])

    def _hosmer_lemeshow_p(self) -> float:
        """Give the p-value, with Rao and Scott's (1981) second-order correction for borrowers.

        The groups' errors add up to that of the whole, and their contrasts share what is left.
        """
        from scipy.special import chdtrc

        cut_offs, groups = self._cut_offs, self._groups
        if self._dependence > 1:
            cut_offs = _pooled(self._unit, cut_offs, self._dependence)
            groups = effective_grades(self._unit, cut_offs)
        counts = (groups.loans, groups.defaults, groups.mean_pd)
        effects = design_effects_of_grades(self._unit, cut_offs, self._borrowers)
        if effects is None:
            return backtests.hosmer_lemeshow_test(*counts).p_value
        terms = [
            backtests.hosmer_lemeshow_test(*group).statistic for group in zip(*counts, strict=True)
        ]
        count = len(terms)
        expected = groups.loans * groups.mean_pd
        within = effects @ expected / expected.sum() if expected.any() else 1
        whole_effect = min(max(self._dependence / within, 1), count)
        contrast_squares = (count - whole_effect) ** 2 / max(count - 1, 1)
        scale = (whole_effect**2 + contrast_squares) / count
        return float(chdtrc(count / scale, np.sum(terms / effects) / scale))

    def _spiegelhalter_z(self) -> float:
        defaults, pd, weights = self._unit.defaults, self._unit.pd, self._unit.weights
        if weights is None:
            share = self._stratified_share
            return backtests.spiegelhalter_test(defaults, pd, stratified_share=share).statistic
        pds = pd.astype(np.float64)
        group = bucket_of(pd, self._cut_offs)
        rates = (np.full(group.max() + 1, rate) for rate in (1.0, 0.0))
        of_others, of_defaults = (
            loans_per_effective_loan(defaults, weights, group, rate)[group] for rate in rates
        )
        slope = 1 - 2 * pds
        variance = weights @ (
            slope**2 * pds * (1 - pds) * ((1 - pds) * of_defaults + pds * of_others)
        )
        deviation = weights @ (slope * (defaults - pds))
        return Estimate(float(deviation), math.sqrt(variance), math.inf).statistic


class Validation(CalibrationTests):
    """This adds DeLong's test and the concentration of the grades to the tests of calibration."""

    def __init__(
        self, rating: Rating, stratified_share: float | None, borrowers: Indices | None
    ) -> None:
        # A merged scale was chosen to fit these very outcomes, so it cannot test them.
        given = rating.graded.cut_offs if rating.graded and not rating.is_merged else None
        super().__init__(rating.unit, stratified_share, given, borrowers)
        self._rating = rating

    def of_the_whole(self, baseline: Rating | None) -> Row:
        """Give a row of the view `validation`."""
        rating = self._rating
        auc = self._delong(rating.placements)
        low, high = np.clip(auc.interval, 0, 1)
        row: Row = {"auc": auc.value, "auc_low": low, "auc_high": high, **self.p_values()}
        if baseline:
            gain = self._delong(rating.placements.minus(baseline.placements))
            row |= {"auc_gain": gain.value, "delong_p": gain.p_value}
        if rating.graded:
            grades = rating.graded.grades
            sizes = np.zeros(np.count_nonzero(np.less(rating.graded.cut_offs, 1)) + 1)
            sizes[grades.number - 1] = grades.loans
            row["herfindahl"] = backtests.herfindahl_index(sizes)
            row["ecb_herfindahl"] = backtests.ecb_herfindahl_index(sizes)
        return row

    def by_group(self) -> Row:
        """Give the columns of the view `calibration`."""
        columns = described(self._unit, self._cut_offs) | self.p_values_by_grade(self._cut_offs)
        return {"pd_group": self._groups.number, **columns}

    def _delong(self, placements: Placements) -> Estimate:
        unit = self._unit
        if self._borrowers is None:
            error = placements.error()
            independent = min(map(len, placements))
        else:
            sides = [self._borrowers[unit.loans[side]] for side in (unit.defaults, ~unit.defaults)]
            error = placements.clustered_error(*sides)
            independent = min(len(np.unique(side)) for side in sides)
        df = math.inf if independent >= MIN_FOR_NORMAL else independent - 1
        return Estimate(float(placements.of_defaults.mean()), error, df)


def described(unit: Predictions, cut_offs: Sequence[float]) -> Row:
    """Give each used grade's edges, counts and rates. Counts are of rows; rates are weighted."""
    grades = grades_of(unit, cut_offs)
    rows = grades if unit.weights is None else grade_loans(unit.defaults, unit.pd, cut_offs)
    edges = np.array([0.0, *cut_offs, 1.0])
    return {
        "above": edges[grades.number - 1],
        "up_to": edges[grades.number],
        "loans": rows.loans.astype(int),
        "defaults": rows.defaults.astype(int),
        "mean_pd": grades.mean_pd,
        "default_rate": grades.default_rate,
    }


def rows_of(columns: Row) -> Iterator[Row]:
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, values, strict=True))


def _deciles(unit: Predictions) -> list[float]:
    """Give the cut-offs of ten groups of equal size, as far as ties allow."""
    if unit.weights is None:
        deciles = unit.ranked.pd[np.ceil(len(unit.pd) * DECILES - 1).astype(int)]
    else:
        deciles = np.quantile(unit.pd, DECILES, method="inverted_cdf", weights=unit.weights)
    return sorted(set(deciles.tolist()))


def _pooled(unit: Predictions, cut_offs: Sequence[float], dependence: float = 1.0) -> list[float]:
    """Drop cut-offs until each group expects enough of both outcomes, by its PDs alone."""
    grades = effective_grades(unit, cut_offs)
    expected = grades.loans / dependence * np.array([grades.mean_pd, 1 - grades.mean_pd])
    running = expected.cumsum(axis=1).T.tolist()
    all_bad, all_good = running[-1]
    kept = []
    bad_before = good_before = 0.0
    for number, (bad, good) in zip(grades.number.tolist(), running, strict=True):
        fewest = min(bad - bad_before, good - good_before, all_bad - bad, all_good - good)
        if fewest >= MIN_EXPECTED:
            kept.append(cut_offs[number - 1])
            bad_before, good_before = bad, good
    return kept
