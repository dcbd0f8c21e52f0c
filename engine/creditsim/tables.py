"""Building a view from Python rows, and picking rows from one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

__all__ = ["columns_where", "rows_where", "typed_table"]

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


def rows_where(table: pa.Table, /, **equal: object) -> pa.Table:
    """The rows that have these values. A list means any of its items."""
    kept = np.ones(len(table), dtype=bool)
    for name, value in equal.items():
        wanted = pa.array(value if isinstance(value, list) else [value], table[name].type)
        kept &= np.asarray(pc.is_in(table[name], wanted))
    return table.filter(kept)


def columns_where(table: pa.Table, /, **equal: object) -> dict[str, Any]:
    """Those rows as NumPy arrays, by column."""
    found = rows_where(table, **equal)
    return {name: found[name].to_numpy() for name in found.column_names}
