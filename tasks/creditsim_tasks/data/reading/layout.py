"""Where in a sheet or a text file the table is: its titles, header rows, body and footers.

The readers of text and of workbooks call `find_layout` on the first rows, and then `body_of` on
all. A "value" here is a number, a date or a truth value, and a "word" is any other cell that is not
missing. Headers and footers give themselves away by having words in the columns that hold values. A
"ragged" row has more or fewer cells than the table. Rows are numbered from 1.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError
from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.data.reading.dates import date_parts
from creditsim_tasks.data.reading.numbers import looks_numeric
from creditsim_tasks.data.reading.options import MAX_COLUMNS, Cells, ReadOptions
from creditsim_tasks.data.reading.words import TRUTH, folded, is_missing_number

HEAD_ROWS = 200

_MAX_FOOTERS = 20
_TOTAL = re.compile(r"(grand |sub)?(total(s|es| general)?|sum(a|me)?|gesamt\w*):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(mean|average|media|promedio|mittelwert|count)\b", re.IGNORECASE)

Row = Sequence[str]


class Layout(NamedTuple):
    names: list[str] | None
    width: int
    first_row: int
    holds_values: list[bool]
    """Whether each column holds numbers, dates or truth values, and not words."""
    notes: list[str]


def find_layout(head: Sequence[Row], options: ReadOptions, wanted: Collection[str]) -> Layout:
    """Find the layout from a file's first rows. `wanted` are the columns that the spec names."""
    rows = {number: [cell.strip() for cell in row] for number, row in enumerate(head, 1)}
    start = (options.first_row if options.header == "none" else options.header) or 1
    rows = {number: row for number, row in rows.items() if any(row) and number >= start}
    if not rows:
        raise InputError("it is empty")
    rows_by_width = Counter(map(len, rows.values()))
    width = max(rows_by_width, key=lambda length: (rows_by_width[length], length))
    if max(map(len, rows.values())) > MAX_COLUMNS:
        raise InputError(f"it has over {MAX_COLUMNS:,} columns, the limit")
    body = [row for row in rows.values() if len(row) == width]
    holds_values = [_holds_values(column) for column in zip(*body, strict=True)]
    headers = _header_rows(rows, holds_values, options, wanted)
    first = options.first_row or (headers[-1] + 1 if headers else _first_full_row(rows))
    if not headers:
        return Layout(None, width, first, holds_values, [] if options.names else ["no header"])
    main = _main_header(headers, rows, options, wanted)
    if len(rows[main]) == width - 1 and any(row[-1] for row in body):
        rows[main].insert(0, "")  # R leaves the column of row names out of its header.
    named = [position for position, name in enumerate(rows[main], 1) if name]
    width = max([width, *named])
    names = _names([rows[number] for number in (main, *headers[::-1])], width)
    notes = [f"names from row {main}, data from row {first}"] if first > 2 else []
    return Layout(names, width, first, (holds_values + [False] * width)[:width], notes)


def body_of(
    layout: Layout,
    columns: list[pa.ChunkedArray],
    numbers: Indices,
    ragged: Mapping[int, Row],
    options: ReadOptions,
) -> Cells:
    """Cut the table's body out of a file, leaving its titles, headers, blank rows and footers.

    `numbers` are the row numbers of the rows in `columns`, and `ragged` has the other rows.
    """
    kept = (numbers >= layout.first_row) & ~_is_blank(columns)
    ragged = {
        n: row for n, row in ragged.items() if n >= layout.first_row and any(map(str.strip, row))
    }
    last = np.flatnonzero(kept)[-(options.footer_rows or _MAX_FOOTERS) :]
    ends = [column.take(last).cast(pa.string()).fill_null("").to_pylist() for column in columns]
    tail = {**dict(zip(numbers[last].tolist(), zip(*ends, strict=True), strict=True)), **ragged}
    footers = _footers(tail, layout, options)
    notes = layout.notes + [
        f"row {n} left out as a footer ({_first_cell(tail[n])[1][:40]!r})" for n in footers[::-1]
    ]
    if footers:
        kept &= numbers < footers[-1]
        ragged = {number: row for number, row in ragged.items() if number < footers[-1]}
    if not kept.all():
        start = int(kept.argmax())
        rows = int(kept.sum())
        is_contiguous = kept[start : start + rows].all()
        columns = [
            column.slice(start, rows) if is_contiguous else column.filter(kept)
            for column in columns
        ]
        numbers = numbers[kept]
    mended = _mended(ragged, layout, options)
    if skipped := len(ragged) - len(mended):
        notes.append(f"{skipped:,} short rows left out")
    if mended:
        numbers = np.append(numbers, list(mended))
        order = np.argsort(numbers)
        added = zip(*mended.values(), strict=True)
        joined = (
            pa.chunked_array([*column.chunks, pa.array(more, pa.string())])
            for column, more in zip(columns, added, strict=True)
        )
        columns = [column.take(order) for column in joined]
        numbers = numbers[order]
    names = layout.names or [""] * layout.width
    return Cells(names, columns, numbers, notes, has_header=layout.names is not None)


