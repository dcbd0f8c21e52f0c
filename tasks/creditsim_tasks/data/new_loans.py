"""Reading loans to score with the kinds, levels and units of the book that a model was fitted on.

`score` uses it for a file, and the classifiers for a DataFrame. Text gets the book's code for its
level, or `UNSEEN_LEVEL`. What `read` meets is collected in `unseen` and `infinite`, for the notes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from creditsim import InputError
from creditsim_tasks.arrays import Floats
from creditsim_tasks.data.loans import UNSEEN_LEVEL
from creditsim_tasks.data.reading import Table
from creditsim_tasks.data.reading.levels import positions_among
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.source import canonical


@dataclass
class NewLoans:
    table: Table
    kinds: Mapping[str, Kind]
    levels: Mapping[str, pa.Array]
    ticks_per_day: Mapping[str, int | None]
    """The unit of each feature that is a duration in the book."""
    unseen: dict[str, list[str]] = field(default_factory=dict)
    """The levels that the book lacks, for each feature that has been read."""
    infinite: dict[str, int] = field(default_factory=dict)

    def read(self, feature: str, column: str) -> Floats:
        """Give the values of the book's `feature`, which the table calls `column`."""
        numbers = self.table.interpret(column, self.kinds.get(feature, "number"))[1]
        if numbers is None:
            return self._codes(feature, column)
        numbers = self._in_the_books_unit(numbers, feature, column)
        return canonical(numbers, self.table, column, np.ones(len(numbers), bool), self.infinite)

    def _in_the_books_unit(self, numbers: Floats, feature: str, column: str) -> Floats:
        wanted, given = self.ticks_per_day.get(feature), self.table.ticks_per_day(column)
        if wanted and given:
            return numbers / (given / wanted)
        if (wanted or given) and not np.isnan(numbers).all():
            held, holds = ("durations", "numbers") if wanted else ("numbers", "durations")
            raise InputError(
                f"{self.table.origin}: the column {column!r} holds {holds}, but the model was "
                f"fitted on {held}, so its unit is unknown. Give it as {held}."
            )
        return numbers

    def _codes(self, feature: str, column: str) -> Floats:
        levels = self.levels[feature]
        # A DataFrame's category may have a level such as NA, which is otherwise a gap.
        written = self.table.text(column, literal=True)
        codes = pc.index_in(written, levels)
        if codes.null_count > written.null_count:
            text = self.table.text(column)
            exact = self.table.is_exact(column)
            codes = pc.coalesce(codes, positions_among(levels, text, exact=exact))
            is_unseen = pc.and_(codes.is_null(), text.is_valid())
            self.unseen[feature] = text.filter(is_unseen).unique().to_pylist()
            codes = pc.if_else(is_unseen, UNSEEN_LEVEL, codes)
        return np.asarray(codes.cast(pa.float64()))
