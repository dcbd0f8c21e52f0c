"""A user's table, whose columns are read as numbers, dates or text on demand."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.errors import InputError, KeyPath, SettingError, unknown
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.columns import as_dates, as_numbers, as_text
from creditsim_tasks.data.files import read_file


class Table:
    def __init__(self, path: Path, at: KeyPath) -> None:
        if not path.exists():
            raise SettingError(at, f"there is no file {path}")
        self.origin, self._cells = path.name, read_file(path)
        self.names: list[str] = self._cells.column_names

    def __len__(self) -> int:
        return len(self._cells)

    def has(self, name: str) -> bool:
        return name in self.names

    def find(self, name: str, at: KeyPath) -> str:
        if not self.has(name):
            raise SettingError(at, f"{self.origin}: {unknown('column', name, self.names)}")
        return name

    def numbers(self, name: str) -> Floats:
        numbers = as_numbers(name, self._cells[name])
        if numbers is None:
            raise InputError(f"{self.origin}: the column {name!r} holds text, not numbers")
        return numbers

    def dates(self, name: str) -> NDArray[np.datetime64]:
        return as_dates(name, self._cells[name])

    def text(self, name: str) -> pa.ChunkedArray:
        return as_text(self._cells[name])

    def refuse(self, wrong: Flags, problem: str, shown: str | None = None) -> None:
        """Stop at the first wrong row, with its value of the column `shown`."""
        if wrong.any():
            row, others = int(wrong.argmax()), int(wrong.sum()) - 1
            value = f" ({shown} {self._cells[shown][row]})" if shown else ""
            more = f" {others:,} other rows too." if others else ""
            raise InputError(f"{self.origin}, data row {row + 1}{value}: {problem}.{more}")
