"""The keys of `data` that override the reader's guesses, and its limits."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import pyarrow as pa
from pydantic import Field, PlainSerializer, WrapValidator, field_validator

from creditsim.spec import Count, InputPath, OneOrMany, Section, Whole
from creditsim_tasks.arrays import Indices

MAX_COLUMNS = 20_000
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_PACKING = 500
"""How many times its packed size a file of over 256 MiB may unpack to."""
MAX_SHEET_CELLS = 100_000_000

IN_MEMORY = "<a table in memory>"

Kind = Literal["number", "text", "date"]

_CHARACTERS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}


def is_table(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__")


def _table_or_path(value: Any, as_path: Any) -> Any:
    return value if is_table(value) else as_path(value)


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
    missing: OneOrMany[int | float | str] = Field(default_factory=list)
    types: dict[str, Kind] = Field(default_factory=dict)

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
    """A file's columns before their text is interpreted."""

    names: list[str]
    """Empty for a column that has none."""
    columns: Sequence[pa.ChunkedArray]
    row_numbers: Indices | None = None
    """As a spreadsheet would number them; `None` where rows simply count from 1."""
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    points_are_decimal: bool = True
    """Whether 1.234 is a fraction when nothing in the file says so."""
    shares_one_locale: bool = True
