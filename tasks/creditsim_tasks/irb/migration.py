"""How far obligors move between grades."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from creditsim_tasks.arrays import Floats
from creditsim_tasks.checks import amounts


class Bandwidths(NamedTuple):
    upper: float
    lower: float


def migration_bandwidths(matrix: ArrayLike) -> Bandwidths:
    """Measure how far the obligors that changed grade moved, as a share of the most they could.

    Parameters
    ----------
    matrix : array_like
        The number of obligors that went from each grade (rows) to each grade (columns), with the
        best grade first.

    Returns
    -------
    Bandwidths
        `upper` is for the downgrades, above the diagonal, and `lower` for the upgrades. Each is
        NaN where there are none.

    References
    ----------
    European Central Bank (2019), Instructions for reporting the validation results of internal
    models, section 2.5.5. The formula is from a secondary account of them, and has not been checked
    against the original.

    Examples
    --------
    >>> from creditsim_tasks import irb
    >>> irb.migration_bandwidths([[80, 15, 5], [10, 70, 20], [0, 10, 40]])
    Bandwidths(upper=0.75, lower=0.6666666666666666)
    """
    counts = amounts("matrix", matrix)
    if counts.ndim != 2 or len(set(counts.shape)) != 1:
        raise ValueError("matrix must have a row and a column for each grade")
    grades = np.arange(len(counts))
    steps = np.abs(grades[:, None] - grades)

    def bandwidth(moved: Floats) -> float:
        furthest = float(steps.max(axis=1) @ moved.sum(axis=1))
        return float((steps * moved).sum()) / furthest if furthest else np.nan

    return Bandwidths(bandwidth(np.triu(counts, 1)), bandwidth(np.tril(counts, -1)))
