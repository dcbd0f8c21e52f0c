"""Formats whose columns have types: Parquet, Feather, SAS, SPSS, Stata, and tables from Python.

`containers.py` tells a file's format and calls its reader here. Each hands the work to a library,
and gives the columns in Arrow's types.
"""

import io
import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from creditsim import InputError
from creditsim_tasks.data.reading.options import Cells, check_unpacked_size

_BYTES_PER_CELL = 8
_MAX_CELLS_AT_ONCE = 2**24


def read_parquet(source: bytes | Path) -> Cells:
    with _reading("Parquet"):
        packed = source.stat().st_size if isinstance(source, Path) else len(source)
        # In nanoseconds, 9999-12-31 would overflow into 1816.
        file = pq.ParquetFile(
            source if isinstance(source, Path) else pa.BufferReader(source),
            coerce_int96_timestamp_unit="ms",
        )
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_unpacked_size(cells * _BYTES_PER_CELL, packed)
        names = file.schema_arrow.names
        if cells <= _MAX_CELLS_AT_ONCE or len(set(names)) < len(names):
            return from_memory(file.read())
        return Cells(names, _ParquetColumns(file), points_are_decimal=False)


class _ParquetColumns(Sequence[pa.ChunkedArray]):
    """This reads each column when it is asked for, so a large file is never in memory whole."""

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
                self._last = {name: from_memory(self._file.read([name])).columns[0]}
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
            check_unpacked_size(size := size + batches[-1].nbytes, len(content))
        return from_memory(pa.Table.from_batches(batches, file.schema))


def read_sas(content: bytes, encoding: str | None) -> Cells:
    import pandas as pd

    with _reading("SAS"):
        frame = pd.read_sas(io.BytesIO(content), format="sas7bdat")
        for name, column in frame.select_dtypes(object).items():
            try:
                frame[name] = column.str.decode(encoding or "utf-8")
            except UnicodeDecodeError:
                frame[name] = column.str.decode("cp1252")
        return from_memory(frame)


def read_xport(content: bytes, encoding: str | None) -> Cells:
    """Read a SAS transport file, which names no encoding.

    It is not read by pandas, which can take the last record for padding.
    """
    try:
        return read_labelled("SAS", content, encoding)
    except InputError:
        if encoding:
            raise
        return read_labelled("SAS", content, "cp1252")


def read_stata(content: bytes) -> Cells:
    import pandas as pd

    with _reading("Stata"):
        try:
            return from_memory(pd.read_stata(io.BytesIO(content)))
        except ValueError:  # pandas refuses two codes with one label.
            return read_labelled("Stata", content, None)


def read_labelled(kind: str, content: bytes, encoding: str | None) -> Cells:
    """Read an SPSS, SAS or Stata file. A column whose values all have labels becomes their text."""
    import pyreadstat

    read: Any = {
        "SPSS": pyreadstat.read_sav,
        "SAS": pyreadstat.read_xport,
        "Stata": pyreadstat.read_dta,
    }[kind]
    with _reading(kind):
        frame, facts = read(io.BytesIO(content), encoding=encoding)
        for name, labels in facts.variable_value_labels.items():
            if frame[name].dropna().isin(list(labels)).all():
                frame[name] = frame[name].map(labels)
        return from_memory(frame)


def from_memory(table: Any) -> Cells:
    """Take the columns of a pandas or Arrow table.

    Text among typed columns was left as text for a reason, so its `1.234` is in doubt.
    """
    if hasattr(table, "iloc"):
        named = [name for name in table.index.names if name and name not in table]
        frame = table.reset_index(named) if named else table
        columns = [_from_series(column) for _, column in frame.items()]
        table = pa.Table.from_arrays(columns, list(map(str, frame.columns)))
    arrow = pa.table(table)
    columns = list(map(_with_periods_as_days, arrow.columns, arrow.schema))
    return Cells(arrow.column_names, columns, points_are_decimal=False)


def _with_periods_as_days(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    """Turn each month or quarter of pandas, stored as a count since 1970, into its first day."""
    metadata = field.metadata or {}
    if getattr(column.type, "extension_name", None) == "pandas.period":
        frequency = column.type.freq
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return column
    import pandas as pd

    counts = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
    days = pd.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp()
    return pa.chunked_array([pa.Array.from_pandas(days)])


def _from_series(column: Any) -> pa.ChunkedArray:
    try:
        return pa.chunked_array([pa.Array.from_pandas(column)])
    except (pa.ArrowException, OverflowError):
        # Numbers mixed with words, which the reader of text will explain.
        return pa.chunked_array([pa.array(list(map(str, column)), mask=column.isna().to_numpy())])


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn a library's error into an `InputError`. On a damaged file they raise every class."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind}: {error}") from None
