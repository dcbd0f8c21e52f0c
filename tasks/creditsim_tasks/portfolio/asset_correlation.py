"""The asset correlation of one Gaussian factor, from yearly counts of defaults."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.portfolio.losses import MAX_CORRELATION
from creditsim_tasks.portfolio.moments import yearly_counts

_NODES = np.linspace(0, 1, 61)
_FACTOR_REACH = 40.0
_ZOOMS = 4
_NEGLIGIBLE = 25
"""A value of the factor is ignored if its log likelihood is this far below the year's highest."""


class AssetCorrelation(NamedTuple):
    asset_correlation: float
    low: float
    high: float


def asset_correlation_from_counts(obligors: ArrayLike, defaults: ArrayLike) -> AssetCorrelation:
    """Estimate the asset correlation that `loss_var` takes, from each year's defaults.

    It is the maximum-likelihood estimate under one Gaussian factor, for obligors with one PD and
    years that are independent. With few years it tends to be too low, and more so where the years
    are alike. The 95% interval is the profile likelihood's, cut off at the square of Student's t.

    Parameters
    ----------
    obligors, defaults : array_like
        The number of each in every year. It takes two years at least.

    Returns
    -------
    AssetCorrelation
        `asset_correlation`, `low` and `high`.

    References
    ----------
    Gordy and Heitfield (2002), Estimating default correlations from short panels of credit rating
    performance data.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> found = portfolio.asset_correlation_from_counts([1000] * 8, [12, 9, 31, 24, 15, 11, 8, 10])
    >>> [round(value, 3) for value in found]
    [0.025, 0.004, 0.126]
    """
    from scipy.optimize import brentq, minimize_scalar
    from scipy.special import ndtri, stdtrit

    counts, bad = (array.ravel() for array in yearly_counts(obligors, defaults))
    start = ndtri(bad.sum() / counts.sum())

    @cache
    def deviance(rho: float) -> float:
        """Give −2 × the log likelihood, at the PD that suits this correlation best."""
        best = minimize_scalar(
            lambda probit: -2 * _log_likelihood(counts, bad, probit, rho),
            bounds=(start - 3, start + 3),
        )
        return float(best.fun)

    found = minimize_scalar(deviance, bounds=(0, MAX_CORRELATION), options={"xatol": 1e-6})
    best = min(0.0, float(found.x), key=deviance)
    limit = deviance(best) + stdtrit(len(counts) - 1, 0.975) ** 2
    low, high = (
        end
        if deviance(end) <= limit
        else brentq(lambda rho: deviance(rho) - limit, best, end, xtol=1e-6)
        for end in (0.0, MAX_CORRELATION)
    )
    return AssetCorrelation(best, low, high)


def _log_likelihood(counts: Floats, bad: Floats, probit: float, rho: float) -> float:
    """Give the log likelihood of the counts, integrating over each year's factor.

    A large portfolio pins its year's factor down, so the nodes close in on each year's peak.
    """
    from scipy.special import log_ndtr

    years = np.arange(len(counts))
    low, high = np.full((2, len(counts)), [[-_FACTOR_REACH], [_FACTOR_REACH]])
    for _ in range(_ZOOMS):
        factor = low + np.outer(_NODES, high - low)
        given = (probit - math.sqrt(rho) * factor) / math.sqrt(1 - rho)
        logs = bad * log_ndtr(given) + (counts - bad) * log_ndtr(-given) - factor**2 / 2
        peak = logs.max(axis=0)
        matters = logs > peak - _NEGLIGIBLE
        low = factor[(matters.argmax(axis=0) - 1).clip(min=0), years]
        high = factor[-matters[::-1].argmax(axis=0).clip(min=1), years]
    return float((peak + np.log(np.trapezoid(np.exp(logs - peak), factor, axis=0))).sum())
