"""A user's table, through which every task reads its files.

Opening it finds the cells and the columns' names. A column is interpreted only when it is asked
for, as numbers, dates or text. A value at fault raises `InputError` with its file, row and column.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError, SettingError
from creditsim.spec import KeyPath, unknown
from creditsim.wording import listing, printable
from creditsim_tasks.arrays import Dates, Flags, Floats
from creditsim_tasks.data.reading.column import Column
from creditsim_tasks.data.reading.containers import read_cells
from creditsim_tasks.data.reading.folders import files_at, read_parts
from creditsim_tasks.data.reading.levels import respellings, respelt
from creditsim_tasks.data.reading.names import positions_by_name
from creditsim_tasks.data.reading.options import IN_MEMORY, Kind, ReadOptions
from creditsim_tasks.data.reading.summary_rows import summary_rows
from creditsim_tasks.data.reading.typed_files import from_memory
from creditsim_tasks.data.reading.words import Doubt, folded

_TICKS_PER_DAY = {unit: 86_400 * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}


class Table:
    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        at: KeyPath,
        wanted: Collection[str] = (),
        like: "Table | None" = None,
    ) -> None:
        """Open `source`, which is a path or a table, and which the spec names at the key `at`.

        `wanted` names columns that it should have, which helps to tell the header from titles.
        Values that leave a doubt are read as in the table `like`.
        """
        self.like = like
        self._options = options
        self._read_with = partial(Table, source, at=at, wanted=wanted, like=like)
        self.origin: str = source.name if isinstance(source, Path) else "the table"
        if self.origin == IN_MEMORY:
            raise SettingError(
                at, "this was a table in memory; run it from Python again, or name a file"
            )
        files = files_at(source) if isinstance(source, Path) else None
        if files == []:
            raise SettingError(at, f"there is no file {'in ' * source.is_dir()}{source}")
        try:
            if files is None:
                self._file = from_memory(source)
            elif files == [source]:
                self._file = read_cells(source, options, wanted)
            else:
                self._file = read_parts(files, options, wanted)
            self._positions = positions_by_name(self._file, options)
            self._length = len(self._file.columns[0])
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None
        self.names = list(self._positions)
        self.written_names = self._file.written_names or self._file.names
        self.has_header = self._file.has_header
        self.has_guessed_encoding = self._file.has_guessed_encoding
        self._by_folded: dict[str, list[str]] = {}
        for name in self.names:
            self._by_folded.setdefault(folded(name), []).append(name)
        self._coded_missing: dict[str, int] = {}
        self._respelt: dict[str, str] = {}
        self._further_notes: list[str] = []
        if self._file.row_numbers is not None and self.names:
            self._leave_out_summary_rows()

    def __len__(self) -> int:
        return self._length

    @property
    def notes(self) -> list[str]:
        """Say what the reader decided, wherever the file was not a plain one."""
        decided = "; ".join(self._file.notes)
        notes = [f"{self.origin} was read with: {decided}."] if decided else []
        if counts := [f"{name} ({count:,})" for name, count in self._coded_missing.items()]:
            notes.append(f"Numbers that data.missing made missing: {listing(counts)}.")
        if examples := [f"{name} ({example})" for name, example in self._respelt.items()]:
            notes.append(
                f"Spellings taken as one level: {listing(examples)}. To keep them apart, list the "
                "column in data.exact."
            )
        return [*notes, *self._further_notes]

    def add_note(self, note: str) -> None:
        """Record a decision that a caller took about a column."""
        self._further_notes.append(note)

    def has(self, name: str) -> bool:
        return folded(name) in self._by_folded

    def find(self, name: str, at: KeyPath) -> str:
        """Give the table's own name for a column, whatever its letter case, spaces or dots.

        In a file without a header, `name` may also be the column's position.
        """
        if not self.has_header and name.isdigit() and self.has(f"column_{name}"):
            name = f"column_{name}"
        matches = [name] if name in self._positions else self._by_folded.get(folded(name), [])
        if len(matches) > 1:
            raise SettingError(
                at, f"{name!r} could be {' or '.join(map(repr, matches))} in {self.origin}"
            )
        if not matches:
            problem = f"{self.origin}: {unknown('column', name, self.names)}"
            if not self.has_header:
                problem += " It seems to have no header; if it has, give its row in data.header."
            raise SettingError(at, problem)
        return matches[0]

    def interpret(self, name: str, kind: Kind | None = None) -> tuple[Kind, Floats | None]:
        """Give the column's kind and, unless that is text, its values as numbers."""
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

    def ticks_per_day(self, name: str) -> int | None:
        """Give the unit in which a column of durations counts, or `None` for any other column."""
        held = self._cells(name).type
        held = held.value_type if pa.types.is_dictionary(held) else held
        return _TICKS_PER_DAY[held.unit] if pa.types.is_duration(held) else None

    def text(self, name: str, *, literal: bool = False) -> pa.ChunkedArray:
        table = self
        if self._file.decimal_marks and self._cells(name).type == pa.float64():
            # It was parsed straight to numbers, in which the identifiers 7.1 and 7.10 are one.
            types = {**self._options.types, name: "text"}
            table = self._read_with(self._options.model_copy(update={"types": types}))
        with table._column(name) as column:
            return column.text(literal=literal)

    def levels(self, name: str, *, literal: bool = False) -> pa.ChunkedArray:
        """Give the text with one spelling for each level. For identifiers, use `text`."""
        text = self.text(name, literal=literal)
        if self.is_exact(name) or not (changes := respellings(text)):
            return text
        self._respelt[name] = "{!r} as {!r}".format(*min(changes.items()))
        return respelt(text, changes)

    def declared_kind(self, name: str) -> Kind | None:
        """Give the kind that `data.types` states for this column, if it states one."""
        kinds = {folded(column): kind for column, kind in self._options.types.items()}
        return kinds.get(folded(name))

    def is_exact(self, name: str) -> bool:
        return folded(name) in map(folded, self._options.exact)

    def positions_in(self, name: str, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        """Give each cell's position among `texts`, which `text` gave, or null if it is absent."""
        cells = self._cells(name)
        # Cells that match as they are need no tidying, which is slow on millions of rows.
        if cells.type == pa.string() and not (positions := pc.index_in(cells, texts)).null_count:
            return positions
        return pc.index_in(self.text(name), texts)

    def codes(self, name: str) -> Floats:
        """Give each identifier's rank among the sorted distinct ones, with NaN where missing."""
        return _ranked(self.text(name))[0]

    def coded(self, name: str) -> tuple[Floats, pa.Array]:
        """Give each cell's rank among a feature's sorted levels, or NaN, and those levels."""
        return _ranked(self.levels(name))

    def refuse(self, wrong: Flags, problem: str, shown: str) -> None:
        """Stop at the first wrong row, with its value in the column `shown`."""
        if wrong.any():
            row = int(wrong.argmax())
            value = self._cells(shown)[row].as_py()
            more = f" Rows with the same fault: {wrong.sum():,}." if wrong.sum() > 1 else ""
            cell = printable(f"{shown} {'empty' if value is None else value}")
            raise InputError(f"{self.place(row)} ({cell}): {problem}.{more}")

    def decimal_mark(self, in_doubt: str) -> str | None:
        """Give the decimal mark for a column that cannot settle its own, or `None` if unclear."""
        if self._proven_marks:
            return min(self._proven_marks) if len(self._proven_marks) == 1 else None
        # A file with another delimiter is from another program, which may write otherwise.
        if (like := self.like) and like._file.points_are_decimal == self._file.points_are_decimal:
            marks = set(like._options.decimal or like._proven_marks)
            if len(marks) == 1:
                return marks.pop()
        return "." if in_doubt == "." and self._file.points_are_decimal else None

    def date_orders(self) -> set[str]:
        """Give the one order of day, month and year that the columns prove, or an empty set."""
        orders = set().union(*(column.proven_date_orders() for column in self._string_columns()))
        if not orders and (like := self.like):
            return {like._options.dates} if like._options.dates else like.date_orders()
        return orders if len(orders) == 1 else set()

    @cached_property
    def _proven_marks(self) -> set[str]:
        columns = self._string_columns() if self._file.shares_one_locale else ()
        proven = (column.proven_decimal_marks() for column in columns)
        return self._file.decimal_marks.union(*proven)

    def _string_columns(self) -> Iterator[Column]:
        return (
            Column(name, cells, self._options, self)
            for name in self.names
            if (cells := self._cells(name)).type in (pa.string(), pa.large_string())
        )

    def _leave_out_summary_rows(self) -> None:
        def numbers(name: str, ignored: list[int]) -> Floats | None:
            is_ignored = np.isin(np.arange(len(self)), ignored)
            with suppress(Doubt, pa.ArrowException):
                cells = pc.if_else(is_ignored, None, self._cells(name))
                return np.array(Column(name, cells, self._options, self).numbers())
            return None

        labels = summary_rows({name: self._cells(name) for name in self.names}, numbers)
        if not labels:
            return
        self._file.leave_out(labels, "totals, titles or headers")
        self._length -= len(labels)
        self.__dict__.pop("_proven_marks", None)

    def _cells(self, name: str) -> pa.ChunkedArray:
        try:
            return self._file.columns[self._positions[name]]
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def place(self, row: int) -> str:
        """Name the file, and the row as a spreadsheet would number it."""
        numbers = self._file.row_numbers
        origin = self._file.file_of(row) or self.origin
        return f"{origin}, row {row + 1 if numbers is None else numbers[row]}"

    @contextmanager
    def _column(self, name: str) -> Iterator[Column]:
        try:
            column = Column(name, self._cells(name), self._options, self)
            yield column
            if column.coded_missing:
                self._coded_missing[name] = column.coded_missing
        except Doubt as doubt:
            place = f"{self.place(column.row_of(doubt.value))}, column {name!r}"
            raise InputError(f"{place}: {doubt.value[:80]!r} {doubt.problem}.") from None
        except pa.ArrowException:
            kind = self._cells(name).type
            raise InputError(
                f"{self.origin}: the column {name!r} holds {kind}, which cannot be read; list it "
                "in data.drop"
            ) from None


def _ranked(text: pa.ChunkedArray) -> tuple[Floats, pa.Array]:
    levels = text.unique().drop_null().sort()
    return np.asarray(pc.index_in(text, levels).cast(pa.float64())), levels
