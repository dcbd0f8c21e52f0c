"""Warnings of features that were not known when the loan was granted.

`screening.py` calls this when a file is read. Each feature is judged on a sample of the defaults
("bad") and of the good loans. It is suspect if it predicts the target almost perfectly, if some of
its values occur almost only among the defaults, or if some occur almost only among the good loans.
A "stray" is a loan on the wrong side of such values.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.irb.delong import placements
from creditsim_tasks.matrices import Values

_SUSPICIOUS_AUC = 0.97
_ADVICE = "If it was not known when the loan was granted, list it in data.drop."
_MIN_ROWS = 30
_SAMPLED = 1_500
"""The sample has at most this many loans of each outcome."""
_BINS = 24
_MIN_TO_SEPARATE = 4
_MAX_STATUSES = 5
_GROUP = "group"
"""A run with `split.group` has each loan's borrower under this key of `Loans.columns`."""

_STRAY_GOOD_LOANS = 0.001
"""This share of the good loans may have a value of the defaults, as when a loan has been cured."""
_MIN_MARKED = 0.15
"""The defaults' own values must mark this share of them. Real risk drivers mark fewer."""
_MIN_MARKED_LOANS = 10
_MIN_LEVEL_SHARE = 0.02
_MIN_PRECISION = 0.9

_STRAY_DEFAULTS = 0.001
"""This share of the defaults may have a good loans' value, as when a loan defaults once sold."""
_STRAY_FILLED = 0.02
"""A column that the other defaults leave blank may be filled for them this often, as a share of
how often it is filled for the good loans."""
_MIN_SPARED = 0.1
"""Values that no default has must mark this share of the good loans."""
_NEIGHBOURING_DEFAULTS = 10
_MIN_ABSENT = 50
_MIN_ABSENT_WHERE_RARE = 200
"""So many defaults must be absent where the book or the neighbours seldom default, since a top
grade may then well have none."""
_RARE = 0.05
_MAX_GRADES = 4


def warnings_of_leaks(loans: Loans) -> Iterator[str]:
    rng = np.random.default_rng(0)
    classes = [rng.permutation(np.flatnonzero(loans.defaults == side)) for side in (True, False)]
    if len(loans) < _MIN_ROWS:
        return
    rows_for = _sampler(classes, loans.columns.get(_GROUP))
    rate = float(np.average(loans.defaults, weights=loans.weights))
    giveaways, of_defaults, of_good_loans = [], [], []
    for name, column, is_text in loans.each_feature():
        rows = rows_for(column)
        sample, defaults = column[rows], loans.defaults[rows]
        if min(defaults.sum(), np.sum(~defaults)) < _MIN_TO_SEPARATE:
            continue
        if _gives_away(sample, defaults, is_text):
            giveaways.append(name)
            continue
        for words, marked in _values_of_defaults(column, sample, defaults, is_text):
            weights = None if loans.weights is None else loans.weights[marked]
            if (precision := np.average(loans.defaults[marked], weights=weights)) >= _MIN_PRECISION:
                of_defaults.append(
                    f"{name} ({precision:.0%} of the loans {words} defaulted, and they are "
                    f"{marked[loans.defaults].mean():.0%} of the defaults)"
                )
                break
        else:
            if safe_values := _values_of_good_loans(column, sample, defaults, is_text, rate):
                words, marked = safe_values
                of_good_loans.append(
                    f"{name} ({np.sum(marked & loans.defaults):,} of the {marked.sum():,} loans "
                    f"{words} defaulted)"
                )
    if giveaways:
        yield Note.warning(
            f"predicts the target almost perfectly by itself: {listing(giveaways)}. {_ADVICE}"
        )
    if of_defaults:
        yield Note.warning(f"may be known only after default: {listing(of_defaults)}. {_ADVICE}")
    if of_good_loans:
        yield Note.warning(
            f"may be known only for loans that did not default: {listing(of_good_loans)}. {_ADVICE}"
        )


