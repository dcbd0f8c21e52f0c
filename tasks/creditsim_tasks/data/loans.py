"""A loan book in memory, as `LoanSource.load` gives it to the tasks.

Each array has a row for each loan. The hashes of its content go into the keys of units, so how they
are computed must never change.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim import SettingError
from creditsim.spec import KeyPath, unknown
from creditsim.task import named_seed
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.matrices import Features, Values, column_of, columns_of, gather

UNSEEN_LEVEL = -2
"""In loans to score, this is the code of a text level that the book lacks."""


@dataclass(frozen=True)
class Loans:
    features: Sequence[str]
    values: Features
    """Loans × features. A text feature holds the rank of its level in sorted order."""
    is_text: Flags
    defaults: Flags
    rows: Indices
    """Each loan's place among the source's data rows, from 1."""
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Columns that the spec needs for another use than fitting, such as exposures, by that use."""
    notes: Sequence[str] = ()
    synthetic: bool = False
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    """Whether each feature of a file was read as a number, as text or as a date."""
    ids: pa.ChunkedArray | None = None
    levels: Mapping[str, pa.Array] = field(default_factory=dict)
    """Each text feature's levels, in sorted order."""
    labels: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)
    """The segments, which unlike `columns` are kept as text."""
    weights: Floats | None = None
    """Each row stands for this many loans, up to a common factor."""
    has_target: bool = True
    """Without a target, the outcomes are unknown and `defaults` is false throughout."""

    def __len__(self) -> int:
        return len(self.defaults)

    def feature(self, name: str) -> Values:
        return column_of(self.values, list(self.features).index(name))

    def each_feature(self) -> Iterator[tuple[str, Values, bool]]:
        """Give each feature's name, its column, and whether it is text."""
        return zip(self.features, columns_of(self.values), self.is_text, strict=True)

    def content_hash(self) -> str:
        """Hash what a fit sees. Renaming a column or saving in another format keeps the hash."""
        content = hashlib.sha256(_heading(np.dtype(np.float32), self.values.shape[::-1]))
        for column in columns_of(self.values):
            content.update(_bytes_of(column))
        weights = () if self.weights is None else (self.weights,)
        return _hashed(content, self.is_text, self.defaults, *weights)

    def row_hashes(self, *beside: NDArray[Any]) -> NDArray[np.uint64]:
        """Hash what a fit sees of each loan, together with its values in the columns `beside`.

        No other row has any part in a loan's hash, so a level counts by its name and not by its
        rank.
        """
        hashes = np.zeros(len(self), np.uint64)
        weights = () if self.weights is None else (self.weights,)
        for name, column in zip(self.features, columns_of(self.values), strict=True):
            values = column.astype(np.float64)
            if name in self.levels:
                level_hashes = np.array(
                    [named_seed(level) % 2**53 for level in self.levels[name].to_pylist()]
                )
                is_known = ~np.isnan(column)
                values[is_known] = level_hashes[column[is_known].astype(np.intp)]
            hashes = _mixed(hashes, values)
        for other in (self.defaults, *weights, *beside):
            hashes = _mixed(hashes, other.astype(np.float64))
        return hashes

    def take(self, kept: Flags) -> Self:
        """Give a book of these loans only."""
        shape = (int(kept.sum()), len(self.features))
        return replace(
            self,
            values=gather((column[kept] for column in columns_of(self.values)), shape),
            defaults=self.defaults[kept],
            rows=self.rows[kept],
            columns={key: column[kept] for key, column in self.columns.items()},
            ids=None if self.ids is None else self.ids.filter(kept),
            labels={key: column.filter(kept) for key, column in self.labels.items()},
            weights=None if self.weights is None else self.weights[kept],
        )

    def noting(self, notes: Iterable[str]) -> Self:
        return replace(self, notes=[*self.notes, *notes])

    def position_of(self, name: str, at: KeyPath) -> int:
        """Give a feature's position, whatever its name's letter case, spaces or dots."""
        names = list(self.features)
        exact = [feature for feature in names if feature == name]
        alike = exact or [feature for feature in names if folded(feature) == folded(name)]
        if len(alike) != 1:
            raise SettingError(at, unknown("feature", name, names))
        return names.index(alike[0])

    def describe(self) -> str:
        counts = sorted(Counter(self.kinds.values()).items())
        kinds = f" ({', '.join(f'{count:,} {kind}' for kind, count in counts)})" if counts else ""
        features = f"{len(self.features):,} features{kinds}, " if self.features else ""
        defaults = f"{self.defaults.sum():,} defaults ({self.defaults.mean():.2%})"
        return f"{len(self):,} loans, {features}{defaults if self.has_target else 'no target'}"


def hash_arrays(*arrays: NDArray[Any]) -> str:
    return _hashed(hashlib.sha256(), *arrays)


def _mixed(hashes: NDArray[np.uint64], values: Floats) -> NDArray[np.uint64]:
    """Mix the values into the hashes by SplitMix64, in which every bit moves all others."""
    mixed = (hashes ^ values.view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed


def _hashed(content: Any, *arrays: NDArray[Any]) -> str:
    for array in arrays:
        content.update(_heading(array.dtype, array.shape))
        content.update(_bytes_of(array))
    return str(content.hexdigest())


def _heading(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    return f"{dtype.str}{shape}".encode()


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return np.ascontiguousarray(array).view(np.uint8).data
