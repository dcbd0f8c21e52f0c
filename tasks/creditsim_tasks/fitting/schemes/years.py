"""The variance that the luck of the years gives a mean over the periods of a walk forward."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting.schemes.walk import Walk


class Spread(NamedTuple):
    """This turns the differences between a walk's years into the variance of their mean.

    A period's value is the luck of its own year, x, and the mean luck of its training years, y.
    Its pull is its own y less that mean. So a value and its pull add up to x + y of one year, and
    the mean of the values is the mean of those sums less the mean of the pulls.
    """

    contrasts: Floats
    """Each row takes one year's mean from the periods, less the mean of all the years."""
    factors: Floats
    """These weigh the squares and products of the contrasts, of the sums and of the pulls."""
    df: float

    def variance(self, values: Floats, pulls: Floats | float = 0.0) -> float:
        """Add up the variances of the rows, each of which has a column for each period."""
        both = np.array(np.broadcast_arrays(values + pulls, pulls)) @ self.contrasts.T
        both = both.reshape(2, -1)
        return float((self.factors * (both @ both.T)).sum())


@dataclass(frozen=True)
class Years:
    """The luck of one year has a correlation of `persistence` with that of the next."""

    walk: Walk
    persistence: float
    earlier: int = 0
    """So many periods' worth of loans come before the first tested period."""

    def count(self, periods: int) -> int:
        return periods // self.walk.periods_in_a_year

    def spread(self, positions: tuple[int, ...]) -> Spread | None:
        """Take the tested periods at these positions, counted from 0. It needs two years."""
        return _spread(self, positions) if self.count(len(positions)) > 1 else None


@lru_cache(maxsize=64)
def _spread(years: Years, positions: tuple[int, ...]) -> Spread:
    walk = years.walk
    places = max(years.earlier, walk.overlapping) + np.array(positions)
    periods = np.arange(places[-1] + 1)
    # Periods within a year share some of its luck, and those within a horizon their outcomes.
    lags = np.abs(periods[:, None] - periods) / walk.periods_in_a_year
    correlations = np.interp(lags, periods, years.persistence**periods)

    ages = places[:, None] - periods
    window = math.inf if walk.window is None else math.ceil(walk.window / walk.every)
    is_trained = (ages >= walk.overlapping) & (ages < walk.overlapping + window)
    of_sums = (ages == 0).astype(float)
    of_pulls = of_sums - is_trained / is_trained.sum(axis=1, keepdims=True)

    spans = np.array_split(np.eye(len(places)), years.count(len(places)))
    means = np.array([span.mean(axis=0) for span in spans])
    contrasts = means - means.mean(axis=0)
    expected = [contrasts @ one @ correlations @ (contrasts @ one).T for one in (of_sums, of_pulls)]
    # Years that are alike differ less among themselves, while their mean varies more.
    scales = np.sqrt([one.trace() for one in expected])
    weights = np.array([of_sums.mean(axis=0), -of_pulls.mean(axis=0)]) / scales[:, None]
    satterthwaite = expected[0].trace() ** 2 / (expected[0] ** 2).sum()
    return Spread(contrasts, weights @ correlations @ weights.T, float(satterthwaite))
