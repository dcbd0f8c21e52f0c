"""Tests of PDs that allow for loans defaulting together, and for years being alike."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, asset_correlations, default_counts, fraction, fractions
from creditsim_tasks.irb.backtests import Statistic, binomial_test

PERSISTENCE = 0.5
"""The persistence is assumed, since ten or twenty years are too few to measure it."""

# An integral over the standard normal factor is a sum over these values, with these weights.
_FACTOR = np.linspace(-8.5, 8.5, 4_001)
_DENSITY = np.exp(-(_FACTOR**2) / 2)
_DENSITY /= _DENSITY.sum()


class LongRunRate(NamedTuple):
    default_rate: float
    low: float
    high: float


def vasicek_test(
    loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike
) -> Floats:
    """Test each grade's PD against one year's defaults, under one Gaussian factor.

    It asks whether the PD can be the average over good and bad years. The binomial test, which it
    equals at a correlation of 0, asks whether the PD was right for this very year.

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade.
    pd : array_like
        Each grade's PD, as a fraction.
    asset_correlation : array_like
        Basel's R, below 1. It is not the correlation between defaults, which is far lower.

    Returns
    -------
    numpy.ndarray
        One-sided p-values: the chance of so many defaults or more, if the PD is right.

    References
    ----------
    Basel Committee on Banking Supervision (2005), Working Paper 14.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.vasicek_test(1000, 25, 0.01, asset_correlation=[0, 0.05, 0.15]).round(3)
    array([0.   , 0.043, 0.097])
    """
    counts, bad, pds, rho = np.broadcast_arrays(
        *default_counts(loans, defaults), fractions("pd", pd), asset_correlations(asset_correlation)
    )
    if (rho == 1).any():
        raise ValueError("asset_correlation must be below 1")
    whole = np.ones(1)
    found = [
        mixed_vasicek_test(float(counts[at]), float(bad[at]), pds[at][None], rho[at][None], whole)
        for at in np.ndindex(counts.shape)
    ]
    return np.reshape(found, counts.shape)[()]


def mixed_vasicek_test(
    loans: float, defaults: float, pd: Floats, rho: Floats, shares: Floats
) -> float:
    """Do `vasicek_test` for a portfolio with these shares at these PDs and correlations.

    Given the factor, its defaults are taken as binomial, which overstates their spread a little.
    """
    from scipy.special import ndtr, ndtri

    probits = (ndtri(pd) - np.outer(_FACTOR, np.sqrt(rho))) / np.sqrt(1 - rho)
    given_factor = (ndtr(probits) @ shares).clip(max=1)
    return min(float(binomial_test(loans, defaults, given_factor) @ _DENSITY), 1.0)


def long_run_default_rate(
    obligors: ArrayLike, defaults: ArrayLike, persistence: float = PERSISTENCE
) -> LongRunRate:
    """Give the mean of a grade's yearly default rates, with a 95% interval for its long-run value.

    It is a t-interval of the log odds. Its variance and degrees of freedom allow for years being
    alike. It needs no asset correlation, since the years' spread shows that.

    Parameters
    ----------
    obligors, defaults : array_like
        The number of each in consecutive years. It takes two years at least.
    persistence : float
        The correlation between the state of the economy in one year and in the next.

    Returns
    -------
    LongRunRate
        `default_rate`, `low` and `high`.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.long_run_default_rate([1000] * 8, [12, 9, 31, 24, 15, 11, 8, 10])
    >>> [round(value, 4) for value in found]
    [0.015, 0.0066, 0.0337]
    """
    from scipy.special import betaincinv, expit, logit, stdtrit

    counts, rates = _yearly_rates(obligors, defaults)
    rate = float(rates.mean())
    if rate in (0, 1):
        # Years that are all alike show no spread. This is the exact limit for independent loans.
        reach = float(betaincinv(1, counts.sum(), 0.975))
        return LongRunRate(rate, 0.0, reach) if rate == 0 else LongRunRate(rate, 1 - reach, 1.0)
    error, df = _error_of_the_mean(rates, counts, rate, persistence)
    margin = stdtrit(df, 0.975) * error / (rate * (1 - rate))
    low, high = expit(logit(rate) + np.array([-margin, margin])).tolist()
    return LongRunRate(rate, low, high)


def multi_year_test(
    obligors: ArrayLike, defaults: ArrayLike, pd: ArrayLike, persistence: float = PERSISTENCE
) -> Statistic:
    """Test whether a grade's or a portfolio's PD is too low on average over several years.

    It is a t-test of the log of the mean default rate over the mean PD, with the allowance of
    `long_run_default_rate` for years being alike.

    Parameters
    ----------
    obligors, defaults : array_like
        The number of each in consecutive years. It takes two years at least.
    pd : array_like
        The PD, as a fraction: one for all the years, or one for each.
    persistence : float
        The correlation between the state of the economy in one year and in the next.

    Returns
    -------
    Statistic
        t as `statistic`, and its one-sided `p_value`.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.multi_year_test([1000] * 8, [12, 9, 31, 24, 15, 11, 8, 10], pd=0.007)
    >>> round(found.p_value, 3)
    0.031
    """
    from scipy.special import stdtr

    counts, rates = _yearly_rates(obligors, defaults)
    pds = np.broadcast_to(fractions("pd", pd), rates.shape)
    rate, mean_pd = float(rates.mean()), float(pds.mean())
    if rate == 0 or mean_pd == 1:
        return Statistic(-math.inf, 1.0)
    if mean_pd == 0 or rate == 1:
        return Statistic(math.inf, 0.0)
    error, df = _error_of_the_mean(rates - rate / mean_pd * pds, counts, rate, persistence)
    statistic = math.log(rate / mean_pd) * rate / error
    return Statistic(statistic, float(stdtr(df, -statistic)))


def _yearly_rates(obligors: ArrayLike, defaults: ArrayLike) -> tuple[Floats, Floats]:
    """Check the counts, and give each year's obligors and default rate.

    The counts need not be whole, so that a weighted book can give its effective ones.
    """
    counts, bad = np.broadcast_arrays(amounts("obligors", obligors), amounts("defaults", defaults))
    if counts.ndim != 1 or len(counts) < 2 or not counts.all() or (bad > counts).any():
        raise ValueError("it takes two years or more, each with obligors and no more defaults")
    return counts, bad / counts


def _error_of_the_mean(
    yearly: Floats, counts: Floats, rate: float, persistence: float
) -> tuple[float, float]:
    """Give the standard error of the years' mean, and its degrees of freedom by Satterthwaite.

    Years that are alike spread less among themselves, and their mean varies more. The obligors' own
    chance does not carry over from year to year.
    """
    if fraction("persistence", persistence) == 1:
        raise ValueError("persistence must be below 1")
    years = np.arange(len(yearly))
    correlations = persistence ** np.abs(years[:, None] - years)
    centred = correlations - correlations.mean(axis=0)
    of_obligors = rate * (1 - rate) * np.mean(1 / counts)
    of_years = max(yearly.var(ddof=1) - of_obligors, 0) * (len(years) - 1) / centred.trace()
    variance = of_years * correlations.mean() + of_obligors / len(years)
    return math.sqrt(variance), float(centred.trace() ** 2 / (centred @ centred).trace())
