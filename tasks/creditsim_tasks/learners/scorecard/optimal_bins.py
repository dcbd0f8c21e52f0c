"""Merging a scorecard feature's ordered groups of loans into bins, by dynamic programming.

The best bins have the greatest log likelihood, less a *price* for each small bin and for each
departure from default rates that only rise or only fall. `Evidence` calls this for each feature.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.compiled.compiling import inner_kernel, kernel

_ROUNDING = 1e-12

# How the default rates have run so far, up to the last bin.
_START = 0
_RISING = 1
_FALLING = 2
_RISING_FROM_VALLEY = 3
_FALLING_FROM_PEAK = 4
_APART_AT_THE_TOP = 5
_SHAPES = 6


class Prices(NamedTuple):
    """Each of these liberties must add so much to the log likelihood. Infinity forbids it."""

    small_bin: float
    turn: float
    """This is the price of a peak or a valley. There is at most one."""
    apart: float
    """This is the price of each value at an end that is exempt from the shape of the others."""


class Shape(NamedTuple):
    """This says what the default rates may do from bin to bin."""

    sign: int
    """This is 1 if they must start by rising, −1 by falling, and 0 if either will do."""
    low_masses: int
    high_masses: int
    """So many groups at each end are single values that may stand apart."""


def tally(codes: NDArray[np.uint8], outcomes: NDArray[np.uint8], weights: Floats) -> Floats:
    """Give the weight of the good loans and of the defaults that have each code."""
    # Four copies take turns, so that a run of one code does not wait for its own last sum.
    totals = np.zeros((4, 256, 2))
    _add_up(codes, outcomes, weights, totals)
    return np.asarray(totals.sum(axis=0))


@kernel
def _add_up(
    codes: NDArray[np.uint8], outcomes: NDArray[np.uint8], weights: Floats, totals: Floats
) -> None:
    for row in range(len(codes)):
        totals[row & 3, codes[row], outcomes[row]] += weights[row]


def best_bins(
    counts: Floats, shares: Floats, prior: Floats, min_share: float, shape: Shape, prices: Prices
) -> tuple[float, Indices]:
    """Merge neighbouring groups into the bins with the greatest log likelihood, less their prices.

    `counts` has each group's good loans and defaults, and `shares` its part of the book. A bin's
    default rate is taken with the good loans and defaults of `prior` added. The result is that
    greatest value, and each bin's first group.

    Whether bins can go on depends only on the last one's rate and on how the rates have run. So
    the best value is kept for each last bin, from `start` up to `end`, and each such run.
    """
    groups = len(counts)
    rate = np.zeros((groups + 1, groups))
    value = np.full((groups + 1, groups, _SHAPES), -np.inf)
    before = np.zeros((*value.shape, 2), np.intp)
    _fill_table(counts, shares, prior, min_share, shape, prices, rate, value, before)
    end = groups
    start, run = divmod(int(value[end].argmax()), _SHAPES)
    greatest = float(value[end, start, run])
    starts = [start]
    while start:
        end, (start, run) = start, before[end, start, run].tolist()
        starts.append(start)
    return greatest, np.array(starts[::-1], np.intp)


@kernel
def _fill_table(
    counts: Floats,
    shares: Floats,
    prior: Floats,
    min_share: float,
    shape: Shape,
    prices: Prices,
    rate: Floats,
    value: Floats,
    before: Indices,
) -> None:
    """Fill in each last bin's `rate` and `value`, and in `before` the previous start and run."""
    groups = len(counts)
    for end in range(1, groups + 1):
        good = bad = share = 0.0
        for start in range(end - 1, -1, -1):
            good += counts[start, 0]
            bad += counts[start, 1]
            share += shares[start]
            own_rate = rate[end, start] = (bad + prior[1]) / (good + bad + prior[0] + prior[1])
            worth = bad * np.log(own_rate) + good * np.log1p(-own_rate)
            if share < min_share - _ROUNDING and end - start < groups:
                worth -= prices.small_bin
            best = value[end, start]
            if start == 0:
                best[_START] = worth
            is_high_mass = end - start == 1 and start >= groups - shape.high_masses
            for earlier in range(start):
                step = own_rate - rate[start, earlier]
                follows_low_mass = start - earlier == 1 and start <= shape.low_masses
                for run in range(_SHAPES):
                    so_far = value[start, earlier, run] + worth
                    if so_far == -np.inf:
                        continue
                    for after, price in (
                        _going_on(run, step, shape.sign, prices.turn),
                        (_START, prices.apart if follows_low_mass and run == _START else np.inf),
                        (_APART_AT_THE_TOP, prices.apart if is_high_mass else np.inf),
                    ):
                        if so_far - price > best[after]:
                            best[after] = so_far - price
                            before[end, start, after, 0] = earlier
                            before[end, start, after, 1] = run


@inner_kernel
def _going_on(run: int, step: float, sign: int, turn: float) -> tuple[int, float]:
    """Give the run after the rate has moved by `step`, and the price of that."""
    if abs(step) <= _ROUNDING or run == _APART_AT_THE_TOP:
        return run, np.inf
    rises = step > 0
    if run == _START:
        return _RISING if rises else _FALLING, np.inf if sign * step < 0 else 0.0
    if rises == (run in (_RISING, _RISING_FROM_VALLEY)):
        return run, 0.0
    if run == _RISING:
        return _FALLING_FROM_PEAK, turn
    return _RISING_FROM_VALLEY, turn if run == _FALLING else np.inf
