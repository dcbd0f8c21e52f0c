"""A loan book in memory."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim import SettingError
from creditsim.spec import KeyPath, unknown
from creditsim_tasks.arrays import Flags, Floats, Indices
from creditsim_tasks.data.reading.options import Kind
from creditsim_tasks.data.reading.words import folded
from creditsim_tasks.matrices import Features, columns_of


@dataclass(frozen=True)
class Loans:
    features: Sequence[str]
    values: Features
    """A text feature holds the rank of its level in sorted order."""
    is_text: Flags
    defaults: Flags
    rows: Indices
    """Each loan's place among the source's data rows, from 1."""
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Columns read for another purpose than fitting, by the name of that purpose."""
    notes: Sequence[str] = ()
    synthetic: bool = False
    kinds: Mapping[str, Kind] = field(default_factory=dict)
    """For a file: whether each feature was read as a number, as text or as a date."""
    ids: pa.ChunkedArray | None = None
    levels: Mapping[str, pa.Array] = field(default_factory=dict)
    """Each text feature's levels, in sorted order."""
    labels: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)
    """Like `columns`, for those that are kept as text."""
    weights: Floats | None = None
    """How many loans each row stands for, up to a common factor."""

    def __len__(self) -> int:
        return len(self.defaults)

    def content_hash(self) -> str:
        """Of what a fit sees. Renaming a column or saving in another format keeps it."""
        content = hashlib.sha256(_heading(np.dtype(np.float32), self.values.shape[::-1]))
        for column in columns_of(self.values):
            content.update(_bytes_of(column))
        weights = () if self.weights is None else (self.weights,)
        return _hashed(content, self.is_text, self.defaults, *weights)

    def noting(self, notes: Iterable[str]) -> Self:
        return replace(self, notes=[*self.notes, *notes])

    def position_of(self, name: str, at: KeyPath) -> int:
        """Among the features, whatever its letter case, spaces or dots."""
        names = list(self.features)
        alike = [own for own in names if own == name] or [
            own for own in names if folded(own) == folded(name)
        ]
        if len(alike) != 1:
            raise SettingError(at, unknown("feature", name, names))
        return names.index(alike[0])

    def describe(self) -> str:
        counts = Counter(self.kinds.values())
        text = (
            f" ({', '.join(f'{count:,} {kind}' for kind, count in sorted(counts.items()))})"
            if counts
            else ""
        )
        return (
            f"{len(self):,} loans, {len(self.features):,} features{text}, "
            f"{self.defaults.sum():,} defaults ({self.defaults.mean():.2%})"
        )


def hash_arrays(*arrays: NDArray[Any]) -> str:
    return _hashed(hashlib.sha256(), *arrays)


def _hashed(content: Any, *arrays: NDArray[Any]) -> str:
    for array in arrays:
        content.update(_heading(array.dtype, array.shape))
        content.update(_bytes_of(array))
    return str(content.hexdigest())


def _heading(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    return f"{dtype.str}{shape}".encode()


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return np.ascontiguousarray(array).view(np.uint8).data
