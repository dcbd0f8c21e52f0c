"""Loans × features, at any size.

A small matrix is a plain array. A large one keeps each column as narrow as its values allow, and
choosing some of its rows copies none of them, so all the workers of a node share one book. The
functions here take either kind, and give the same values for both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from creditsim_tasks.arrays import Indices, Matrix

Values = NDArray[np.float32]
"""One column."""

MAX_PLAIN_CELLS = 2**25
"""128 MiB. A matrix with more is large."""
_BLOCK_CELLS = 2**22
_MAX_LEVELS = 256
_SAMPLE = 4096


class StoredColumn(NamedTuple):
    cells: NDArray[Any]
    levels: Values | None = None
    """With these, `cells` holds each loan's position among them, in one byte."""

    def read(self, rows: Indices | slice) -> Values:
        cells = self.cells[rows] if isinstance(rows, slice) else self.cells.take(rows)
        return cells if self.levels is None else self.levels.take(cells)

    def mapped(self, function: Callable[[Values], Values]) -> StoredColumn:
        if self.levels is None:
            return narrowed(function(self.cells))
        return StoredColumn(self.cells, function(self.levels))


@dataclass(frozen=True)
class LargeMatrix:
    columns: Sequence[StoredColumn]
    rows: Indices | None = None
    """The stored rows that it shows, if not all."""

    def __len__(self) -> int:
        return len(self.columns[0].cells if self.rows is None else self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def size(self) -> int:
        return len(self) * len(self.columns)

    @property
    def nbytes(self) -> int:
        return sum(column.cells.nbytes for column in self.columns)

    def read(self, feature: int, rows: slice = slice(None)) -> Values:
        return self.columns[feature].read(rows if self.rows is None else self.rows[rows])


Features = Matrix | LargeMatrix


def column_of(values: Features, feature: int) -> Values:
    return values.read(feature) if isinstance(values, LargeMatrix) else values[:, feature]


def columns_of(values: Features) -> Iterator[Values]:
    return (column_of(values, feature) for feature in range(values.shape[1]))


def blocks_of(values: Features) -> Iterator[Matrix]:
    """The rows in order, as plain arrays of a bounded size."""
    if not isinstance(values, LargeMatrix):
        yield values
        return
    count = max(1, _BLOCK_CELLS // values.shape[1])
    for start in range(0, len(values), count):
        yield _block(values, start, min(start + count, len(values)))


def plain(values: Features) -> Matrix:
    """As one array whatever its size, for a library that needs that."""
    return _block(values, 0, len(values)) if isinstance(values, LargeMatrix) else values


def take_rows(values: Features, rows: Indices) -> Features:
    if not isinstance(values, LargeMatrix):
        # Column-major, and for that layout several times as fast as `values[rows]`.
        return np.take(values.T, rows, axis=1).T
    taken = LargeMatrix(values.columns, rows if values.rows is None else values.rows[rows])
    return taken if taken.size > MAX_PLAIN_CELLS / 2 else plain(taken)


def take_columns(
    values: Features,
    features: Indices,
    derived: Sequence[tuple[int, Callable[[Values], Values]]] = (),
) -> Features:
    """These columns, then one for each feature and value-by-value function in `derived`."""
    if isinstance(values, LargeMatrix):
        columns = [values.columns[feature] for feature in features]
        columns += [values.columns[feature].mapped(function) for feature, function in derived]
        return LargeMatrix(columns, values.rows)
    if not derived:
        return values.T[features].T
    kept = (values[:, feature] for feature in features)
    added = (function(values[:, feature]) for feature, function in derived)
    return filled(chain(kept, added), (len(values), len(features) + len(derived)))


def _block(values: LargeMatrix, start: int, end: int) -> Matrix:
    features = values.shape[1]
    columns = (values.read(feature, slice(start, end)) for feature in range(features))
    return filled(columns, (end - start, features))


def filled(columns: Iterable[NDArray[Any]], shape: tuple[int, int]) -> Matrix:
    matrix = np.empty(shape, np.float32, order="F")
    for place, column in zip(matrix.T, columns, strict=True):
        place[:] = column
    return matrix


def narrowed(column: NDArray[Any]) -> StoredColumn:
    """In one byte a loan if it has at most 256 values, and else in single precision."""
    values = np.array(column, np.float32)
    # By bit pattern, so that NaN is a level like any other.
    patterns = values.view(np.uint32)
    for part in (patterns[:_SAMPLE], patterns):
        levels = np.unique(part[part != patterns[0]])
        if len(levels) >= _MAX_LEVELS:
            return StoredColumn(values)
    levels = np.append(patterns[:1], levels)
    others = np.flatnonzero(patterns != levels[0])
    cells = np.zeros(len(values), np.uint8)
    cells[others] = 1 + np.searchsorted(levels[1:], patterns[others])
    return StoredColumn(cells, levels.view(np.float32))
