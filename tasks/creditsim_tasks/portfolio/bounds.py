"""Sharp bounds on VaR and ES over all exchangeable portfolios with a given PD, or PD and ρ.

Such a portfolio is any law, or distribution, of the number of defaults S on 0…size with the right
`mean` E[S] and `square` E[S²]. Every bound rests on one fact. A law on the integers 0…k with mean x
can have any second moment from `least_square(x)`, on the two integers around x, up to k·x, on 0 and
k. That solves each linear programme in closed form, and all decisions are made in exact rational
arithmetic. `extremal.py` shares the helpers.
"""

import math
from bisect import bisect_left
from fractions import Fraction
from typing import Any, NamedTuple

from creditsim_tasks.checks import count, fraction, level

_SIMPLE_DENOMINATOR = 10**6
_RHO_ROUNDING = 1e-12


class Laws(NamedTuple):
    """Laws are all the laws on 0…size with this mean and, unless `None`, this second moment."""

    size: int
    mean: Any
    square: Any

    def mirrored(self) -> "Laws":
        """Give the laws of size − S."""
        shift = self.size * (self.size - 2 * self.mean)
        square = None if self.square is None else self.square + shift
        return Laws(self.size, self.size - self.mean, square)


def var_bounds(obligors: int, pd: float, alpha: float, rho: float | None = None) -> tuple[int, int]:
    """Give the least and the greatest VaR of any exchangeable portfolio with this PD.

    A portfolio is exchangeable if only the number of defaults matters, and not which obligors they
    are. The bounds are exact, and `extremal_laws` attains them.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    alpha : float
        The confidence level, such as 0.99.
    rho : float, optional
        The correlation between two obligors' defaults, within `rho_range`. Without it, the bounds
        hold for any correlation.

    Returns
    -------
    tuple of int
        Both, as numbers of defaults.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.var_bounds(1000, pd=0.05, alpha=0.99, rho=0.02)
    (47, 364)
    """
    laws = laws_with(obligors, pd, rho)
    mass = exact(level(alpha))
    # The greatest VaR of S is a least quantile of size − S.
    beyond = 1 - mass + sliver(laws, mass)
    return _least_quantile(laws, mass), laws.size - _least_quantile(laws.mirrored(), beyond)


def sliver(laws: Laws, mass: Fraction) -> Fraction:
    """Give a chance so small that "above 1 − α" and "at least 1 − α plus this" mean the same.

    VaR ≥ k needs P(S ≥ k) strictly above 1 − α. The greatest such chance is a ratio with a bounded
    denominator, so if it exceeds 1 − α at all, it does so by more than this.
    """
    denominators = mass.denominator * laws.mean.denominator * Fraction(laws.square or 1).denominator
    return Fraction(1, 2 * denominators * (laws.size + 1) ** 3)


def es_bounds(
    obligors: int, pd: float, alpha: float, rho: float | None = None
) -> tuple[float, float]:
    """Give the least and greatest expected shortfall of any exchangeable portfolio with this PD.

    A portfolio is exchangeable if only the number of defaults matters, and not which obligors they
    are. The bounds are exact, and `extremal_laws` attains them.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.
    alpha : float
        The confidence level, such as 0.99.
    rho : float, optional
        The correlation between two obligors' defaults, within `rho_range`. Without it, the bounds
        hold for any correlation.

    Returns
    -------
    tuple of float
        Both, as numbers of defaults.

    References
    ----------
    Fadda, Luciano and Semeraro (2024), Carlo Alberto Notebook 723.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> [round(end, 1) for end in portfolio.es_bounds(1000, pd=0.05, alpha=0.99, rho=0.02)]
    [70.0, 364.1]
    """
    laws = laws_with(obligors, pd, rho)
    tail = 1 - exact(level(alpha))
    return float(least_es(laws, tail)), float(greatest_es(laws, tail))


def rho_range(obligors: int, pd: float) -> tuple[float, float]:
    """Give the range of default correlations that an exchangeable portfolio can have.

    Parameters
    ----------
    obligors : int
        The size of the portfolio.
    pd : float
        The default probability of each obligor, as a fraction.

    Returns
    -------
    tuple of float
        The least and the greatest.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.rho_range(5, pd=0.2)
    (-0.25, 1.0)
    """
    size = count("obligors", obligors)
    mean = size * exact(fraction("pd", pd))
    least = least_square(mean)
    independent = _independent_square(size, mean)
    most = size * mean
    return float((least - independent) / (most - independent)) if most > independent else -1.0, 1.0


