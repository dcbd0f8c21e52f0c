"""Finding the column that names a borrower with several rows, whatever it is called.

`init` uses it to recognise a panel, and a run to warn that `split.group` is missing. There are
three ways to find it:

- `repeated_id` goes by the column's name.
- `borrower_column` goes by likeness. Two rows of one borrower are far more alike than two rows of
  borrowers whose identifiers are next to each other. An amount or a score fails that test: rows
  with the same value are no more alike than rows with nearly the same.
- `keyed_column` goes by a panel's key: a borrower recurs, but has one row in each period.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from creditsim import InputError
from creditsim_tasks.arrays import Floats, Indices, Matrix, PDs
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.periods import Clock
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.matrices import Features, column_of, plain, take_columns, take_rows

_PERSON = "borrower|customer|cust|client|cliente|kunde|kunden|obligor|debtor|member|counterparty"
_NUMBER = "(id|no|nr|num|number|nummer|key|ref)"
_BORROWER = re.compile(rf"({_PERSON}){_NUMBER}?|(loan|account|contract){_NUMBER}|id({_PERSON})")
_MAX_ROWS_PER_BORROWER = 200
_MIN_BORROWERS = 30
_SAMPLED_ROWS = 1_000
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
_ROWS_FOR_A_KEY = 50_000
_MIN_CHANCE_CLASHES = 20
_MAX_CLASHES = 0.02
"""A key may repeat within a period this often, as a share of what chance would give."""


def repeated_id(loans: Loans, table: Table, id_name: str | None) -> tuple[str, int] | None:
    """Find a column that is named like a borrower's, and count the rows that repeat a value."""
    for name in table.names:
        if _BORROWER.fullmatch(folded(name)) or folded(name) == folded(id_name or ""):
            ids = table.text(name).take(loans.rows - 1).drop_null()
            distinct = len(ids.unique())
            if max(_MIN_BORROWERS, len(ids) / _MAX_ROWS_PER_BORROWER) <= distinct < len(ids):
                return name, len(ids) - distinct
    return None


def borrower_column(loans: Loans, table: Table, left_out: Iterable[str]) -> str | None:
    """Find the borrowers' column among the features and the file's columns `left_out`, if any."""
    rng = np.random.default_rng(0)
    sampled_rows = np.sort(rng.permutation(len(loans))[:_SAMPLED_ROWS])
    sample = plain(take_rows(loans.values, sampled_rows))
    positions = finest_features(sample, loans)
    compared = take_columns(loans.values, positions)
    distances = {}
    for name, ids in _identifier_candidates(loans, table, left_out, sample):
        others = np.array([loans.features[position] != name for position in positions], dtype=bool)
        if others.any() and (pairs := _pairs(ids, ids[sampled_rows], rng)):
            # The median, since a feature that only repeats this column makes no borrower of it.
            ratios = _distance_ratios(compared, *pairs)[others]
            chance = min(map(len, pairs)) ** -0.5  # Few pairs can look close by chance.
            distances[name] = np.quantile(ratios, 0.5, method="higher") + chance
    closest = min(distances, key=distances.__getitem__, default=None)
    return closest if closest and distances[closest] < _MAX_DISTANCE else None


def keyed_column(
    loans: Loans, table: Table, left_out: Iterable[str], clocks: list[Clock]
) -> tuple[str, Clock] | None:
    """Find a column whose values recur, but not within a period, and those periods' clock."""
    if not clocks:
        return None
    shuffled = np.random.default_rng(0).permutation(len(loans))
    rows = np.sort(shuffled[:_ROWS_FOR_A_KEY])
    sample = plain(take_rows(loans.values, np.sort(shuffled[:_SAMPLED_ROWS])))
    periods = [(clock, numbered) for clock in clocks for numbered in _periods_of(clock, rows)]
    calendars = {clock.name for clock in clocks if clock.is_calendar}
    for name, values in _identifier_candidates(loans, table, left_out, sample):
        if name in calendars or np.isnan(values[rows]).any():
            continue
        ids = np.unique(values[rows], return_inverse=True)[1]
        recurring = _count_pairs(ids)
        # In the whole book, a row must have another of its obligor on average.
        if 2 * recurring * len(loans) < len(rows) ** 2:
            continue
        for clock, period in periods:
            # Of two counters, the one with more values is taken for the obligor.
            if not clock.is_calendar and period.max() >= ids.max():
                continue
            # A clash is a pair of rows with the same id in the same period.
            by_chance = recurring * _count_pairs(period) / (len(rows) * (len(rows) - 1) / 2)
            clashes = _count_pairs(ids * len(rows) + period)
            if by_chance >= _MIN_CHANCE_CLASHES and clashes <= _MAX_CLASHES * by_chance:
                if _is_serial_number(values.astype(np.float64), clock):
                    break
                return name, clock
    return None


