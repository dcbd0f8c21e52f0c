"""The variance that the luck of the years gives a mean over the periods of a walk forward.

The periods are joined into years, and the variance is estimated from how much those differ.
Neighbouring years are alike and train on the same loans, so their plain variance would be too low.
`_spread` works out the factors that correct it, from the persistence that is assumed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.schemes.walk import Walk

History = tuple[tuple[int, int], ...]
"""Each pair is a period's number and its count of loans."""

_NO_LOANS = 1e-9
"""This is not 0, so that periods count alike where none is known to have loans."""


class Spread(NamedTuple):
    """A Spread turns the differences between a walk's years into the variance of their mean.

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
    """This joins a walk's periods into years, each correlated by `persistence` with the next."""

    walk: Walk
    persistence: float
    tested: tuple[int, ...]
    """These are the numbers of the tested periods. That of `test_from` is 0."""
    history: History = ()
    """If this is empty, the walk is taken to begin with the least that it could train on."""

    @property
    def count(self) -> int:
        return len(np.unique(self.year_of_tested))

    @property
    def year_of_tested(self) -> Indices:
        """Give each tested period's year. What is left over lengthens the first years."""
        since = np.array(self.tested, dtype=np.intp) - min(self.tested, default=0)
        length = since.max(initial=0) + 1
        years = np.array_split(np.arange(length), max(length // self.walk.periods_in_a_year, 1))
        return np.searchsorted([year[-1] for year in years], since)

    def spread(self, positions: tuple[int, ...]) -> Spread | None:
        """Give the spread of the periods at these positions in `tested`, if they span two years."""
        return _spread(self, positions)


@lru_cache(maxsize=64)
def _spread(years: Years, positions: tuple[int, ...]) -> Spread | None:
    year = years.year_of_tested[list(positions)]
    is_in_year = np.unique(year)[:, None] == year
    if len(is_in_year) < 2:
        return None
    walk, loans = years.walk, dict(years.history)
    first = min([years.tested[0] - walk.overlapping, *loans])
    places = np.array(years.tested)[list(positions)] - first
    periods = np.arange(places[-1] + 1)
    # Periods within a year share some of its luck, and those within a horizon their outcomes.
    lags = np.abs(periods[:, None] - periods) / walk.periods_in_a_year
    correlations = np.interp(lags, periods, years.persistence**periods)

    ages = places[:, None] - periods
    window = math.inf if walk.window is None else math.ceil(walk.window / walk.every)
    is_trained = (ages >= walk.overlapping) & (ages < walk.overlapping + window)
    # Each row says how much of every period's luck is in one tested period's sum or pull.
    luck_in_sums = (ages == 0).astype(float)
    # A fit learns most of the luck of its largest years.
    trained = is_trained * np.array([loans.get(first + n, _NO_LOANS) for n in periods])
    luck_in_pulls = luck_in_sums - trained / trained.sum(axis=1, keepdims=True)

    # These are the covariances that the contrasts would have if each period's luck had variance 1.
    means = is_in_year / is_in_year.sum(axis=1, keepdims=True)
    contrasts = means - means.mean(axis=0)
    expected = [
        contrasts @ luck @ correlations @ (contrasts @ luck).T
        for luck in (luck_in_sums, luck_in_pulls)
    ]
    # Years that are alike differ less among themselves, while their mean varies more.
    scales = np.sqrt([covariances.trace() for covariances in expected])
    weights = np.array([luck_in_sums.mean(axis=0), -luck_in_pulls.mean(axis=0)]) / scales[:, None]
    satterthwaite = expected[0].trace() ** 2 / (expected[0] ** 2).sum()
    return Spread(contrasts, weights @ correlations @ weights.T, float(satterthwaite))


def odds_error(walk: Walk, loans: Loans) -> float:
    """Give the factor by which one standard error in the years' luck raises the fitted odds.

    All the periods train on much the same years, so their spread hides it.
    """
    numbers = walk.period_numbers(loans) // walk.periods_in_a_year
    year = np.unique(numbers, return_inverse=True)[1]
    splits = [bounds.sides(loans) for bounds in walk.periods(loans).values()]
    years = year.max() + 1
    shares = [
        np.bincount(year[split.train], None, years) / max(len(split.train), 1) for split in splits
    ]
    is_used = np.zeros(len(loans), dtype=bool)
    for split in splits:
        is_used[split.train] = is_used[split.test] = True
    weights = is_used * (1.0 if loans.weights is None else loans.weights)
    sizes, bad = (np.bincount(year, weights * term) for term in (1, loans.defaults))
    rates = bad[sizes > 0] / sizes[sizes > 0]
    if len(rates) < 2:
        return 1.0
    # Take the binomial variance off that of the yearly rates, since the bootstrap has it already.
    rate = rates.mean()
    of_obligors = rate**2 * (1 - rate) * len(rates) / loans.defaults[is_used].sum()
    spread = math.sqrt(max(rates.var(ddof=1) - of_obligors, 0)) / (rate * (1 - rate))
    # `spread` is one year's standard deviation in log odds. The norm of the years' shares of the
    # training loans turns it into that of their weighted mean.
    return math.exp(spread * float(np.linalg.norm(np.mean(shares, axis=0))))
