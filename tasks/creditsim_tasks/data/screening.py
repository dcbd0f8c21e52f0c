"""Warnings about data that would train without complaint and give a misleading ranking.

`LoanSource` adds them to the notes of every file that it reads. They cover a target that may be the
wrong way round, identifiers and leaks among the features, and repeated rows.
"""

import re
from collections.abc import Iterator

import numpy as np

from creditsim.task import Note
from creditsim.wording import listing
from creditsim_tasks.data.leaks import warnings_of_leaks
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.matrices import Features, columns_of

_MANY_REPEATED = 0.05
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|ref|no|nr|num|number|index)($|[\W_]))|[a-z](Id|ID)$"
)
_MIN_ROWS = 30
_SAMPLED = 1_500


def warnings_about(loans: Loans) -> Iterator[str]:
    if (rate := np.average(loans.defaults, weights=loans.weights)) > 0.5:
        yield Note.warning(
            f"{rate:.0%} of the loans count as defaults. Is data.positive the right value?"
        )
    if not loans.features:
        return
    if names := identifiers(loans):
        yield Note.warning(
            f"like an identifier, yet used as a feature: {listing(names)}. See data.drop "
            "and data.id."
        )
    yield from warnings_of_leaks(loans)
    if (repeated := _repeated_rows(loans.values)) > _MANY_REPEATED * len(loans):
        yield Note.warning(
            f"{repeated:,} rows ({repeated / len(loans):.0%}) repeat the features of an "
            "earlier one. Copies of one loan on both sides of a split flatter the flexible "
            "models."
        )


def identifiers(loans: Loans) -> list[str]:
    """List the features that look like an identifier, by their values and their names."""
    names = []
    for name, column, is_text in loans.each_feature():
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
                names.append(name)
    return names


def _repeated_rows(values: Features) -> int:
    """Count the rows whose features repeat an earlier row's, by a hash of each row."""
    hashes = np.zeros(len(values), dtype=np.uint64)
    for column in columns_of(values):
        mixed = hashes ^ (hashes >> np.uint64(29)) ^ column.view(np.uint32)
        hashes = mixed * np.uint64(0x9E3779B97F4A7C15)
    return int(np.count_nonzero(np.diff(np.sort(hashes)) == 0))