def laws_with(obligors: int, pd: float, rho: float | None) -> Laws:
    size = count("obligors", obligors)
    mean = size * exact(fraction("pd", pd))
    if rho is None:
        return Laws(size, mean, None)
    least = 0.0 if rho >= 0 and rho <= 1 else rho_range(size, pd)[0]
    if not least - _RHO_ROUNDING <= rho <= 1:
        raise ValueError(
            f"no portfolio of {size:,} obligors with pd {pd:g} has rho {rho:g}; it must lie "
            f"between {least:.6g} and 1"
        )
    independent = _independent_square(size, mean)
    square = independent + exact(rho) * (size * mean - independent)
    return Laws(size, mean, max(square, least_square(mean)))


def exact(value: float) -> Fraction:
    """Give the number that was meant: 1/6 and 0.003 as such, and not as their nearest floats."""
    simple = Fraction(float(value)).limit_denominator(_SIMPLE_DENOMINATOR)
    is_that = abs(float(simple) - value) <= 4 * math.ulp(value)
    return simple if is_that else Fraction(repr(float(value)))


def _independent_square(size: int, mean: Fraction) -> Fraction:
    return mean + mean * mean * (size - 1) / size


def least_square(mean: Any) -> Any:
    below = math.floor(mean)
    return (2 * below + 1) * mean - below * (below + 1)


def _least_quantile(laws: Laws, mass: Fraction) -> int:
    """Give the least k for which some law has P(S ≤ k) ≥ mass."""
    # Floats find the place, give or take rounding, and exact steps settle it.
    rough = Laws(laws.size, float(laws.mean), None if laws.square is None else float(laws.square))
    rough_mass = float(mass)
    k = bisect_left(range(laws.size), True, key=lambda k: can_hold(rough, rough_mass, k))
    if can_hold(laws, mass, k) and (k == 0 or not can_hold(laws, mass, k - 1)):
        return k
    return bisect_left(range(laws.size), True, key=lambda k: can_hold(laws, mass, k))


def can_hold(laws: Laws, mass: Any, k: int) -> bool:
    """Say whether some law is the sum of a part with this mass on 0…k, and a rest on 0…size."""
    size, mean, square = laws
    rest = 1 - mass
    # The part's share of the mean is at least what the rest cannot carry.
    least_share = max(0, mean - rest * size)
    if least_share > mass * k:
        return False
    if square is None:
        return True
    if square > k * least_share + size * (mean - least_share):
        return False
    # The second moment is least when the part is as near the mean as it can be.
    return bool(k >= mean or square >= mass * k * k + rest * least_square((mean - mass * k) / rest))


def least_es(laws: Laws, tail: Fraction) -> Fraction:
    """Give the least ES, which is the minimum over whole t of t + min E(S − t)⁺ / tail.

    The inner minimum is the largest of 0, E[S] − t and (E[S²] − t·E[S]) / size, reached on 0…t,
    on t…size and on {0, t, size}. So the whole is convex in t, and least next to a kink.
    """
    if laws.mean in (0, laws.size):
        return Fraction(laws.mean)
    return _least_es_at(laws, tail, least_es_threshold(laws, tail))


def least_es_threshold(laws: Laws, tail: Fraction) -> int:
    size, mean, square = laws
    square = mean * mean if square is None else square
    kinks = ((mean * size - square) / (size - mean), square / mean)
    thresholds = sorted({side(kink) for kink in kinks for side in (math.floor, math.ceil)})
    return int(min(thresholds, key=lambda t: _least_es_at(laws, tail, t)))


def _least_es_at(laws: Laws, tail: Fraction, threshold: int) -> Fraction:
    size, mean, square = laws
    square = mean * mean if square is None else square
    excess = max(0, mean - threshold, (square - threshold * mean) / size)
    return Fraction(threshold + excess / tail)


def greatest_es(laws: Laws, tail: Fraction) -> Fraction:
    """Give the greatest ES.

    It is the greatest mean of a part of mass `tail`, such that it and the rest can still have a
    second moment as small as E[S²]. That least moment is convex and piecewise linear in the part's
    mean, so Newton's method from above ends on the exact answer.
    """
    size, mean, square = laws
    upper = min(Fraction(size), mean / tail)
    if square is None:
        return Fraction(upper)
    cantelli = mean + math.sqrt((square - mean * mean) * (1 - tail) / tail)
    upper = min(upper, Fraction(math.ceil(cantelli) + 1))
    while True:
        lower = (mean - tail * upper) / (1 - tail)
        excess = tail * least_square(upper) + (1 - tail) * least_square(lower) - square
        if excess <= 0:
            return Fraction(upper)
        upper -= excess / (2 * tail * (math.ceil(upper) - 1 - math.floor(lower)))
