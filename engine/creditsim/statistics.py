"""t-intervals and t-tests, as pure functions. NaN stands for what the data cannot say."""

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
    """A value with its standard error and the degrees of freedom of that error."""

    value: float
    error: float
    df: float

    @property
    def interval(self) -> tuple[float, float]:
        from scipy.special import stdtrit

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
        """Two-sided, against a true value of zero."""
        from scipy.special import stdtr

        return 2 * float(stdtr(self.df, -abs(self.statistic)))

    def detectable(self, tests: int = 1) -> float:
        """The true value that a test finds four times in five, as one of this many tests."""
        from scipy.special import stdtrit

        quantiles = stdtrit(self.df, [1 - SIGNIFICANCE / 2 / tests, POWER])
        return float(quantiles.sum()) * self.error


def mean_of(values: Values, overlap: float = 0.0) -> Estimate:
    """The mean of J replicates, with variance s² × (1/J + overlap).

    For repeated train/test partitions, overlap = n_test/n_train is the correction of Nadeau and
    Bengio (2003). With 0 this is the usual t-interval. NaNs are left out.
    """
    values = values[~np.isnan(values)]
    count = len(values)
    if count < 2:
        return Estimate(float(values[0]) if count else math.nan, math.nan, math.nan)
    # Centred on a member, so that equal values give a variance of exactly zero.
    variance = float(np.var(values - values[0], ddof=1))
    return Estimate(float(values.mean()), math.sqrt(variance * (1 / count + overlap)), count - 1)


def bootstrapped(value: float, values: Values, overlap: float = 1.0) -> Estimate:
    """A value from the data as they are, with variance s² × overlap from bootstrap replicates."""
    mean = mean_of(values)
    if math.isnan(value):
        return Estimate(value, math.nan, math.nan)
    return Estimate(value, mean.error * math.sqrt((mean.df + 1) * overlap), mean.df)


def paired_difference(first: Values, second: Values, overlap: float = 0.0) -> Estimate:
    """The mean of first − second, over the replicates that both have."""
    return mean_of(first - second, overlap)


def unpaired_difference(first: Estimate, second: Estimate) -> Estimate:
    """The difference of independent means, with Welch and Satterthwaite's degrees of freedom."""
    variance = first.error**2 + second.error**2
    spread = first.error**4 / first.df + second.error**4 / second.df
    df = variance**2 / spread if spread else first.df + second.df
    return Estimate(first.value - second.value, math.sqrt(variance), df)


def holm(p_values: Values) -> Values:
    """Holm's step-down adjustment. A NaN stays one and does not count as a test."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1.0)
