"""A scorecard's characteristics: each feature cut into bins, with their weights of evidence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Floats, Indices, Matrix
from creditsim_tasks.learners.columns.binning import MISSING_BIN, Bins, binned
from creditsim_tasks.learners.scorecard.optimal_bins import best_bins, tally
from creditsim_tasks.learners.training import MISSING_LEVEL, TrainingSet
from creditsim_tasks.matrices import columns_of, take_columns

Codes = NDArray[np.uint8]

_SAMPLED = 101
_SMOOTHING = 0.5
"""Loans of the usual mix that are added to a bin with only one outcome, in units of the rarer."""


class BinRules(NamedTuple):
    min_bin_share: float
    max_prebins: int


@dataclass(frozen=True)
class Characteristic:
    """Its last bin is that of missing values. With no training loan in it, its evidence is 0."""

    feature: int
    columns: Indices
    """Of the training set: one for a number, and one for each level of text."""
    cuts: Floats
    """For a number: the least value of each bin after the first."""
    bin_of_code: Indices
    """For a number, by its code in `Bins`. For text, by its column; the next is any other level."""
    counts: Floats
    """By bin: the weight of its good loans and of its defaults."""
    is_text: bool

    @property
    def woe(self) -> Floats:
        """ln(share of the good loans / share of the defaults), so higher is safer."""
        totals = self.counts.sum(axis=0)
        lacks_one = self.counts.min(axis=1, keepdims=True) <= 0
        good, bad = (self.counts / totals + lacks_one * _SMOOTHING / totals.min()).T
        return np.asarray(np.log(good / bad))

    @property
    def iv(self) -> Floats:
        """Each bin's part of the information value."""
        good, bad = (self.counts / self.counts.sum(axis=0)).T
        return np.asarray((good - bad) * self.woe)

    def bins_of(self, values: Matrix) -> Indices:
        if self.is_text:
            return self.bin_of_code[_level_codes(values.T[self.columns] > 0.5)]
        column = values[:, self.columns[0]]
        found = np.searchsorted(self.cuts, column, side="right")
        return np.where(np.isnan(column), len(self.counts) - 1, found)


def characteristics(
    train: TrainingSet, rules: BinRules, signs: NDArray[np.int8]
) -> Iterator[tuple[Characteristic, Codes]]:
    """One for each feature that could have two bins, with its training rows' codes."""
    outcomes = train.defaults.astype(np.uint8)
    weights = train.weights_or_ones()
    min_weight = rules.min_bin_share * weights.sum()
    places, bins = train.derived(_binned_candidates, rules.min_bin_share)
    features = train.origins.feature[places]
    levels = train.origins.level[places]
    for feature in np.unique(features).tolist():
        columns = np.flatnonzero(features == feature)
        column = columns[0]
        if not np.isnan(levels[column]):
            # Resampling can blend levels, so a 0/1 column may hold other values too.
            codes = _level_codes(
                np.array([bins.lowest[at][bins.codes[at]] > 0.5 for at in columns])
            )
            by_code = tally(codes, outcomes, weights)
            bin_of_code = _text_bins(by_code, levels[columns], min_weight)
            cuts = np.empty(0)
        elif bins.sizes[column]:
            codes = bins.codes[column]
            by_code = tally(codes, outcomes, weights)
            own = by_code[: bins.sizes[column]]
            starts = _number_bins(
                own, by_code.sum(axis=0), min_weight, rules, signs[places[column]]
            )
            cuts = bins.lowest[column, starts[1:]]
            bin_of_code = np.searchsorted(starts, np.arange(MISSING_BIN + 1), side="right") - 1
            bin_of_code[MISSING_BIN] = len(starts)
        else:
            continue
        counts = np.column_stack([np.bincount(bin_of_code, side) for side in by_code.T]).astype(
            float
        )
        is_text = not np.isnan(levels[column])
        yield Characteristic(feature, places[columns], cuts, bin_of_code, counts, is_text), codes


def _binned_candidates(train: TrainingSet, min_bin_share: float) -> tuple[Indices, Bins]:
    """Columns and their bins. Most of a sparse book's are too near constant to be worth sorting."""
    everything = np.arange(train.values.shape[1])
    weights = train.weights_or_ones()
    # With fewer rows than this off one value, no second bin can be heavy enough.
    least_rows = min_bin_share * weights.sum() / weights.max() - 1
    is_candidate = ~np.isnan(train.origins.level)
    for place, column in enumerate(columns_of(train.values)):
        others = np.count_nonzero(
            column != np.sort(column[:_SAMPLED])[min(len(column), _SAMPLED) // 2]
        )
        is_candidate[place] |= others >= least_rows or bool(np.isnan(column).any())
    if not is_candidate.any() or is_candidate.mean() > 0.5:
        return everything, binned(train)  # The trees share these.
    places = everything[is_candidate]
    return places, binned(TrainingSet(take_columns(train.values, places), train.defaults))


def _level_codes(flags: NDArray[np.bool_]) -> Codes:
    """From a row of flags for each level."""
    return np.where(flags.any(axis=0), flags.argmax(axis=0), len(flags)).astype(np.uint8)


def _number_bins(
    counts: Floats, totals: Floats, min_weight: float, rules: BinRules, sign: int
) -> Indices:
    """Each bin's first code."""
    sizes = counts.sum(axis=1)
    first = np.arange(len(counts))
    if len(counts) > rules.max_prebins:
        # By each code's middle, so that a very common value is a group by itself.
        quantile = (sizes.cumsum() - sizes / 2) * rules.max_prebins // sizes.sum()
        first = np.flatnonzero(np.diff(quantile, prepend=-1))
    groups = np.add.reduceat(counts, first)
    found = [
        best_bins(groups, totals, min_weight, one) for one in ([int(sign)] if sign else (1, -1))
    ]
    return first[max(found, key=lambda pair: pair[0])[1]]


def _text_bins(by_code: Floats, levels: Floats, min_weight: float) -> Indices:
    """Rare levels are pooled with unseen ones. The rest are merged in order of default rate."""
    sizes = by_code.sum(axis=1)
    is_missing = np.zeros(len(sizes), bool)
    is_missing[: len(levels)] = levels == MISSING_LEVEL
    is_missing[MISSING_BIN] = True
    other = len(levels)
    group = np.where(sizes >= max(min_weight, np.finfo(float).tiny), np.arange(len(sizes)), other)
    pooled = np.column_stack([np.bincount(group, side * ~is_missing) for side in by_code.T]).astype(
        float
    )
    # Where no level is rare, an unseen one goes with the levels nearest the usual default rate.
    weight = pooled.sum(axis=1)
    usual = by_code[:, 1].sum() / sizes.sum()
    order = np.argsort(
        np.divide(pooled[:, 1], weight, np.full(len(weight), usual), where=weight > 0)
    )
    starts = best_bins(pooled[order], by_code.sum(axis=0), min_weight, 1)[1]
    bin_of_group = np.searchsorted(starts, np.argsort(order), side="right") - 1
    return np.where(is_missing, len(starts), bin_of_group[group])
