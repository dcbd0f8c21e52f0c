"""Supervisory tests and measures of a rating system. The tests take defaults as independent."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts, default_counts, fraction, fractions, outcomes


class Statistic(NamedTuple):
    statistic: float
    p_value: float


class Bandwidths(NamedTuple):
    upper: float
    lower: float


def jeffreys_test(loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike) -> Floats:
    """Test each grade's PD against its defaults, by the Jeffreys test.

    With D defaults among N loans, the p-value is the distribution function of Beta(D + ½, N − D +
    ½) at the PD.

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade.
    pd : array_like
        Each grade's PD, as a fraction.

    Returns
    -------
    numpy.ndarray
        One-sided p-values, small where the PD is too low.

    References
    ----------
    European Central Bank (2019), Instructions for reporting the validation results of internal
    models.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.jeffreys_test(loans=[400, 120], defaults=[9, 7], pd=[0.01, 0.05]).round(3)
    array([0.013, 0.319])
    """
    from scipy.special import betainc

    count, bad = default_counts(loans, defaults)
    return np.asarray(betainc(bad + 0.5, count - bad + 0.5, fractions("pd", pd)))[()]


def binomial_test(loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike) -> Floats:
    """Test each grade's PD against its defaults, by the exact binomial test.

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade.
    pd : array_like
        Each grade's PD, as a fraction.

    Returns
    -------
    numpy.ndarray
        One-sided p-values: the chance of so many defaults or more, if the PD is right.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.binomial_test(loans=[400, 120], defaults=[9, 7], pd=[0.01, 0.05]).round(3)
    array([0.021, 0.394])
    """
    from scipy.special import betainc

    count, bad = default_counts(loans, defaults)
    tail = betainc(np.maximum(bad, 1), count - bad + 1, fractions("pd", pd))
    return np.where(bad == 0, 1.0, tail)[()]


def hosmer_lemeshow_test(
    loans: ArrayLike, defaults: ArrayLike, pd: ArrayLike, df: int | None = None
) -> Statistic:
    """Test the PDs of all grades together, by the Hosmer–Lemeshow test.

    With D defaults among a grade's N loans, χ² = Σ (D − N × PD)² / (N × PD × (1 − PD)).

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade.
    pd : array_like
        Each grade's PD, as a fraction.
    df : int, optional
        The degrees of freedom. The default, the number of grades, suits PDs that were not fitted on
        these loans. For PDs that were, give two fewer.

    Returns
    -------
    Statistic
        χ² as `statistic`, and its `p_value`.

    References
    ----------
    Hosmer and Lemeshow (1980), Communications in Statistics A9.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.hosmer_lemeshow_test(loans=[400, 120], defaults=[9, 7], pd=[0.01, 0.05])
    >>> round(found.statistic, 2), round(found.p_value, 3)
    (6.49, 0.039)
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
    """Test whether a whole portfolio has more defaults than its mean PD predicts.

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade.
    pd : array_like
        Each grade's PD, as a fraction.
    stratified_share : float, optional
        Give it where the loans are that share of a book, drawn so as to have its default rate.
        Their defaults then vary less, and the usual test would hardly ever reject.

    Returns
    -------
    Statistic
        z as `statistic`, and its one-sided `p_value`.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.portfolio_z_test(loans=[400, 120], defaults=[9, 7], pd=[0.01, 0.05])
    >>> round(found.statistic, 2), round(found.p_value, 3)
    (1.92, 0.028)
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
    """Test whether the Brier score is what the loans' own PDs lead one to expect.

    Parameters
    ----------
    defaulted : array_like
        For each loan, 1 if it defaulted and 0 if not.
    pd : array_like
        Each loan's PD, as a fraction.
    stratified_share : float, optional
        Give it where the loans are that share of a book, drawn so as to have its default rate.
        Their defaults then vary less, and the usual test would hardly ever reject.

    Returns
    -------
    Statistic
        z as `statistic`, and its two-sided `p_value`.

    References
    ----------
    Spiegelhalter (1986), Statistics in Medicine 5.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.spiegelhalter_test([1] * 9 + [0] * 391, [0.01] * 400)
    >>> round(found.statistic, 2), round(found.p_value, 3)
    (2.51, 0.012)
    """
    from scipy.special import ndtr

    bad, pds = np.broadcast_arrays(outcomes(defaulted), fractions("pd", pd))
    weights = 1 - 2 * pds
    variance = _variance_of_defaults(np.ones_like(pds), pds, weights, stratified_share)
    z = float(_ratio(((bad - pds) * weights).sum(), np.sqrt(variance)))
    return Statistic(z, float(2 * ndtr(-abs(z))))


def adjacent_grade_test(loans: ArrayLike, defaults: ArrayLike) -> Floats:
    """Test whether each grade defaults more often than the one before.

    It is the pooled z-test of two proportions.

    Parameters
    ----------
    loans, defaults : array_like
        The number of loans and of defaults in each grade, from the safest.

    Returns
    -------
    numpy.ndarray
        For each grade but the first, a one-sided p-value that is small where its default rate is
        the higher.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.adjacent_grade_test(loans=[400, 120, 80], defaults=[4, 6, 5]).round(3)
    array([0.003, 0.352])
    """
    from scipy.special import ndtr

    count, bad = default_counts(loans, defaults)
    pooled = (bad[1:] + bad[:-1]) / (count[1:] + count[:-1])
    spread = np.sqrt(pooled * (1 - pooled) * (1 / count[1:] + 1 / count[:-1]))
    return np.asarray(ndtr(-_ratio(np.diff(bad / count), spread)))


def population_stability_index(expected: ArrayLike, actual: ArrayLike) -> Statistic:
    """Give the population stability index (PSI) of two samples, with a test.

    PSI = Σ (a − e) × ln(a / e) over the bins' shares. If samples of n and m loans come from one
    population, PSI / (1/n + 1/m) is nearly χ² with one degree of freedom fewer than the bins. So
    what counts as large depends on n and m, which the usual limits of 0.1 and 0.25 ignore.

    The p-value needs about ten loans in each bin. A bin that is empty in both samples is left out,
    and one that is empty in a single sample counts as half a loan there.

    Parameters
    ----------
    expected, actual : array_like
        The number of loans in each bin, in the earlier and in the later sample. Not shares.

    Returns
    -------
    Statistic
        The PSI as `statistic`, and its `p_value`.

    References
    ----------
    Yurdakul and Naranjo (2020), Journal of Risk Model Validation 14.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.population_stability_index([500, 300, 200], [440, 330, 230])
    >>> round(found.statistic, 4), round(found.p_value, 3)
    (0.0147, 0.025)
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
    """Give the textbook Herfindahl index: the sum of the grades' squared shares.

    The ECB's version is `ecb_herfindahl_index`.

    Parameters
    ----------
    sizes : array_like
        The loans or the exposure in each grade.

    Returns
    -------
    float
        From 1 / grades, when all are equal, to 1, when one has everything.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.herfindahl_index([500, 250, 250])
    0.375
    """
    values = amounts("sizes", sizes)
    if not values.any():
        raise ValueError("sizes must not all be zero")
    return float(((values / values.sum()) ** 2).sum())


