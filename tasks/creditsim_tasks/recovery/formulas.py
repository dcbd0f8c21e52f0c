"""Our reading of section 4.1 of Ramos González (2023). NaN marks a month with no value."""

import math

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.irb.backtests import Statistic

PERCENTILES = np.arange(50, 101, 2)
HORIZONS = (1, 2, 6, 9, 12, 15, 18, 21, 24, 36, 48, 60, 72, 84, 96, 108, 120)

# Sums of cash flows leave errors below this share: no exposure, no loss, and no break of a tie.
_ROUNDING = 1e-9


def loan_elbe(ead: ArrayLike, recovered: ArrayLike, recovered_later: ArrayLike) -> Floats:
    """1 − (recoveries after t) / (EAD − recoveries up to and including t).

    NaN where no exposure is left. The thesis prints "after t" in the denominator too, a misprint.
    """
    exposure = np.subtract(ead, recovered, dtype=np.float64)
    left = np.where(exposure > _ROUNDING * np.asarray(ead), exposure, np.nan)
    # Exact at both 0 and 1, so that callers can compare with them.
    return _without_rounding(1 - _without_rounding(np.divide(recovered_later, left)))


def mixed_adjustment_indicator(percentiles: ArrayLike, downturn_median: ArrayLike) -> Floats:
    """MAI for each row of `percentiles`, whose columns are months.

    With Δ = percentile − downturn median, it is the root mean square of Δ over all months plus
    that over the months where Δ is negative.
    """
    gaps = np.subtract(percentiles, downturn_median, dtype=np.float64)
    gaps = gaps[:, ~np.isnan(gaps).any(axis=0)]
    if not gaps.size:
        return np.full(len(gaps), np.nan)
    negative = gaps < -_ROUNDING
    shortfall = (gaps**2 * negative).sum(axis=1) / np.maximum(negative.sum(axis=1), 1)
    return np.asarray(np.sqrt((gaps**2).mean(axis=1)) + np.sqrt(shortfall))


def best_percentile(mai: Floats) -> int | None:
    """The least of `PERCENTILES` that minimises the MAI."""
    return (
        None if np.isnan(mai).any() else int(PERCENTILES[np.argmax(mai <= mai.min() + _ROUNDING)])
    )


def add_on_curve(at_percentile: ArrayLike, median: ArrayLike) -> Floats:
    """The percentile minus the median, made non-decreasing over the months."""
    gaps = np.subtract(at_percentile, median, dtype=np.float64)
    gaps[gaps < _ROUNDING] = 0.0
    return np.where(np.isnan(gaps), np.nan, np.fmax.accumulate(gaps))


def lgd_in_default(elbe: ArrayLike, add_on: ArrayLike) -> Floats:
    """ELBE + add-on, capped at 1 and never below ELBE. The thesis misprints a minus."""
    return np.asarray(np.maximum(elbe, np.minimum(np.add(elbe, add_on), 1.0)))


def realised_loss_test(
    realised: ArrayLike, estimate: ArrayLike, *, one_sided: bool = False
) -> Statistic:
    """The paired t-test of realised loss against its estimate.

    One-sided, the p-value is small where losses exceed the estimate.
    """
    gaps = _without_rounding(np.subtract(realised, estimate, dtype=np.float64)).ravel()
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < 2:
        return Statistic(math.nan, math.nan)
    error = float(gaps.std(ddof=1)) / math.sqrt(len(gaps))
    return gap_test(float(gaps.mean()), error, len(gaps) - 1, one_sided=one_sided)


def gap_test(gap: float, error: float, df: float, *, one_sided: bool) -> Statistic:
    """The t-test of a realised loss less its estimate, given that gap's standard error."""
    from scipy.special import stdtr

    gap, error = _without_rounding(np.array([gap, error])).tolist()
    # Losses that never vary give no measure of the noise to test against.
    t = gap / error if error else (math.nan if gap else 0.0)
    return Statistic(t, float(stdtr(df, -t) if one_sided else 2 * stdtr(df, -abs(t))))


def _without_rounding(shares: Floats) -> Floats:
    return np.where(np.abs(shares) < _ROUNDING, 0.0, shares)
