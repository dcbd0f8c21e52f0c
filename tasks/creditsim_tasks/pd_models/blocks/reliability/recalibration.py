"""A logit of the outcomes on the PDs' log odds, with an intercept for each period.

Its slope is 1 for PDs that are right, and the verdict on calibration tests that. With the slope
held at 1, the intercepts move the PDs to each period's default rate.
"""

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, logistic

SLOPE_PENALTY = 0.1
"""This pulls the slope toward 1, so that it is finite where the PDs separate the outcomes."""
TRACE = 1e-3
"""This fraction of a loan is added, to keep the intercept finite in a period with one outcome."""

_BINS = 2_000
_MAX_STEPS = 50
_TOLERANCE = 1e-7


class Recalibration:
    """This logit is fitted on bins of the log odds, so that its cost hardly grows with the book."""

    def __init__(self, defaults: Flags, log_odds: Floats, weights: Floats, period: Indices) -> None:
        """Bin the loans. The periods must be numbered from 0, and each must have a loan."""
        above_least = log_odds - log_odds.min()
        step = (above_least * (_BINS / (above_least.max() or 1))).astype(np.intp)
        loans, bad, sums = (
            np.bincount(period * (_BINS + 1) + step, term).astype(np.float64)
            for term in (weights, weights * defaults, weights * log_odds)
        )
        used = np.flatnonzero(loans)
        self._period = used // (_BINS + 1)
        self._loans, self._defaults = loans[used], bad[used]
        self._log_odds = sums[used] / self._loans

    def fit(self, *, is_slope_free: bool) -> tuple[Floats, float]:
        """Give the intercepts and the slope, by Newton's method. A slope that is not free is 1."""
        period, loans, log_odds = self._period, self._loans, self._log_odds
        sizes, bad = (np.bincount(period, term) for term in (loans, self._defaults))
        slope = 0.0 if is_slope_free else 1.0
        start = np.bincount(period, loans * logistic(slope * log_odds)) / sizes
        intercepts = np.log((bad + TRACE) / (sizes - bad + TRACE) * (1 - start) / start)
        has_both_outcomes = (bad > 0) & (bad < sizes)
        for _ in range(_MAX_STEPS):
            fitted = logistic(intercepts[period] + slope * log_odds)
            residuals, information = self._defaults - loans * fitted, loans * fitted * (1 - fitted)
            total = np.bincount(period, information) + TRACE
            moves = np.bincount(period, residuals) / total
            step = 0.0
            if is_slope_free:
                spread = centred(log_odds, information, period)
                score = residuals @ spread - SLOPE_PENALTY * (slope - 1)
                step = float(np.clip(score / (information @ spread**2 + SLOPE_PENALTY), -1, 1))
            mean = np.bincount(period, information * log_odds) / total
            intercepts += moves.clip(-1, 1) - step * mean
            slope += step
            if np.abs(moves[has_both_outcomes]).max(initial=abs(step)) < _TOLERANCE:
                break
        return intercepts, slope


def centred(values: Floats, weights: Floats, period: Indices) -> Floats:
    """Give each value less the weighted mean of its period."""
    totals = np.bincount(period, weights)
    return values - (np.bincount(period, weights * values) / np.where(totals, totals, 1))[period]
