"""Putting a book on the GPU once, and pointing each fit at its own rows and columns of it.

The GPU holds each cell as its *rank*, which is its position among the distinct values of its
column. A fit's loans are lists of rows and columns of that one copy.
"""

import weakref
from typing import NamedTuple

import numpy as np

from creditsim_tasks.arrays import Floats, Indices
from creditsim_tasks.gpu.device import Gpu, Struct
from creditsim_tasks.matrices import Features, Selection, columns_of

_BYTES_PER_CELL = 4


class GpuTooSmall(Exception):
    """The book or a single fit needs more memory than there is, so no smaller batch can help."""


class Book(NamedTuple):
    struct: Struct
    ranks: Indices
    """It counts each feature's distinct values, with one more for missing ones."""
    unusual: Floats
    """It has each feature's share of the loans that lack its commonest value."""


class Extent(NamedTuple):
    """These sizes of a training set decide how much memory its fit takes."""

    rows: int
    ranks: Indices
    unusual_cells: float

    @property
    def cells(self) -> int:
        return self.rows * len(self.ranks)


_resident: dict[tuple[int, int], Book] = {}
"""A book stays on its device for as long as the host's copy lives. The key has both their ids."""


class Books:
    """This holds a batch's books. A matrix that is no `Selection` is freed with it."""

    def __init__(self, device: Gpu) -> None:
        self.device = device
        self._passing: dict[int, tuple[Features, Book]] = {}

    def loans(self, values: Features) -> Struct:
        selection = Selection.of(values)
        upload = self.device.upload
        return {
            "book": self._book(values).struct,
            "rows": upload("int", selection.rows),
            "features": upload("int", selection.features),
            "levels": upload("float", selection.levels),
            "count": len(selection),
            "width": len(selection.features),
        }

    def extent(self, values: Features) -> Extent:
        selection = Selection.of(values)
        book = self._book(values)
        is_flag = ~np.isnan(selection.levels)
        ranks = np.where(is_flag, 3, book.ranks[selection.features])
        # A loan has one level of a text feature, however many flags that has.
        unusual = book.unusual[np.unique(selection.features)].sum()
        unusual += len(np.unique(selection.features[is_flag]))
        return Extent(len(selection), ranks, len(selection) * float(unusual))

    def _book(self, values: Features) -> Book:
        if not isinstance(values, Selection):
            if id(values) not in self._passing:
                self._passing[id(values)] = values, _uploaded(self.device, values)
            return self._passing[id(values)][1]
        key = id(self.device), id(values.book)
        if key not in _resident:
            _resident[key] = _uploaded(self.device, values.book)
            for owner in (self.device, values.book):
                weakref.finalize(owner, _resident.pop, key, None)
        return _resident[key]


def rough_extent(books: Books, values: Features) -> Extent:
    """Give the extent without uploading a matrix that only one batch will use."""
    if isinstance(values, Selection):
        return books.extent(values)
    rows, width = values.shape
    return Extent(rows, np.full(width, rows + 1), rows * width)


def _uploaded(device: Gpu, values: Features) -> Book:
    rows, width = values.shape
    free = device.free_bytes()
    distinct = []
    usual = np.zeros(width, np.intp)
    unusual = np.zeros(width)
    try:
        ranks = device.zeros("u32", rows * width)
        for feature, column in enumerate(columns_of(values)):
            # The kernels take denormal numbers for zero, and so must the ranks.
            column = np.where(np.abs(column) < np.finfo(np.float32).tiny, np.float32(0), column)
            own = np.unique(np.append(column, np.float32("nan")))
            own_ranks = np.searchsorted(own, column)
            device.write(ranks.part(feature * rows, rows), own_ranks)
            counts = np.bincount(own_ranks, minlength=1)
            distinct.append(own)
            usual[feature] = counts.argmax()
            unusual[feature] = 1 - counts.max() / max(rows, 1)
        sizes = np.array([len(own) for own in distinct])
        struct = {
            "ranks": ranks,
            "values": device.upload("float", np.concatenate(distinct)),
            "starts": device.upload("i64", np.append(0, np.cumsum(sizes))),
            "usual": device.upload("u32", usual),
            "rows": rows,
        }
    except MemoryError:
        needed = _BYTES_PER_CELL * (rows * width + sum(map(len, distinct)))
        raise GpuTooSmall(
            f"the book of {rows:,} loans and {width:,} features needs at least "
            f"{needed / 2**20:,.0f} MiB on the GPU, and {device.name} has {free / 2**20:,.0f} MiB "
            "free. Use fewer rows or columns, a larger GPU, or device: cpu."
        ) from None
    return Book(struct, sizes, unusual)
