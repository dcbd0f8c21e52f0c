"""Supervisory tests of a rating system. All assume that defaults are independent.

`loans`, `defaults` and `pd` are by grade. `defaulted` is by loan.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, default_counts, fraction, fractions, outcomes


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

    count, bad = default_counts(loans, defaults)
    pds = fractions("pd", pd)
    df = count.size if df is None else df
    if df < 1:
        raise ValueError(f"df must be 1 or more; got {df}")
    statistic = float(_ratio((bad - count * pds) ** 2, count * pds * (1 - pds)).sum())
    return Statistic(statistic, float(chdtrc(df, statistic)))


def portfolio_z_test(
    loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike, *, stratified_share: float | None = None
) -> Statistic:
    """One-sided: whether the whole portfolio has more defaults than its mean PD predicts.

    Give `stratified_share` where the loans are that share of a book, drawn so as to have its
    default rate. Their defaults then vary less, and the usual test would hardly ever reject.
    """
    from scipy.special import ndtr

    count, bad = default_counts(loans, defaults)
    count, pds = np.broadcast_arrays(count, fractions("pd", pd))
    expected = (count * pds).sum()
    variance = expected * (1 - expected / count.sum())
    if stratified_share is not None:
        variance = _variance_of_defaults(count, pds, np.ones_like(pds), stratified_share)
    z = float(_ratio(bad.sum() - expected, np.sqrt(variance)))
    return Statistic(z, float(ndtr(-z)))


def spiegelhalter_test(
    defaulted: ArrayLike, pd: ArrayLike, *, stratified_share: float | None = None
) -> Statistic:
    """Two-sided: whether the Brier score is what the loans' own PDs lead one to expect.

    `stratified_share` is as for `portfolio_z_test`.
    """
    from scipy.special import ndtr

    bad, pds = np.broadcast_arrays(outcomes(defaulted), fractions("pd", pd))
    weights = 1 - 2 * pds
    variance = _variance_of_defaults(np.ones_like(pds), pds, weights, stratified_share)
    z = float(_ratio(((bad - pds) * weights).sum(), np.sqrt(variance)))
    return Statistic(z, float(2 * ndtr(-abs(z))))


def adjacent_grade_test(loans: ArrayLike, defaults: ArrayLike) -> Floats:
    """For each grade but the first, a one-sided p-value that is small where its default rate
    exceeds that of the grade before. It is the pooled z-test of two proportions."""
    from scipy.special import ndtr

    count, bad = default_counts(loans, defaults)
    pooled = (bad[1:] + bad[:-1]) / (count[1:] + count[:-1])
    spread = np.sqrt(pooled * (1 - pooled) * (1 / count[1:] + 1 / count[:-1]))
    return np.asarray(ndtr(-_ratio(np.diff(bad / count), spread)))


def population_stability_index(expected: ArrayLike, actual: ArrayLike) -> Statistic:
    """PSI = Σ (a − e) × ln(a / e) over the bins' shares, from the counts of two samples.

    If samples of n and m loans come from one population, PSI / (1/n + 1/m) is nearly χ² with one
    degree of freedom fewer than the bins (Yurdakul and Naranjo, 2020). So what counts as large
    depends on n and m, and the rules of thumb of 0.1 and 0.25 do not. The p-value needs about ten
    loans in each bin. A bin that is empty in both samples is left out, and one that is empty in a
    single sample counts as half a loan there.
    """
    from scipy.special import chdtrc

    before = amounts("expected", expected)
    after = amounts("actual", actual)
    if before.ndim != 1 or before.shape != after.shape:
        raise ValueError("expected and actual must be lists with a count for each of the same bins")
    counts = np.array([before, after])[:, before + after > 0]
    sizes = counts.sum(axis=1)
    if (sizes < 2).any():
        raise ValueError("expected and actual must be counts of loans, not shares")
    first, second = np.where(counts > 0, counts, 0.5) / sizes[:, None]
    index = float(((second - first) * np.log(second / first)).sum())
    bins = counts.shape[1]
    return Statistic(index, float(chdtrc(bins - 1, index / (1 / sizes).sum())) if bins > 1 else 1.0)


def herfindahl_index(sizes: ArrayLike) -> float:
    """The sum of the grades' squared shares: 1/grades when they are equal, 1 when one has all.

    This is the textbook index. The ECB's is `ecb_herfindahl_index`.
    """
    values = amounts("sizes", sizes)
    if not values.any():
        raise ValueError("sizes must not all be zero")
    return float(((values / values.sum()) ** 2).sum())


def ecb_herfindahl_index(sizes: ArrayLike) -> float:
    """1 + ln((CV² + 1) / K) / ln K, for K grades whose sizes have a coefficient of variation CV.

    It is the index of the ECB's instructions for reporting validation results (2019, 2.5.5.3): 0
    when the grades are equal, and 1 when one has all. Give empty grades too, as K counts them.
    """
    textbook = herfindahl_index(sizes)
    grades = np.size(sizes)
    # (CV² + 1) / K is the textbook index.
    return max(0.0, 1 + math.log(textbook) / math.log(grades)) if grades > 1 else 1.0


def _variance_of_defaults(
    loans: Floats, pd: Floats, weights: Floats, stratified_share: float | None
) -> float:
    """Of the weighted sum of default flags, if the PDs are true."""
    variances = loans * pd * (1 - pd)
    total = float((weights**2 * variances).sum())
    if stratified_share is None:
        return total
    if fraction("stratified_share", stratified_share) == 0:
        raise ValueError("stratified_share must be above 0")
    expected = (loans * pd).sum()
    # The part that comes from the number of defaults is the whole book's, not the sample's own.
    from_count = _ratio((weights * variances).sum() ** 2, expected * (1 - expected / loans.sum()))
    return total - (1 - stratified_share) * float(from_count)


def _ratio(deviation: ArrayLike, spread: ArrayLike) -> Floats:
    """Where the outcome was certain: 0 if it came true, and infinite if not."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(deviation, 0), 0.0, np.divide(deviation, spread))
