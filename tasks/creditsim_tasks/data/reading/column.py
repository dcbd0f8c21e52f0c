"""One column, read as numbers, dates or text.

A column of plain numbers is converted at once. In any other, each distinct text is read once, and
its value is then spread to the cells that hold it. `Table` makes a `Column` whenever one is asked
for, and turns its `Doubt` into a message with the row.
"""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim.wording import printable
from creditsim_tasks.arrays import Dates, Floats
from creditsim_tasks.data.reading.dates import (
    TIME_OF_DAY,
    are_dates,
    dates_from_numbers,
    parse_dates,
    possible_orders,
)
from creditsim_tasks.data.reading.numbers import Spellings
from creditsim_tasks.data.reading.options import Kind, ReadOptions
from creditsim_tasks.data.reading.words import (
    ERROR_CODE,
    INFINITY,
    MISSING,
    MISSING_NUMBER,
    TRUTH,
    TRUTH_PAIRS,
    Doubt,
)

_SAMPLE = 200
_CODE = r"(?i)[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf|infinity)"
_MAY_HOLD_CONTROLS = r"[\p{Cc}\p{Cf}]"
# A short scale with a step such as "3+" or "< 1 year" is a set of labels, not a damaged number.
_BAND = r"^([<>≤≥]=? ?[0-9]|[0-9]+ ?\+|[0-9]+ ?- ?[0-9])"
_MAX_BANDS = 20
_INVISIBLE = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_NUMERIC_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)


class Clues(Protocol):
    """A column asks this what the file's other columns show, when its own values leave a doubt."""

    def decimal_mark(self, in_doubt: str) -> str | None: ...

    def date_orders(self) -> set[str]: ...


