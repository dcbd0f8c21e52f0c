"""The law, or distribution, of a portfolio's loss L, with its VaR, ES and each loan's part of ES.

A subclass fills in `losses` and their `chances`, from the `amounts` that the loans lose if they
default. `losses.py` uses `Enumerated` for a few loans, and `Transformed` for more.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from creditsim_tasks.arrays import Floats
from creditsim_tasks.portfolio.factor import Mixture

# This keeps P(L ≤ x) = α, when it holds exactly, from being lost to rounding.
_ROUNDING = 1e-11


class LossLaw(ABC):
    losses: Floats
    """The values that the loss can take, ascending."""
    chances: Floats

    def var(self, alpha: float) -> float:
        """Give the least x with P(L ≤ x) ≥ α."""
        return float(self.losses[self.place(alpha)])

    def es(self, alpha: float) -> float:
        """Give the mean of the worst 1 − α of outcomes."""
        return float((self.tail_weights(alpha) * self.chances) @ self.losses / (1 - alpha))

    @abstractmethod
    def contributions(self, alpha: float) -> Floats:
        """Give each loan's mean loss in the worst 1 − α of outcomes."""

    def place(self, alpha: float) -> int:
        """Give VaR's position in `losses`."""
        # Take the last, since rounding can make the chances of an approximation a little negative.
        too_likely = np.flatnonzero(self.above > 1 - alpha + _ROUNDING)
        return int(too_likely[-1]) + 1 if len(too_likely) else 0

    def tail_weights(self, alpha: float) -> Floats:
        """Weigh each loss: 1 above VaR, 0 below, and at it the share that makes up 1 − α."""
        at = self.place(alpha)
        weights = (np.arange(len(self.losses)) > at).astype(np.float64)
        weights[at] = np.clip((1 - alpha - self.above[at]) / self.chances[at], 0, 1)
        return weights

    @cached_property
    def above(self) -> Floats:
        """Give P(L > x) for each loss x."""
        return np.append(self.chances[:0:-1].cumsum()[::-1], 0.0)


class Enumerated(LossLaw):
    """This law goes through every set of loans that could default, so it suits only a few loans."""

    def __init__(self, amounts: Floats, mixture: Mixture, coarseness: float = 1.0) -> None:
        self._amounts = amounts
        factor, weights = mixture.nodes(coarseness)
        pds = mixture.pds_given(factor, np.arange(len(amounts)))
        # The two halves of the book are independent given the factor.
        middle = len(amounts) // 2
        first, second = _patterns(pds[:middle]), _patterns(pds[middle:])
        self._of_pattern = ((second * weights) @ first.T).ravel()
        self._defaults = np.arange(len(self._of_pattern))[:, None] >> np.arange(len(amounts)) & 1
        totals = self._defaults @ amounts
        # Sums that differ only by the order of their terms are one loss.
        rounded = np.round(totals / (amounts.sum() or 1), 13)
        _, firsts, self._place = np.unique(rounded, return_index=True, return_inverse=True)
        self.losses = totals[firsts]
        self.chances = np.bincount(self._place, self._of_pattern).astype(np.float64)

    def contributions(self, alpha: float) -> Floats:
        in_tail = self._of_pattern * self.tail_weights(alpha)[self._place]
        return np.asarray(self._amounts * (in_tail @ self._defaults) / (1 - alpha))


def _patterns(pds: Floats) -> Floats:
    """Give each pattern of defaults, which has a bit for each loan, its chance at each factor."""
    chances = np.ones((1, pds.shape[1]))
    for pd in pds:
        chances = np.concatenate([chances * (1 - pd), chances * pd])
    return chances
