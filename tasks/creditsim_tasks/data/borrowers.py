"""Finding the column that names a borrower with several rows, whatever it is called.

Two rows of one borrower are far more alike than two rows of borrowers whose identifiers are next
to each other. An amount or a score fails that test: rows with the same value are no more alike
than rows with nearly the same.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from creditsim import InputError
from creditsim_tasks.arrays import Floats, Indices, Matrix, PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.reading import Table
from creditsim_tasks.matrices import Features, column_of, plain, take_columns, take_rows

MAX_ROWS_PER_BORROWER = 200
MIN_BORROWERS = 30

_GLANCED_ROWS = 1_000
_SEARCHED_ROWS = 20_000
_PAIRS = 600
_MIN_REPEATED = 0.2
"""At least this share of the rows must have a value that another row has too."""
_MAX_DISTANCE = 0.75
"""One borrower's rows must be closer than this share of the distance between neighbours' rows.
Firms' yearly ratios gave 0.66, and the round amounts that card holders pay gave 0.83."""
_MAX_FEATURES = 40
_MIN_DISTINCT = 10
_EXACT_UP_TO = 2**24
"""Single precision holds whole numbers exactly up to here, and merges neighbours above it."""


def borrower_column(loans: Loans, table: Table, left_out: Iterable[str]) -> str | None:
    """Find the borrowers' column among the features and the file's columns `left_out`, if any."""
    rng = np.random.default_rng(0)
    sampled_rows = np.sort(rng.permutation(len(loans))[:_GLANCED_ROWS])
    sample = plain(take_rows(loans.values, sampled_rows))
    positions = finest_features(sample, loans)
    compared = take_columns(loans.values, positions)
    distances = {}
    for name, ids in identifier_candidates(loans, table, left_out, sample):
        others = np.array([loans.features[position] != name for position in positions], dtype=bool)
        if others.any() and (pairs := _pairs(ids, ids[sampled_rows], rng)):
            # The median, since a feature that only repeats this column makes no borrower of it.
            ratios = _distance_ratios(compared, *pairs)[others]
            chance = min(map(len, pairs)) ** -0.5
            distances[name] = np.quantile(ratios, 0.5, method="higher") + chance
    closest = min(distances, key=distances.__getitem__, default=None)
    return closest if closest and distances[closest] < _MAX_DISTANCE else None


def finest_features(sample: Matrix, loans: Loans) -> Indices:
    """Give the positions of the numeric features with the most distinct values in these rows."""
    distinct = _distinct_values(sample) * ~loans.is_text
    positions = np.sort(np.argsort(-distinct, kind="stable")[:_MAX_FEATURES])
    return np.asarray(positions[distinct[positions] > _MIN_DISTINCT])


def _distinct_values(sample: Matrix) -> Indices:
    return np.asarray(1 + (np.diff(np.sort(sample, axis=0), axis=0) > 0).sum(axis=0))


def identifier_candidates(
    loans: Loans, table: Table, left_out: Iterable[str], glance: Matrix
) -> Iterator[tuple[str, PDs]]:
    """Give the columns of text or of whole numbers that have many values in the rows `glance`."""
    from_the_file = list(left_out)
    is_whole = ~(glance % 1 > 0).any(axis=0)
    for position in np.flatnonzero(is_whole & (_distinct_values(glance) >= MIN_BORROWERS)).tolist():
        name = loans.features[position]
        if np.mean(np.abs(glance[:, position]) > _EXACT_UP_TO) > 0.5:
            from_the_file.append(name)
        elif loans.kinds[name] != "date":
            yield name, column_of(loans.values, position)
    for name in from_the_file:
        with suppress(InputError):  # A column may have been dropped because it cannot be read.
            kind, numbers = table.interpret(name)
            if kind != "date":
                yield name, (table.codes(name) if numbers is None else numbers)[loans.rows - 1]


def _pairs(ids: PDs, sampled_ids: PDs, rng: np.random.Generator) -> tuple[Indices, Indices] | None:
    """Pair rows with the same value, and rows with neighbouring values, unless few values
    repeat."""
    known = np.sort(sampled_ids[~np.isnan(sampled_ids)])
    if not len(known):
        return None
    # On a large book, a range of values keeps each borrower's rows together.
    reach = max(1, len(sampled_ids) * _SEARCHED_ROWS // len(ids) // 2)
    middle = known[max(0, len(known) // 2 - reach) : len(known) // 2 + reach]
    rows = np.flatnonzero((ids >= middle[0]) & (ids <= middle[-1]))
    if len(rows) > _SEARCHED_ROWS * 10:
        return None
    # Shuffled, or a sorted file would put like rows next to each other.
    rows = rng.permutation(rows)
    rows = rows[np.argsort(ids[rows])]
    sizes = np.unique(ids[rows], return_counts=True)[1]
    is_borrower = (sizes > 1) & (sizes <= MAX_ROWS_PER_BORROWER)
    if is_borrower.sum() < MIN_BORROWERS or sizes[is_borrower].sum() < _MIN_REPEATED * len(rows):
        return None
    rows = rows[np.repeat(is_borrower, sizes)]
    pairs = np.column_stack([rows[:-1], rows[1:]])
    is_same = ids[pairs[:, 0]] == ids[pairs[:, 1]]
    same, neighbours = (rng.permutation(pairs[side])[:_PAIRS] for side in (is_same, ~is_same))
    return same, neighbours


def _distance_ratios(features: Features, same: Indices, neighbours: Indices) -> Floats:
    """Give each feature's mean distance in rank in the pairs `same`, over that in `neighbours`."""
    values = plain(take_rows(features, np.concatenate([same, neighbours]).ravel()))
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in values.T])
    gaps = np.abs(ranks[:, ::2] - ranks[:, 1::2])
    within, between = (part.mean(axis=1) for part in np.split(gaps, [len(same)], axis=1))
    return np.asarray((within + 1) / (between + 1))