def _names(headers: Sequence[Row], width: int) -> list[str]:
    """Give each column's name, from the first of these rows that has one for it."""
    cells = ([row[at] for row in headers if at < len(row)] for at in range(width))
    return [next(filter(None, column), "") for column in cells]


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or cell.casefold() in TRUTH or date_parts(cell) is not None


def _is_word(cell: str) -> bool:
    return not is_missing_number(cell) and not _is_value(cell.strip())


def _holds_values(column: Row) -> bool:
    """Tell whether a column holds values, by its lower half, which no title or header reaches."""
    filled = [cell for cell in column[len(column) // 2 :][-25:] if not is_missing_number(cell)]
    return bool(filled) and 2 * sum(map(_is_value, filled)) >= len(filled)


def _first_full_row(rows: Mapping[int, Row]) -> int:
    """Give the number of the first row that is too full to be a title, which fills few cells."""
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    fullest = max(filled.values())
    return next(
        n
        for n, count in filled.items()
        if count >= min(fullest, 2)
        and (2 * count >= fullest or any(map(looks_numeric, rows[n][:1])))
    )


def _header_rows(
    rows: Mapping[int, Row], holds_values: list[bool], options: ReadOptions, wanted: Collection[str]
) -> list[int]:
    """Give the numbers of the header's rows, of which there may be none or several."""
    if options.header == "none":
        return []
    if options.header is not None and options.header not in rows:
        raise InputError(
            f"data.header: row {options.header} is empty, or not among the first {HEAD_ROWS}"
        )

    def in_value_columns(number: int) -> list[str]:
        return [cell for cell, holds in zip(rows[number], holds_values, strict=False) if holds]

    def could_be_header(number: int) -> bool:
        cells = [cell for cell in in_value_columns(number) if not is_missing_number(cell)]
        return not any(holds_values) or any(
            _is_word(cell) or (cell.isalpha() and len(cell) == 1 and folded(cell) in names)
            for cell in cells
        )

    def only_names(number: int) -> bool:
        cells = in_value_columns(number)
        by_column = options.missing if isinstance(options.missing, dict) else {"": options.missing}
        declared = {str(code) for codes in by_column.values() for code in codes}
        # Single letters are names, though T, F, Y and N can be truth values too.
        has_value = any(
            _is_value(cell) for cell in cells if not (len(cell) == 1 and cell.isalpha())
        )
        has_word = any(_is_word(cell) and cell not in declared for cell in cells)
        return has_word and not has_value and not shares_a_level(number)

    def shares_a_level(number: int) -> bool:
        """Tell whether it shares a text with later rows. Then it is a loan, even with no number."""
        below = [row for n, row in rows.items() if n > number and len(row) == len(holds_values)]
        return any(
            _is_word(cell) and not holds and sum(row[position] == cell for row in below) > 1
            for position, (cell, holds) in enumerate(zip(rows[number], holds_values, strict=False))
        )

    names = {folded(name) for name in wanted if not looks_numeric(name)}
    with_wanted_names = (
        n for n, row in rows.items() if names and names <= set(map(folded, row)) and len(row) > 1
    )
    # A row of data may hold the target's name as a value, but has no words among its numbers.
    first = options.header or next(filter(could_be_header, with_wanted_names), None)
    if first is None:
        first = _first_full_row(rows)
        if not could_be_header(first):
            return []
    headers = [first]
    for number in rows:
        if number > first and number < (options.first_row or number + 1):
            if not only_names(number):
                break
            headers.append(number)
    return headers


def _main_header(
    headers: list[int], rows: Mapping[int, Row], options: ReadOptions, wanted: Collection[str]
) -> int:
    """Choose the header row that has the most wanted names, and then the most distinct names."""

    def merit(number: int) -> tuple[int, int]:
        # A name that spans two header rows stands in the upper one alone.
        completed = _names([rows[n] for n in (number, *headers[::-1])], len(rows[number]))
        wanted_names = set(map(folded, completed)) & set(map(folded, wanted))
        return len(wanted_names), len(set(map(folded, rows[number])) - {""})

    return headers[0] if options.header else max(headers, key=merit)


def _is_blank(columns: list[pa.ChunkedArray]) -> Flags:
    blank = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        if not blank.any():
            break
        cells = column if blank.all() else column.filter(blank)
        is_text = cells.type == pa.string()
        empty = pc.utf8_is_space(cells).fill_null(True) if is_text else cells.is_null()
        blank[blank] = np.asarray(empty)
    return blank


def _first_cell(row: Row) -> tuple[int, str]:
    """Give the position and the text of a row's first filled cell."""
    return next((at, cell.strip()) for at, cell in enumerate(row) if cell.strip())


def _footers(tail: Mapping[int, Row], layout: Layout, options: ReadOptions) -> list[int]:
    """Give the row numbers of the footers, from the last row up."""
    numbers = sorted(tail, reverse=True)
    if options.footer_rows is not None:
        return numbers[: options.footer_rows]

    def is_footer(row: Row) -> bool:
        position, text = _first_cell(row)
        filled = sum(bool(cell.strip()) for cell in row)
        among_values = layout.holds_values[position : position + 1] == [True]
        if not _is_word(text) and not (filled == 1 and " " in text and not among_values):
            return False
        if among_values and (_TOTAL.match(text) or _STATISTIC.match(text)):
            return True
        if _TOTAL.fullmatch(text):
            # Unless it is an ordinary value of a text column.
            return sum(_first_cell(other)[1] == text for other in tail.values()) == 1
        if filled == 1:
            return among_values or " " in text or not text[0].isalnum() or text.endswith(":")
        values = (
            cell.strip() for cell, holds in zip(row, layout.holds_values, strict=False) if holds
        )
        if text.startswith(("#", "--")):
            return len(row) != layout.width or not any(map(_is_value, values))
        return filled <= 2 < layout.width and text.endswith(":")

    in_the_body = (place for place, number in enumerate(numbers) if not is_footer(tail[number]))
    return numbers[: next(in_the_body, 0)]


def _mended(
    ragged: Mapping[int, Row], layout: Layout, options: ReadOptions
) -> dict[int, list[str | None]]:
    """Bring the ragged rows to the table's width, or skip or refuse them, as the options say."""
    mended: dict[int, list[str | None]] = {}
    for number, row in ragged.items():
        size = f"row {number} has {len(row)} cells, where the table has {layout.width}"
        if any(map(str.strip, row[layout.width :])):
            raise InputError(
                f"{size}. Quote the cell that holds the delimiter, or set data.delimiter."
            )
        if len(row) < layout.width and options.short_rows == "refuse":
            name = layout.names[len(row)] if layout.names else f"column_{len(row) + 1}"
            raise InputError(
                f"{size}: it ends before the column {name!r}. Set data.short_rows to pad, if its "
                "last cells are merely empty, or to skip; or data.footer_rows, if it is a footer."
            )
        if len(row) >= layout.width or options.short_rows == "pad":
            mended[number] = [cell or None for cell in [*row, *[""] * layout.width][: layout.width]]
    return mended
