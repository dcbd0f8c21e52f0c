"""The number of defaults S when the PD that the obligors share has a beta distribution.

VaR is the least k with P(S ≤ k) ≥ α, and ES = VaR + E(S − VaR)⁺ / (1 − α): Definition 1.2 of
Fadda, Luciano and Semeraro (2024).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import count, fraction, level
from creditsim_tasks.portfolio.moments import Moments

# This keeps P(S ≤ k) = α, when it holds exactly, from being lost to rounding.
_ROUNDING = 1e-12


class SimulatedRisk(NamedTuple):
    var: int
    var_error: float
    es: float
    es_error: float


def beta_binomial_pmf(obligors: int, pd: float, rho: float) -> Floats:
    """Give the distribution of the number of defaults, when obligors share a beta-distributed PD.

    With `rho` 0 it is the binomial.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.

    Returns
    -------
    numpy.ndarray
        The probabilities of 0, 1 … `obligors` defaults.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.beta_binomial_pmf(3, pd=0.2, rho=0.1).round(3)
    array([0.549, 0.322, 0.11 , 0.019])
    """
    size = count("obligors", obligors)
    p = fraction("pd", pd)
    rho = fraction("rho", rho)
    if rho == 1 or p in (0, 1):
        return np.concatenate([[1 - p], np.zeros(size - 1), [p]])
    # Multiply ratios of neighbours outwards from the mean. Gamma functions of a million, or of
    # 1/ρ, would cancel away most of their digits.
    k = np.arange(size)
    theta = rho / (1 - rho)
    centre = round(size * p)
    steps = (
        np.log((size - k) / (k + 1))
        + np.log(p + k * theta)
        - np.log(1 - p + (size - 1 - k) * theta)
    )
    logs = np.concatenate([-steps[:centre][::-1].cumsum()[::-1], [0.0], steps[centre:].cumsum()])
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def beta_binomial_var(obligors: int, pd: float, alpha: float, rho: float) -> int:
    """Give the VaR of the beta-binomial: the least k for which P(defaults ≤ k) ≥ `alpha`.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    alpha : float
        The confidence level, such as 0.99.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.

    Returns
    -------
    int
        A number of defaults.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723, Definition 1.2.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.beta_binomial_var(1000, pd=0.05, alpha=0.99, rho=0.02)
    148
    """
    return tail_risk(beta_binomial_pmf(obligors, pd, rho), alpha)[0]


def beta_binomial_es(obligors: int, pd: float, alpha: float, rho: float) -> float:
    """Give the expected shortfall of the beta-binomial: VaR + E(defaults − VaR)⁺ / (1 − `alpha`).

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    alpha : float
        The confidence level, such as 0.99.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.

    Returns
    -------
    float
        A number of defaults.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723, Definition 1.2.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> round(portfolio.beta_binomial_es(1000, pd=0.05, alpha=0.99, rho=0.02), 1)
    169.6
    """
    return tail_risk(beta_binomial_pmf(obligors, pd, rho), alpha)[1]


def tail_risk(pmf: Floats, alpha: float) -> tuple[int, float]:
    """Give the VaR and the ES of a law on 0, 1, 2 and so on."""
    tail = 1 - level(alpha)
    above = pmf[:0:-1].cumsum()[::-1]
    var = int(np.count_nonzero(above > tail + _ROUNDING))
    return var, min(var + float(above[var:].sum()) / tail, len(pmf) - 1.0)


def sample_defaults(
    obligors: int, pd: float, rho: float, *, portfolios: int, seed: int
) -> NDArray[np.int64]:
    """Draw numbers of defaults from the beta-binomial.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.
    portfolios : int
        How many independent portfolios to draw.
    seed : int
        The same seed gives the same draws.

    Returns
    -------
    numpy.ndarray
        The number of defaults in each portfolio.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> defaults = portfolio.sample_defaults(1000, 0.05, 0.02, portfolios=100_000, seed=1)
    >>> round(defaults.mean())
    50
    """
    moments = Moments(fraction("pd", pd), fraction("rho", rho))
    rng = np.random.default_rng(seed)
    shared = np.full(count("portfolios", portfolios), moments.pd)
    if rho == 1:
        shared = rng.binomial(1, shared).astype(np.float64)
    elif rho > 0 and 0 < pd < 1:
        shared = rng.beta(*moments.beta_parameters(), len(shared))
    return np.asarray(rng.binomial(count("obligors", obligors), shared))


def simulate_risk(
    obligors: int, pd: float, alpha: float, rho: float, *, portfolios: int = 100_000, seed: int = 0
) -> SimulatedRisk:
    """Estimate the VaR and expected shortfall of the beta-binomial by simulation.

    The VaR's error is a quarter of the distance between the quantiles that lie two binomial
    standard errors either side of `alpha`.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    alpha : float
        The confidence level, such as 0.99.
    rho : float
        The correlation between two obligors' defaults, from 0 to 1. It is not the asset
        correlation.
    portfolios : int
        How many independent portfolios to draw.
    seed : int
        The same seed gives the same draws.

    Returns
    -------
    SimulatedRisk
        `var` and `es` in numbers of defaults, with their Monte Carlo standard errors `var_error`
        and `es_error`.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> risk = portfolio.simulate_risk(1000, pd=0.05, alpha=0.99, rho=0.02)
    >>> exact = portfolio.beta_binomial_es(1000, pd=0.05, alpha=0.99, rho=0.02)
    >>> abs(risk.es - exact) < 3 * risk.es_error
    True
    """
    if portfolios * min(level(alpha), 1 - alpha) < 10:
        raise ValueError(f"{portfolios} portfolios leave fewer than 10 beyond alpha = {alpha:g}")
    sample = sample_defaults(obligors, pd, rho, portfolios=portfolios, seed=seed)
    var, es = tail_risk(np.bincount(sample) / portfolios, alpha)
    reach = 2 * math.sqrt(alpha * (1 - alpha) / portfolios)
    low, high = np.quantile(sample, [alpha - reach, alpha + reach], method="inverted_cdf")
    excess = np.maximum(sample - var, 0) / (1 - alpha)
    return SimulatedRisk(
        var, float(high - low) / 4, es, float(excess.std(ddof=1)) / math.sqrt(portfolios)
    )
