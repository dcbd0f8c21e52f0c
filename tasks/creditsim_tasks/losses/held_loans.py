"""A portfolio's VaR and expected shortfall (ES), and each loan's or segment's part of ES.

`Book` does the mathematics, under one Gaussian factor. This module joins each obligor's loans for
it, and lays its answers out as columns. The *granular* VaR is what VaR would be if every loan were
tiny, and *concentration* is the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.fitting.predictions import Predictions
from creditsim_tasks.portfolio.losses import Book

Row = dict[str, Any]

FIGURES = (
    *("alpha", "exposure", "expected_loss", "realised_loss"),
    *("var", "es", "granular_var", "concentration"),
)
SIZE = ("loans", "tested_share")
DRIVERS = ("alpha", "exposure", "pd", "contribution", "share_of_es")
SUMS = ("exposure", "expected_loss", "contribution", "share_of_es")
BY_LOAN = ("alpha", "rank", "loan", "loans", "pd", "has_own_pd", *SUMS)
BY_SEGMENT = ("alpha", "segment", "level", "loans", *SUMS)
NAMED_LOANS = 1_000
"""This many loans get a row each, and the others share one. A row for every loan of every model
would not fit in memory."""


class Segment(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def levels(self) -> Sequence[str]: ...

    @property
    def level_of(self) -> Indices:
        """Each of the book's loans has its place in `levels` here."""


@dataclass(frozen=True, eq=False)
class HeldLoans:
    """This is a portfolio, in which each array has a value for each loan of `tested`.

    `alphas` are the levels of VaR and ES. The loans' parts of ES are at the highest of them.
    """

    tested: Predictions
    exposure: Floats
    lgd: Floats
    correlation: Floats | float | str
    alphas: Sequence[float]
    has_own_pd: Flags
    """This is false for a loan that no fit tested, which has another loan's PD."""
    obligor_of: Indices | None = None
    """The loans with one number here default together. Without it, each defaults by itself."""

    @cached_property
    def book(self) -> Book:
        if (obligor_of := self.obligor_of) is None:
            return Book.gaussian(self.tested.pd, self.exposure, self.lgd, self.correlation)
        at_stake = self.exposure * self.lgd
        totals = np.bincount(obligor_of, at_stake)
        shares = at_stake / np.where(totals > 0, totals, 1)[obligor_of]
        # Means by the amounts at stake keep the expected loss. Rounding must not lift them.
        pd = np.bincount(obligor_of, shares * self.tested.pd).clip(max=1)
        correlation = self.correlation
        if isinstance(correlation, np.ndarray):
            correlation = np.bincount(obligor_of, shares * correlation).clip(max=correlation.max())
        return Book.gaussian(pd, totals, 1.0, correlation)

    @cached_property
    def figures(self) -> Row:
        """Give each of `FIGURES` and `SIZE`, with a value for each of the `alphas`."""
        book = self.book
        levels = len(self.alphas)
        var = np.array([book.var(alpha) for alpha in self.alphas])
        granular_var = np.array([book.granular_var(alpha) for alpha in self.alphas])
        return {
            "alpha": np.array(self.alphas),
            "exposure": np.full(levels, self.exposure.sum()),
            "expected_loss": np.full(levels, book.expected_loss),
            "realised_loss": np.full(levels, (self.exposure * self.lgd) @ self.tested.defaults),
            "var": var,
            "es": np.array([book.es(alpha) for alpha in self.alphas]),
            "granular_var": granular_var,
            "concentration": var - granular_var,
            "loans": np.full(levels, len(self.exposure)),
            "tested_share": np.full(levels, self.has_own_pd.mean()),
        }

    def by_loan(self) -> Row:
        """Give `BY_LOAN` for the loans that add most to ES, and then one row for any others."""
        top = _largest(self._contributions, NAMED_LOANS)
        row_of = np.full(len(self.exposure), len(top))
        row_of[top] = np.arange(len(top))
        sums = self._sums(row_of)
        others = np.full(len(sums["loans"]) - len(top), np.nan)
        return sums | {
            "rank": np.append(np.arange(1, len(top) + 1), others),
            "loan": np.append(self.tested.loans[top], others),
            "pd": np.append(self.tested.pd[top], others),
            "has_own_pd": np.append(self.has_own_pd[top], others),
        }

    def by_segment(self, segments: Sequence[Segment]) -> Row:
        """Give `BY_SEGMENT` for each level that has a loan, with positions in place of names."""
        parts = []
        for position, segment in enumerate(segments):
            sums = self._sums(segment.level_of[self.tested.loans])
            levels = np.flatnonzero(sums["loans"])
            place = {"segment": np.full(len(levels), position), "level": levels}
            parts.append(place | {name: values[levels] for name, values in sums.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in BY_SEGMENT}

    @cached_property
    def _contributions(self) -> Floats:
        parts = self.book.contributions(max(self.alphas))
        if (obligor_of := self.obligor_of) is None:
            return parts
        # Each loan has its expected loss, and a share of the rest by what more it could lose.
        at_stake = self.exposure * self.lgd
        expected = at_stake * self.tested.pd
        unexpected = parts - np.bincount(obligor_of, expected)
        totals = np.bincount(obligor_of, at_stake - expected)
        shares = (at_stake - expected) / np.where(totals > 0, totals, 1)[obligor_of]
        return np.asarray(expected + shares * unexpected[obligor_of])

    def _sums(self, row_of: Indices) -> Row:
        contribution = np.bincount(row_of, self._contributions)
        return {
            "alpha": np.full(len(contribution), max(self.alphas)),
            "loans": np.bincount(row_of),
            "exposure": np.bincount(row_of, self.exposure),
            "expected_loss": np.bincount(row_of, self.exposure * self.lgd * self.tested.pd),
            "contribution": contribution,
            "share_of_es": contribution / (contribution.sum() or math.nan),
        }


def _largest(values: Floats, count: int) -> Indices:
    """Give the places of the largest values in falling order, and equal ones as they come."""
    least = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    candidates = np.flatnonzero(values >= least)
    return candidates[np.argsort(-values[candidates], kind="stable")[:count]]
