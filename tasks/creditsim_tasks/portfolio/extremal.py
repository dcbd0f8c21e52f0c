"""The portfolios that attain the bounds of `bounds.py`.

A law is a distribution of the number of defaults, and `Laws` gives the size, mean and second moment
(`square`) that it must have. Each answer blends two laws that have the right mean and tail: one as
tight as those allow, and one as spread. The blend gives it the right second moment too.
"""

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from creditsim_tasks.checks import level
from creditsim_tasks.portfolio.bounds import (
    Laws,
    can_hold,
    exact,
    greatest_es,
    laws_with,
    least_es_threshold,
    least_square,
    sliver,
    var_bounds,
)

Law = dict[int, Fraction]


class ExtremalLaws(NamedTuple):
    """Each of these laws maps a number of defaults to its exact probability."""

    var_min: Law
    var_max: Law
    es_min: Law
    es_max: Law


def extremal_laws(obligors: int, pd: float, alpha: float, rho: float | None = None) -> ExtremalLaws:
    """Give distributions of the number of defaults that attain `var_bounds` and `es_bounds`.

    Choosing that many obligors at random gives an exchangeable portfolio with this PD and
    correlation. Other distributions may attain the same bound.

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
    ExtremalLaws
        `var_min`, `var_max`, `es_min` and `es_max`. Each maps a number of defaults to its
        probability, as an exact `Fraction`.

    Examples
    --------
    >>> from creditsim_tasks import portfolio
    >>> portfolio.extremal_laws(10, pd=0.2, alpha=0.9).es_max
    {1: Fraction(4, 5), 2: Fraction(1, 10), 10: Fraction(1, 10)}
    """
    laws = laws_with(obligors, pd, rho)
    mass = exact(level(alpha))
    least, greatest = var_bounds(obligors, pd, alpha, rho)
    mirrored = laws.mirrored()
    # The greatest VaR gets as much more than 1 − α as it can, so that floats show it too.
    margins = (*(mass / 10**digits for digits in range(1, 13)), sliver(laws, mass))
    beyond = next(
        1 - mass + margin
        for margin in margins
        if can_hold(mirrored, 1 - mass + margin, laws.size - greatest)
    )
    reflected = _holding(mirrored, beyond, laws.size - greatest)
    return ExtremalLaws(
        _holding(laws, mass, least),
        {laws.size - defaults: reflected[defaults] for defaults in reversed(reflected)},
        _with_least_es(laws, 1 - mass),
        _with_greatest_es(laws, 1 - mass),
    )


def _holding(laws: Laws, mass: Fraction, top: int) -> Law:
    """Give one of the laws that has at least this mass on 0…top."""
    size, mean, square = laws
    rest = 1 - mass
    highest = min(Fraction(top), mean)
    tight = _blend(mass, _tight(highest), _tight((mean - mass * highest) / rest))
    lowest = max(Fraction(0), mean - rest * size) / mass
    spread = _blend(mass, _spread(lowest, 0, top), _spread((mean - mass * lowest) / rest, 0, size))
    return _with_square(tight, spread, square)


def _with_greatest_es(laws: Laws, tail: Fraction) -> Law:
    upper = greatest_es(laws, tail)
    means = (upper, (laws.mean - tail * upper) / (1 - tail))
    tight = _blend(tail, *map(_tight, means))
    return _with_square(tight, _spread(laws.mean, 0, laws.size), laws.square)


def _with_least_es(laws: Laws, tail: Fraction) -> Law:
    size, mean, square = laws
    if square is None or square == least_square(mean):
        return _tight(mean)
    threshold = least_es_threshold(laws, tail)
    if square <= threshold * mean:
        return _with_square(_tight(mean), _spread(mean, 0, threshold), square)
    at_top = (square - threshold * mean) / size
    if at_top <= mean - threshold:
        return _with_square(_tight(mean), _spread(mean, threshold, size), square)
    chance = at_top / (size - threshold)
    return _blend(
        chance, {size: Fraction(1)}, _spread((mean - chance * size) / (1 - chance), 0, threshold)
    )


def _tight(mean: Fraction) -> Law:
    return _spread(mean, math.floor(mean), math.ceil(mean))


def _spread(mean: Fraction, low: int, high: int) -> Law:
    """Give the law with this mean that takes only the values `low` and `high`."""
    share = (mean - low) / (high - low) if high > low else Fraction(1)
    return _blend(share, {high: Fraction(1)}, {low: Fraction(1)})


def _with_square(tight: Law, spread: Law, square: Fraction | None) -> Law:
    least, greatest = (sum(k * k * chance for k, chance in law.items()) for law in (tight, spread))
    if square is None or least == greatest:
        return tight
    return _blend((square - least) / (greatest - least), spread, tight)


def _blend(share: Fraction, first: Law, second: Law) -> Law:
    law: Law = defaultdict(Fraction)
    for weight, part in ((share, first), (1 - share, second)):
        for defaults, chance in part.items():
            law[defaults] += weight * chance
    return {defaults: law[defaults] for defaults in sorted(law) if law[defaults]}
