"""Supervisory tests of a rating system. All assume that defaults are independent.

`loans`, `defaults` and `pd` are by grade. `defaulted` is by loan.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, default_counts, fractions, outcomes


class Statistic(NamedTuple):
    statistic: float
    p_value: float


def jeffreys_test(loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike) -> Floats:
    """One-sided p-values, small where the PD is too low: Beta(D + ½, N − D + ½)'s CDF at the PD."""
    from scipy.special import betainc

    count, bad = default_counts(loans, defaults)
    return np.asarray(betainc(bad + 0.5, count - bad + 0.5, fractions("pd", pd)))[()]


def binomial_test(loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike) -> Floats:
    """One-sided p-values, small where the PD is too low: the chance of D defaults or more."""
    from scipy.special import betainc

    count, bad = default_counts(loans, defaults)
    tail = betainc(np.maximum(bad, 1), count - bad + 1, fractions("pd", pd))
    return np.where(bad == 0, 1.0, tail)[()]


def hosmer_lemeshow_test(
    loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike, df: int | None = None
) -> Statistic:
    """χ² = Σ (D − N × PD)² / (N × PD × (1 − PD)).

    `df` is the number of grades by default, as suits PDs that were not fitted on these loans.
    For fitted ones, give two fewer.
    """
    from scipy.special import chdtrc

    (count, bad), pds = default_counts(loans, defaults), fractions("pd", pd)
    df = count.size if df is None else df
    if df < 1:
        raise ValueError(f"df must be 1 or more; got {df}")
    statistic = float(_ratio((bad - count * pds) ** 2, count * pds * (1 - pds)).sum())
    return Statistic(statistic, float(chdtrc(df, statistic)))


def portfolio_z_test(loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike) -> Statistic:
    """One-sided: whether the whole portfolio has more defaults than its mean PD predicts."""
    from scipy.special import ndtr

    count, bad = default_counts(loans, defaults)
    expected = (count * fractions("pd", pd)).sum()
    z = float(_ratio(bad.sum() - expected, np.sqrt(expected * (1 - expected / count.sum()))))
    return Statistic(z, float(ndtr(-z)))


def spiegelhalter_test(defaulted: ArrayLike, pd: ArrayLike) -> Statistic:
    """Two-sided: whether the Brier score is what the loans' own PDs lead one to expect."""
    from scipy.special import ndtr

    bad, pds = np.broadcast_arrays(outcomes(defaulted), fractions("pd", pd))
    spread = np.sqrt(((1 - 2 * pds) ** 2 * pds * (1 - pds)).sum())
    z = float(_ratio(((bad - pds) * (1 - 2 * pds)).sum(), spread))
    return Statistic(z, float(2 * ndtr(-abs(z))))


def adjacent_grade_test(loans: ArrayLike, defaults: ArrayLike) -> Floats:
    """For each grade but the first, a one-sided p-value that is small where its default rate
    exceeds that of the grade before. It is the pooled z-test of two proportions."""
    from scipy.special import ndtr

    count, bad = default_counts(loans, defaults)
    pooled = (bad[1:] + bad[:-1]) / (count[1:] + count[:-1])
    spread = np.sqrt(pooled * (1 - pooled) * (1 / count[1:] + 1 / count[:-1]))
    return np.asarray(ndtr(-_ratio(np.diff(bad / count), spread)))


def herfindahl_index(sizes: ArrayLike) -> float:
    """The sum of the grades' squared shares: 1/grades when they are equal, 1 when one has all."""
    values = amounts("sizes", sizes)
    if not values.any():
        raise ValueError("sizes must not all be zero")
    return float(((values / values.sum()) ** 2).sum())


def _ratio(deviation: ArrayLike, spread: ArrayLike) -> Floats:
    """Where the outcome was certain: 0 if it came true, and infinite if not."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(deviation, 0), 0.0, np.divide(deviation, spread))
