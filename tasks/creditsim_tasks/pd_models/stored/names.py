"""The names behind the numbers that units store for features and levels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.data.side_columns import MISSING_LEVEL as MISSING_LABEL
from creditsim_tasks.matrices import MISSING_LEVEL, column_of
from creditsim_tasks.pd_models.spec import PdRun

LEVELS = "_levels"
_MAX_LEVELS_NAMED = 1_000


def level_table(loans: Loans) -> pa.Table:
    """List the commonest levels of each text feature, for a block to store under `LEVELS`."""

    def rows() -> Iterator[dict[str, Any]]:
        for position in np.flatnonzero(loans.is_text).tolist():
            column = column_of(loans.values, position)
            codes, counts = np.unique(column[~np.isnan(column)].astype(int), return_counts=True)
            for code in codes[np.argsort(-counts, kind="stable")[:_MAX_LEVELS_NAMED]].tolist():
                level = loans.levels[loans.features[position]][code].as_py()
                yield {"place": position, "code": code, "level": level}

    return typed_table(rows(), {"place": int, "code": int, "level": str})


class Names:
    """This turns a feature's position and a stored value back into words."""

    def __init__(self, kinds: Mapping[str, str], levels: Mapping[tuple[int, int], str]) -> None:
        """Take each feature's type, and the levels' names by feature position and level code."""
        self.features = list(kinds)
        self._kinds = list(kinds.values())
        self._levels = levels

    def is_text(self, position: int) -> bool:
        return bool(self._kinds[position] == "text")

    def value(self, position: int, value: float) -> str:
        if self._kinds[position] == "date":
            return str(np.datetime64(int(value), "D"))
        if not self.is_text(position):
            # The shortest digits that give this very number in single precision.
            return np.format_float_positional(np.float32(value), trim="-")
        if value == MISSING_LEVEL:
            return MISSING_LABEL
        return str(self._levels.get((position, int(value)), "(a rare level)"))


def names_of(run: PdRun) -> Names:
    """Read the names that a run has stored. Call it through `run.views.once`."""
    kinds = {row["feature"]: row["type"] for row in run.table("features").to_pylist()}
    levels = run.views.stored(LEVELS)
    rows = [] if levels is None else levels.to_pylist()
    return Names(kinds, {(row["place"], row["code"]): row["level"] for row in rows})
