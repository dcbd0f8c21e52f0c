"""DeLong's variance of the AUC, from ranks, in O(n log n).

The AUC is the mean placement of the defaults. Its variance is that of this mean plus that of the
good loans' mean placement. Two scores are compared by the differences of each loan's placements.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.checks import fractions, outcomes


class AucInterval(NamedTuple):
    auc: float
    low: float
    high: float


class AucDifference(NamedTuple):
    difference: float
    low: float
    high: float
    statistic: float
    p_value: float


class Placements(NamedTuple):
    """A loan's placement is the share of the other class that it is ranked correctly against."""

    of_defaults: Floats
    of_others: Floats

    def minus(self, other: Placements) -> Placements:
        return Placements(self.of_defaults - other.of_defaults, self.of_others - other.of_others)

    def error(self) -> float:
        """Give the standard error of the AUC, for independent loans."""
        variance = 0.0
        for side in self:
            deviations = side - side.sum() / len(side)
            pairs = len(side) * (len(side) - 1)
            variance += np.einsum("i,i", deviations, deviations) / (pairs or math.nan)
        return math.sqrt(variance)

    def clustered_error(self, groups_of_defaults: Indices, groups_of_others: Indices) -> float:
        """Give the AUC's standard error for independent groups, after Obuchowski (1997)."""
        group = np.unique(np.append(groups_of_defaults, groups_of_others), return_inverse=True)[1]
        terms = np.concatenate([(side - side.mean()) / len(side) for side in self])
        fewest = min(len(np.unique(groups_of_defaults)), len(np.unique(groups_of_others)))
        if fewest < 2:
            return math.nan
        return math.sqrt((np.bincount(group, terms) ** 2).sum() * fewest / (fewest - 1))

    def estimate(self, confidence: float) -> tuple[float, float, float]:
        """Give the AUC, its standard error, and half the width of its interval."""
        from scipy.special import ndtri

        error = self.error()
        quantile = ndtri((1 + fractions("confidence", confidence)) / 2)
        return float(self.of_defaults.mean()), error, float(quantile) * error


def placements(defaulted: ArrayLike, score: ArrayLike) -> Placements:
    bad = outcomes(defaulted)
    scores = np.asarray(score)
    if scores.shape != bad.shape or np.isnan(scores).any():
        raise ValueError("score must have a number for each loan")
    if bad.all() or not bad.any():
        raise ValueError("an AUC needs both defaults and non-defaults")
    return Placements(
        _share_below(scores[bad], scores[~bad]), 1 - _share_below(scores[~bad], scores[bad])
    )


def delong_interval(
    defaulted: ArrayLike, score: ArrayLike, confidence: float = 0.95
) -> AucInterval:
    """Give a score's AUC, with its confidence interval for independent loans.

    Parameters
    ----------
    defaulted : array_like
        For each loan, 1 if it defaulted and 0 if not.
    score : array_like
        For each loan, a PD or any number that is higher for riskier loans.
    confidence : float
        The level of the interval, as a fraction.

    Returns
    -------
    AucInterval
        `auc`, `low` and `high`.

    References
    ----------
    DeLong, DeLong and Clarke-Pearson (1988), Biometrics 44.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> found = irb.delong_interval([0, 0, 1, 0, 1, 1] * 20, [1, 2, 3, 4, 5, 6] * 20)
    >>> [round(value, 3) for value in found]
    [0.889, 0.832, 0.946]
    """
    auc, _, margin = placements(defaulted, score).estimate(confidence)
    return AucInterval(auc, *np.clip([auc - margin, auc + margin], 0, 1).tolist())


def delong_test(
    defaulted: ArrayLike, first: ArrayLike, second: ArrayLike, confidence: float = 0.95
) -> AucDifference:
    """Test whether two scores have the same AUC on the same loans.

    Parameters
    ----------
    defaulted : array_like
        For each loan, 1 if it defaulted and 0 if not.
    first, second : array_like
        Two scores of those loans, each higher for riskier loans.
    confidence : float
        The level of the interval, as a fraction.

    Returns
    -------
    AucDifference
        The first's AUC minus the second's as `difference`, its `low` and `high`, the z `statistic`
        and a two-sided `p_value`.

    References
    ----------
    DeLong, DeLong and Clarke-Pearson (1988), Biometrics 44.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> defaulted = [0, 0, 1, 0, 1, 1] * 10
    >>> found = irb.delong_test(defaulted, [1, 2, 3, 4, 5, 6] * 10, [1, 4, 3, 2, 6, 2] * 10)
    >>> round(found.difference, 3), round(found.p_value, 3)
    (0.167, 0.037)
    """
    from scipy.special import ndtr

    differences = placements(defaulted, first).minus(placements(defaulted, second))
    gain, error, margin = differences.estimate(confidence)
    z = gain / error if error else (0.0 if gain == 0 else math.nan)
    return AucDifference(gain, gain - margin, gain + margin, z, float(2 * ndtr(-abs(z))))


def _share_below(scores: Floats, rivals: Floats) -> Floats:
    """Give the share of the rivals that lie below each score. Ties count half."""
    ordered = np.sort(rivals)
    below = np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")
    return below / (2 * len(ordered))
