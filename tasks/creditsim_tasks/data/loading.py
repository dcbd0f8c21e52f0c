"""Gathering a book's features without running out of memory."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

import creditsim
from creditsim_tasks import matrices
from creditsim_tasks.matrices import Features, LargeMatrix

_BYTES_PER_LOAN = 100


def check_room(shape: tuple[int, int], columns_held: int = 0) -> None:
    """Refuse a book that cannot fit in memory.

    A cell takes at least one byte in the book and one in a fit. Once the book is read, the engine
    checks what its models need.
    """
    rows, features = shape
    if rows * features > matrices.MAX_PLAIN_CELLS:
        needed = rows * (2 * features - columns_held + _BYTES_PER_LOAN)
        creditsim.check_memory(needed, f"a book of {rows:,} loans and {features:,} features")


def gather(columns: Iterable[NDArray[Any]], shape: tuple[int, int]) -> Features:
    """Build the features from one column at a time, so a large book is never held at full width."""
    rows, features = shape
    if rows * features <= matrices.MAX_PLAIN_CELLS:
        return matrices.filled(columns, shape)
    check_room(shape)
    stored = []
    for column in columns:
        stored.append(matrices.narrowed(column))
        check_room(shape, len(stored))
    return LargeMatrix(stored)
