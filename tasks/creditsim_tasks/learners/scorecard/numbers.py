"""The bins of a feature that is a number."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.learners.columns.binning import MISSING_BIN, binned
from creditsim_tasks.learners.columns.profile import MAX_BINS, Ranges, profile
from creditsim_tasks.learners.scorecard.characteristics import Binned, Characteristic, Codes
from creditsim_tasks.learners.scorecard.evidence import Evidence
from creditsim_tasks.learners.scorecard.optimal_bins import Shape
from creditsim_tasks.learners.training import TrainingSet
from creditsim_tasks.matrices import Values, column_of

_MAX_MASSES = 3
"""At each end of a column, as with the codes −9, −8 and −7."""
_MIN_MASS = 10
"""In loans."""


class Wishes(NamedTuple):
    """What the settings say of one feature."""

    max_prebins: int
    sign: int
    special: Sequence[float]
    cuts: Sequence[float] | None


class _Coded(NamedTuple):
    """A column as bytes: its fine ranges in ascending order, then its special values."""

    codes: Codes
    lowest: Floats
    highest: Floats


def binned_number(
    train: TrainingSet, column: int, evidence: Evidence, wishes: Wishes
) -> Binned | None:
    """`None` for a column with one value."""
    special = np.array(wishes.special, np.float32)
    coded = _coded(train, column, special, wishes.cuts)
    if coded is None:
        return None
    by_code = evidence.counts(coded.codes)
    ranges = len(coded.lowest)
    starts = _starts(by_code[:ranges], coded.lowest == coded.highest, evidence, wishes)
    bin_of_code = np.searchsorted(starts, np.arange(MISSING_BIN + 1), side="right") - 1
    bin_of_code[ranges:] = len(starts) + np.arange(MISSING_BIN + 1 - ranges).clip(max=len(special))
    woe = evidence.woe(by_code, bin_of_code)
    characteristic = Characteristic(
        int(train.origins.feature[column]),
        np.array([column]),
        False,
        coded.lowest[starts[1:]],
        special.astype(np.float64),
        bin_of_code,
        woe,
        evidence.information(by_code, bin_of_code, woe),
    )
    return Binned(characteristic, coded.codes, woe)


def _coded(
    train: TrainingSet, column: int, special: Values, cuts: Sequence[float] | None
) -> _Coded | None:
    """The codes that the trees share, unless they blur a value that must be told apart."""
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
        # In single precision, as the features are: a value on a cut lies above it.
        edges = np.array([-np.inf, *cuts, np.inf], np.float32)
        lowest = edges[:-1]
        highest = edges[1:]
    codes = np.searchsorted(lowest[1:], values, side="right").astype(np.uint8)
    for code, value in enumerate(special, start=len(lowest)):
        codes[values == value] = code
    codes[np.isnan(values)] = MISSING_BIN
    return _Coded(codes, lowest.astype(np.float64), highest.astype(np.float64))


def _hides_a_mass(coded: _Coded, train: TrainingSet, column: int) -> bool:
    """Whether the least or the greatest value is common, yet shares its code with others."""
    ends = ((coded.lowest[0], coded.highest[0]), (coded.highest[-1], coded.lowest[-1]))
    return any(
        outer != inner
        and np.count_nonzero(column_of(train.values, column) == np.float32(outer)) >= _MIN_MASS
        for outer, inner in ends
    )


def _ranges(values: Values, limit: int) -> tuple[Values, Values]:
    """The least and greatest value of at most `limit` ranges. The outermost values stay single."""
    distinct, loans = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= limit:
        distinct = distinct if len(distinct) else np.zeros(1, np.float32)
        return distinct, distinct
    inner = slice(_MAX_MASSES, -_MAX_MASSES)
    merged = Ranges(distinct[inner], distinct[inner], loans[inner]).merged(limit - 2 * _MAX_MASSES)
    first = distinct[:_MAX_MASSES]
    last = distinct[-_MAX_MASSES:]
    return np.hstack([first, merged.lowest, last]), np.hstack([first, merged.highest, last])


def _starts(counts: Floats, is_single: Flags, evidence: Evidence, wishes: Wishes) -> Indices:
    """Each bin's first code."""
    if wishes.cuts is not None:
        if not wishes.sign:
            return np.arange(len(counts))
        return evidence.merged(counts, Shape(wishes.sign, 0, 0), are_given=True)
    sizes = counts.sum(axis=1)
    is_mass = is_single & (sizes >= _MIN_MASS)
    low, high = (int(end[:_MAX_MASSES].cumprod().sum()) for end in (is_mass, is_mass[::-1]))
    is_first = _starts_a_prebin(sizes, wishes.max_prebins)
    is_first[: low + 1] = is_first[len(sizes) - high :] = True
    first = np.flatnonzero(is_first)
    return first[evidence.merged(np.add.reduceat(counts, first), Shape(wishes.sign, low, high))]


def _starts_a_prebin(sizes: Floats, limit: int) -> Flags:
    """For each code. The prebins are quantiles, which lie closer together in the tails."""
    if len(sizes) <= limit:
        return np.ones(len(sizes), bool)
    # A column that is mostly zero spends one prebin on that, and the rest on its other values.
    sizes = sizes.clip(max=2 * (sizes.sum() - sizes.max()) / limit)
    middles = (sizes.cumsum() - sizes / 2) / sizes.sum()
    stretched = (middles + np.arccos(1 - 2 * middles) / np.pi) / 2
    return np.asarray(np.diff(np.floor(stretched * limit), prepend=-1) > 0)
