"""The corrected interval of a mean over periods. docs/statistics.md gives the reasons."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from creditsim.statistics import Estimate, bootstrapped, mean_of
from creditsim.task import Contrast, Uncertainty
from creditsim_tasks.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class OverPeriods(Uncertainty):
    """The wider of two intervals. The bootstrap of obligors sees the luck of the book, which lasts
    from one period to the next. The spread of the periods sees the luck of the years."""

    periods: Sequence[int | str]
    values: Mapping[str, Floats]
    """By model, a column for each period. The first row is of the plain fits, and the others are
    of the bootstrap samples."""
    overlapping: int
    """So many periods in a row share outcomes."""

    def estimate(self, contrast: Contrast) -> Estimate:
        return self.of(contrast.weights)

    def of(self, weights: Mapping[str, float]) -> Estimate:
        """Over the periods for which all these models have a value."""
        values = self._weighted(weights)
        values = values[:, ~np.isnan(values[0])]
        if not values.size:
            return Estimate(math.nan, math.nan, math.nan)
        # Against the plain fits, so that a sample that lacks a period does not lose its level.
        moves = np.array([mean_of(row).value for row in values[1:] - values[0]])
        resampled = Contrast(weights, moves, float(values[0].mean()))
        by_obligors = super().estimate(resampled)
        by_periods = mean_over(values[0], self.overlapping)
        error = math.hypot(by_periods.error, self.shift(resampled), math.sqrt(self.floor))
        by_periods = replace(by_periods, error=error)
        # Without the bootstrap there is no interval: the periods alone would make it too narrow.
        return by_periods if by_periods.interval[1] > by_obligors.interval[1] else by_obligors

    def in_each(self, weights: Mapping[str, float]) -> dict[int | str, Estimate]:
        """With the error from the obligors alone."""
        return {
            period: bootstrapped(float(column[0]), column[1:])
            for period, column in zip(self.periods, self._weighted(weights).T, strict=True)
        }

    def _weighted(self, weights: Mapping[str, float]) -> Floats:
        terms = [weight * self.values[model] for model, weight in weights.items()]
        return np.asarray(np.sum(terms, axis=0))


def mean_over(values: Floats, overlapping: int) -> Estimate:
    """Of a value for each period. Those that share outcomes count together."""
    spans = np.array_split(values, max(len(values) // overlapping, 1))
    spread = mean_of(np.array([span.mean() for span in spans]))
    return replace(spread, value=float(values.mean()))
