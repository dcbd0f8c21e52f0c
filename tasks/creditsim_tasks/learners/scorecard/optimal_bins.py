"""The monotone bins with the greatest information value, by dynamic programming."""

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.compiled.compiling import kernel

_ROUNDING = 1e-12


@kernel
def tally(codes: NDArray[np.uint8], outcomes: NDArray[np.uint8], weights: Floats) -> Floats:
    """For each code, the weight of its good loans and of its defaults."""
    # Four copies in turn, so that a run of one code does not wait for its own last sum.
    totals = np.zeros((4, 256, 2))
    for row in range(len(codes)):
        totals[row & 3, codes[row], outcomes[row]] += weights[row]
    summed: Floats = totals.sum(axis=0)
    return summed


@kernel
def best_bins(
    counts: Floats, totals: Floats, min_weight: float, sign: int
) -> tuple[float, Indices]:
    """Merge neighbouring groups so that default rates strictly rise (sign 1) or fall (−1).

    Args:
        counts: For each group in order, the weight of its good loans and of its defaults.
        totals: The same two for all loans, with those whose value is missing.
        min_weight: The least that a bin may hold. It must also hold both outcomes.

    Returns:
        The information value, and each bin's first group. One bin, if no others are allowed.
    """
    groups = len(counts)
    running = np.zeros((groups + 1, 2))
    for group in range(groups):
        running[group + 1] = running[group] + counts[group]
    # For a last bin from `start` up to `end`: its rate, the best value, and where the bin before
    # it starts. Whether bins can go on depends on that rate alone.
    rate = np.zeros((groups, groups + 1))
    value = np.full((groups, groups + 1), -np.inf)
    before = np.zeros((groups, groups + 1), np.intp)
    for end in range(1, groups + 1):
        for start in range(end):
            good = running[end, 0] - running[start, 0]
            bad = running[end, 1] - running[start, 1]
            if min(good, bad) <= 0 or good + bad < min_weight * (1 - _ROUNDING):
                continue
            rate[start, end] = sign * bad / (good + bad)
            best = -np.inf if start else 0.0
            for earlier in range(start):
                rises = rate[earlier, start] < rate[start, end] - _ROUNDING
                if rises and value[earlier, start] > best:
                    best = value[earlier, start]
                    before[start, end] = earlier
            good_share = good / totals[0]
            bad_share = bad / totals[1]
            value[start, end] = best + (good_share - bad_share) * np.log(good_share / bad_share)
    end = groups
    start = int(np.argmax(value[:, end]))
    information = value[start, end]
    starts = [start]
    while start:
        start, end = before[start, end], start
        starts.append(start)
    return information, np.array(starts[::-1])
