"""Loans in the order of their PDs.

A grade, a bucket or the loans above a threshold are then a stretch of rows, so after one sort each
of their totals takes a few microseconds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices, PDs, Weights


def rising_order(pd: PDs) -> Indices:
    """Give the rows from the lowest PD to the highest."""
    if pd.dtype != np.float32:
        return pd.argsort()
    # Sorting integers that hold both the PD and the row is three times as fast as `argsort`.
    bits = np.ascontiguousarray(pd).view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    keys <<= 32
    keys |= np.arange(len(pd))
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys


def stretch_sums(terms: Floats, bounds: Indices) -> Floats:
    """Add up each row of `terms` from each bound to the next. The last bound is the row's end."""
    has_loans = bounds[1:] > bounds[:-1]
    sums = np.zeros((len(terms), len(has_loans)))
    sums[:, has_loans] = np.add.reduceat(terms, bounds[:-1][has_loans], axis=1)
    return sums


class Ranked:
    """This holds loans from the lowest PD to the highest. A score may stand in for the PDs."""

    def __init__(
        self, defaults: Flags, pd: PDs, weights: Weights = None, order: Indices | None = None
    ) -> None:
        self.order = rising_order(pd) if order is None else order
        """These are the loans' rows in the arrays that were given."""
        self.defaults = defaults[self.order]
        self.pd = pd[self.order]
        self.weights = None if weights is None else weights[self.order]
        self._totals: dict[tuple[float, ...], Floats] = {}

    def only(self, is_kept: Flags) -> Ranked:
        return Ranked(self.defaults, self.pd, self.weights, np.flatnonzero(is_kept))

    @cached_property
    def terms(self) -> Floats:
        """Give three rows, with each loan's weight, its weighted outcome and its weighted PD."""
        terms = np.empty((3, len(self.pd)))
        terms[0], terms[1], terms[2] = 1, self.defaults, self.pd
        return terms if self.weights is None else terms * self.weights

    def bounds(self, cut_offs: Sequence[float] | PDs) -> Indices:
        """Give the row where each grade starts, and the row where the last one ends.

        A grade includes its upper cut-off, in the PDs' own precision: stored in single, a PD of
        exactly 10% exceeds the double 0.1.
        """
        ends = np.array([-np.inf, *cut_offs, np.inf], dtype=self.pd.dtype)
        return self.pd.searchsorted(ends, "right")

    def totals(self, cut_offs: Sequence[float]) -> Floats:
        """Give the sums of `terms`, with a column for each grade."""
        scale = tuple(cut_offs)
        if scale not in self._totals:
            self._totals[scale] = stretch_sums(self.terms, self.bounds(cut_offs))
        return self._totals[scale].copy()

    def grade_of(self, cut_offs: Sequence[float]) -> Indices:
        """Give each loan's grade, counting from 0 and including the empty grades."""
        return np.repeat(np.arange(len(cut_offs) + 1), np.diff(self.bounds(cut_offs)))

    def above(self, thresholds: Sequence[float], odds: float = 1.0) -> Floats:
        """Give the defaults and the good loans in all, and then above each rising threshold.

        With `odds`, it counts them as if each loan's odds were that many times as high.
        """
        levels = np.asarray(thresholds)
        if odds != 1:
            exact = levels / (levels + odds * (1 - levels))
            # Rounded down, so that the same PDs lie above it in their own precision.
            levels = exact.astype(self.pd.dtype)
            levels = np.where(levels > exact, np.nextafter(levels, -1), levels)
        loans, defaults = stretch_sums(self.terms[:2], self.bounds(levels))
        return np.array([defaults, loans - defaults])[:, ::-1].cumsum(axis=1)[:, ::-1]

    @cached_property
    def tie_bounds(self) -> Indices:
        """Give the row at which each distinct PD starts, and then the end."""
        is_bound = np.ones(len(self.pd) + 1, dtype=bool)
        np.not_equal(self.pd[1:], self.pd[:-1], out=is_bound[1:-1])
        return np.flatnonzero(is_bound)

    @cached_property
    def corner_bounds(self) -> Indices:
        """Give the `tie_bounds` beside a default, and both ends. The ROC curve bends only there."""
        with_a_default = self.pd[self.defaults]
        is_bound = np.zeros(len(self.pd) + 1, dtype=bool)
        is_bound[self.pd.searchsorted(with_a_default, "left")] = True
        is_bound[self.pd.searchsorted(with_a_default, "right")] = True
        is_bound[0] = is_bound[-1] = True
        return is_bound.nonzero()[0]

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """Give the `flagged_counts` that shape the ROC curve, which are few on most books."""
        return self.flagged_counts(self.corner_bounds)

    def flagged_counts(self, bounds: Indices) -> tuple[Floats, Floats]:
        """Count the defaults and the good loans above each bound, from the last bound's 0."""
        flagged = len(self.pd) - bounds[::-1]
        if self.weights is None:
            caught = self.defaults[::-1].nonzero()[0].searchsorted(flagged).astype(np.float64)
            return caught, flagged - caught
        caught, false_alarms = (
            np.append(0.0, (self.weights * side)[::-1].cumsum())[flagged]
            for side in (self.defaults, ~self.defaults)
        )
        return caught, false_alarms

    def running_sums(self, terms: Floats, groups: int) -> Floats:
        """Give each row's running sum from 0, over groups of equal weight by rising PD.

        Tied loans count as alike, so the order of the file does not matter.
        """
        ties = self.tie_bounds
        ranks = ties if self.weights is None else np.append(0, self.weights.cumsum())[ties]
        ends = np.arange(1, groups + 1) / groups * ranks[-1]
        # Each group ends within one distinct PD, and takes a share of the loans that have it.
        after = ranks.searchsorted(ends if self.weights is not None else np.ceil(ends).astype(int))
        before = after - 1
        share = (ends - ranks[before]) / (ranks[after] - ranks[before])
        knots = np.sort(np.concatenate([[0], before, after]))
        running = np.zeros((len(terms), len(knots)))
        stretch_sums(terms, ties[knots]).cumsum(axis=1, out=running[:, 1:])
        low, high = running[:, knots.searchsorted(before)], running[:, knots.searchsorted(after)]
        return np.hstack([running[:, :1], low * (1 - share) + high * share])
