"""Delimited text and ARFF: the encoding, the delimiter, and the rows as text.

The delimiter is the one that gives most of the first rows the same width. Python's `csv` splits
those rows, from which `layout.py` finds the header. Arrow then parses the whole file.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from creditsim import InputError
from creditsim.spec import encoding_of
from creditsim_tasks.arrays import Indices
from creditsim_tasks.data.reading.column import holds_any, proves
from creditsim_tasks.data.reading.layout import HEAD_ROWS, Layout, body_of, find_layout
from creditsim_tasks.data.reading.options import Cells, ReadOptions
from creditsim_tasks.data.reading.words import folded

# In order of preference: where two fit equally well, the commas are decimal commas.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp850", "mac_roman", "shift_jis", "gbk")
_HEAD_BYTES = 8 * 2**20
_ARFF = re.compile(rb"(?:[ \t]*(?:%[^\r\n]*)?[\r\n])*+[ \t]*@relation\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(
    r"""^[ \t]*@attribute\s+(?:'([^']*)'|"([^"]*)"|([^\s{]+))""", re.IGNORECASE | re.MULTILINE
)


def read_text(raw: bytes, options: ReadOptions, wanted: Collection[str]) -> Cells:
    content, encoding = _as_utf8(raw, options.encoding)
    quote = '"'
    delimiter = options.delimiter
    if _ARFF.match(content[:_HEAD_BYTES]):
        content, quote, options = _arff_as_csv(content, options)
        delimiter = ","
    elif declared := re.match(rb'"?sep=(.)"?(?=[\r\n])', content):
        content = content[declared.end() :]
        delimiter = delimiter or declared[1].decode()
    delimiter = delimiter or _guess_delimiter(content)
    content = _without_padding(content, delimiter, quote)
    first_rows = _rows(content[:_HEAD_BYTES], delimiter, quote)
    head = list(islice(first_rows, HEAD_ROWS + (options.first_row or 0)))
    layout = find_layout(head, options, wanted)
    is_large = len(content) > _HEAD_BYTES
    mark, fractions = _plain_fractions(head, layout, options, wanted) if is_large else (".", [])
    table, numbers, ragged = _parse(content, delimiter, quote, layout, mark, fractions)
    if quote.encode() in content:
        _refuse_runaway_quotes(table, numbers, delimiter)
    cells = body_of(layout, table.columns, numbers, ragged, options)
    if delimiter != ",":
        cells.notes.insert(0, _DELIMITERS.get(delimiter, repr(delimiter)))
    if encoding != "utf-8":
        cells.notes.insert(0, encoding)
    cells.has_guessed_encoding = not (options.encoding or encoding.startswith("utf"))
    cells.written_names = cells.names
    cells.names = options.names or cells.names
    cells.points_are_decimal = delimiter in ", "
    cells.decimal_marks = {mark} if pa.float64() in table.schema.types else set()
    return cells


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    encoding = encoding or encoding_of(raw)
    if encoding is None:
        raise InputError(
            "it is not text, or its encoding is unclear; name that in data.encoding"
            + _readings(raw)
        )
    try:
        content = raw if encoding == "utf-8" and raw.isascii() else raw.decode(encoding).encode()
    except UnicodeError:
        raise InputError(
            f"it is not {encoding} text; if it is text, name its encoding in data.encoding"
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if (nul_position := content.find(b"\0")) >= 0:
        raise InputError(
            f"it is not text: line {content.count(10, 0, nul_position) + 1} holds a NUL byte"
        )
    if re.match(rb"\s*<", content):
        raise InputError("it is not a table in a format that creditsim reads")
    return content, encoding


def _readings(raw: bytes) -> str:
    """Show how a word reads in some usual encodings, so that the user can tell which is right."""
    word = re.search(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}", raw[:_HEAD_BYTES])
    readings = []
    for encoding in _CODE_PAGES if word else ():
        with suppress(UnicodeError):
            readings.append(f"{word and word[0].decode(encoding)!r} in {encoding}")
    return f". One word reads {', '.join(readings)}" if readings else ""


def _arff_as_csv(content: bytes, options: ReadOptions) -> tuple[bytes, str, ReadOptions]:
    """Turn ARFF into CSV, and give it with its quote character and the options to read it by.

    The declarations and comments become empty lines, so that rows keep their numbers.
    """
    start = re.search(rb"(?im)^[ \t]*@data[ \t]*\r?$", content)
    if start is None or re.search(rb"(?m)^[ \t]*\{", content[start.end() :]):
        raise InputError("an ARFF file needs an @data line, and rows that are not sparse")
    declarations = content[: start.start()].decode()
    names = ["".join(spellings) for spellings in _ATTRIBUTE.findall(declarations)]
    rows = re.sub(rb"(?m)^[ \t]*%.*", b"", content[start.end() :])
    skipped = content[: start.end()].count(b"\n")
    quote = '"' if re.search(rb'(?m)(^|,) *"', rows) else "'"
    known = {
        "header": "none",
        "names": options.names or names,
        "first_row": skipped + 1,
        "decimal": ".",
    }
    rows = rows.replace(b"\\" + quote.encode(), quote.encode() * 2)
    return b"\n" * skipped + rows, quote, options.model_copy(update=known)


def _rows(content: bytes, delimiter: str, quote: str) -> Iterator[list[str]]:
    text = io.StringIO(content.decode(errors="ignore"), newline="")
    # A cell beyond the csv module's limit only ends this sample.
    with suppress(csv.Error):
        yield from csv.reader(text, delimiter=delimiter, quotechar=quote)


def _guess_delimiter(content: bytes) -> str:
    head = b"".join(content[:_HEAD_BYTES].splitlines(keepends=True)[:HEAD_ROWS])
    fits = {}
    for delimiter in _DELIMITERS:
        tidy = _without_padding(head, delimiter, '"')
        widths = [len(row) for row in _rows(tidy, delimiter, '"') if row]
        width, rows = max(Counter(widths).items(), key=lambda item: item[::-1], default=(0, 0))
        # Spaces also occur inside cells, so they are the last resort.
        fits[delimiter] = (width > 1, delimiter != " ", rows / max(len(widths), 1))
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else ","


def _without_padding(content: bytes, delimiter: str, quote: str) -> bytes:
    """Remove spaces before an opening quote or, if spaces part the cells, make each run one."""
    mark = re.escape(quote).encode()
    gap = re.escape(delimiter).encode()
    quoted = mark + rb"[^" + mark + rb"]*+" + mark
    if delimiter == " ":
        content = re.sub(
            rb"(" + quoted + rb")|(?<![^\r\n])[ \t]++|[ \t]++(?![^\r\n])|([ \t])[ \t]*+",
            rb"\1\2",
            content,
        )
        return content.replace(b"\t", b" ")
    padded = (f"{before} {quote}".encode() for before in (delimiter, " "))
    if quote.encode() in content and any(padding in content for padding in padded):
        return re.sub(
            rb"(?:(?<=" + gap + rb")|(?<![^\r\n])) *+((?:" + quoted + rb")++)", rb"\1", content
        )
    return content


def _plain_fractions(
    head: list[list[str]], layout: Layout, options: ReadOptions, wanted: Collection[str]
) -> tuple[str, list[int]]:
    """Give a decimal mark, and the columns whose first rows are plain numbers that prove it.

    Arrow reads those as numbers at once, which is much quicker than by way of text. Whole numbers
    are not among them, since they may be identifiers.
    """
    rows = head[layout.first_row - 1 : -1]
    given = options.names or layout.names or []
    names = [name or f"column_{position}" for position, name in enumerate(given, 1)]
    declared = {folded(name) for name, kind in options.types.items() if kind != "number"}
    declared |= set(map(folded, wanted))
    if not (rows and names) or options.missing or any(len(row) != layout.width for row in rows):
        return ".", []
    columns_by_mark: dict[str, list[int]] = {mark: [] for mark in options.decimal or ".,"}
    for position, (name, column) in enumerate(zip(names, zip(*rows, strict=True), strict=False)):
        cells = pa.chunked_array([[cell for cell in column if cell]], pa.string())
        for mark, columns in columns_by_mark.items():
            plain = pc.match_substring_regex(cells, rf"^-?[0-9]*[{mark}]?[0-9]+([eE][-+]?[0-9]+)?$")
            if folded(name) not in declared and pc.all(plain).as_py() and proves(mark, cells):
                columns.append(position)
    return max(columns_by_mark.items(), key=lambda item: len(item[1]))


def _parse(
    content: bytes, delimiter: str, quote: str, layout: Layout, mark: str, fractions: list[int]
) -> tuple[pa.Table, Indices, dict[int, list[str]]]:
    """Give the rows of the full width as a table, their numbers, and the other rows by number."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = next(_rows(row.text.encode(), delimiter, quote), [row.text])
        return "skip"

    names = list(map(str, range(layout.width)))

    def read(*, quickly: bool, numbers: Collection[int] = (), skipped: int = 0) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                column_names=names,
                use_threads=quickly,
                block_size=_HEAD_BYTES,
                skip_rows_after_names=skipped,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quote,
                newlines_in_values=quote.encode() in content,
                ignore_empty_lines=False,
                invalid_row_handler=None if quickly else set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={
                    name: pa.float64() if position in numbers else pa.string()
                    for position, name in enumerate(names)
                },
                null_values=[""],
                strings_can_be_null=True,
                decimal_point=mark,
            ),
        )

    # A large file is first tried on many threads: with its fractions as numbers, then all as text.
    attempts = [(fractions, layout.first_row - 1)] if fractions else []
    for numbers, skipped in [*attempts, ([], 0)] if len(content) > _HEAD_BYTES else ():
        with suppress(pa.ArrowInvalid):
            table = read(quickly=True, numbers=numbers, skipped=skipped)
            return table, np.arange(len(table)) + skipped + 1, ragged
    # On one thread, or the rows that are set aside would come without their numbers.
    table = read(quickly=False)
    every_row = np.arange(1, len(table) + len(ragged) + 1)
    return table, np.delete(every_row, [number - 1 for number in ragged]), ragged


def _refuse_runaway_quotes(table: pa.Table, numbers: Any, delimiter: str) -> None:
    """Refuse a quote that is never closed. It swallows rows, and can leave the right width."""
    delimiters_per_row = max(table.num_columns - 1, 1)
    for column in table.columns:
        if column.type != pa.string() or not holds_any(column, b"\n", b"\r"):
            continue
        lines, delimiters = (
            np.asarray(pc.count_substring_regex(column, pattern).fill_null(0))
            for pattern in (r"\r\n?|\n", re.escape(delimiter))
        )
        swallowed = (
            (lines > 0)
            & (delimiters >= delimiters_per_row)
            & (delimiters % delimiters_per_row == 0)
            & (np.abs(delimiters // delimiters_per_row - lines + 0.5) < 1)
        )
        if swallowed.any():
            raise InputError(
                f"row {numbers[swallowed.argmax()]} opens a quote that swallows the rows after it"
            )
