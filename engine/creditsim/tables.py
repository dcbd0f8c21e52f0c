"""Building a view from Python rows, and picking rows from one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

__all__ = ["columns_where", "rows_where", "typed_table"]

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def typed_table(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, type]) -> pa.Table:
    """Build a table that has these columns, even when there is no row.

    It is sorted by its columns from left to right, so the order of the rows does not matter.

    Parameters
    ----------
    rows : iterable of dict
        A NaN, or a column that a row lacks, becomes null.
    columns : dict
        The type of each: `str`, `int`, `float` or `bool`.

    Returns
    -------
    pyarrow.Table
        The rows.

    Examples
    --------
    >>> from creditsim.tables import typed_table
    >>> table = typed_table([{"grade": 2, "pd": 0.05}, {"grade": 1}], {"grade": int, "pd": float})
    >>> table.to_pydict()
    {'grade': [1, 2], 'pd': [None, 0.05]}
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
    """Give the rows of a table that have these values.

    Parameters
    ----------
    table : pyarrow.Table
        The table to pick from.
    **equal : object
        The value wanted in each named column. A list means any of its items.

    Returns
    -------
    pyarrow.Table
        Those rows.

    Examples
    --------
    >>> from creditsim.tables import rows_where, typed_table
    >>> table = typed_table([{"grade": 2, "pd": 0.05}, {"grade": 1}], {"grade": int, "pd": float})
    >>> rows_where(table, grade=2).to_pylist()
    [{'grade': 2, 'pd': 0.05}]
    """
    kept = np.ones(len(table), dtype=bool)
    for name, value in equal.items():
        wanted = pa.array(value if isinstance(value, list) else [value], table[name].type)
        kept &= np.asarray(pc.is_in(table[name], wanted))
    return table.filter(kept)


def columns_where(table: pa.Table, /, **equal: object) -> dict[str, Any]:
    """Give the rows of a table that have these values, as a NumPy array for each column.

    Parameters
    ----------
    table : pyarrow.Table
        The table to pick from.
    **equal : object
        The value wanted in each named column. A list means any of its items.

    Returns
    -------
    dict
        An array for each column.

    Examples
    --------
    >>> from creditsim.tables import columns_where, typed_table
    >>> table = typed_table([{"grade": 2, "pd": 0.05}, {"grade": 1}], {"grade": int, "pd": float})
    >>> columns_where(table, grade=2)["pd"]
    array([0.05])
    """
    rows = rows_where(table, **equal)
    return {name: rows[name].to_numpy() for name in rows.column_names}
