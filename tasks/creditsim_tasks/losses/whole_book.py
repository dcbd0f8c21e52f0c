"""An out-of-sample PD for every loan of the book, for the view `book_losses`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from creditsim.task import PLAIN_FIT
from creditsim_tasks.arrays import Floats, PDs
from creditsim_tasks.fitting.predictions import Predictions

Place = tuple[tuple[str, Any], ...]
PlacedPredictions = tuple[Mapping[str, Any], Predictions]


class LoanPds:
    """Each loan's mean PD over the replicates that tested it, for each model and cell."""

    def __init__(self, book_size: int) -> None:
        self._book_size = book_size
        self._sums: dict[tuple[Place, bool], Floats] = {}

    def add(self, place: Mapping[str, Any], loans: NDArray[np.int32], pd: PDs) -> None:
        cell = tuple((name, value) for name, value in place.items() if name != "replicate")
        key = (cell, place["replicate"] == PLAIN_FIT)
        if key not in self._sums:
            self._sums[key] = np.zeros((2, self._book_size))
        for sums, term in zip(self._sums[key], (pd, None), strict=True):
            sums += np.bincount(loans, term, self._book_size)

    def means(self) -> Iterator[tuple[dict[str, Any], Floats]]:
        """NaN for a loan that was never tested. A plain fit stands for its cell."""
        for (cell, is_plain), (total, times) in self._sums.items():
            if is_plain or (cell, True) not in self._sums:
                mean = total / np.where(times > 0, times, np.nan)
                # In the PDs' own precision, so that the order of the units leaves no trace.
                yield dict(cell), mean.astype(np.float32).astype(np.float64)


def completed(pd: Floats, exposure: Floats) -> Floats:
    """A loan that was never tested takes the PD of a tested one that is next to it in size.

    Test loans are drawn at random, so this keeps the spread of the PDs and their link with size.
    """
    shuffled = np.random.default_rng(0).permutation(len(pd))
    by_size = shuffled[np.argsort(exposure[shuffled], kind="stable")]
    tested = np.flatnonzero(~np.isnan(pd[by_size]))
    nearest = tested[np.searchsorted((tested[1:] + tested[:-1]) / 2, np.arange(len(pd)))]
    filled = np.empty(len(pd))
    filled[by_size] = pd[by_size[nearest]]
    return filled
