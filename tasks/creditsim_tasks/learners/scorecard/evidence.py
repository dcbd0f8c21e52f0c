"""How much the training loans say about a bin, and how much it takes to believe them."""

import math

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.scorecard.characteristics import Codes
from creditsim_tasks.learners.scorecard.optimal_bins import Prices, Shape, best_bins, tally
from creditsim_tasks.learners.training import TrainingSet

PRICES = Prices(small_bin=2.5, turn=5.0, apart=4.0)
_PRIOR = 2.0
"""Each bin is given loans of the book's mix, with this many of the rarer outcome among them."""


class Evidence:
    """Its `counts` are pairs of good loans and defaults.

    With weights, each outcome's are scaled to its effective number of loans. That leaves every
    weight of evidence as it is, and says how far to trust it.
    """

    def __init__(self, train: TrainingSet, min_share: float, *, allows_small_bins: bool) -> None:
        self._outcomes = train.defaults.astype(np.uint8)
        given = train.weights_or_ones()
        weight, squares = (np.bincount(self._outcomes, given**power, 2) for power in (1, 2))
        self.totals = weight**2 / squares
        self._weights = given * (weight / squares)[self._outcomes]
        self._share_of_one = weight / weight.sum() / self.totals
        self._prior = _PRIOR * self.totals / self.totals.min()
        self._min_share = min_share
        self._prices = PRICES if allows_small_bins else PRICES._replace(small_bin=math.inf)

    def counts(self, codes: Codes) -> Floats:
        """By code."""
        return tally(codes, self._outcomes, self._weights)

    def woe(self, by_code: Floats, bin_of_code: Indices) -> Floats:
        """Each bin's weight of evidence: ln(share of the good loans / share of the defaults).

        Higher is safer. The prior shrinks a thin bin's toward 0, and keeps it finite in a bin with
        one outcome.
        """
        counts = _by_bin(by_code, bin_of_code)
        good, bad = ((counts + self._prior) / self.totals).T
        woe: Floats = np.log(good / bad)
        if not self._stands(counts[-1]):
            woe[-1] = 0
        return woe

    def information(self, by_code: Floats, bin_of_code: Indices, woe: Floats) -> Floats:
        """Each bin's part of the information value."""
        good, bad = (_by_bin(by_code, bin_of_code) / self.totals).T
        return np.asarray((good - bad) * woe)

    def most_information(self, rows: Indices) -> float:
        """A bound on the information value of a column that has one value outside these rows."""
        counts = np.bincount(self._outcomes[rows], self._weights[rows], 2)
        shares = counts / self.totals
        if shares.max() > 0.5:
            return math.inf
        of_the_rest = -shares.max() * math.log1p(-shares.max())
        return float(shares @ np.log1p(counts / self._prior) + of_the_rest)

    def _stands(self, counts: Floats) -> bool:
        """Whether the missing values have earned a weight of their own."""
        if counts @ self._share_of_one >= self._min_share:
            return True
        own = counts + self._prior
        gain = counts @ np.log(own / own.sum() / (self.totals / self.totals.sum()))
        return bool(gain > PRICES.small_bin)

    def merged(self, counts: Floats, shape: Shape, *, are_given: bool = False) -> Indices:
        """The first of these groups in each of the best bins. A shape with a sign is kept to, and
        groups that `are_given` by the user are merged for nothing else."""
        prices = self._prices
        if shape.sign:
            prices = prices._replace(turn=math.inf, apart=math.inf)
        if are_given:
            prices = prices._replace(small_bin=0.0)
        shares = counts @ self._share_of_one
        return best_bins(counts, shares, self._prior, self._min_share, shape, prices)[1]


def _by_bin(by_code: Floats, bin_of_code: Indices) -> Floats:
    return np.column_stack([np.bincount(bin_of_code, side) for side in by_code.T]).astype(float)
