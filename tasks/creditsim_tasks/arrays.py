"""The array types that the tasks pass around, and the logistic function."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]
"""A Matrix is loans × features, column-major, with NaN for a missing value."""
Floats = NDArray[np.float64]
PDs = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Dates = NDArray[np.datetime64]
Indices = NDArray[np.intp]
Weights = Floats | None
"""Each row stands for this many loans. `None` means that all count alike."""


def logistic(log_odds: Floats) -> Floats:
    """Compute SciPy's `expit`, for code that would import SciPy for nothing else."""
    return np.exp(-np.logaddexp(0.0, -log_odds))