def _sampler(classes: list[Indices], borrowers: Indices | None) -> Callable[[Values], Indices]:
    """Give a function that picks the rows by which to judge a column, from shuffled classes.

    A borrower's many loans are one piece of evidence about a column that describes the borrower.
    """
    by_loan = np.concatenate([rows[:_SAMPLED] for rows in classes])
    if borrowers is None:
        return lambda column: by_loan
    firsts = [np.sort(np.unique(borrowers[rows], return_index=True)[1]) for rows in classes]
    by_borrower = np.concatenate(
        [rows[first[:_SAMPLED]] for rows, first in zip(classes, firsts, strict=True)]
    )
    good = classes[1][np.argsort(borrowers[classes[1]], kind="stable")]
    repeats = np.flatnonzero(np.diff(borrowers[good]) == 0)
    repeats = repeats[:: len(repeats) // _SAMPLED + 1]
    pairs = np.array([good[repeats], good[repeats + 1]])
    return lambda column: by_borrower if _are_alike(column[pairs]) else by_loan


def _are_alike(pairs: Values) -> bool:
    """Say whether the ranks of two rows of values have a correlation above a half."""
    ranks = np.sort(pairs, axis=None).searchsorted(pairs)
    return bool(ranks.size and np.mean((ranks[0] - ranks[1]) ** 2) < ranks.var())


def _values_of_defaults(
    column: Values, sample: Values, defaults: Flags, is_text: bool
) -> Iterator[tuple[str, Flags]]:
    """Find values that many sampled defaults have and next to no good loan.

    Each finding is some words for those values, and flags for the book's loans that have them.
    """
    bad, good = sample[defaults], np.sort(sample[~defaults])
    enough = max(_MIN_MARKED * len(bad), _MIN_MARKED_LOANS)
    strays = int(_STRAY_GOOD_LOANS * len(good))
    known = good[~np.isnan(good)]
    if len(good) - len(known) <= strays and np.isnan(bad).sum() >= enough:
        yield "with no value", np.isnan(column)
    if len(known) <= 2 * strays:
        if np.sum(~np.isnan(bad)) >= enough:
            yield "with a value", ~np.isnan(column)
    elif is_text:
        levels, counts = np.unique(bad[~np.isnan(bad)], return_counts=True)
        is_common = counts >= max(_MIN_LEVEL_SHARE * len(bad), _MIN_MARKED_LOANS)
        is_telling = is_common & (_count_each(levels, known) <= strays)
        if counts[is_telling].sum() >= enough:
            yield "at some of its levels", np.isin(column, levels[is_telling])
    else:
        low, high = known[strays], known[-1 - strays]
        if np.sum(bad > high) >= enough:
            yield f"above {high:,.7g}", column > high
        if np.sum(bad < low) >= enough:
            yield f"below {low:,.7g}", column < low


def _values_of_good_loans(
    column: Values, sample: Values, defaults: Flags, is_text: bool, rate: float
) -> tuple[str, Flags] | None:
    """Find values that many good loans have and next to no default, and the loans that have them.

    Under an honest predictor the defaults thin out towards the safe end. Under a leak they stop at
    once, so the loans of the neighbouring values show that many defaults are absent.
    """
    bad, good = np.sort(sample[defaults]), np.sort(sample[~defaults])
    if len(bad) < _MIN_ABSENT:
        return None
    for words, marks, bad_counts, good_counts in _safe_values(bad, good, is_text):
        share = good_counts[0] / len(good)
        if share < _MIN_SPARED or len(good_counts) < 2:
            continue
        near_bad, near_good = bad_counts[1:].cumsum(), good_counts[1:].cumsum()
        is_enough = (near_bad >= _NEIGHBOURING_DEFAULTS) | (near_good >= _MIN_SPARED * len(good))
        # The neighbours are the next safest values, up to the first at which they are enough.
        last = is_enough.argmax() if is_enough.any() else -1
        ratio = near_bad[last] / max(near_good[last], 1)
        # At the neighbours' rate, the safe values would have had so many sampled defaults.
        absent = min(ratio * good_counts[0], len(bad))
        odds = rate / (1 - rate) * ratio * len(good) / len(bad)
        # No scale of grades leaves every default blank, or at one value beside a wealth of others.
        is_unfilled = np.isnan(bad[0]) or (bad[0] == bad[-1] and len(np.unique(good)) > _MAX_GRADES)
        is_rare = min(rate, odds / (1 + odds)) < _RARE and not is_unfilled
        if absent >= (_MIN_ABSENT_WHERE_RARE if is_rare else _MIN_ABSENT):
            return words, marks(column)
    return None


class _SafeValues(NamedTuple):
    """Next to no default has these values. The counts are of them, and then of their neighbours."""

    words: str
    marks: Callable[[Values], Flags]
    bad_counts: Indices
    good_counts: Indices


def _safe_values(bad: Values, good: Values, is_text: bool) -> Iterator[_SafeValues]:
    """Look at each end of a number, and at the common values. Both samples come sorted."""
    strays = int(_STRAY_DEFAULTS * len(bad))
    known_bad, known_good = (
        sample[: sample.searchsorted(np.float32("nan"))] for sample in (bad, good)
    )
    if len(known_bad) <= max(strays, _STRAY_FILLED * len(bad) * len(known_good) / len(good)):
        of_bad = np.array([len(known_bad), len(bad) - len(known_bad)])
        of_good = np.array([len(known_good), len(good) - len(known_good)])
        yield _SafeValues("with a value", lambda column: ~np.isnan(column), of_bad, of_good)
        return
    if not is_text:
        for word, sign in (("below", 1), ("above", -1)):
            rising_bad, rising_good = (sign * sample[::sign] for sample in (known_bad, known_good))
            edge = rising_bad[strays]
            if rising_good.searchsorted(edge) >= _MIN_SPARED * len(good):
                ends = np.unique(rising_bad[strays:])
                counts = (
                    np.diff([0, sample.searchsorted(edge), *sample.searchsorted(ends, "right")])
                    for sample in (rising_bad, rising_good)
                )
                marks = partial(np.greater if sign > 0 else np.less, sign * edge)
                yield _SafeValues(f"{word} {sign * edge:z,.7g}", marks, *counts)
    yield from _safe_levels(bad, good, is_text, strays)


def _safe_levels(bad: Values, good: Values, is_text: bool, strays: int) -> Iterator[_SafeValues]:
    """Take each common value as a level, the blank too, and all the rare values as one more."""
    steps = [max(1, int(_MIN_LEVEL_SHARE * len(sample))) for sample in (bad, good)]
    levels = np.unique(np.concatenate([bad[:: steps[0]], good[:: steps[1]]]))
    counts = np.array([_count_each(levels, bad), _count_each(levels, good)])  # 2 × levels
    is_common = (counts[0] > steps[0]) | (counts[1] > steps[1])
    levels, counts = levels[is_common], counts[:, is_common]
    counts = np.column_stack([counts, [len(bad), len(good)] - counts.sum(axis=1)])
    is_safe = counts[0] <= strays
    if not counts[1, is_safe].any():
        return
    others = counts[:, ~is_safe]
    others = others[:, np.argsort(-others[1] / others[0], kind="stable")]
    safe, unsafe = levels[is_safe[:-1]], levels[~is_safe[:-1]]

    def marks(column: Values) -> Flags:
        listed = unsafe if is_safe[-1] else safe
        is_listed = np.isin(column, listed) | (np.isnan(column) & np.isnan(listed).any())
        return np.asarray(is_listed != is_safe[-1])

    words = "at some of its levels" if is_text else "at some of its values"
    if len(safe) == 1 and not (is_safe[-1] and counts[1, -1]):
        if np.isnan(safe[0]):
            words = "with no value"
        elif not is_text:
            words = f"at {safe[0]:,.7g}"
        elif np.count_nonzero(~np.isnan(unsafe)) > 1:
            return  # One product among several may be safe, as a loan against a deposit is.
    yield _SafeValues(words, marks, *np.column_stack([counts[:, is_safe].sum(axis=1), others]))


def _count_each(levels: Values, ordered: Values) -> Indices:
    return ordered.searchsorted(levels, "right") - ordered.searchsorted(levels)


def _gives_away(sample: Values, defaults: Flags, is_text: bool) -> bool:
    """Tell whether the column alone predicts the target almost perfectly.

    Its bins get their default rates from one half of the sample, and are judged on the other.
    """
    values = np.nan_to_num(sample, nan=np.inf, posinf=np.inf)
    if min(defaults.sum(), np.sum(~defaults)) < _MIN_ROWS // 2:
        return _separates(values, defaults, is_text)
    edges = np.unique(values if is_text else np.sort(values)[:: max(1, len(values) // _BINS)])
    # A value on an edge has a bin of its own, so a common one is told from those around it.
    bins = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    return _held_out_auc(bins, defaults) > _SUSPICIOUS_AUC


def _separates(values: Values, defaults: Flags, is_text: bool) -> bool:
    """Tell whether the split is perfect. With so few defaults, anything less could be chance."""
    bad, good = values[defaults], values[~defaults]
    if is_text:
        return len(np.unique(values)) <= _MAX_STATUSES and not np.isin(bad, good).any()
    return bool(bad.min() > good.max() or bad.max() < good.min())


def _held_out_auc(bins: Indices, defaults: Flags) -> float:
    counts = np.bincount(bins[::2], None, bins.max() + 1)
    bad = np.bincount(bins[::2], defaults[::2], bins.max() + 1)
    rates = (bad + 0.5) / (counts + 1)
    return float(placements(defaults[1::2], rates[bins[1::2]]).of_defaults.mean())
