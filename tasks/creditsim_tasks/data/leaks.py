"""Warnings of features that were not known when the loan was granted."""

from collections.abc import Iterator

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.irb.delong import placements
from creditsim_tasks.matrices import Values, columns_of

SUSPICIOUS_AUC = 0.97

_ADVICE = "If it was not known when the loan was granted, list it in data.drop."
_MIN_ROWS = 30
_SAMPLED = 1_500
"""Loans of each outcome."""
_BINS = 24
_MIN_TO_SEPARATE = 4
_MAX_STATUSES = 5

_STRAY_GOOD_LOANS = 0.001
"""The share that may have a value of the defaults, as when a loan has been cured."""
_MIN_MARKED = 0.15
"""The share of the defaults that such values must mark. Real risk drivers mark fewer."""
_MIN_MARKED_LOANS = 10
_MIN_LEVEL_SHARE = 0.02
_MIN_PRECISION = 0.9


def warnings_of_leaks(loans: Loans) -> Iterator[str]:
    rng = np.random.default_rng(0)
    classes = [
        rng.permutation(np.flatnonzero(loans.defaults == side))[:_SAMPLED] for side in (True, False)
    ]
    if min(map(len, classes)) < _MIN_TO_SEPARATE or len(loans) < _MIN_ROWS:
        return
    rows = np.concatenate(classes)
    defaults = loans.defaults[rows]
    giveaways, telltales = [], []
    for name, column, is_text in zip(
        loans.features, columns_of(loans.values), loans.is_text, strict=True
    ):
        sample = column[rows]
        if _gives_away(sample, defaults, is_text):
            giveaways.append(name)
            continue
        for which, marked in _values_of_defaults(column, sample, defaults, is_text):
            weights = None if loans.weights is None else loans.weights[marked]
            if (precision := np.average(loans.defaults[marked], weights=weights)) >= _MIN_PRECISION:
                telltales.append(
                    f"{name} ({precision:.0%} of the loans {which} defaulted, and they are "
                    f"{marked[loans.defaults].mean():.0%} of the defaults)"
                )
                break
    if giveaways:
        yield Note.warning(
            f"predicts the target almost perfectly by itself: {listing(giveaways)}. {_ADVICE}"
        )
    if telltales:
        yield Note.warning(f"may be known only after default: {listing(telltales)}. {_ADVICE}")


def _values_of_defaults(
    column: Values, sample: Values, defaults: Flags, is_text: bool
) -> Iterator[tuple[str, Flags]]:
    """Values that many sampled defaults have and next to no good loan: words for them, and which
    of the book's loans have them."""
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
        among_good = np.searchsorted(known, levels, "right") - np.searchsorted(known, levels)
        is_common = counts >= max(_MIN_LEVEL_SHARE * len(bad), _MIN_MARKED_LOANS)
        is_telling = is_common & (among_good <= strays)
        if counts[is_telling].sum() >= enough:
            yield "at some of its levels", np.isin(column, levels[is_telling])
    else:
        low, high = known[strays], known[-1 - strays]
        if np.sum(bad > high) >= enough:
            yield f"above {high:,.7g}", column > high
        if np.sum(bad < low) >= enough:
            yield f"below {low:,.7g}", column < low


def _gives_away(sample: Values, defaults: Flags, is_text: bool) -> bool:
    """By the default rates of a column's bins on half of the sample, judged on the other."""
    values = np.nan_to_num(sample, nan=np.inf, posinf=np.inf)
    if min(defaults.sum(), np.sum(~defaults)) < _MIN_ROWS // 2:
        return _separates(values, defaults, is_text)
    edges = np.unique(values if is_text else np.sort(values)[:: max(1, len(values) // _BINS)])
    # A value on an edge has a bin of its own, so a common one is told from those around it.
    bins = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    return _held_out_auc(bins, defaults) > SUSPICIOUS_AUC


def _separates(values: Values, defaults: Flags, is_text: bool) -> bool:
    """With too few defaults to hold any out, only a perfect split is told from chance."""
    bad, good = values[defaults], values[~defaults]
    if is_text:
        return len(np.unique(values)) <= _MAX_STATUSES and not np.isin(bad, good).any()
    return bool(bad.min() > good.max() or bad.max() < good.min())


def _held_out_auc(bins: Indices, defaults: Flags) -> float:
    counts, bad = (
        np.bincount(bins[::2], weights, bins.max() + 1) for weights in (None, defaults[::2])
    )
    rates = (bad + 0.5) / (counts + 1)
    return float(placements(defaults[1::2], rates[bins[1::2]]).of_defaults.mean())
