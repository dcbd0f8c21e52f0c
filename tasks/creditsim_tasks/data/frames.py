"""A pandas DataFrame as loans, for the scikit-learn classifiers in `estimators.py`.

Columns of plain numbers and categories are taken as they are, which is quick. Any other column goes
through `Table`, the reader that a run uses, whose advice about a spec's keys is then replaced.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import starmap
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.new_loans import NewLoans
from creditsim_tasks.data.reading import ReadOptions, Table
from creditsim_tasks.data.reading.names import NO_NAME, tidy_name
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.source import infinite_notes
from creditsim_tasks.matrices import Features, gather

_MAX_LABELS = 64
"""Text with no more values than this is a set of labels, even if they look like numbers."""
_CODE_WITH_A_LEADING_ZERO = r"^0[0-9]+$"
_LARGEST = float(np.finfo(np.float32).max)
_ADVICE_FOR_A_SPEC = re.compile(r"[.;] [^.;]*\bdata\.[a-z]+\b.*")


class FrameReader:
    """A FrameReader learns each column's kind and levels from a frame, and reads later ones alike.

    A classifier makes one in its `fit`, and is pickled with it. So renaming this class or its
    attributes would break saved classifiers. A duration becomes a number of days.
    """

    # Readers that earlier releases pickled have none of these.
    _ticks_per_day: Mapping[str, int] = MappingProxyType({})
    _in_percent: Collection[str] = ()
    _options = ReadOptions()

    def __init__(self, frame: Any) -> None:
        self.kinds: dict[str, Kind] = dict.fromkeys(frame, "number")
        self.levels: dict[str, list[str]] = {}
        frame = frame.infer_objects()
        to_interpret = []
        for name, dtype in frame.dtypes.items():
            if _is_category(dtype):
                self._keep_as_labels(name, frame[name])
            elif not _holds_numbers(dtype):
                to_interpret.append(name)
        if to_interpret:
            with _as_value_errors():
                self._learn(frame[to_interpret])

    def loans(self, frame: Any, defaults: Flags) -> Loans:
        is_text = np.array([name in self.levels for name in self.kinds])
        rows = np.arange(1, len(frame) + 1)
        values = self.read(frame)[0]
        return Loans(list(self.kinds), values, is_text, defaults, rows, kinds=self.kinds)

    def read(self, frame: Any) -> tuple[Features, Mapping[str, list[str]]]:
        """Give the values of a frame with the first one's columns, and their unseen levels."""
        frame = frame.infer_objects()
        unseen: dict[str, list[str]] = {}
        infinite: dict[str, int] = {}
        to_interpret = [
            name
            for name, dtype in frame.dtypes.items()
            if name not in self.levels and not self._is_plain(name, dtype)
        ]

        def reader(names: list[str]) -> dict[str, Callable[[], Floats]]:
            table = _table(frame[names], self._options)
            new = NewLoans(table, self.kinds, {}, self._ticks_per_day, infinite=infinite)
            return {
                name: partial(self._interpreted, new, name, column)
                for name, column in zip(names, table.names, strict=True)
            }

        def values_of(name: str, cells: Any) -> Floats:
            if name in self.levels:
                codes, unseen[name] = self._codes(name, cells)
                return codes
            if name in readers:
                return readers[name]()
            numbers: Floats = cells.to_numpy(np.float64, na_value=np.nan) + 0.0
            return reader([name])[name]() if (np.abs(numbers) > _LARGEST).any() else numbers

        with _as_value_errors():
            # They are read together, since one column can show another's decimal mark.
            readers = reader(to_interpret) if to_interpret else {}
            values = gather(starmap(values_of, frame.items()), frame.shape)
        for note in infinite_notes(infinite):
            warnings.warn(note, stacklevel=3)
        return values, unseen

    def _is_plain(self, name: str, dtype: Any) -> bool:
        is_number = self.kinds[name] == "number" and name not in self._ticks_per_day
        return is_number and _holds_numbers(dtype)

    def _interpreted(self, new: NewLoans, name: str, column: str) -> Floats:
        numbers = new.read(name, column)
        was_plain = self.kinds[name] == "number" and name not in self._in_percent
        if was_plain and _has_text_like("%", new.table.text(column)):
            raise ValueError(
                f"the column {name!r} has percent signs, but the model was fitted on plain "
                "numbers, so its unit is unknown. Give it as numbers."
            )
        return numbers

    def _codes(self, name: str, cells: Any) -> tuple[Floats, list[str]]:
        """Give each cell's position among the levels, and the labels that are none of them."""
        levels = pa.array(self.levels[name], pa.string())
        positions, labels = _labels(cells)
        codes = np.array(pc.index_in(labels, levels).cast(pa.float64()))
        unseen: list[str] = []
        if (is_other := np.isnan(codes)).any():
            table = Table(pa.table({"label": labels.filter(is_other)}), self._options, ())
            new = NewLoans(table, {name: "text"}, {name: levels}, {})
            codes[is_other] = new.read(name, "label")
            unseen = new.unseen.get(name, [])
        if _holds_numbers(cells.dtype) and (alike := _alike_as_numbers(self.levels[name])):
            warnings.warn(
                f"{name} holds numbers, which cannot tell apart its levels {listing(alike, 5)}. "
                "Give it as text.",
                stacklevel=6,
            )
        return np.append(codes, np.nan)[positions], unseen

    def _keep_as_labels(self, name: str, cells: Any) -> None:
        self.kinds[name] = "text"
        self.levels[name] = sorted(set(_labels(cells)[1].to_pylist()))

    def _learn(self, frame: Any) -> None:
        """Find the kinds of the columns that are neither plain numbers nor categories."""
        table = _table(frame, self._options)
        columns = dict(zip(frame, table.names, strict=True))
        for name, column in columns.items():
            self.kinds[name] = _kind(name, frame[name], table, column)
            if self.kinds[name] == "text":
                self.levels[name] = table.coded(column)[1].to_pylist()
        numbers = {name: header for name, header in columns.items() if self.kinds[name] == "number"}
        # A tick is the unit in which a duration counts. With 1 to a day, `read` gives days.
        self._ticks_per_day = {
            name: 1 for name, header in numbers.items() if table.ticks_per_day(header)
        }
        self._in_percent = {
            name for name, header in numbers.items() if _has_text_like("%", table.text(header))
        }
        # One loan alone may not show whether 1,250 has a decimal comma, or which day 01/02 is.
        order = min(table.date_orders(), default=None)
        self._options = ReadOptions.parse({"decimal": table.decimal_mark(","), "dates": order}, ())
        for note in table.notes:
            advice = ". To keep them apart, make the column a category."
            warnings.warn(_ADVICE_FOR_A_SPEC.sub(advice, note), stacklevel=4)