def finest_features(sample: Matrix, loans: Loans) -> Indices:
    """Give the positions of the numeric features with the most distinct values in these rows."""
    distinct = _distinct_values(sample) * ~loans.is_text
    positions = np.sort(np.argsort(-distinct, kind="stable")[:_MAX_FEATURES])
    return np.asarray(positions[distinct[positions] > _MIN_DISTINCT])


def _distinct_values(sample: Matrix) -> Indices:
    return np.asarray(1 + (np.diff(np.sort(sample, axis=0), axis=0) > 0).sum(axis=0))


def _identifier_candidates(
    loans: Loans, table: Table, left_out: Iterable[str], sample: Matrix
) -> Iterator[tuple[str, PDs]]:
    """Give the columns of text or of whole numbers that have many values in the `sample` rows."""
    from_the_file = list(left_out)
    is_whole = ~(sample % 1 > 0).any(axis=0)
    has_many = _distinct_values(sample) >= _MIN_BORROWERS
    for position in np.flatnonzero(is_whole & has_many).tolist():
        name = loans.features[position]
        if np.mean(np.abs(sample[:, position]) > _EXACT_UP_TO) > 0.5:
            from_the_file.append(name)
        elif loans.kinds[name] != "date":
            yield name, column_of(loans.values, position)
    for name in from_the_file:
        with suppress(InputError):  # A column may have been dropped because it cannot be read.
            kind, numbers = table.interpret(name)
            if kind != "date":
                yield name, (table.codes(name) if numbers is None else numbers)[loans.rows - 1]


def _pairs(ids: PDs, sampled_ids: PDs, rng: np.random.Generator) -> tuple[Indices, Indices] | None:
    """Give pairs of rows with the same id, and pairs with neighbouring ids, unless few repeat."""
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
    is_borrower = (sizes > 1) & (sizes <= _MAX_ROWS_PER_BORROWER)
    if is_borrower.sum() < _MIN_BORROWERS or sizes[is_borrower].sum() < _MIN_REPEATED * len(rows):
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


def _is_serial_number(values: Floats, clock: Clock) -> bool:
    """Tell whether it numbers each period's loans afresh, and so recurs without being an obligor.

    The obligors of a panel that nobody leaves are numbered alike, but never become fewer.
    """
    for period in _periods_of(clock, np.arange(len(values))):
        order, sizes = np.lexsort((values, period)), np.bincount(period)
        places = np.arange(len(values)) - np.repeat(sizes.cumsum() - sizes, sizes)
        if np.ptp(values[order] - places) == 0:
            steps = np.diff(clock.times[order])
            is_in_order_of_time = (steps >= 0).all() and np.count_nonzero(steps) >= len(sizes)
            return bool(is_in_order_of_time or (np.diff(sizes) < 0).any())
    return False


def _periods_of(clock: Clock, rows: Indices) -> list[Indices]:
    """Number these rows' periods. Dates of reviews seldom clash by the day, so also go by year."""
    times = clock.times[rows]
    days = times.astype(np.int64).astype("M8[D]")
    period_starts = [days.astype(f"M8[{unit}]") for unit in "DMY"] if clock.has_dates else [times]
    return [np.unique(starts, return_inverse=True)[1] for starts in period_starts]


def _count_pairs(values: Indices) -> float:
    """Count the pairs of rows that have the same value."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1)) / 2
