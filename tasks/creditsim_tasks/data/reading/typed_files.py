"""Formats whose columns have types: Parquet, Feather, SAS, Stata, and tables from Python."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from creditsim import InputError
from creditsim_tasks.data.reading.options import MAX_UNPACKED_BYTES, Cells

_BYTES_PER_CELL = 8
_MAX_CELLS_AT_ONCE = 2**24


def read_parquet(source: bytes | Path) -> Cells:
    with _reading("Parquet"):
        file = pq.ParquetFile(source if isinstance(source, Path) else pa.BufferReader(source))
        cells = file.metadata.num_rows * file.metadata.num_columns
        _check_size(cells * _BYTES_PER_CELL)
        names = file.schema_arrow.names
        if cells <= _MAX_CELLS_AT_ONCE or len(set(names)) < len(names):
            return from_memory(file.read())
        return Cells(names, _ParquetColumns(file))


class _ParquetColumns(Sequence[pa.ChunkedArray]):
    """Each is read when it is asked for, so a large file is never in memory whole."""

    def __init__(self, file: pq.ParquetFile) -> None:
        self._file = file
        self._names = file.schema_arrow.names
        self._last: dict[str, pa.ChunkedArray] = {}

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, position: Any) -> Any:
        name = self._names[position]
        if name not in self._last:
            with _reading("Parquet"):
                self._last = {name: self._file.read([name])[name]}
        return self._last[name]


def read_feather(content: bytes) -> Cells:
    import pyarrow.feather

    with _reading("Feather"):
        if content.startswith(b"FEA1"):  # The first version, which is never compressed.
            return from_memory(pyarrow.feather.read_table(pa.BufferReader(content)))
        file = pa.ipc.open_file(content)
        batches = []
        size = 0
        for number in range(file.num_record_batches):
            batches.append(file.get_batch(number))
            _check_size(size := size + batches[-1].nbytes)
        return from_memory(pa.Table.from_batches(batches, file.schema))


def read_sas(content: bytes, encoding: str | None) -> Cells:
    import pandas as pd

    with _reading("SAS"):
        kind = "xport" if content.startswith(b"HEADER") else "sas7bdat"
        frame = pd.read_sas(io.BytesIO(content), format=kind)
        for name, column in frame.select_dtypes(object).items():
            try:
                frame[name] = column.str.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                frame[name] = column.str.decode("cp1252")
        if kind == "xport":
            # pandas reads this format's zero as the least positive number.
            frame = frame.replace(2.0**-260, 0.0)
        return from_memory(frame)


def read_stata(content: bytes) -> Cells:
    import pandas as pd

    with _reading("Stata"):
        return from_memory(pd.read_stata(io.BytesIO(content)))


def from_memory(table: Any) -> Cells:
    if hasattr(table, "iloc"):
        named = [name for name in table.index.names if name and name not in table]
        frame = table.reset_index(named) if named else table
        return Cells(
            list(map(str, frame.columns)), [_from_series(column) for _, column in frame.items()]
        )
    arrow = pa.table(table)
    return Cells(arrow.column_names, arrow.columns)


def _check_size(unpacked_bytes: int) -> None:
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB, the limit")


def _from_series(column: Any) -> pa.ChunkedArray:
    try:
        return pa.chunked_array([pa.Array.from_pandas(column)])
    except (pa.ArrowException, OverflowError):
        # Numbers mixed with words, which the reader of text will explain.
        return pa.chunked_array([pa.array(list(map(str, column)), mask=column.isna().to_numpy())])


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """These libraries raise errors of every class on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind}: {error}") from None