def _kind(name: str, cells: Any, table: Table, column: str) -> Kind:
    """Find a column's kind. Text stays text unless it is plainly numbers or dates."""
    if cells.dtype.kind in "mM" or not any(isinstance(cell, str) for cell in cells):
        return table.interpret(column)[0]
    distinct = table.text(column).unique().drop_null()
    if len(distinct) <= _MAX_LABELS or _has_text_like(_CODE_WITH_A_LEADING_ZERO, distinct):
        return "text"
    try:
        kind = table.interpret(column)[0]
    except InputError as doubt:
        advice = ". So the column is read as levels. Correct it, or make it a category."
        warnings.warn(_ADVICE_FOR_A_SPEC.sub(advice, str(doubt)), stacklevel=5)
        return "text"
    if kind == "number" and not _has_text_like(r"[^0-9.]", distinct):
        warnings.warn(
            f"the text of {name} is read as numbers. If it holds codes, make it a category.",
            stacklevel=5,
        )
    return kind


def _alike_as_numbers(levels: list[str]) -> list[str]:
    numbers = pd.to_numeric(pd.Series(levels, levels), errors="coerce").dropna()
    return list(numbers.index[numbers.duplicated(keep=False)])


def _has_text_like(pattern: str, text: pa.Array | pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _holds_numbers(dtype: Any) -> bool:
    return dtype.kind in "biuf" and not _is_category(dtype)


def _is_category(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return bool(pa.types.is_dictionary(dtype.pyarrow_dtype))
    return isinstance(dtype, pd.CategoricalDtype | pd.IntervalDtype)


def _labels(cells: Any) -> tuple[Indices, pa.Array]:
    """Give each cell's position among the distinct ones, or -1 for a gap, and those as text.

    A level 1 is the same in a column that a gap has turned into floats.
    """
    positions, distinct = pd.factorize(cells)
    whole = (
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in distinct
    )
    return positions, pa.array(map(str, whole), pa.string())


def _table(frame: Any, options: ReadOptions) -> Table:
    """Give the reader every column of the frame, and nothing of its index."""
    names = list(map(tidy_name, frame))
    if len(set(names)) < len(names) or any(map(NO_NAME.fullmatch, names)):
        names = [f"{name} (column {place})" for place, name in enumerate(names, start=1)]
    return Table(frame.set_axis(names, axis=1).reset_index(drop=True), options, ())


@contextmanager
def _as_value_errors() -> Iterator[None]:
    """Raise what scikit-learn's tools expect, with advice that needs no spec."""
    try:
        yield
    except InputError as error:
        advice = ". Correct it, or fit with the column as a category."
        raise ValueError(_ADVICE_FOR_A_SPEC.sub(advice, str(error))) from None
