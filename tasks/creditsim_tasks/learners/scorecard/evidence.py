"""A scorecard's counts of good loans and defaults, and the weights of evidence that they give.

A fit makes one `Evidence` of its training loans, and uses it to bin every feature. A feature's
`counts` are bins × 2: the good loans, then the defaults. Its last bin is that of missing values.
"""

import math
from copy import copy

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.scorecard.characteristics import Codes
from creditsim_tasks.learners.scorecard.optimal_bins import Prices, Shape, best_bins, tally
from creditsim_tasks.learners.training import TrainingSet

PRICES = Prices(small_bin=2.5, turn=5.0, apart=4.0)
"""A small bin, a turn in the rates or an end value apart must add this to the log likelihood."""
_PRIOR = 2.0
"""Each bin is given loans of the book's mix, with this many of the rarer outcome among them."""


class Evidence:
    """This counts the training loans by bin, as pairs of good loans and defaults.

    With weights, each outcome's are scaled to its effective number of loans. That leaves every
    weight of evidence as it is, and says how far to trust it. With `discounts_repeats`,
    oversampled rows are no more evidence than their originals.
    """

    def __init__(
        self,
        train: TrainingSet,
        min_share: float,
        *,
        allows_small_bins: bool,
        discounts_repeats: bool = False,
    ) -> None:
        self.outcomes = train.defaults.astype(np.uint8)
        given = train.weights_or_ones()
        weight, squares = (np.bincount(self.outcomes, given**power, 2) for power in (1, 2))
        if discounts_repeats and train.resampled:
            originals = np.bincount(train.resampled.original.defaults, minlength=2)
            squares = np.maximum(squares, weight**2 / originals)
        self.totals = weight**2 / squares
        self.weights = given * (weight / squares)[self.outcomes]
        self.overcount = 1.0
        self.min_share = min_share
        self._share_of_one = weight / weight.sum() / self.totals
        self._prior = _PRIOR * self.totals / self.totals.min()
        self._prices = PRICES if allows_small_bins else PRICES._replace(small_bin=math.inf)

    def design_effect(self, codes: Codes, borrowers: Indices) -> float:
        """Give how many loans of the same borrowers are worth one, as evidence about a feature.

        That is the variance of its score summed by borrower, over that summed by loan. It is near
        1 for a feature that varies freely among a borrower's loans, even if they default together.
        """
        sizes = self.counts(codes).sum(axis=1)
        ranks = (sizes.cumsum() - sizes / 2) / sizes.sum() - 0.5
        scores = ranks[codes] * self.weights * (self.outcomes - self.totals[1] / self.totals.sum())
        scores -= scores.mean()
        by_borrower = np.bincount(borrowers, scores)
        if by_borrower @ by_borrower <= scores @ scores:
            return 1.0
        return float(by_borrower @ by_borrower / (scores @ scores))

    def discounted(self, overcount: float) -> "Evidence":
        """Give the evidence in which this many loans count as one."""
        discounted = copy(self)
        discounted.overcount = overcount
        discounted._share_of_one = self._share_of_one * overcount
        return discounted

    def counts(self, codes: Codes) -> Floats:
        """Give the good loans and the defaults that have each code."""
        return tally(codes, self.outcomes, self.weights) / self.overcount

    def shares(self, counts: Floats) -> Floats:
        """Give the part of the book that each of these pairs makes up."""
        return np.asarray(counts @ self._share_of_one)

    def woe(self, counts: Floats) -> Floats:
        """Give each bin's weight of evidence: ln(share of the good loans / share of the defaults).

        Higher is safer. The prior shrinks a thin bin's toward 0, and keeps it finite in a bin with
        one outcome.
        """
        good, bad = ((counts + self._prior) / self.totals).T
        woe: Floats = np.log(good / bad)
        if not self._stands(counts[-1]):
            woe[-1] = 0
        return woe

    def information(self, counts: Floats, woe: Floats) -> Floats:
        """Give each bin's part of the information value."""
        good, bad = (self.overcount * counts / self.totals).T
        return np.asarray((good - bad) * woe)

    def most_information(self, rows: Indices) -> float:
        """Bound the information value of a column that has one value outside these rows."""
        counts = np.bincount(self.outcomes[rows], self.weights[rows], 2)
        shares = counts / self.totals
        if shares.max() > 0.5:
            return math.inf
        of_the_rest = -shares.max() * math.log1p(-shares.max())
        return float(shares @ np.log1p(counts / self._prior) + of_the_rest)

    def sets_apart(self, rows: Indices) -> bool:
        """Say whether these few rows differ from the book by enough to earn a bin of their own."""
        return self._stands(np.bincount(self.outcomes[rows], self.weights[rows], 2).astype(float))

    def _stands(self, counts: Floats) -> bool:
        """Say whether a bin, such as that of missing values, has earned a weight of its own."""
        if self.shares(counts) >= self.min_share:
            return True
        own = counts + self._prior
        gain = counts @ np.log(own / own.sum() / (self.totals / self.totals.sum()))
        return bool(gain > PRICES.small_bin)

    def merged(self, counts: Floats, shape: Shape, *, are_given: bool = False) -> Indices:
        """Merge neighbouring groups into the best bins, and give each bin's first group.

        A shape with a sign is kept to, and groups that `are_given` by the user are merged for
        nothing else.
        """
        prices = self._prices
        if shape.sign:
            prices = prices._replace(turn=math.inf, apart=math.inf)
        if are_given:
            prices = prices._replace(small_bin=0.0)
        return best_bins(counts, self.shares(counts), self._prior, self.min_share, shape, prices)[1]


def by_bin(by_code: Floats, bin_of_code: Indices) -> Floats:
    return np.column_stack([np.bincount(bin_of_code, side) for side in by_code.T]).astype(float)
