"""Warnings about data that would train without complaint and give a misleading ranking."""

import re
from collections.abc import Iterator

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.irb.delong import placements
from creditsim_tasks.matrices import Features, Values, columns_of

SUSPICIOUS_AUC = 0.97
MANY_REPEATED = 0.05

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|ref|no|nr|num|number|index)($|[\W_]))|[a-z](Id|ID)$"
)
_MIN_ROWS = 30
_SAMPLED = 1_500
_BINS = 24
_MIN_TO_SEPARATE = 4
_MAX_STATUSES = 5


def warnings_about(loans: Loans) -> Iterator[str]:
    if (rate := np.average(loans.defaults, weights=loans.weights)) > 0.5:
        yield Note.warning(
            f"{rate:.0%} of the loans count as defaults. Is data.positive the right value?"
        )
    if names := identifiers(loans):
        yield Note.warning(
            f"like an identifier, yet used as a feature: {listing(names)}. See data.drop "
            "and data.id."
        )
    if names := list(_giveaways(loans)):
        yield Note.warning(
            f"predicts the target almost perfectly by itself: {listing(names)}. If it "
            "was not known when the loan was granted, list it in data.drop."
        )
    if (repeated := _repeated_rows(loans.values)) > MANY_REPEATED * len(loans):
        yield Note.warning(
            f"{repeated:,} rows ({repeated / len(loans):.0%}) repeat the features of an "
            "earlier one. Copies of one loan on both sides of a split flatter the flexible "
            "models."
        )


def identifiers(loans: Loans) -> list[str]:
    found = []
    for name, column, is_text in zip(
        loans.features, columns_of(loans.values), loans.is_text, strict=True
    ):
        start = column[:_SAMPLED]
        is_named = bool(_IDENTIFIER_NAME.search(name))
        if len(column) < _MIN_ROWS or (start % 1 != 0).any():
            continue
        # Single precision merges the neighbours among long numbers.
        is_long = is_named and start.min() > 2**24
        if is_long or len(np.unique(start)) > 0.9 * len(start):
            distinct = len(np.unique(column)) / len(column)
            is_counter = distinct == 1 and (
                np.ptp(column) < 2 * len(column) or (np.diff(column) > 0).all()
            )
            if is_long or is_counter or (distinct > 0.9 and (is_text or is_named)):
                found.append(name)
    return found


def _giveaways(loans: Loans) -> Iterator[str]:
    """By the default rates of a column's bins on one sample, judged on another."""
    rng = np.random.default_rng(0)
    classes = [
        rng.permutation(np.flatnonzero(loans.defaults == side))[:_SAMPLED] for side in (True, False)
    ]
    rarer = min(map(len, classes))
    if rarer < _MIN_TO_SEPARATE or len(loans) < _MIN_ROWS:
        return
    rows = np.concatenate(classes)
    defaults = loans.defaults[rows]
    for name, column, is_text in zip(
        loans.features, columns_of(loans.values), loans.is_text, strict=True
    ):
        values = np.nan_to_num(column[rows], nan=np.inf, posinf=np.inf)
        if rarer < _MIN_ROWS // 2:
            if _separates(values, defaults, is_text):
                yield name
            continue
        edges = np.unique(values if is_text else np.sort(values)[:: max(1, len(values) // _BINS)])
        # A value on an edge has a bin of its own, so a common one is told from those around it.
        bins = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
        if _held_out_auc(bins, defaults) > SUSPICIOUS_AUC:
            yield name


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


def _repeated_rows(values: Features) -> int:
    marks = np.zeros(len(values), dtype=np.uint64)
    for column in columns_of(values):
        mixed = marks ^ (marks >> np.uint64(29)) ^ column.view(np.uint32)
        marks = mixed * np.uint64(0x9E3779B97F4A7C15)
    return int(np.count_nonzero(np.diff(np.sort(marks)) == 0))
