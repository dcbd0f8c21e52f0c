"""The array types that the tasks pass around, and the two operations that all layers use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]
"""Loans × features, column-major, with NaN for a missing value."""
Floats = NDArray[np.float64]
PDs = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


def take_rows(values: Matrix, rows: Indices) -> Matrix:
    """`values[rows]`, but column-major, and several times faster for that layout."""
    return np.take(values.T, rows, axis=1).T


def logistic(log_odds: Floats) -> Floats:
    """SciPy's `expit`, for code that would import SciPy for nothing else."""
    return np.exp(-np.logaddexp(0.0, -log_odds))
