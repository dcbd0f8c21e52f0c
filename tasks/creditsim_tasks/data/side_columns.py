"""Columns that a spec names for another purpose than being a feature."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim import SettingError
from creditsim.spec import KeyPath
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.reading import Table

MAX_SEGMENT_LEVELS = 100
MISSING_LEVEL = "(missing)"


@dataclass(frozen=True)
class SideColumn:
    name: str
    kind: Literal["fraction", "amount", "number", "label", "segment", "date"]
    named_at: KeyPath
    stays_a_feature: bool = False
    may_have_gaps: bool = False
    advice: str = ""
    """For a fraction that is above 1."""

    @property
    def key(self) -> str:
        return ".".join(map(str, self.named_at))

    def read(self, table: Table, kept: Flags) -> NDArray[Any]:
        """The values of the kept rows. Only with `may_have_gaps` can any be NaN."""
        name = table.find(self.name, self.named_at)
        read: Any = {"date": table.dates, "label": table.codes}.get(self.kind, table.numbers)
        values = read(name)
        if not self.may_have_gaps:
            table.refuse(np.isnan(values) & kept, f"{self.key} needs a value in every row", name)
        elif np.isnan(values[kept]).all():
            raise SettingError(self.named_at, f"the column {name!r} has no value")
        if self.kind == "number":
            is_huge = np.abs(values) > np.finfo(np.float32).max
            table.refuse(is_huge & kept, f"{self.key} cannot be infinite, or this large", name)
        if self.kind in ("fraction", "amount"):
            table.refuse(
                ((values < 0) | np.isinf(values)) & kept,
                f"{self.key} cannot be negative or infinite",
                name,
            )
        if self.kind == "fraction":
            table.refuse(
                (values > 1) & kept,
                f"{self.key} should be a fraction, not a percentage{self.advice}",
                name,
            )
        if self.kind == "label":
            # Numbered as they appear, so that 7 and "007" in two exports give the same split.
            _, first, position = np.unique(values[kept], return_index=True, return_inverse=True)
            return np.asarray(first[position])
        return np.asarray(values[kept])

    def labels(self, table: Table, kept: Flags) -> pa.ChunkedArray:
        """For a segment: each kept row's level."""
        name = table.find(self.name, self.named_at)
        labels = table.levels(name).filter(kept).fill_null(MISSING_LEVEL)
        if (count := len(labels.unique())) > MAX_SEGMENT_LEVELS:
            raise SettingError(
                self.named_at,
                f"{name!r} has {count:,} levels, and a segment may have {MAX_SEGMENT_LEVELS}. Add "
                "a column of bands to the file, name that one here, and list it in data.drop",
            )
        return labels.dictionary_encode()
