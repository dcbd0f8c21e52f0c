"""A scorecard's characteristic: one feature cut into bins, with their weights of evidence.

A fit makes it from the training loans' codes, each of which stands for a fine range or a level.
The fitted card keeps it, and calls `bins_of` to put new loans in their bins.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags, Floats, Indices, Matrix

Codes = NDArray[np.uint8]


@dataclass(frozen=True)
class Characteristic:
    """A number's bins are its ranges, then its special values. The last bin is that of missing
    values. A bin that no training loan is in has a weight of evidence of 0."""

    feature: int
    columns: Indices
    """These are its training columns: one for a number, or one for each level of text."""
    is_text: bool
    cuts: Floats
    """For a number, these are the least values of the ranges after the first."""
    special: Floats
    bin_of_code: Indices
    """This is the bin of each training code. Text has one code a column, then one for others."""
    woe: Floats
    iv: Floats
    """This is each bin's part of the information value."""

    def bins_of(self, values: Matrix) -> Indices:
        if self.is_text:
            return self.bin_of_code[level_codes(values.T[self.columns] > 0.5)]
        column = values[:, self.columns[0]]
        found = np.searchsorted(self.cuts, column, side="right")
        for number, value in enumerate(self.special, start=len(self.cuts) + 1):
            found[column == value] = number
        return np.where(np.isnan(column), len(self.woe) - 1, found)


def level_codes(flags: Flags) -> Codes:
    """Give each loan the position of its level, from a row of flags for each level.

    A loan with no flag gets the position after the last.
    """
    return np.where(flags.any(axis=0), flags.argmax(axis=0), len(flags)).astype(np.uint8)
