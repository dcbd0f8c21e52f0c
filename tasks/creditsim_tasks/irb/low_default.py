"""Upper bounds on the PDs of grades that have few defaults or none."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, asset_correlations, level

# An integral over a standard normal is a sum over these nodes, with these weights.
_NODES = np.linspace(-8, 8, 321)
_WEIGHTS = np.exp(-(_NODES**2) / 2)
_WEIGHTS /= _WEIGHTS.sum()
_MAX_PROBIT = 37


def most_prudent_pd(
    obligors: ArrayLike, defaults: ArrayLike, confidence: float, asset_correlation: float = 0
) -> Floats:
    """Give Pluto and Tasche's most prudent estimate of each grade's PD, from one period's defaults.

    It assumes only that no grade is riskier than the next. So a grade is pooled with all the worse
    ones, and its bound is the PD at which the pool would have so few defaults, or fewer, with a
    chance of 1 − `confidence`. It is an upper confidence bound and no best estimate. A good grade
    with several defaults can get a higher bound than a worse grade, which casts doubt on their
    order.

    Parameters
    ----------
    obligors, defaults : array_like
        The number of each in every grade, with the best grade first. A grade may be empty.
    confidence : float
        The confidence level, such as 0.9.
    asset_correlation : float
        Basel's R under one Gaussian factor, below 1. At 0, defaults are independent. The obligors
        share one value of the factor, so counts that are summed over several years do not fit.

    Returns
    -------
    numpy.ndarray
        Each grade's bound, as a fraction. It is 1 where neither the grade nor a worse one has an
        obligor who did not default.

    References
    ----------
    Pluto and Tasche (2005), Estimating Probabilities of Default for Low Default Portfolios.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.most_prudent_pd([100, 400, 300], [0, 0, 0], confidence=0.9).round(4)
    array([0.0029, 0.0033, 0.0076])
    >>> irb.most_prudent_pd([100, 400, 300], [0, 0, 0], 0.9, asset_correlation=0.12).round(4)
    array([0.0086, 0.0096, 0.0189])
    """
    counts, bad = _counts_by_grade(obligors, defaults)
    for name, value in {"confidence": confidence, "asset_correlation": asset_correlation}.items():
        if isinstance(value, str) or np.ndim(value):
            raise ValueError(f"{name} must be one number for all the grades; got {value!r}")
    level(confidence, "confidence")
    rho = asset_correlations(asset_correlation)
    if rho == 1:
        raise ValueError("asset_correlation must be below 1")
    pools = zip(counts[::-1].cumsum()[::-1], bad[::-1].cumsum()[::-1], strict=True)
    return np.array([_upper_bound(*pool, confidence, float(rho)) for pool in pools])


def _counts_by_grade(obligors: ArrayLike, defaults: ArrayLike) -> tuple[Floats, Floats]:
    counts, bad = np.atleast_1d(amounts("obligors", obligors), amounts("defaults", defaults))
    if counts.ndim != 1 or counts.shape != bad.shape:
        raise ValueError("obligors and defaults must each have one number for every grade")
    if (bad > counts).any() or (counts % 1 + bad % 1).any():
        raise ValueError("obligors and defaults must be whole numbers, with defaults ≤ obligors")
    return counts, bad


def _upper_bound(obligors: float, defaults: float, confidence: float, rho: float) -> float:
    """Give the PD at which so few defaults have a chance of 1 − `confidence`.

    There are at most D defaults among N when the PD given the factor is below B, which has the law
    Beta(D + 1, N − D). So the bound's probit is a quantile of √(1 − R) Φ⁻¹(B) + √R Z.
    """
    from scipy.optimize import brentq
    from scipy.special import betaincc, betaincinv, ndtr, ndtri

    if defaults == obligors:
        return 1.0
    shape = (defaults + 1, obligors - defaults)
    if rho == 0:
        return float(betaincinv(*shape, confidence))
    own, common = math.sqrt(1 - rho), math.sqrt(rho)
    of_obligors = own * ndtri(betaincinv(*shape, ndtr(_NODES)))
    low, high = np.interp([-1, 1], _NODES, of_obligors)

    def excess(probit: float) -> float:
        # The nodes go to the narrower of the two terms, so that the integrand is smooth.
        if (high - low) / 2 < common:
            so_few = ndtr((of_obligors - probit) / common)
        else:
            so_few = betaincc(*shape, ndtr((probit - common * _NODES) / own))
        return float(so_few @ _WEIGHTS) - (1 - confidence)

    return float(ndtr(brentq(excess, -_MAX_PROBIT, _MAX_PROBIT, xtol=1e-12)))
