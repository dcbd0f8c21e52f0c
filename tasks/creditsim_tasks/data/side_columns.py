"""Columns that a spec names for another purpose than being a feature."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from creditsim.spec import KeyPath
from creditsim_tasks.arrays import Flags
from creditsim_tasks.data.reading import Table


@dataclass(frozen=True)
class SideColumn:
    name: str
    kind: Literal["fraction", "amount", "label", "date"]
    named_at: KeyPath
    stays_a_feature: bool = False

    @property
    def key(self) -> str:
        return ".".join(map(str, self.named_at))

    def read(self, table: Table, kept: Flags) -> NDArray[Any]:
        """The values of the kept rows. None of them may be missing."""
        name = table.find(self.name, self.named_at)
        read: Any = {"date": table.dates, "label": table.codes}.get(self.kind, table.numbers)
        values = read(name)
        table.refuse(np.isnan(values) & kept, f"{self.key} needs a value in every row", name)
        if self.kind in ("fraction", "amount"):
            table.refuse(
                ((values < 0) | np.isinf(values)) & kept,
                f"{self.key} cannot be negative or infinite",
                name,
            )
        if self.kind == "fraction":
            table.refuse(
                (values > 1) & kept, f"{self.key} should be a fraction, not a percentage", name
            )
        if self.kind == "label":
            # Numbered as they appear, so that 7 and "007" in two exports give the same split.
            _, first, position = np.unique(values[kept], return_index=True, return_inverse=True)
            return np.asarray(first[position])
        return np.asarray(values[kept])
