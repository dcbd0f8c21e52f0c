"""Printing tables as aligned text, CSV or JSON."""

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

from creditsim.wording import cell_text, printable

if TYPE_CHECKING:
    import pyarrow as pa


class Format(StrEnum):
    """How a command prints a table: `table`, `csv` or `json`.

    Examples
    --------
    >>> from creditsim.cli import Format
    >>> Format("csv") is Format.CSV
    True
    """

    TABLE = "table"
    CSV = "csv"
    JSON = "json"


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
    with suppress(BrokenPipeError):
        if form is Format.JSON:
            _print_json(table)
        elif form is Format.CSV:
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(table.column_names)
            writer.writerows(_rows(table))
        else:
            _print_blocks(table.drop_columns(list(hidden)), heading)


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for batch in table.to_batches(max_chunksize=10_000):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _print_json(table: pa.Table) -> None:
    names = table.column_names
    sys.stdout.write("[")
    for position, row in enumerate(_rows(table)):
        record = json.dumps(dict(zip(names, map(_json_value, row), strict=True)), default=str)
        sys.stdout.write(f"{',' if position else ''}\n  {record}")
    sys.stdout.write("\n]\n")


def _json_value(value: object) -> object:
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_blocks(table: pa.Table, heading: Sequence[str]) -> None:
    if not heading:
        _print_aligned(table.column_names, _rows(table))
        return
    body = table.drop_columns(list(heading))
    blocks: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
    for title, row in zip(_rows(table.select(list(heading))), _rows(body), strict=True):
        blocks.setdefault(title, []).append(row)
    for position, (title, rows) in enumerate(blocks.items()):
        named = ", ".join(
            f"{name}: {printable(str(value))}" for name, value in zip(heading, title, strict=True)
        )
        print(f"\n{named}" if position else named)
        _print_aligned(body.column_names, rows)


def _print_aligned(names: Sequence[str], rows: Iterable[tuple[Any, ...]]) -> None:
    rows = list(rows)
    columns = []
    for position, name in enumerate(names):
        values = [row[position] for row in rows]
        cells = [name, *map(cell_text, values)]
        width = max(map(len, cells))
        is_text = any(isinstance(value, str | list) for value in values)
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    for line in zip(*columns, strict=True):
        print("  ".join(line).rstrip())
