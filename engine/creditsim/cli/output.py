"""Printing results, for people or for programs."""

from __future__ import annotations

import csv
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from creditsim.cli.layouts import Aligned, Latex, Layout, Markdown
from creditsim.wording import cell_text, printable

if TYPE_CHECKING:
    import pyarrow as pa

    from creditsim.task.chapters import Block

_ROWS_AT_ONCE = 10_000


class Format(StrEnum):
    """A format says how a command prints a table: `table`, `markdown`, `latex`, `csv` or `json`.

    Examples
    --------
    >>> from creditsim.cli import Format
    >>> Format("csv") is Format.CSV
    True
    """

    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    MARKDOWN = "markdown"
    LATEX = "latex"

    @property
    def is_for_programs(self) -> bool:
        return self not in _LAYOUTS


_LAYOUTS: dict[Format, Layout] = {
    Format.TABLE: Aligned(),
    Format.MARKDOWN: Markdown(),
    Format.LATEX: Latex(),
}


def note(*lines: str) -> None:
    """Print to standard error, which keeps standard output for results.

    Parameters
    ----------
    *lines : str
        Control characters are removed from them.

    Examples
    --------
    >>> from creditsim.cli import note
    >>> note("Reading the file.")
    """
    for line in lines:
        print(printable(line), file=sys.stderr)


def print_table(
    table: pa.Table, form: Format, *, heading: Sequence[str] = (), hidden: Sequence[str] = ()
) -> None:
    """Print a table to standard output. CSV and JSON have every column, at full precision.

    Parameters
    ----------
    table : pyarrow.Table
        The results.
    form : Format
        How to print them.
    heading : sequence of str
        As text, these columns become a title over each group of rows that shares them.
    hidden : sequence of str
        As text, these columns are left out.

    Examples
    --------
    >>> import pyarrow as pa
    >>> from creditsim.cli import Format, print_table
    >>> print_table(pa.table({"model": ["logit"], "auc": [0.79123]}), Format.TABLE)
    model     auc
    logit  0.7912
    """
    if form.is_for_programs:
        print_stream(table.to_reader(_ROWS_AT_ONCE), form)
        return
    with suppress(BrokenPipeError):
        _print_groups(table.drop_columns(list(hidden)), heading, _LAYOUTS[form])


def print_stream(batches: pa.RecordBatchReader, form: Format) -> None:
    """Print rows as CSV or JSON while they are read, so that they need not fit in memory."""
    with suppress(BrokenPipeError):
        if form is Format.JSON:
            _print_json(batches)
        else:
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(batches.schema.names)
            writer.writerows(_streamed_rows(batches))


def print_blocks(blocks: Iterable[Block], form: Format) -> None:
    """Print sentences and tables for people. Figures are passed over."""
    from creditsim.task.chapters import Table, texts_of

    layout = _LAYOUTS[form]
    with suppress(BrokenPipeError):
        shown = (block for block in blocks if isinstance(block, str | Table))
        for position, block in enumerate(shown):
            if position:
                print()
            if text := block if isinstance(block, str) else block.caption:
                print(layout.paragraph(cell_text(text)))
            if isinstance(block, Table):
                header, *rows = texts_of(block)
                is_left = [column < block.labels for column in range(len(header))]
                rows = [header, *rows] if block.header else rows
                print(*layout.table(rows, is_left), sep="\n")


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    return _streamed_rows(table.to_reader(_ROWS_AT_ONCE))


def _streamed_rows(batches: pa.RecordBatchReader) -> Iterator[tuple[Any, ...]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _print_json(batches: pa.RecordBatchReader) -> None:
    names = batches.schema.names
    sys.stdout.write("[")
    for position, row in enumerate(_streamed_rows(batches)):
        record = json.dumps(dict(zip(names, map(_json_value, row), strict=True)), default=str)
        sys.stdout.write(f"{',' if position else ''}\n  {record}")
    sys.stdout.write("\n]\n")


def _json_value(value: object) -> object:
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_groups(table: pa.Table, heading: Sequence[str], layout: Layout) -> None:
    if not heading:
        _print_rows(table.column_names, list(_rows(table)), layout)
        return
    body = table.drop_columns(list(heading))
    groups: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
    for title, row in zip(_rows(table.select(list(heading))), _rows(body), strict=True):
        groups.setdefault(title, []).append(row)
    for position, (title, rows) in enumerate(groups.items()):
        if position:
            print()
        named = ", ".join(f"{name}: {value}" for name, value in zip(heading, title, strict=True))
        print(layout.paragraph(cell_text(named)))
        _print_rows(body.column_names, rows, layout)


def _print_rows(names: Sequence[str], rows: Sequence[tuple[Any, ...]], layout: Layout) -> None:
    is_left = [
        any(isinstance(row[column], str | list) for row in rows) for column in range(len(names))
    ]
    for line in layout.table([list(map(cell_text, row)) for row in (names, *rows)], is_left):
        print(line)