class Column:
    """A Column raises `Doubt` for a value that it cannot be sure of."""

    def __init__(
        self, name: str, cells: pa.ChunkedArray, options: ReadOptions, clues: Clues
    ) -> None:
        self.coded_missing = 0
        """The count of the numbers that were a code of `data.missing`."""
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        self._is_numeric = any(check(cells.type) for check in _NUMERIC_TYPES)
        self._is_date = pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type)
        self._cells = cells if self._is_numeric or self._is_date else cells.cast(pa.string())
        self._options = options
        self._clues = clues
        missing = options.missing_in(name)
        self._codes = [float(code) for code in missing if re.fullmatch(_CODE, str(code))]
        self._declared = {str(code).strip().casefold() for code in missing}

    def interpret(self) -> tuple[Kind, Floats | None]:
        """Give the column's kind and, unless it is text, its numbers. A date is a count of days."""
        if not self._is_date and (plain := self._plain_numbers()) is not None:
            return "number", self._without_codes(plain)
        if self._is_date or self._holds_dates():
            return "date", self.days()
        texts, counts = self._distinct
        is_number = self._spellings.is_number
        most_texts_are_words = 2 * is_number.sum() < len(texts)
        most_cells_are_words = 2 * counts[is_number].sum() < counts.sum()
        if most_texts_are_words and most_cells_are_words and self._truth_values() is None:
            return "text", None
        words = texts.filter(~is_number)
        is_short_scale = 0 < len(words) <= len(texts) <= _MAX_BANDS
        if is_short_scale and pc.all(pc.match_substring_regex(words, _BAND)).as_py():
            return "text", None
        return "number", self.numbers()

    def numbers(self) -> Floats:
        if self._is_date:
            if self._cells.null_count == len(self._cells):
                return self.days()
            raise Doubt(self.text().drop_null()[0].as_py(), "is a date, not a number")
        values = self._plain_numbers()
        if values is None:
            texts = self._distinct[0]
            distinct = self._truth_values()
            if distinct is None:
                if not self._spellings.is_number.all():
                    word = texts[int(self._spellings.is_number.argmin())].as_py()
                    advice = "List it in data.missing, or make the column text in data.types"
                    raise Doubt(word, f"is not a number. {advice}")
                distinct = self._spellings.values(self._options.decimal, self._clues.decimal_mark)
            values = _spread(distinct, self._trimmed, texts, np.nan)
            for infinity in self._infinities.to_pylist():
                is_this_infinity = np.asarray(pc.equal(self._trimmed, infinity).fill_null(False))
                values[is_this_infinity] = -np.inf if infinity.startswith("-") else np.inf
        return self._without_codes(values)

    def dates(self) -> Dates:
        if self._is_date:
            has_zone = getattr(self._cells.type, "tz", None)
            moments = pc.local_timestamp(self._cells) if has_zone else self._cells
            return np.asarray(moments.to_numpy()).astype("datetime64[D]")
        if not (self._is_numeric or self._declared):
            with suppress(pa.ArrowInvalid):
                return np.asarray(self._cells.cast(pa.date32()).to_numpy(), dtype="datetime64[D]")
        if self._is_numeric or (not self._holds_dates() and self._spellings.is_number.all()):
            return dates_from_numbers(self.numbers(), self._options.dates)
        days, texts = self._days_as_text
        parsed = parse_dates(texts.to_pylist(), self._options.dates, self._clues.date_orders)
        return np.asarray(_spread(parsed, days, texts, np.datetime64("NaT", "D")))

    def days(self) -> Floats:
        dates = self.dates()
        return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))

    def text(self, *, literal: bool = False) -> pa.ChunkedArray:
        """Give the trimmed text, with null where missing. If `literal`, only empty cells are."""
        cells = self._cells
        if pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_nan(cells), None, cells)
            with suppress(pa.ArrowInvalid):
                cells = cells.cast(pa.int64())
        text = pc.utf8_trim(cells.cast(pa.string()), _INVISIBLE)
        distinct = text.unique().drop_null()
        tidy = pc.utf8_normalize(distinct, "NFC")
        if pc.any(pc.match_substring_regex(tidy, _MAY_HOLD_CONTROLS)).as_py():
            tidy = pa.array([printable(cell).strip() for cell in tidy.to_pylist()])
        # A whole number reads the same whether or not it passed through a column of floats.
        tidy = pc.replace_substring_regex(tidy, r"^(-?[0-9]+)\.0{1,2}$", r"\1")
        missing = pa.array({""} if literal else MISSING | self._declared, pa.string())
        tidy = pc.if_else(pc.is_in(pc.utf8_lower(tidy), missing), None, tidy)
        return text if tidy.equals(distinct) else pc.take(tidy, pc.index_in(text, distinct))

    def proven_decimal_marks(self) -> set[str]:
        """Give the marks that this column of strings shows to be decimal."""
        if self._holds_dates() or not self._spellings.is_number.all():
            return set()
        return set(self._spellings.decimal_marks())

    def proven_date_orders(self) -> set[str]:
        """Give the order of day, month and year of this column of strings, if only one fits."""
        if not self._holds_dates():
            return set()
        orders = possible_orders(self._days_as_text[1].to_pylist())
        return orders if len(orders) == 1 else set()

    def row_of(self, value: str) -> int:
        """Find the first row that holds this value, or else that starts with it, or else row 0."""
        text = pc.utf8_trim(self._cells.cast(pa.string()), _INVISIBLE)
        if (exact := int(pc.index(text, value).as_py())) >= 0:
            return exact
        return max(0, int(pc.index(pc.starts_with(text, value), True).as_py()))

    def _plain_numbers(self) -> Floats | None:
        """Convert the column quickly, or give `None` unless each cell is a number beyond doubt."""
        cells = self._cells
        if self._is_numeric:
            exact = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
            return np.asarray(exact.cast(pa.float64(), safe=False).to_numpy())
        start = cells[: 10 * _SAMPLE]
        if (values := _as_floats(cells)) is None:
            has_commas = self._options.decimal != "." and proves(",", start)
            if not has_commas or holds_any(cells, b"."):
                return None
            return _as_floats(pc.replace_substring(cells, ",", "."))
        if self._options.decimal == "." or not holds_any(cells, b"."):
            return values
        if not self._options.decimal and (proves(".", start) or proves(".", cells)):
            return values
        return None if pc.any(pc.match_substring(cells, ".")).as_py() else values

    def _without_codes(self, values: Floats) -> Floats:
        if not self._codes:
            return values
        precision = np.float32 if self._cells.type == pa.float32() else np.float64
        is_code = np.isin(values, np.array(self._codes, precision))
        self.coded_missing = int(is_code.sum())
        return np.where(is_code, np.nan, values)

    def _truth_values(self) -> Floats | None:
        texts = self._distinct[0]
        words = [text.casefold() for text in texts[:_SAMPLE].to_pylist()]
        if len(texts) <= _SAMPLE and any(set(words) <= true | false for true, false in TRUTH_PAIRS):
            return np.array([TRUTH[word] for word in words])
        return None

    def _holds_dates(self) -> bool:
        return are_dates(self._distinct[0][:_SAMPLE].to_pylist())

    @cached_property
    def _trimmed(self) -> pa.ChunkedArray:
        return pc.utf8_trim(self._cells, _INVISIBLE)

    @cached_property
    def _distinct(self) -> tuple[pa.Array, Any]:
        """Give the texts that are not missing or infinite, in order of appearance, with counts."""
        words = pc.utf8_lower(self._counted.field("values"))
        is_missing = pc.is_in(words, pa.array(MISSING_NUMBER | self._declared))
        is_special = pc.match_substring_regex(words, f"{ERROR_CODE}|{INFINITY}")
        counted = self._counted.filter(pc.invert(pc.or_(is_missing, is_special)))
        return counted.field("values"), counted.field("counts").to_numpy()

    @cached_property
    def _counted(self) -> pa.StructArray:
        return self._trimmed.drop_null().value_counts()

    @cached_property
    def _infinities(self) -> pa.Array:
        texts = self._counted.field("values")
        words = pc.utf8_lower(texts)
        is_declared = pc.is_in(words, pa.array(self._declared, pa.string()))
        return texts.filter(pc.and_not(pc.match_substring_regex(words, INFINITY), is_declared))

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self._distinct[0])

    @cached_property
    def _days_as_text(self) -> tuple[pa.ChunkedArray, pa.Array]:
        """Give each cell without its time of day, and the distinct ones, which are far fewer."""
        texts = self._distinct[0]
        days = pc.replace_substring_regex(texts, TIME_OF_DAY, "")
        return pc.take(days, pc.index_in(self._trimmed, texts)), days.unique()


