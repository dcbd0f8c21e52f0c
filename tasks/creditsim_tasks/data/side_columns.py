"""Columns that a spec names for another purpose than being a feature."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim.errors import KeyPath, SettingError
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.columns import as_dates, as_numbers, text_codes


@dataclass(frozen=True)
class SideColumn:
    name: str
    kind: Literal["fraction", "amount", "label", "date"]
    named_at: KeyPath
    stays_a_feature: bool = False

    def read(self, column: pa.ChunkedArray, kept: Flags) -> NDArray[Any]:
        """The values of the kept rows. None of them may be missing."""
        values = self._values(column)
        self._refuse(np.isnan(values) & kept, "is empty", column)
        if self.kind in ("fraction", "amount"):
            self._refuse(
                ((values < 0) | np.isinf(values)) & kept, "is negative or infinite", column
            )
        if self.kind == "fraction":
            problem = "is above 1, but should be a fraction and not a percentage,"
            self._refuse((values > 1) & kept, problem, column)
        if self.kind == "label":
            # Numbered as they appear, so that 7 and "007" in two exports give the same split.
            _, first, position = np.unique(values[kept], return_index=True, return_inverse=True)
            return np.asarray(first[position])
        return np.asarray(values[kept])

    def _values(self, column: pa.ChunkedArray) -> NDArray[Any]:
        if self.kind == "date":
            return as_dates(self.name, column)
        if self.kind == "label":
            return text_codes(column)
        numbers = as_numbers(self.name, column)
        if numbers is None:
            raise SettingError(self.named_at, f"the column {self.name!r} holds text, not numbers")
        return numbers

    def _refuse(self, wrong: Flags, problem: str, column: pa.ChunkedArray) -> None:
        if wrong.any():
            raise SettingError(
                self.named_at,
                f"the column {self.name!r} {problem} in data row {wrong.argmax() + 1} "
                f"({wrong.sum():,} of {len(column):,} rows)",
            )
