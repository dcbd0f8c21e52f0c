"""Array types, and the decorator of compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]
"""Loans × features, column-major, with NaN for a missing value."""
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with Numba on first use and cache on disk. Import such modules late."""
    from numba import njit

    return cast(F, njit(cache=True, nogil=True, error_model="numpy")(function))


def inner_kernel(function: F) -> F:
    """A kernel that neither makes nor returns an array, for others to call in their hot loops.

    Numba otherwise counts references to every array passed in, which can cost more than the work.
    """
    from numba import njit

    return cast(F, njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function))


def take_rows(values: Matrix, rows: Indices) -> Matrix:
    """`values[rows]`, but column-major, and several times faster for that layout."""
    return np.take(values.T, rows, axis=1).T