def proves(mark: str, cells: pa.ChunkedArray) -> bool:
    """Tell whether these plain numbers prove `mark` to be the decimal mark.

    Any number proves it in which the mark cannot separate thousands: 1.25 does, and 1.250 does not.
    """
    marked = cells.filter(pc.match_substring(cells, mark))
    like_thousands = rf"^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"
    return len(marked) > 0 and not pc.all(pc.match_substring_regex(marked, like_thousands)).as_py()


def _as_floats(cells: pa.ChunkedArray) -> Floats | None:
    try:
        cells[:_SAMPLE].cast(pa.float64())  # The first few fail most text columns sooner.
        return np.asarray(cells.cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None


def holds_any(cells: pa.ChunkedArray, *characters: bytes) -> bool:
    """Search a text column's bytes quickly. They may include those of cells sliced off."""
    buffers = (chunk.buffers()[2] for chunk in cells.chunks)
    texts = (buffer.to_pybytes() for buffer in buffers if buffer is not None)
    return any(character in text for text in texts for character in characters)


def _spread(values: Any, cells: pa.ChunkedArray, texts: pa.Array, missing: Any) -> Any:
    """Give each cell the value that belongs to its text, or `missing` if it is not in `texts`."""
    return np.append(values, missing)[np.asarray(pc.index_in(cells, texts).fill_null(-1))]
