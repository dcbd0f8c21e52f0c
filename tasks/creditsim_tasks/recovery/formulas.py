"""The formulas of ELBE and LGD in-default, as we read section 4.1 of Ramos González (2023).

LGD in-default is ELBE plus an add-on: the gap from the median loss up to the percentile that best
fits a downturn. A curve has a value for each month in default, and NaN marks a month with none.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.irb.backtests import Statistic

PERCENTILES = np.arange(50, 101, 2)
HORIZONS = (1, 2, 6, 9, 12, 15, 18, 21, 24, 36, 48, 60, 72, 84, 96, 108, 120)  # Months in default.

# Sums of cash flows leave errors below this share: no exposure, no loss, and no break of a tie.
_ROUNDING = 1e-9


def loan_elbe(ead: ArrayLike, recovered: ArrayLike, recovered_later: ArrayLike) -> Floats:
    """Give a defaulted loan's loss from month t on, as a share of the exposure that is then left.

    It is 1 − (recoveries after t) / (EAD − recoveries up to and including t). The ELBE of a month
    is the mean of this over loans.

    Parameters
    ----------
    ead : array_like
        Exposures at default, in money.
    recovered, recovered_later : array_like
        Net recoveries up to and including month t, and after it, in money.

    Returns
    -------
    numpy.ndarray
        Fractions, with NaN where no exposure is left.

    References
    ----------
    Ramos González (2023), doctoral thesis, section 4.1. It misprints "after t" in the denominator
    too.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> recovery.loan_elbe(ead=[100, 200], recovered=[50, 40], recovered_later=[40, 120]).round(2)
    array([0.2 , 0.25])
    """
    exposure = np.subtract(ead, recovered, dtype=np.float64)
    left = np.where(exposure > _ROUNDING * np.asarray(ead), exposure, np.nan)
    # The result is exact at both 0 and 1, so that callers can compare with them.
    return _without_rounding(1 - _without_rounding(np.divide(recovered_later, left)))


def mixed_adjustment_indicator(percentiles: ArrayLike, downturn_median: ArrayLike) -> Floats:
    """Measure how badly each percentile's curve fits the downturn's median loss (the MAI).

    With Δ = percentile − downturn median, it is the root mean square of Δ over all months, plus
    that over the months where Δ is negative. Months with a NaN are left out.

    Parameters
    ----------
    percentiles : array_like
        Losses as fractions, with a row for each percentile and a column for each month.
    downturn_median : array_like
        The downturn set's median loss in each month, as a fraction.

    Returns
    -------
    numpy.ndarray
        The MAI of each row. Lower is better.

    References
    ----------
    Ramos González (2023), doctoral thesis, section 4.1.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> recovery.mixed_adjustment_indicator([[0.4, 0.5], [0.6, 0.7]], [0.5, 0.6]).round(2)
    array([0.2, 0.1])
    """
    gaps = np.subtract(percentiles, downturn_median, dtype=np.float64)
    gaps = gaps[:, ~np.isnan(gaps).any(axis=0)]
    if not gaps.size:
        return np.full(len(gaps), np.nan)
    negative = gaps < -_ROUNDING
    shortfall = (gaps**2 * negative).sum(axis=1) / np.maximum(negative.sum(axis=1), 1)
    return np.asarray(np.sqrt((gaps**2).mean(axis=1)) + np.sqrt(shortfall))


def best_percentile(mai: Floats) -> int | None:
    """Give the least of `PERCENTILES` (50, 52 … 100) at which the MAI is lowest.

    Parameters
    ----------
    mai : numpy.ndarray
        The `mixed_adjustment_indicator` at each of `PERCENTILES`.

    Returns
    -------
    int or None
        The percentile, or `None` if an MAI is NaN.

    References
    ----------
    Ramos González (2023), doctoral thesis, section 4.1.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> recovery.best_percentile(abs(recovery.PERCENTILES - 70) / 100)
    70
    """
    if np.isnan(mai).any():
        return None
    return int(PERCENTILES[np.argmax(mai <= mai.min() + _ROUNDING)])


def add_on_curve(at_percentile: ArrayLike, median: ArrayLike) -> Floats:
    """Give the add-on for unexpected loss: a percentile minus the median, never falling over time.

    Parameters
    ----------
    at_percentile, median : array_like
        For each month in default, the loss at the best percentile and at the median, as fractions.

    Returns
    -------
    numpy.ndarray
        The add-on in each month, as a fraction.

    References
    ----------
    Ramos González (2023), doctoral thesis, section 4.1.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> recovery.add_on_curve([0.55, 0.70, 0.72], median=[0.45, 0.55, 0.65]).round(2)
    array([0.1 , 0.15, 0.15])
    """
    gaps = np.subtract(at_percentile, median, dtype=np.float64)
    gaps[gaps < _ROUNDING] = 0.0
    return np.where(np.isnan(gaps), np.nan, np.fmax.accumulate(gaps))


def lgd_in_default(elbe: ArrayLike, add_on: ArrayLike) -> Floats:
    """Give LGD in-default: ELBE plus the add-on, capped at 1 and never below ELBE.

    Parameters
    ----------
    elbe, add_on : array_like
        As fractions of the exposure.

    Returns
    -------
    numpy.ndarray
        Fractions of the exposure.

    References
    ----------
    Ramos González (2023), doctoral thesis, section 4.1. It misprints a minus for the plus.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> recovery.lgd_in_default([0.45, 0.95], add_on=0.1).round(2)
    array([0.55, 1.  ])
    """
    return np.asarray(np.maximum(elbe, np.minimum(np.add(elbe, add_on), 1.0)))


def realised_loss_test(
    realised: ArrayLike, estimate: ArrayLike, *, one_sided: bool = False
) -> Statistic:
    """Test realised losses against their estimates, by the paired t-test.

    Parameters
    ----------
    realised, estimate : array_like
        For each loan, as fractions of the exposure. A pair with a NaN is left out.
    one_sided : bool
        Test only whether losses exceed the estimates.

    Returns
    -------
    Statistic
        t as `statistic`, and its `p_value`. Both are NaN for fewer than two loans.

    Examples
    --------
    >>> from creditsim_tasks import recovery
    >>> found = recovery.realised_loss_test([0.5, 0.7, 0.4, 0.8], estimate=0.45)
    >>> round(found.statistic, 2), round(found.p_value, 3)
    (1.64, 0.199)
    """
    gaps = _without_rounding(np.subtract(realised, estimate, dtype=np.float64)).ravel()
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < 2:
        return Statistic(math.nan, math.nan)
    error = float(gaps.std(ddof=1)) / math.sqrt(len(gaps))
    return gap_test(float(gaps.mean()), error, len(gaps) - 1, one_sided=one_sided)


def gap_test(gap: float, error: float, df: float, *, one_sided: bool) -> Statistic:
    """Do the t-test of a realised loss less its estimate, given that gap's standard error."""
    from scipy.special import stdtr

    gap, error = _without_rounding(np.array([gap, error])).tolist()
    # Losses that never vary give no measure of the noise to test against.
    t = gap / error if error else (math.nan if gap else 0.0)
    return Statistic(t, float(stdtr(df, -t) if one_sided else 2 * stdtr(df, -abs(t))))


def _without_rounding(shares: Floats) -> Floats:
    return np.where(np.abs(shares) < _ROUNDING, 0.0, shares)
