"""What the readers of all formats share: their options, their limits and their result.

`ReadOptions` are the keys of `data` that override the reader's guesses. Each format gives `Cells`,
which `Table` then interprets.
"""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pyarrow as pa
from pydantic import Field, PlainSerializer, WrapValidator, field_validator

from creditsim import InputError
from creditsim.spec import Count, InputPath, KeyPath, OneOrMany, Section, Whole
from creditsim.wording import listing
from creditsim_tasks.arrays import Indices
from creditsim_tasks.data.reading.words import folded

MAX_COLUMNS = 20_000
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_PACKING = 500
"""Beyond what is always allowed, a file may unpack to at most this many times its packed size."""
ALWAYS_ALLOWED_BYTES = 256 * 2**20
MAX_SHEET_CELLS = 100_000_000

IN_MEMORY = "<a table in memory>"

Kind = Literal["number", "text", "date"]
Codes = OneOrMany[int | float | str]

_CHARACTERS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}


def check_unpacked_size(unpacked: int, packed: int) -> None:
    allowed = min(MAX_UNPACKED_BYTES, max(ALWAYS_ALLOWED_BYTES, MAX_PACKING * packed))
    if unpacked > allowed:
        raise InputError(
            f"it unpacks to over {allowed / 2**20:,.0f} MiB. The limits are {MAX_PACKING} times "
            f"the packed size, and {MAX_UNPACKED_BYTES // 2**30} GiB"
        )


def _table_or_path(value: Any, as_path: Any) -> Any:
    return value if hasattr(value, "__arrow_c_stream__") else as_path(value)


TableInput = Annotated[
    InputPath,
    WrapValidator(_table_or_path),
    PlainSerializer(lambda value: str(value) if isinstance(value, Path) else IN_MEMORY),
]
"""A file or, from Python, a pandas or Arrow table."""


class ReadOptions(Section):
    sheet: Whole | str | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    header: Count | Literal["none"] | None = None
    first_row: Count | None = None
    footer_rows: Annotated[Whole, Field(ge=0)] | None = None
    short_rows: Literal["refuse", "pad", "skip"] = "refuse"
    names: list[str] | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy", "ymd", "excel", "sas"] | None = None
    missing: dict[str, Codes] | Codes = Field(default_factory=list)
    types: dict[str, Kind] = Field(default_factory=dict)
    exact: OneOrMany[str] = Field(default_factory=list)
    """In these text columns, `a` and `A` are different levels."""

    def missing_in(self, column: str) -> list[int | float | str]:
        if not isinstance(self.missing, dict):
            return self.missing
        lists = (codes for name, codes in self.missing.items() if folded(name) == folded(column))
        return [code for codes in lists for code in codes]

    def mentioned(self) -> list[str]:
        """List the columns that the spec names, and that must therefore be found."""
        return [*self.types, *(self.names or ())]

    def named_columns(self) -> dict[str, KeyPath]:
        """Give the columns that `missing` and `exact` name, each with its key in the spec."""
        by_column = self.missing if isinstance(self.missing, dict) else {}
        keys: dict[str, KeyPath] = {name: ("missing", name) for name in by_column}
        return keys | dict.fromkeys(self.exact, ("exact",))

    @field_validator("delimiter", "decimal", mode="before")
    @classmethod
    def _by_name(cls, given: Any) -> Any:
        return _CHARACTERS.get(given, given) if isinstance(given, str) else given

    @field_validator("header", mode="before")
    @classmethod
    def _false_is_none(cls, given: Any) -> Any:
        return "none" if given is False else given

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if not name:
            return None
        try:
            "".encode(name)  # Unlike a lookup, this refuses codecs that are not for text.
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}; try utf-8, utf-16 or cp1252") from None


@dataclass
class Cells:
    """Cells are a file's columns before their text is interpreted."""

    names: list[str]
    """A column without a name has an empty one here."""
    columns: Sequence[pa.ChunkedArray]
    row_numbers: Indices | None = None
    """The rows are numbered as in a spreadsheet. This is `None` if they simply count from 1."""
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    points_are_decimal: bool = True
    """If this is true, 1.234 is a fraction when nothing in the file settles it."""
    shares_one_locale: bool = True
    """If this is true, the decimal mark that one column proves holds for the others."""
    decimal_marks: set[str] = field(default_factory=set)
    """The columns that were parsed straight to numbers were written with these marks."""
    files: Sequence[tuple[str, int]] = ()
    """If several files were joined, this has each one's name and number of rows."""
    has_guessed_encoding: bool = False
    """Whether a code page was guessed, which unlike Unicode cannot be told for certain."""
    written_names: list[str] | None = None
    """A text file's own names, since `names` may be those of `data.names`."""

    def file_of(self, row: int) -> str | None:
        ends = np.cumsum([count for _, count in self.files])
        return self.files[int(np.searchsorted(ends, row, "right"))][0] if self.files else None

    def leave_out(self, labels: Mapping[int, str], kind: str) -> None:
        """Remove the rows at these positions, and add a note that lists them."""
        assert self.row_numbers is not None
        rows = [f"{self.row_numbers[row]} ({label[:40]!r})" for row, label in labels.items()]
        self.notes.append(f"rows left out as {kind}: {listing(rows)}")
        owners = list(map(self.file_of, labels))
        self.files = [(name, count - owners.count(name)) for name, count in self.files]
        kept = ~np.isin(np.arange(len(self.row_numbers)), list(labels))
        self.columns = [column.filter(kept) for column in self.columns]
        self.row_numbers = self.row_numbers[kept]
