"""Columns that a spec names for another use than as features, such as an exposure or a date.

A scheme, a block or a model declares each as a `SideColumn`. `LoanSource` then reads it beside the
features, and its `kind` decides which values are refused. `kept` flags the book's rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from creditsim import InputError, SettingError
from creditsim.spec import KeyPath
from creditsim.wording import listing
from creditsim_tasks.arrays import Flags, Floats
from creditsim_tasks.data.bands import banded
from creditsim_tasks.data.reading import Table

_MAX_SEGMENT_LEVELS = 100
MISSING_LEVEL = "(missing)"
RATINGS_ADVICE = "If it holds ratings, give their PDs in capital.master_scale"


@dataclass(frozen=True)
class SideColumn:
    name: str
    kind: Literal["fraction", "amount", "number", "label", "segment", "date", "period"]
    """A label is an identifier, such as a borrower's. It is read as the place of its first row."""
    named_at: KeyPath
    """The key of the spec that names the column, for messages."""
    stays_a_feature: bool = False
    may_have_gaps: bool = False
    advice: str = ""
    """This ends the message about a fraction that is above 1."""
    grades: Mapping[str, float] | None = None
    """A column of fractions may name these grades instead, each of which has its PD."""

    @property
    def key(self) -> str:
        return ".".join(map(str, self.named_at))

    def read(self, table: Table, kept: Flags) -> NDArray[Any]:
        """Give the values of the kept rows. Only with `may_have_gaps` can any be NaN."""
        name = table.find(self.name, self.named_at)
        values = self._values(table, name, kept)
        if not self.may_have_gaps:
            table.refuse(np.isnan(values) & kept, f"{self.key} needs a value in every row", name)
        elif np.isnan(values[kept]).all():
            raise SettingError(self.named_at, f"the column {name!r} has no value")
        if self.kind in ("number", "period"):
            is_huge = np.abs(values) > np.finfo(np.float32).max
            table.refuse(is_huge & kept, f"{self.key} cannot be infinite, or this large", name)
        if self.kind in ("fraction", "amount"):
            is_wrong = (values < 0) | np.isinf(values)
            table.refuse(is_wrong & kept, f"{self.key} cannot be negative or infinite", name)
        if self.kind == "fraction":
            problem = f"{self.key} should be a fraction, not a percentage{self.advice}"
            table.refuse((values > 1) & kept, problem, name)
        if self.kind == "label":
            # Numbered as they appear, so that 7 and "007" in two exports give the same split.
            _, first, position = np.unique(values[kept], return_index=True, return_inverse=True)
            return np.asarray(first[position])
        return np.asarray(values[kept])

    def _values(self, table: Table, name: str, kept: Flags) -> NDArray[Any]:
        if self.grades is not None and (pds := _pds_of(self.grades, table, name, kept)) is not None:
            return pds
        read: Any = {"date": table.dates, "label": table.codes}.get(self.kind, table.numbers)
        try:
            return np.asarray(read(name))
        except InputError as error:
            if self.grades is None:
                raise
            raise InputError(f"{str(error).rstrip('.')}. {RATINGS_ADVICE}") from None

    def labels(self, table: Table, kept: Flags) -> pa.ChunkedArray:
        """Give each kept row's level of a segment. A column of many numbers is cut into bands."""
        name = table.find(self.name, self.named_at)
        if (bands := _bands(table, name, kept)) is not None:
            table.add_note(
                f"The segment {name} is cut into bands. If its numbers are codes, such as "
                "postcodes, declare it text in data.types."
            )
            return pa.chunked_array([bands]).fill_null(MISSING_LEVEL).dictionary_encode()
        labels = table.levels(name).filter(kept).fill_null(MISSING_LEVEL)
        if (count := len(labels.unique())) > _MAX_SEGMENT_LEVELS:
            raise SettingError(
                self.named_at,
                f"{name!r} has {count:,} levels, and a segment may have {_MAX_SEGMENT_LEVELS}. Add "
                "a column of bands to the file, name that one here, and list it in data.drop",
            )
        return labels.dictionary_encode()


def _bands(table: Table, name: str, kept: Flags) -> pa.Array | None:
    try:
        kind, numbers = table.interpret(name, table.declared_kind(name))
    except InputError:
        return None  # Numbers mixed with words are no feature, but they do serve as levels.
    return banded(numbers[kept]) if kind == "number" and numbers is not None else None


def _pds_of(grades: Mapping[str, float], table: Table, name: str, kept: Flags) -> Floats | None:
    """Give the PD of each row's grade, or `None` unless the column holds these grades."""
    numbers = table.interpret(name)[1] if grades else np.empty(0)
    if numbers is not None and not (numbers > 1).any():
        return None
    ratings = table.text(name)
    positions = pc.index_in(ratings, pa.array(list(grades)))
    if positions.null_count == len(positions):
        return None
    is_unknown = np.asarray(pc.and_(positions.is_null(), ratings.is_valid()))
    problem = f"capital.master_scale has no such grade; it has {listing(list(grades))}"
    table.refuse(is_unknown & kept, problem, name)
    return np.asarray(pa.array(list(grades.values())).take(positions))
