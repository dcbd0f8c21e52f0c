"""A user's table: finding its columns by name, and saying where a value is at fault."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError, SettingError
from creditsim.spec import KeyPath, unknown
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.reading.column import Column
from creditsim_tasks.data.reading.containers import read_cells
from creditsim_tasks.data.reading.dates import Dates
from creditsim_tasks.data.reading.options import IN_MEMORY, MAX_COLUMNS, Cells, Kind, ReadOptions
from creditsim_tasks.data.reading.typed_files import from_memory
from creditsim_tasks.data.reading.words import Doubt, folded

_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")


class Table:
    def __init__(
        self, source: Any, options: ReadOptions, at: KeyPath, wanted: Collection[str] = ()
    ) -> None:
        """`source` is a path or a table. `wanted` names columns that it should have, which helps
        to tell the header from titles."""
        self._options = options
        self.origin: str = source.name if isinstance(source, Path) else "the table"
        if self.origin == IN_MEMORY:
            raise SettingError(
                at, "this was a table in memory; run it from Python again, or name a file"
            )
        if isinstance(source, Path) and not source.exists():
            raise SettingError(at, f"there is no file {source}")
        try:
            self._file = (
                read_cells(source, options, wanted)
                if isinstance(source, Path)
                else from_memory(source)
            )
            self._positions = _by_name(self._file, options)
            self._length = len(self._file.columns[0])
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None
        self.names = list(self._positions)
        self._by_folded: dict[str, list[str]] = {}
        for name in self.names:
            self._by_folded.setdefault(folded(name), []).append(name)

    def __len__(self) -> int:
        return self._length

    @property
    def notes(self) -> list[str]:
        """What the reader decided, where it was anything but the plain."""
        decided = "; ".join(self._file.notes)
        return [f"{self.origin} was read with: {decided}."] if decided else []

    def has(self, name: str) -> bool:
        return folded(name) in self._by_folded

    def find(self, name: str, at: KeyPath) -> str:
        """Whatever its letter case, spaces or dots; without a header, also by its position."""
        if not self._file.has_header and name.isdigit() and self.has(f"column_{name}"):
            name = f"column_{name}"
        found = [name] if name in self._positions else self._by_folded.get(folded(name), [])
        if len(found) > 1:
            raise SettingError(
                at, f"{name!r} could be {' or '.join(map(repr, found))} in {self.origin}"
            )
        if not found:
            hint = (
                ""
                if self._file.has_header
                else " It seems to have no header; if it has, give its row in data.header."
            )
            raise SettingError(at, f"{self.origin}: {unknown('column', name, self.names)}{hint}")
        return found[0]

    def interpret(self, name: str, kind: Kind | None = None) -> tuple[Kind, Floats | None]:
        """The column's kind and, unless that is text, its values as numbers."""
        with self._column(name) as column:
            if kind is None:
                return column.interpret()
            if kind == "text":
                return kind, None
            return kind, column.days() if kind == "date" else column.numbers()

    def numbers(self, name: str) -> Floats:
        with self._column(name) as column:
            return column.numbers()

    def dates(self, name: str) -> Dates:
        with self._column(name) as column:
            return column.dates()

    def text(self, name: str, *, literal: bool = False) -> pa.ChunkedArray:
        with self._column(name) as column:
            return column.text(literal=literal)

    def positions_in(self, name: str, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        """Where each cell stands among `texts`, which `text` gave; null if it is not there."""
        cells = self._cells(name)
        # Cells that match as they are need no tidying, which is slow on millions of rows.
        if cells.type == pa.string() and not (found := pc.index_in(cells, texts)).null_count:
            return found
        return pc.index_in(self.text(name), texts)

    def codes(self, name: str) -> Floats:
        """Each text's rank among the sorted levels, with NaN where missing."""
        return self.coded(name)[0]

    def coded(self, name: str) -> tuple[Floats, pa.Array]:
        """Those ranks, and the levels."""
        text = self.text(name)
        levels = text.unique().drop_null().sort()
        return np.asarray(pc.index_in(text, levels).cast(pa.float64())), levels

    def refuse(self, wrong: Flags, problem: str, shown: str) -> None:
        """Stop at the first wrong row, with its value in the column `shown`."""
        if wrong.any():
            row = int(wrong.argmax())
            others = int(wrong.sum()) - 1
            value = self._cells(shown)[row].as_py()
            more = f" Rows with the same fault: {others + 1:,}." if others else ""
            cell = f"{shown} {'empty' if value is None else value}"
            raise InputError(f"{self._place(row)} ({cell}): {problem}.{more}")

    def decimal_mark(self, in_doubt: str) -> str | None:
        if not self._proven_marks:
            return "." if in_doubt == "." and self._file.points_are_decimal else None
        return min(self._proven_marks) if len(self._proven_marks) == 1 else None

    def conventions(self) -> dict[str, str]:
        """The options that this file's values settle, for reading another file in the same way."""
        proven = {"decimal": self._proven_marks, "dates": self.date_orders()}
        return {option: min(found) for option, found in proven.items() if len(found) == 1}

    def date_orders(self) -> set[str]:
        orders = set().union(*(column.proven_date_orders() for column in self._all_columns()))
        return orders if len(orders) == 1 else set()

    @cached_property
    def _proven_marks(self) -> set[str]:
        columns = self._all_columns() if self._file.shares_one_locale else ()
        return set().union(*(column.proven_decimal_marks() for column in columns))

    def _all_columns(self) -> Iterator[Column]:
        return (
            Column(cells, self._options, self)
            for cells in map(self._cells, self.names)
            if cells.type == pa.string()
        )

    def _cells(self, name: str) -> pa.ChunkedArray:
        try:
            return self._file.columns[self._positions[name]]
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def _place(self, row: int) -> str:
        numbers = self._file.row_numbers
        return f"{self.origin}, row {row + 1 if numbers is None else numbers[row]}"

    @contextmanager
    def _column(self, name: str) -> Iterator[Column]:
        try:
            column = Column(self._cells(name), self._options, self)
            yield column
        except Doubt as doubt:
            place = f"{self._place(column.row_of(doubt.value))}, column {name!r}"
            raise InputError(f"{place}: {doubt.value[:80]!r} {doubt.problem}.") from None
        except pa.ArrowException:
            kind = self._cells(name).type
            raise InputError(
                f"{self.origin}: the column {name!r} holds {kind}, which cannot be read; list it "
                "in data.drop"
            ) from None


def _by_name(file: Cells, options: ReadOptions) -> dict[str, int]:
    """Each column's position, from 0."""
    if not 0 < len(file.columns) <= MAX_COLUMNS:
        raise InputError(f"it has {len(file.columns):,} columns; the limit is 1 to {MAX_COLUMNS:,}")
    names = [" ".join(name.strip("\ufeff").split()) for name in options.names or file.names]
    if len(names) != len(file.columns):
        raise InputError(f"data.names has {len(names)} names for {len(file.columns)} columns")
    kept: list[tuple[str, int]] = []
    for position, name in enumerate(names, start=1):
        if _NO_NAME.fullmatch(name):
            cells = file.columns[position - 1]
            if cells.null_count == len(cells):
                continue
            if file.has_header and (name or not kept) and _is_an_index(cells):
                file.notes.append(f"column {position} left out as an unnamed index")
                continue
            name = f"column_{position}"
        kept.append((name, position - 1))
    for name, count in Counter(name for name, _ in kept).items():
        if count > 1:
            places = " and ".join(str(at) for at, other in enumerate(names, 1) if other == name)
            raise InputError(
                f"in the header row, columns {places} are each named {name!r}. Rename them, in "
                "the file or in data.names."
            )
    return dict(kept)


def _is_an_index(cells: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells.cast(pa.string()), r"^\s*\d+\s*$")).as_py())