def ecb_herfindahl_index(sizes: ArrayLike) -> float:
    """Give the ECB's Herfindahl index of concentration in rating grades.

    It is 1 + ln((CV² + 1) / K) / ln K, for K grades whose sizes have the coefficient of variation
    CV.

    Parameters
    ----------
    sizes : array_like
        The loans or the exposure in each grade. Give the empty grades too, since K counts them.

    Returns
    -------
    float
        From 0, when all are equal, to 1, when one has everything.

    References
    ----------
    European Central Bank (2019), Instructions for reporting the validation results of internal
    models, section 2.5.5.3.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> round(irb.ecb_herfindahl_index([500, 250, 250]), 3)
    0.107
    """
    textbook = herfindahl_index(sizes)
    grades = np.size(sizes)
    # (CV² + 1) / K is the textbook index.
    return max(0.0, 1 + math.log(textbook) / math.log(grades)) if grades > 1 else 1.0


def migration_bandwidths(matrix: ArrayLike) -> Bandwidths:
    """Measure how far the obligors that changed grade moved, as a share of the most they could.

    Parameters
    ----------
    matrix : array_like
        The number of obligors that went from each grade (rows) to each grade (columns), with the
        best grade first.

    Returns
    -------
    Bandwidths
        `upper` is for the downgrades, above the diagonal, and `lower` for the upgrades. Each is
        NaN where there are none.

    References
    ----------
    European Central Bank (2019), Instructions for reporting the validation results of internal
    models, section 2.5.5. The formula is from a secondary account of them, and has not been checked
    against the original.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.migration_bandwidths([[80, 15, 5], [10, 70, 20], [0, 10, 40]])
    Bandwidths(upper=0.75, lower=0.6666666666666666)
    """
    counts = amounts("matrix", matrix)
    if counts.ndim != 2 or len(set(counts.shape)) != 1:
        raise ValueError("matrix must have a row and a column for each grade")
    grades = np.arange(len(counts))
    steps = np.abs(grades[:, None] - grades)

    def bandwidth(moved: Floats) -> float:
        furthest = float(steps.max(axis=1) @ moved.sum(axis=1))
        return float((steps * moved).sum()) / furthest if furthest else np.nan

    return Bandwidths(bandwidth(np.triu(counts, 1)), bandwidth(np.tril(counts, -1)))


def _variance_of_defaults(
    loans: Floats, pd: Floats, weights: Floats, stratified_share: float | None
) -> float:
    """Give the variance of the weighted sum of the default flags, if the PDs are true."""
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
    """Divide by the spread. A certain outcome gives 0 if it came true, and else ±infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(deviation, 0), 0.0, np.divide(deviation, spread))
