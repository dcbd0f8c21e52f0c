"""The intervals of a calibration slope and of a ratio of defaults, for the verdict on calibration.

Both are 1 for PDs that are right. Where the years add an error, the wider interval is taken.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

_ENDLESS_MARGIN = 20
"""From this margin on the log scale, a ratio's interval is taken to have no upper end."""


class Error(NamedTuple):
    """This is a standard error with its degrees of freedom."""

    size: float
    df: float

    def margin(self, alpha: float) -> float:
        """Give half the width of the t-interval that misses with this probability."""
        from scipy.special import stdtrit

        return float(stdtrit(self.df, 1 - alpha / 2)) * self.size


@dataclass(frozen=True)
class CalibrationFigure:
    """This is an estimate with a symmetric interval, such as a slope. A `Ratio`'s is skewed."""

    value: float
    of_borrowers: Error
    of_years: Error | None = None
    """A walk also has this error, which includes that of the borrowers."""

    def interval(self, alpha: float) -> tuple[float, float]:
        """Give the interval that misses with this probability."""
        errors = filter(None, (self.of_borrowers, self.of_years))
        margin = max(error.margin(alpha) for error in errors)
        return self.value - margin, self.value + margin

    @property
    def in_these_years(self) -> Self:
        """This is the same figure for the tested years alone, with no error for other years."""
        return replace(self, of_years=None)


@dataclass(frozen=True, kw_only=True)
class Ratio(CalibrationFigure):
    """This is the defaults of some loans over their expected number. Its errors are relative."""

    count: float
    """This many independent defaults would be as precise."""
    per_default: float
    """Each of those independent defaults adds this much to the ratio."""
    mean_pd: float
    default_rate: float

    def interval(self, alpha: float) -> tuple[float, float]:
        # This is Jeffreys' interval for a Poisson count, by Wilson and Hilferty's cube root.
        shape = self.count + 0.5
        reach = self.of_borrowers.margin(alpha) / 3
        low, high = (
            shape * max(1 - 1 / (9 * shape) + side, 0) ** 3 * self.per_default
            for side in (-reach, reach)
        )
        if self.of_years is None:
            return min(low, self.value), high
        margin = self.of_years.margin(alpha)
        factor = math.exp(margin) if margin < _ENDLESS_MARGIN else math.inf
        return min(low, self.value / factor), max(high, (self.value or high) * factor)
