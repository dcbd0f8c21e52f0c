"""Rows inside a table that are not loans: subtotals, section titles and repeated headers.

`Table` leaves them out of text files and workbooks. A total is found by its label. Titles are left
out only if totals are, since in a plain file a nearly empty row may be a loan.
"""

import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.reading.column import holds_any

_LABEL = r"(?i)^\s*(grand |sub-? ?)?total|\btotal\s*:?\s*$|^\s*(zwischen|gesamt)?summe\b|^\s*gesamt"
_SURE_LABEL = re.compile(
    r"\s*(grand total|sub-? ?total|zwischensumme|gesamtsumme)\b", re.IGNORECASE
)
_TRACES = (b"otal", b"OTAL", b"umme", b"UMME", b"esamt", b"ESAMT")  # For a quick first search.
_WORD = re.compile(r"[^\W\d]{2}")
_SAMPLED = 50
_MIN_SUMMED = 4
_MIN_LOANS_PER_LABEL = 3

Numbers = Callable[[str, list[int]], Floats | None]
"""A function that gives a column's numbers with some rows made missing, or `None` for text."""


def summary_rows(columns: Mapping[str, pa.ChunkedArray], numbers: Numbers) -> dict[int, str]:
    """Give the position and the label of each row that is not a loan.

    A borrower may be called Total, so such a row must also hold the sum of the rows above it. Only
    a sure label, such as Subtotal, needs no sum.
    """
    headers = _repeated_headers(columns)
    labels = dict(_labelled(columns))
    rows = len(next(iter(columns.values())))
    if not labels or _MIN_LOANS_PER_LABEL * len(labels) > rows:
        return headers
    titles = _titles(columns)
    ignored = [*headers, *titles]
    totals = {row for row, label in labels.items() if _SURE_LABEL.match(label)}
    for name in columns:
        if (values := numbers(name, ignored)) is not None:
            totals |= set(_sums(values, sorted(labels)))
    not_loans = headers | {row: labels[row] for row in totals} | (titles if totals else {})
    return dict(sorted(not_loans.items()))


def _repeated_headers(columns: Mapping[str, pa.ChunkedArray]) -> dict[int, str]:
    is_header: Flags = np.array(True)
    for name, cells in columns.items():
        if cells.type != pa.string() or len(columns) == 1:
            return {}
        is_header = is_header & np.asarray(pc.equal(cells, name).fill_null(False))
        if not is_header.any():
            return {}
    return dict.fromkeys(np.flatnonzero(is_header).tolist(), next(iter(columns)))


def _labelled(columns: Mapping[str, pa.ChunkedArray]) -> Iterator[tuple[int, str]]:
    """Give the position and the text of each cell that reads like the label of a total."""
    for position, cells in enumerate(columns.values()):
        if cells.type != pa.string():
            continue
        # Labels stand in the first column or among words, and searching numbers would be slow.
        has_words = _WORD.search("".join(cells[:_SAMPLED].drop_null().to_pylist()))
        if (position == 0 or has_words) and holds_any(cells, *_TRACES):
            rows = np.flatnonzero(pc.match_substring_regex(cells, _LABEL).fill_null(False))
            if _MIN_LOANS_PER_LABEL * len(rows) <= len(cells):
                yield from zip(rows.tolist(), cells.take(rows).to_pylist(), strict=True)


def _titles(columns: Mapping[str, pa.ChunkedArray]) -> dict[int, str]:
    """Find the rows that have words in their first cell and nothing in the others."""
    first, *others = columns.values()
    has_letters = pc.match_substring_regex(first.cast(pa.string()), r"\pL")
    is_title = np.asarray(has_letters.fill_null(False))
    for cells in others:
        is_title = is_title & np.asarray(cells.is_null())
    rows = np.flatnonzero(is_title) if len(others) > 1 else np.empty(0, np.intp)
    return dict(zip(rows.tolist(), first.take(rows).to_pylist(), strict=True))


def _sums(values: Floats, labelled: list[int]) -> Iterator[int]:
    """Give the labelled rows that add up the loans since an earlier one, or since the top."""
    loans = np.nan_to_num(values, posinf=0, neginf=0)
    loans[labelled] = 0
    running = np.append(0, loans.cumsum())
    counts = np.append(0, (loans != 0).cumsum())
    starts = np.array([0, *labelled])
    # Only a value above every loan's counts, since a smaller one could match a sum by chance.
    for place in np.flatnonzero(np.abs(values[labelled]) > np.abs(loans).max()).tolist():
        row = labelled[place]
        earlier = starts[: place + 1]
        is_sum = np.isclose(running[row] - running[earlier], values[row], rtol=1e-6)
        if (is_sum & (counts[row] - counts[earlier] >= _MIN_SUMMED)).any():
            yield row
