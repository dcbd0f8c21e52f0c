"""A pandas DataFrame as loans, by its own types. Unlike a file, it needs no guessing."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.loading import gather
from creditsim_tasks.data.loans import UNSEEN_LEVEL, Loans
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.matrices import Features


class FrameReader:
    """It learns each column's kind and levels from the first frame, and reads others alike."""

    def __init__(self, frame: Any) -> None:
        self.kinds: dict[str, Kind] = {name: _kind(column) for name, column in frame.items()}
        self.levels: dict[str, list[str]] = {
            name: sorted(set(_texts(frame[name]).dropna()))
            for name, kind in self.kinds.items()
            if kind == "text"
        }

    def loans(self, frame: Any, defaults: Flags) -> Loans:
        is_text = np.array([name in self.levels for name in self.kinds])
        rows = np.arange(1, len(frame) + 1)
        return Loans(
            list(self.kinds), self.values(frame), is_text, defaults, rows, kinds=self.kinds
        )

    def values(self, frame: Any) -> Features:
        return gather((self._column(name, frame[name]) for name in self.kinds), frame.shape)

    def _column(self, name: str, column: Any) -> Floats:
        if name in self.levels:
            codes = pd.Index(self.levels[name]).get_indexer(_texts(column))
            return np.where(column.isna(), np.nan, np.where(codes < 0, UNSEEN_LEVEL, codes))
        if self.kinds[name] == "date":
            column = (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.days
        try:
            numbers: Floats = column.to_numpy(np.float64, na_value=np.nan)
        except ValueError as error:
            raise ValueError(
                f"the column {name} held numbers when it was fitted: {error}"
            ) from None
        if (np.abs(numbers) > np.finfo(np.float32).max).any():
            raise ValueError(f"the column {name} holds infinity, or a value too large for float32")
        return numbers + 0.0


def _kind(column: Any) -> Kind:
    found = types.infer_dtype(column)
    if found in ("datetime64", "datetime", "date"):
        return "date"
    has_text = found.startswith("mixed") and any(isinstance(value, str) for value in column)
    return "text" if found in ("string", "categorical") or has_text else "number"


def _texts(column: Any) -> Any:
    """A level 1 is the same in a column that a gap has turned into floats."""

    def text(value: object) -> str:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return column.astype(object).map(text, na_action="ignore")
