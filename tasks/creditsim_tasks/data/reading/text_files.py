"""Delimited text and ARFF: the encoding, the delimiter, and the rows as text."""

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
from creditsim_tasks.data.reading.column import holds_any
from creditsim_tasks.data.reading.layout import HEAD_ROWS, find_layout, framed
from creditsim_tasks.data.reading.options import Cells, ReadOptions

# In order of preference: where two fit equally well, the commas are decimal commas.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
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
    head = list(
        islice(_rows(content[:_HEAD_BYTES], delimiter, quote), HEAD_ROWS + (options.first_row or 0))
    )
    layout = find_layout(head, options, wanted)
    table, ragged = _parse(content, delimiter, quote, layout.width)
    numbers = np.delete(
        np.arange(1, len(table) + len(ragged) + 1), [number - 1 for number in ragged]
    )
    if quote.encode() in content:
        _refuse_runaway_quotes(table, numbers, delimiter)
    cells = framed(layout, table.columns, numbers, ragged, options)
    if delimiter != ",":
        cells.notes.insert(0, _DELIMITERS.get(delimiter, repr(delimiter)))
    if encoding != "utf-8":
        cells.notes.insert(0, encoding)
    cells.names = options.names or cells.names
    cells.points_are_decimal = delimiter in ", "
    return cells


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    encoding = encoding or encoding_of(raw)
    if encoding is None:
        raise InputError("it is not text, or its encoding is unclear; name that in data.encoding")
    try:
        content = raw if encoding == "utf-8" and raw.isascii() else raw.decode(encoding).encode()
    except UnicodeError:
        raise InputError(
            f"it is not {encoding} text; if it is text, name its encoding in data.encoding"
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if (at := content.find(b"\0")) >= 0:
        raise InputError(f"it is not text: line {content.count(10, 0, at) + 1} holds a NUL byte")
    if content.lstrip()[:1] == b"<":
        raise InputError("it is not a table in a format that creditsim reads")
    return content, encoding


def _arff_as_csv(content: bytes, options: ReadOptions) -> tuple[bytes, str, ReadOptions]:
    """The declarations and comments become empty lines, so that rows keep their numbers."""
    start = re.search(rb"(?im)^[ \t]*@data[ \t]*\r?$", content)
    if start is None or re.search(rb"(?m)^[ \t]*\{", content[start.end() :]):
        raise InputError("an ARFF file needs an @data line, and rows that are not sparse")
    names = [
        "".join(spellings) for spellings in _ATTRIBUTE.findall(content[: start.start()].decode())
    ]
    rows = re.sub(rb"(?m)^[ \t]*%.*", b"", content[start.end() :])
    skipped = content[: start.end()].count(b"\n")
    quote = '"' if re.search(rb'(?m)(^|,) *"', rows) else "'"
    known = {
        "header": "none",
        "names": options.names or names,
        "first_row": skipped + 1,
        "decimal": ".",
    }
    return (
        b"\n" * skipped + rows.replace(b"\\" + quote.encode(), quote.encode() * 2),
        quote,
        options.model_copy(update=known),
    )


def _rows(content: bytes, delimiter: str, quote: str) -> Iterator[list[str]]:
    text = io.StringIO(content.decode(errors="ignore"), newline="")
    # A cell beyond the csv module's limit only ends this sample.
    with suppress(csv.Error):
        yield from csv.reader(text, delimiter=delimiter, quotechar=quote)


def _guess_delimiter(content: bytes) -> str:
    head = b"".join(content[:_HEAD_BYTES].splitlines(keepends=True)[:HEAD_ROWS])
    fits = {}
    for delimiter in _DELIMITERS:
        widths = [
            len(row) for row in _rows(_without_padding(head, delimiter, '"'), delimiter, '"') if row
        ]
        width, rows = max(Counter(widths).items(), key=lambda item: item[::-1], default=(0, 0))
        # Spaces also occur inside cells, so they are the last resort.
        fits[delimiter] = (width > 1, delimiter != " ", rows / max(len(widths), 1))
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else ","


def _without_padding(content: bytes, delimiter: str, quote: str) -> bytes:
    """Runs of spaces as one where they part the cells, and no space before an opening quote."""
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
    if f"{delimiter} {quote}".encode() in content or f"  {quote}".encode() in content:
        return re.sub(
            rb"(?:(?<=" + gap + rb")|(?<![^\r\n])) *+((?:" + quoted + rb")++)", rb"\1", content
        )
    return content


def _parse(
    content: bytes, delimiter: str, quote: str, width: int
) -> tuple[pa.Table, dict[int, list[str]]]:
    """The rows of the full width as columns of text, and the others by their number."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = next(_rows(row.text.encode(), delimiter, quote), [row.text])
        return "skip"

    names = list(map(str, range(width)))

    def read(*, quickly: bool) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=quickly, block_size=_HEAD_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quote,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=None if quickly else set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )

    if len(content) > _HEAD_BYTES:
        with suppress(pa.ArrowInvalid):
            return read(quickly=True), ragged
    # On one thread, or the rows that are set aside would come without their numbers.
    return read(quickly=False), ragged


def _refuse_runaway_quotes(table: pa.Table, numbers: Any, delimiter: str) -> None:
    """A quote that is never closed swallows whole rows, and can still leave the right width."""
    gaps = max(table.num_columns - 1, 1)
    for column in table.columns:
        if not holds_any(column, b"\n", b"\r"):
            continue
        lines, parts = (
            np.asarray(pc.count_substring_regex(column, what).fill_null(0))
            for what in (r"\r\n?|\n", re.escape(delimiter))
        )
        swallowed = (
            (lines > 0)
            & (parts >= gaps)
            & (parts % gaps == 0)
            & (np.abs(parts // gaps - lines + 0.5) < 1)
        )
        if swallowed.any():
            raise InputError(
                f"row {numbers[swallowed.argmax()]} opens a quote that swallows the rows after it"
            )
