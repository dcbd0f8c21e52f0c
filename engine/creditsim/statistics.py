"""t-intervals and t-tests, as pure functions. NaN stands for what the data cannot say."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "CONFIDENCE",
    "SIGNIFICANCE",
    "Estimate",
    "bootstrapped",
    "holm",
    "mean_of",
    "unpaired_difference",
]

Values = NDArray[np.float64]

CONFIDENCE = 0.95
SIGNIFICANCE = 0.05
POWER = 0.8


@dataclass(frozen=True)
class Estimate:
    """This is a value with its standard error, from which come its t-interval and its t-test.

    Attributes
    ----------
    value, error : float
        The value and its standard error, in the same unit.
    df : float
        The degrees of freedom of the error.
    ends : tuple of float, optional
        The interval, where that is not the t-interval.

    Examples
    --------
    >>> from creditsim.statistics import Estimate
    >>> gain = Estimate(0.02, error=0.008, df=19)
    >>> [round(end, 4) for end in gain.interval], round(gain.p_value, 3)
    ([0.0033, 0.0367], 0.022)
    """

    value: float
    error: float
    df: float
    ends: tuple[float, float] | None = None

    @property
    def interval(self) -> tuple[float, float]:
        """Give the ends of the 95% interval."""
        from scipy.special import stdtrit

        if self.ends is not None:
            return self.ends
        margin = float(stdtrit(self.df, (1 + CONFIDENCE) / 2)) * self.error
        return self.value - margin, self.value + margin

    @property
    def statistic(self) -> float:
        if self.error == 0:
            # Replicates that never vary give no measure of the noise to test against.
            return 0.0 if self.value == 0 else math.nan
        return self.value / self.error

    @property
    def p_value(self) -> float:
        """Give the two-sided p-value against a true value of zero."""
        from scipy.special import stdtr

        return 2 * float(stdtr(self.df, -abs(self.statistic)))

    def detectable(self, tests: int = 1) -> float:
        """Give the true value that a test finds four times in five, as one of this many tests."""
        from scipy.special import stdtrit

        quantiles = stdtrit(self.df, [1 - SIGNIFICANCE / 2 / tests, POWER])
        return float(quantiles.sum()) * self.error


def mean_of(values: Values, overlap: float = 0.0) -> Estimate:
    """Estimate the mean of J replicates, with the variance s² × (1/J + overlap).

    Parameters
    ----------
    values : numpy.ndarray
        One for each replicate. NaNs are left out.
    overlap : float
        0 gives the usual t-interval. For repeated train/test partitions, test rows / training rows
        gives the correction of Nadeau and Bengio.

    Returns
    -------
    Estimate
        Its error is NaN for fewer than two values.

    References
    ----------
    Nadeau and Bengio (2003), Machine Learning 52.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.statistics import mean_of
    >>> round(mean_of(np.array([0.78, 0.80, 0.82]), overlap=0.25).error, 4)
    0.0153
    """
    values = values[~np.isnan(values)]
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else math.nan, math.nan, math.nan)
    # Centred on a member, so that equal values give a variance of exactly zero.
    variance = float(np.var(values - values[0], ddof=1))
    return Estimate(float(values.mean()), math.sqrt(variance * (1 / count + overlap)), count - 1)


def bootstrapped(value: float, values: Values, overlap: float = 1.0) -> Estimate:
    """Give a value from the original data its standard error from bootstrap replicates.

    Parameters
    ----------
    value : float
        The estimate.
    values : numpy.ndarray
        The same in each bootstrap sample.
    overlap : float
        Multiplies their variance.

    Returns
    -------
    Estimate
        With `value` unchanged.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.statistics import bootstrapped
    >>> round(bootstrapped(0.81, np.array([0.78, 0.80, 0.82])).error, 4)
    0.02
    """
    mean = mean_of(values)
    if math.isnan(value):
        return Estimate(value, math.nan, math.nan)
    return Estimate(value, mean.error * math.sqrt((mean.df + 1) * overlap), mean.df)


def least_error_of_share(count: float) -> float:
    """Give the error of a share of 0 or 1. Two of these are about 3 / n, the rule of three."""
    return 1.5 / (count + 2)


def unpaired_difference(first: Estimate, second: Estimate) -> Estimate:
    """Subtract two independent means, with Welch and Satterthwaite's degrees of freedom.

    Parameters
    ----------
    first, second : Estimate
        The two means.

    Returns
    -------
    Estimate
        First minus second.

    Examples
    --------
    >>> from creditsim.statistics import Estimate, unpaired_difference
    >>> unpaired_difference(Estimate(10.0, 3.0, 9), Estimate(4.0, 4.0, 9)).error
    5.0
    """
    variance = first.error**2 + second.error**2
    spread = first.error**4 / first.df + second.error**4 / second.df
    df = variance**2 / spread if spread else first.df + second.df
    return Estimate(first.value - second.value, math.sqrt(variance), df)


def holm(p_values: Values) -> Values:
    """Adjust p-values for the number of tests, by Holm's step-down method.

    Parameters
    ----------
    p_values : numpy.ndarray
        A NaN stays one, and does not count as a test.

    Returns
    -------
    numpy.ndarray
        The adjusted p-values, in the same order.

    References
    ----------
    Holm (1979), Scandinavian Journal of Statistics 6.

    Examples
    --------
    >>> import numpy as np
    >>> from creditsim.statistics import holm
    >>> holm(np.array([0.01, 0.04, 0.03]))
    array([0.03, 0.06, 0.06])
    """
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1.0)
