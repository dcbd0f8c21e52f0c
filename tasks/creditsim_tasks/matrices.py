"""Loans × features, at any size.

A small matrix is a plain array. A large one keeps each column as narrow as its values allow, and
choosing some of its rows copies none of them, so all the workers of a node share one book. The
GPU's draws are a `Selection`, which copies nothing at any size. The functions here take any of the
three, and give the same values for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import creditsim
from creditsim_tasks.arrays import Indices, Matrix

Values = NDArray[np.float32]
"""One column of a matrix."""

MAX_PLAIN_CELLS = 2**25
"""A matrix with more cells than this, which take 128 MiB, is large."""
MISSING_LEVEL = -1
"""The code of missing text, which is a level of its own."""
_BLOCK_CELLS = 2**22
_MAX_LEVELS = 256
_SAMPLE = 4096
_BYTES_PER_LOAN = 100


class StoredColumn(NamedTuple):
    cells: NDArray[Any]
    levels: Values | None = None
    """If there are levels, `cells` holds each loan's position among them, in one byte."""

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
    """The matrix shows only these of the stored rows, or all if this is `None`."""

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


@dataclass(frozen=True, eq=False)
class Selection:
    """Some rows and columns of a book, which a GPU reads from its own copy of it."""

    book: Matrix | LargeMatrix
    rows: Indices
    features: Indices
    levels: Values
    """NaN for a column of a feature's values, and the level's code for a 0/1 column."""

    @classmethod
    def of(cls, values: Features) -> Selection:
        if isinstance(values, Selection):
            return values
        rows, features = values.shape
        as_they_are = np.full(features, np.nan, np.float32)
        return cls(values, np.arange(rows), np.arange(features), as_they_are)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.features)

    @property
    def size(self) -> int:
        return len(self) * len(self.features)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def read(self, feature: int, rows: slice = slice(None)) -> Values:
        whole = column_of(self.book, self.features[feature])
        column = whole.take(self.rows[rows])
        level = self.levels[feature]
        return column if np.isnan(level) else _is_level(level, column)


Features = Matrix | LargeMatrix | Selection


def column_of(values: Features, feature: int) -> Values:
    return values[:, feature] if isinstance(values, np.ndarray) else values.read(feature)


def columns_of(values: Features) -> Iterator[Values]:
    return (column_of(values, feature) for feature in range(values.shape[1]))


def blocks_of(values: Features) -> Iterator[Matrix]:
    """Give the rows in order, as plain arrays. A large matrix comes in parts of a bounded size."""
    if isinstance(values, np.ndarray):
        yield values
        return
    count = max(1, _BLOCK_CELLS // values.shape[1])
    for start in range(0, len(values), count):
        yield _block(values, start, min(start + count, len(values)))


def plain(values: Features) -> Matrix:
    """Give the matrix as one array whatever its size, for a library that needs that."""
    return values if isinstance(values, np.ndarray) else _block(values, 0, len(values))


def take_rows(values: Features, rows: Indices) -> Features:
    if isinstance(values, Selection):
        return replace(values, rows=values.rows[rows])
    if not isinstance(values, LargeMatrix):
        # Column-major, and for that layout several times as fast as `values[rows]`.
        return np.take(values.T, rows, axis=1).T
    taken = LargeMatrix(values.columns, rows if values.rows is None else values.rows[rows])
    return taken if taken.size > MAX_PLAIN_CELLS / 2 else plain(taken)


def take_columns(
    values: Features, features: Indices, flags: Sequence[tuple[int, float]] = ()
) -> Features:
    """Take these columns, and add a 0/1 column for each text feature and level in `flags`."""
    if isinstance(values, Selection):
        flagged = np.array([feature for feature, _ in flags], np.intp)
        levels = np.array([level for _, level in flags], np.float32)
        return replace(
            values,
            features=values.features[np.append(features, flagged)],
            levels=np.append(values.levels[features], levels),
        )
    derived = [(feature, partial(_is_level, level)) for feature, level in flags]
    if isinstance(values, LargeMatrix):
        columns = [values.columns[feature] for feature in features]
        columns += [values.columns[feature].mapped(function) for feature, function in derived]
        return LargeMatrix(columns, values.rows)
    if not derived:
        return values.T[features].T
    kept = (values[:, feature] for feature in features)
    added = (function(values[:, feature]) for feature, function in derived)
    return filled(chain(kept, added), (len(values), len(features) + len(derived)))


def _is_level(code: float, column: Values) -> Values:
    flags = np.isnan(column) if code == MISSING_LEVEL else column == code
    return np.asarray(flags, np.float32)


def _block(values: LargeMatrix | Selection, start: int, end: int) -> Matrix:
    features = values.shape[1]
    columns = (values.read(feature, slice(start, end)) for feature in range(features))
    return filled(columns, (end - start, features))


def check_room(shape: tuple[int, int], columns_held: int = 0) -> None:
    """Refuse a book that cannot fit in memory.

    A cell takes at least one byte in the book and one in a fit. Once the book is read, the engine
    checks what its models need.
    """
    rows, features = shape
    if rows * features > MAX_PLAIN_CELLS:
        needed = rows * (2 * features - columns_held + _BYTES_PER_LOAN)
        creditsim.check_memory(needed, f"a book of {rows:,} loans and {features:,} features")


def gather(columns: Iterable[NDArray[Any]], shape: tuple[int, int]) -> Features:
    """Build the features from one column at a time, so a large book is never held at full width."""
    rows, features = shape
    if rows * features <= MAX_PLAIN_CELLS:
        return filled(columns, shape)
    check_room(shape)
    stored = []
    for column in columns:
        stored.append(narrowed(column))
        check_room(shape, len(stored))
    return LargeMatrix(stored)


def filled(columns: Iterable[NDArray[Any]], shape: tuple[int, int]) -> Matrix:
    matrix = np.empty(shape, np.float32, order="F")
    for place, column in zip(matrix.T, columns, strict=True):
        place[:] = column
    return matrix


def narrowed(column: NDArray[Any]) -> StoredColumn:
    """Store a column in one byte a loan if it has at most 256 values, and else as float32."""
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
