"""A pandas DataFrame as loans, through the reader that a run uses."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from creditsim import InputError
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.loading import gather
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.new_loans import NewLoans
from creditsim_tasks.data.reading import ReadOptions, Table
from creditsim_tasks.data.reading.names import NO_NAME
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.source import infinite_notes
from creditsim_tasks.matrices import Features

_MAX_LABELS = 64
"""Text with no more values than this is a set of labels, even if they look like numbers."""
_WRITTEN_BY_PANDAS = (pd.IntervalIndex, pd.PeriodIndex, pd.DatetimeIndex, pd.TimedeltaIndex)
_ADVICE_FOR_A_SPEC = re.compile(r"[.;] [^.;]*\bdata\.[a-z]+\b.*")


class Read(NamedTuple):
    values: Features
    unseen: Mapping[str, list[str]]
    """The levels of each feature that the first frame lacked."""


class FrameReader:
    """It learns each column's kind and levels from the first frame, and reads others alike.

    A duration becomes a number of days.
    """

    # Readers that earlier releases pickled have neither of these.
    _ticks_per_day: Mapping[str, int] = MappingProxyType({})
    _options = ReadOptions()

    def __init__(self, frame: Any) -> None:
        self.kinds: dict[str, Kind] = {}
        self.levels: dict[str, list[str]] = {}
        with _as_value_errors():
            table = _table(frame, self._options)
            for (name, cells), column in zip(frame.items(), table.names, strict=True):
                self._learn(name, cells, table, column)
            columns = zip(frame, table.names, strict=True)
            self._ticks_per_day = {name: 1 for name, own in columns if table.ticks_per_day(own)}
            # One loan alone may not show whether 1,250 has a decimal comma, or which day 01/02 is.
            order = min(table.date_orders(), default=None)
            self._options = ReadOptions.parse(
                {"decimal": table.decimal_mark(","), "dates": order}, ()
            )
        for note in table.notes:
            advice = ". To keep them apart, make the column a category."
            warnings.warn(_ADVICE_FOR_A_SPEC.sub(advice, note), stacklevel=3)

    def loans(self, frame: Any, defaults: Flags) -> Loans:
        is_text = np.array([name in self.levels for name in self.kinds])
        rows = np.arange(1, len(frame) + 1)
        values = self.read(frame).values
        return Loans(list(self.kinds), values, is_text, defaults, rows, kinds=self.kinds)

    def read(self, frame: Any) -> Read:
        """Read a frame whose columns are in the order of the first one's."""
        levels = {name: pa.array(own, pa.string()) for name, own in self.levels.items()}
        with _as_value_errors():
            table = _table(frame, self._options)
            new = NewLoans(table, self.kinds, levels, self._ticks_per_day)
            values = gather(map(new.read, self.kinds, table.names), frame.shape)
        for note in infinite_notes(new.infinite):
            warnings.warn(note, stacklevel=3)
        return Read(values, new.unseen)

    def _learn(self, name: str, cells: Any, table: Table, column: str) -> None:
        if _is_category(cells.dtype):
            self.kinds[name] = "text"
            levels = table.text(column, literal=True).unique().drop_null()
            self.levels[name] = sorted(levels.to_pylist())
            return
        if types.is_numeric_dtype(cells.dtype):
            self.kinds[name] = "number"
            return
        distinct = table.text(column).unique().drop_null()
        has_text = any(isinstance(cell, str) for cell in cells)
        is_labels = has_text and len(distinct) <= _MAX_LABELS
        self.kinds[name] = "text" if is_labels else table.interpret(column)[0]
        if self.kinds[name] == "text":
            self.levels[name] = table.coded(column)[1].to_pylist()
        elif has_text and pc.all(pc.utf8_is_digit(distinct)).as_py():
            warnings.warn(
                f"the text of {name} is read as numbers. If it holds codes, make it a category.",
                stacklevel=4,
            )


def _is_category(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return bool(pa.types.is_dictionary(dtype.pyarrow_dtype))
    return isinstance(dtype, pd.CategoricalDtype | pd.IntervalDtype)


def _table(frame: Any, options: ReadOptions) -> Table:
    """Give the reader every column of the frame, and nothing of its index."""
    names = [
        f"column_{place}" if NO_NAME.fullmatch(name.strip()) else name
        for place, name in enumerate(frame, start=1)
    ]
    frame = frame.set_axis(names, axis=1).reset_index(drop=True)
    for name, dtype in frame.dtypes.items():
        held = dtype.categories if isinstance(dtype, pd.CategoricalDtype) else dtype
        # Arrow has no text for bands such as those of `pandas.cut`, and other text for dates.
        if isinstance(dtype, pd.IntervalDtype) or isinstance(held, _WRITTEN_BY_PANDAS):
            frame[name] = frame[name].astype(object).map(str, na_action="ignore")
    return Table(frame, options, ())


@contextmanager
def _as_value_errors() -> Iterator[None]:
    """Raise what scikit-learn's tools expect, with advice that needs no spec."""
    try:
        yield
    except InputError as error:
        advice = ". Correct it, or fit with the column as a category."
        raise ValueError(_ADVICE_FOR_A_SPEC.sub(advice, str(error))) from None
