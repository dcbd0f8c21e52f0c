"""Warnings that one borrower has several rows, which a random split puts on both sides.

A flexible model then recognises the borrower, and seems to predict even pure noise.
`LoanSource.load` asks for this warning if the spec has no `split.group`. It names the borrowers'
column if one is found, and else looks for defaults whose nearest neighbour is nearly a copy.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from creditsim.task import Note
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.borrowers import (
    borrower_column,
    finest_features,
    keyed_column,
    repeated_id,
)
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import clocks_in
from creditsim_tasks.data.reading import Table
from creditsim_tasks.matrices import plain, take_columns, take_rows

_ADVICE = "Name the borrower's column in split.group, or flexible models will look too good."

_MAX_ROWS = 20_000
_SAMPLED_ROWS = 300
_QUERIES = 100
_NEIGHBOURS = 50
_CLOSE = 0.3
"""A near-copy is closer than this share of the distance to the 50th neighbour."""
_MIN_EXCESS = 0.25
_MIN_CASES = 10


def warnings_of_repeats(
    loans: Loans, table: Table, id_name: str | None, dropped: Iterable[str], *, at_random: bool
) -> Iterator[str]:
    if named := repeated_id(loans, table, id_name):
        name, repeats = named
        yield Note.warning(
            f"{repeats:,} rows repeat an earlier one's {name}, so borrowers lie on both sides of "
            f"the split. {_ADVICE}"
        )
        return
    # Out of time, a borrower that comes back is what the model will meet in use.
    if at_random and (column := borrower_column(loans, table, dropped)):
        yield Note.warning(
            f"rows with the same {column} are much alike, as when a borrower has several, and "
            f"they lie on both sides of the split. Set split.group: {column}, or flexible models "
            "will look too good."
        )
    elif at_random and (keys := keyed_column(loans, table, dropped, clocks_in(loans, table))):
        column, clock = keys
        yield Note.warning(
            f"a value of {column} recurs, but hardly within one period of {clock.name}, as in a "
            f"panel. Its rows lie on both sides of the split. Set split.group: {column}, and walk "
            "forward with split.date and split.every."
        )
    elif (share := _share_with_a_near_copy(loans)) is not None:
        yield Note.warning(
            f"about {share:.0%} of the defaults have a near-copy among the other rows, as when a "
            f"borrower has several, and those lie on both sides of the split. {_ADVICE}"
        )


def _share_with_a_near_copy(loans: Loans) -> float | None:
    """Give the share of the defaults that have a near-copy which defaulted too.

    It is `None` unless copies share their outcome far more often than merely similar loans do.
    """
    rows = min(len(loans), _MAX_ROWS)
    defaults = loans.defaults[:rows]
    if rows < 4 * _NEIGHBOURS or not defaults.any():
        return None
    points = _standardised(loans, rows)
    if not points.size:
        return None
    queries = np.random.default_rng(0).permutation(np.flatnonzero(defaults))[:_QUERIES]
    lengths = (points**2).sum(axis=1)
    # The squared distance from each of those defaults to every row, as queries × rows.
    squares = lengths[queries, None] + lengths - 2 * points[queries] @ points.T
    squares[np.arange(len(queries)), queries] = np.inf
    near = np.argpartition(squares, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    near = np.take_along_axis(near, np.take_along_axis(squares, near, 1).argsort(axis=1), 1)
    first, last = np.take_along_axis(squares, near[:, [0, -1]], 1).T
    is_close = first < _CLOSE**2 * last
    shares_outcome = is_close & defaults[near[:, 0]]
    # The further half of the neighbours shows how often merely similar loans default.
    expected = defaults[near[is_close, _NEIGHBOURS // 2 :]].mean(axis=1).sum()
    is_marked = shares_outcome.sum() - expected > max(_MIN_CASES, _MIN_EXCESS * len(queries))
    return float(shares_outcome.mean()) if is_marked else None


def _standardised(loans: Loans, rows: int) -> Floats:
    """Standardise the first rows of the numeric features that have the most distinct values."""
    sample = plain(take_rows(loans.values, np.arange(0, rows, 1 + rows // _SAMPLED_ROWS)))
    positions = finest_features(sample, loans)
    if not len(positions):
        return np.empty((rows, 0))
    finest = take_columns(loans.values, positions)
    values = plain(take_rows(finest, np.arange(rows))).astype(np.float64)
    scores: Floats = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    return np.nan_to_num(scores)
