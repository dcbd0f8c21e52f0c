"""Text columns as numbers, by what the training rows show."""

import numpy as np

from creditsim_tasks.arrays import Flags, Indices
from creditsim_tasks.learners.training import Origins
from creditsim_tasks.matrices import MISSING_LEVEL, Features, column_of, take_columns

MAX_LEVELS = 64


class Encoding:
    """This replaces each text column by a 0/1 column for each of its commonest training levels.

    Missing counts as a level. A rarer level, or one that only test rows have, is 0 throughout.
    """

    def __init__(self, train: Features, is_text: Flags) -> None:
        self._numbers = np.flatnonzero(~is_text)
        self._levels: list[tuple[int, float]] = []
        for feature in np.flatnonzero(is_text).tolist():
            column = np.nan_to_num(column_of(train, feature), nan=MISSING_LEVEL)
            codes, counts = np.unique(column, return_counts=True)
            commonest = np.sort(codes[np.argsort(-counts, kind="stable")[:MAX_LEVELS]])
            self._levels += [(feature, code) for code in commonest.tolist()]

    def apply(self, values: Features) -> Features:
        if not self._levels:
            return values
        return take_columns(values, self._numbers, self._levels)

    def origins(self, positions: Indices) -> Origins:
        """Give each encoded column's feature and level. `positions` places inputs in the book."""
        features = [*self._numbers, *(feature for feature, _ in self._levels)]
        levels = [*[np.nan] * len(self._numbers), *(code for _, code in self._levels)]
        return Origins(positions[features], np.array(levels))
