"""The bins of a scorecard's feature that is a number, and its terms: the columns for the logit.

A column is first cut into fine ranges, each with a byte as its *code*. These are grouped into
*prebins*, which are then merged into the best bins. A *mass* is a single value at an end of the
column that many loans have, and it may get a bin of its own. A *trend* is a rival term on fixed
quantiles, whose values only rise or only fall. Start at `number_terms`.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.columns.binning import MISSING_BIN, binned
from creditsim_tasks.learners.columns.profile import MAX_BINS, Ranges, profile
from creditsim_tasks.learners.scorecard.characteristics import Characteristic, Codes
from creditsim_tasks.learners.scorecard.evidence import Evidence, by_bin
from creditsim_tasks.learners.scorecard.optimal_bins import Shape
from creditsim_tasks.learners.scorecard.terms import Kind, Term
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values, column_of

_MAX_MASSES = 3
"""Each end of a column may have this many masses, as with the codes −9, −8 and −7."""
_MIN_MASS = 10
"""A value needs this many loans to count as a mass."""
_TREND_EDGES = (0.05, 0.12, 0.22, 0.35, 0.5, 0.65, 0.78, 0.88, 0.95)
"""A trend is cut at these quantiles. They lie closer in the tails, where it is steepest."""
_FREEDOM_OF_A_SMALL_BIN = 3
"""A small bin was kept because it looked extreme, and its z-score has a long tail."""
_ROUNDING = 1e-9


class FeatureSettings(NamedTuple):
    """`sign` is 1 if PD must rise with the feature, −1 if it must fall, and otherwise 0."""

    max_prebins: int
    sign: int
    special: Sequence[float]
    cuts: Sequence[float] | None


class _Coded(NamedTuple):
    """This is a column as bytes: its fine ranges in ascending order, then its special values."""

    codes: Codes
    lowest: Floats
    highest: Floats


@dataclass(frozen=True)
class _Number:
    """This is a coded column with its counts, from which terms with any ranges can be made."""

    feature: int
    column: int
    special: Values
    coded: _Coded
    by_code: Floats
    evidence: Evidence

    @property
    def fine_counts(self) -> Floats:
        return self.by_code[: len(self.coded.lowest)]

    def term(self, starts: Indices) -> Term:
        """Give the weights of evidence of all the bins, if the ranges start at these codes."""
        ranges = len(self.coded.lowest)
        bin_of_code = np.searchsorted(starts, np.arange(MISSING_BIN + 1), side="right") - 1
        apart = np.minimum(np.arange(MISSING_BIN + 1 - ranges), len(self.special))
        bin_of_code[ranges:] = len(starts) + apart
        counts = by_bin(self.by_code, bin_of_code)
        woe = self.evidence.woe(counts)
        characteristic = Characteristic(
            self.feature,
            np.array([self.column]),
            False,
            self.coded.lowest[starts[1:]],
            self.special.astype(np.float64),
            bin_of_code,
            woe,
            self.evidence.information(counts, woe),
        )
        overcount = self.evidence.overcount
        return Term(Kind.WEIGHTS, characteristic, self.coded.codes, counts, overcount, woe, woe)


def number_terms(
    train: TrainingSet, column: int, evidence: Evidence, given: FeatureSettings, *, in_parts: bool
) -> list[Term]:
    """Give the weights of evidence of the best bins. A column with one value has no term.

    With `in_parts`, each special value and the missing values have a term apart from the ranges,
    and the ranges have a trend for a rival.
    """
    special = np.array(given.special, np.float32)
    coded = _coded(train, column, special, given.cuts)
    if coded is None:
        return []
    feature = int(train.origins.feature[column])
    number = _Number(feature, column, special, coded, evidence.counts(coded.codes), evidence)
    starts = _starts(number.fine_counts, coded.lowest == coded.highest, evidence, given)
    if not in_parts:
        return [number.term(starts)]
    terms: list[Term] = []
    pooled = 0.0
    if number.by_code[len(coded.lowest) :].any():
        undivided = number.term(starts[:1])
        terms += _apart(undivided)
        pooled = undivided.fitted[0]
    if len(starts) > 1:
        term = number.term(starts)
        small = int(np.sum(evidence.shares(term.counts[: len(starts)]) < evidence.min_share))
        # A search among many cuts costs about one degree of freedom more than it has cuts.
        freedom = min(len(coded.lowest) - 2, len(starts) - 1) + _FREEDOM_OF_A_SMALL_BIN * small
        term = _on_ranges(term, term.fitted[: len(starts)] - pooled)
        terms.append(term._replace(freedom=freedom))
    if len(trend_starts := _trend_starts(number, given)) > 1:
        terms.append(_trend(number.term(trend_starts), given.sign))
    return terms


def _apart(undivided: Term) -> Iterator[Term]:
    """Give a term for each special value and for the missing ones, against the single range."""
    woe = undivided.fitted
    for at in range(1, len(woe)):
        if woe[at] and undivided.counts[at].any():
            values = (np.arange(len(woe)) == at) * (woe[at] - woe[0])
            yield undivided._replace(kind=Kind.APART, fitted=values, applied=values)


def _on_ranges(term: Term, of_ranges: Floats) -> Term:
    """Give the term these values in its ranges, and 0 in its other bins."""
    values = np.zeros(len(term.fitted))
    values[: len(of_ranges)] = of_ranges
    return term._replace(fitted=values, applied=values)


def _trend(term: Term, sign: int) -> Term:
    """Give the term the normal scores of its ranges, turned so that higher is safer."""
    counts = term.counts[: len(term.characteristic.cuts) + 1]
    sizes = counts.sum(axis=1)
    middles = (sizes.cumsum() - sizes / 2 + 0.5) / (sizes.sum() + 1)
    scores = np.array([NormalDist().inv_cdf(middle) for middle in middles])
    of_good, of_bad = scores @ counts / (counts.sum(axis=0) + _ROUNDING)
    direction = sign or (1 if of_bad > of_good else -1)
    # Halfway between the two lies average risk, which is what a value outside the ranges gets.
    term = _on_ranges(term, direction * ((of_good + of_bad) / 2 - scores))
    return term._replace(kind=Kind.TREND, may_reverse=not sign)


def _trend_starts(number: _Number, given: FeatureSettings) -> Indices:
    """Give the first code of each range of a trend. None has less than the least share."""
    if given.cuts is not None:
        return np.arange(len(number.fine_counts))
    below = number.evidence.shares(number.fine_counts).cumsum().tolist()
    least = max(number.evidence.min_share - _ROUNDING, _ROUNDING)
    end = bisect_right(below, below[-1] - least)
    edges: Sequence[float] = _TREND_EDGES
    if given.max_prebins <= len(edges):
        edges = [step / given.max_prebins for step in range(1, given.max_prebins)]
    starts = [0]
    reached = 0.0
    for edge in (share * below[-1] for share in edges):
        first = bisect_left(below, reached + least)
        if edge > reached and first < end:
            last = bisect_left(below, edge, first, end - 1)
            if last > first and edge - below[last - 1] < below[last] - edge:
                last -= 1
            starts.append(last + 1)
            reached = below[last]
    return np.array(starts)


def _coded(
    train: TrainingSet, column: int, special: Values, cuts: Sequence[float] | None
) -> _Coded | None:
    """Code the column, or give `None` if it has one value.

    It takes the codes that the trees share, unless they blur a value that must be told apart.
    """
    bins = binned(train)
    size = bins.sizes[column]
    if size + train.derived(profile).has_missing[column] < 2:
        return None
    shared = _Coded(bins.codes[column], bins.lowest[column, :size], bins.highest[column, :size])
    if cuts is None and not len(special) and not _hides_a_mass(shared, train, column):
        return shared
    values = column_of(train.values, column)
    if cuts is None:
        lowest, highest = _ranges(values[~np.isin(values, special)], MAX_BINS - len(special))
    else:
        # The cuts are in single precision like the features, so a value on a cut lies above it.
        edges = np.array([-np.inf, *cuts, np.inf], np.float32)
        lowest = edges[:-1]
        highest = edges[1:]
    codes = np.searchsorted(lowest[1:], values, side="right").astype(np.uint8)
    for code, value in enumerate(special, start=len(lowest)):
        codes[values == value] = code
    codes[np.isnan(values)] = MISSING_BIN
    return _Coded(codes, lowest.astype(np.float64), highest.astype(np.float64))


def _hides_a_mass(coded: _Coded, train: TrainingSet, column: int) -> bool:
    """Say whether the least or the greatest value is common, yet shares its code with others."""
    ends = ((coded.lowest[0], coded.highest[0]), (coded.highest[-1], coded.lowest[-1]))
    return any(
        outer != inner
        and np.count_nonzero(column_of(train.values, column) == np.float32(outer)) >= _MIN_MASS
        for outer, inner in ends
    )


def _ranges(values: Values, limit: int) -> tuple[Values, Values]:
    """Give the ends of at most `limit` ranges of the values. The outermost values stay single."""
    distinct, loans = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= limit:
        distinct = distinct if len(distinct) else np.zeros(1, np.float32)
        return distinct, distinct
    inner = slice(_MAX_MASSES, -_MAX_MASSES)
    merged = Ranges(distinct[inner], distinct[inner], loans[inner]).merged(limit - 2 * _MAX_MASSES)
    first = distinct[:_MAX_MASSES]
    last = distinct[-_MAX_MASSES:]
    return np.hstack([first, merged.lowest, last]), np.hstack([first, merged.highest, last])


def _starts(
    counts: Floats, is_single: Flags, evidence: Evidence, given: FeatureSettings
) -> Indices:
    """Give each bin's first code."""
    if given.cuts is not None:
        if not given.sign:
            return np.arange(len(counts))
        return evidence.merged(counts, Shape(given.sign, 0, 0), are_given=True)
    sizes = counts.sum(axis=1)
    is_mass = is_single & (sizes >= _MIN_MASS)
    low, high = (int(end[:_MAX_MASSES].cumprod().sum()) for end in (is_mass, is_mass[::-1]))
    is_first = _starts_a_prebin(sizes, given.max_prebins)
    is_first[: low + 1] = is_first[len(sizes) - high :] = True
    first = np.flatnonzero(is_first)
    return first[evidence.merged(np.add.reduceat(counts, first), Shape(given.sign, low, high))]


def _starts_a_prebin(sizes: Floats, limit: int) -> Flags:
    """Flag each code that starts a prebin. Prebins are quantiles, closer together in the tails."""
    if len(sizes) <= limit:
        return np.ones(len(sizes), bool)
    # A column that is mostly zero spends one prebin on that, and the rest on its other values.
    sizes = sizes.clip(max=2 * (sizes.sum() - sizes.max()) / limit)
    middles = (sizes.cumsum() - sizes / 2) / sizes.sum()
    stretched = (middles + np.arccos(1 - 2 * middles) / np.pi) / 2
    return np.asarray(np.diff(np.floor(stretched * limit), prepend=-1) > 0)
