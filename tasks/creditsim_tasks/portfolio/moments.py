"""The default probability p and the default correlation ρ of an exchangeable portfolio.

In such a portfolio only the number of defaults matters, and not which obligors they are. The two
are estimated from a model's PDs or from yearly counts, for the beta-binomial and the bounds.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import DefaultCorrelation, default_counts, fractions


class Moments(NamedTuple):
    """These are the default probability p and the default correlation ρ of a portfolio.

    Attributes
    ----------
    pd : float
        The default probability of each obligor, as a fraction.
    rho : float
        The correlation between two obligors' defaults. It is far below the asset correlation that
        `loss_var` takes; `asset_correlation()` gives that.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.Moments.from_beta(1, 3)
    Moments(pd=0.25, rho=0.2)
    >>> portfolio.Moments(pd=0.25, rho=0.2).beta_parameters()
    (1.0, 3.0)
    """

    pd: float
    rho: float

    @classmethod
    def from_beta(cls, a: float, b: float) -> Self:
        """Give the moments of obligors who share a PD with the distribution Beta(a, b)."""
        if not (a > 0 and b > 0):
            raise ValueError(f"a and b must be positive; got {a:g} and {b:g}")
        return cls(a / (a + b), 1 / (a + b + 1))

    def beta_parameters(self) -> tuple[float, float]:
        """Give the a and b of the beta distribution with these moments."""
        if not (0 < self.pd < 1 and 0 < self.rho < 1):
            raise ValueError(
                f"a beta distribution needs pd and rho strictly between 0 and 1: {self}"
            )
        return self.pd * (1 / self.rho - 1), (1 - self.pd) * (1 / self.rho - 1)

    def asset_correlation(self) -> float:
        """Give the correlation under one Gaussian factor that gives this default correlation."""
        from scipy.optimize import brentq
        from scipy.special import ndtri, owens_t

        if not (0 < self.pd < 1 and 0 <= self.rho <= 1):
            raise ValueError(f"it needs pd strictly between 0 and 1, and rho from 0 to 1: {self}")
        threshold = ndtri(self.pd)

        def default_correlation(asset: float) -> float:
            # Owen's T is half the chance that one obligor defaults and the other does not.
            apart, if_independent = owens_t(threshold, [np.sqrt((1 - asset) / (1 + asset)), 1])
            return float(1 - apart / if_independent)

        return float(brentq(lambda asset: default_correlation(asset) - self.rho, 0, 1))


def moments_from_pds(pd: ArrayLike) -> Moments:
    """Give p and ρ from a model's PDs q: p = mean(q) and ρ = var(q) / (p(1 − p)).

    It takes the PDs as draws of one PD that all obligors share. So ρ measures how widely the model
    spreads its PDs, and not how often loans default together.

    Parameters
    ----------
    pd : array_like
        Each loan's PD, as a fraction.

    Returns
    -------
    Moments
        `pd` and `rho`.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> [round(value, 3) for value in portfolio.moments_from_pds([0.05, 0.10, 0.45])]
    [0.2, 0.198]
    """
    pds = fractions("pd", pd)
    if not pds.size:
        raise ValueError("pd must not be empty")
    p = float(pds.mean())
    varies = np.ptp(pds) and 0 < p < 1
    return Moments(p, min(1.0, float(pds.var()) / (p * (1 - p))) if varies else 0.0)


def moments_from_counts(
    obligors: ArrayLike, defaults: ArrayLike, method: Literal["moments", "likelihood"] = "moments"
) -> Moments:
    """Estimate p and ρ from each year's defaults, taking the years as independent.

    Parameters
    ----------
    obligors, defaults : array_like
        The number of each in every year. It takes two years at least.
    method : {"moments", "likelihood"}
        `moments` averages each year's unbiased estimates of p and of the chance that two obligors
        both default; its ρ can be negative. `likelihood` fits the beta-binomial, whose ρ cannot.

    Returns
    -------
    Moments
        `pd` and `rho`, the correlation between defaults. For `loss_var`, use
        `asset_correlation_from_counts` instead.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> found = portfolio.moments_from_counts([400, 450, 500], [4, 19, 9])
    >>> round(found.pd, 4), round(found.rho, 4)
    (0.0234, 0.006)
    """
    if method not in ("moments", "likelihood"):
        raise ValueError(f"method must be 'moments' or 'likelihood'; got {method!r}")
    counts, bad = yearly_counts(obligors, defaults)
    if method == "likelihood":
        p, rho = _most_likely(counts, bad)
    else:
        p = float((bad / counts).mean())
        both = float((bad * (bad - 1) / (counts * (counts - 1))).mean())
        rho = (both - p * p) / (p * (1 - p))
    return Moments(p, DefaultCorrelation(rho))


def yearly_counts(obligors: ArrayLike, defaults: ArrayLike) -> tuple[Floats, Floats]:
    """Give the counts as arrays, after checking that a correlation can be estimated from them."""
    counts, bad = default_counts(obligors, defaults)
    if counts.size < 2 or (counts < 2).any():
        raise ValueError("rho needs two years or more, each with two obligors or more")
    if (bad / counts).mean() in (0, 1):
        raise ValueError("rho cannot be estimated when no obligor defaults, or all do")
    return counts, bad


def _most_likely(counts: Floats, bad: Floats) -> Moments:
    """Fit the beta-binomial by maximum likelihood.

    With θ = ρ/(1 − ρ) the likelihood is a product of terms p + kθ, which holds at ρ = 0 too.
    """
    from scipy.optimize import brentq, minimize_scalar

    steps = np.arange(counts.max())
    # For each k, these count the years with more than k defaults, good obligors and obligors.
    reach_bad, reach_good, reach_all = (
        len(totals) - np.searchsorted(np.sort(totals), steps, side="right")
        for totals in (bad, counts - bad, counts)
    )

    def best_at(rho: float) -> tuple[float, Moments]:
        drift = steps * rho / (1 - rho)
        p = brentq(
            lambda p: (reach_bad / (p + drift) - reach_good / (1 - p + drift)).sum(),
            1e-15,
            1 - 1e-15,
            xtol=1e-15,
        )
        terms = reach_bad @ np.log(p + drift) + reach_good @ np.log(1 - p + drift)
        return float(reach_all @ np.log1p(drift) - terms), Moments(p, rho)

    # Try a grid first: the likelihood is flat for small ρ, and need not have just one peak.
    grid = np.append(0.0, np.geomspace(1e-8, 1 - 1e-9, 60)).tolist()
    at = int(np.argmin([best_at(rho)[0] for rho in grid]))
    between = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    found = minimize_scalar(lambda rho: best_at(rho)[0], bounds=between, options={"xatol": 1e-12})
    return min(best_at(float(found.x)), best_at(grid[at]))[1]
