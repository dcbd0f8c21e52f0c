"""Building a view from Python rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def typed_table(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, type]) -> pa.Table:
    """These columns, also when there is no row, with null for NaN and for what a row lacks.

    It is sorted by its columns from left to right, so the order of the rows does not matter.
    """
    rows = list(rows)
    table = pa.table(
        {
            name: pa.array([row.get(name) for row in rows], _TYPES[kind], from_pandas=True)
            for name, kind in columns.items()
        }
    )
    return table.sort_by([(name, "ascending") for name in columns])
