"""A scorecard's terms: the candidate columns of its logit, which binning a feature gives."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.learners.scorecard.characteristics import Characteristic, Codes


class Kind(Enum):
    """This says what a term's values are. A feature's card has either its weights or its trend."""

    WEIGHTS = auto()
    """The values are the weights of evidence of the bins that fit the feature best."""
    TREND = auto()
    """The values are the normal scores of a number's ranges, which owe nothing to the defaults."""
    REVERSED_TREND = auto()
    """This trend, beside the other features, runs against the feature's own default rates."""
    APART = auto()
    """The value is the weight of evidence of a number's special value, or of its missing ones."""


class Term(NamedTuple):
    """A term is a value for each bin of a characteristic. The logit has one slope for it.

    Higher values are safer, so the slope must be negative.
    """

    kind: Kind
    characteristic: Characteristic
    codes: Codes
    """This is the code of each training row."""
    counts: Floats
    """These are each bin's good loans and defaults, as far as they are independent evidence."""
    overcount: float
    """So many loans of the same borrowers are worth one independent loan."""
    fitted: Floats
    """The slope is fitted on these values."""
    applied: Floats
    """The slope multiplies these values in the card. They differ where levels of text are shrunk,
    since a slope fitted on those would grow until it had undone the shrinking."""
    freedom: float = 0
    """Its values have taken so many degrees of freedom from the defaults, besides the slope."""
    may_reverse: bool = False
    """If true, it may work against its own default rates, beside the other features."""

    def bins(self) -> Codes:
        """Give the bin of each training row."""
        table = self.characteristic.bin_of_code.astype(np.uint8).tobytes().ljust(256)
        # This is several times as fast as indexing, which first widens every code.
        return np.frombuffer(self.codes.tobytes().translate(table), np.uint8)

    def by_code(self) -> Floats:
        """Give the fitted value of each code."""
        return self.fitted[self.characteristic.bin_of_code]

    def in_columns(self, columns: Indices) -> "Term":
        """Give the term for a training set that has its feature in these columns."""
        return self._replace(characteristic=replace(self.characteristic, columns=columns))

    def reversed(self) -> "Term":
        return self.times(-1)._replace(kind=Kind.REVERSED_TREND)

    def times(self, factor: float) -> "Term":
        return self._replace(fitted=factor * self.fitted, applied=factor * self.applied)
