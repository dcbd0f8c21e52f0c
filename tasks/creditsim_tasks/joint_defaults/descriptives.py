"""The view `descriptives`: a loan file's statistics, as in Table 7 of the paper."""

from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.tables import typed_table
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.matrices import Values, columns_of

TARGET = "(default)"
_COLUMNS = {
    "position": int,
    "variable": str,
    "loans": int,
    **dict.fromkeys(("mean", "sd", "least", "greatest"), float),
}


def descriptives(loans: Loans) -> pa.Table:
    """Give the statistics of the target, and of each feature that is a number."""
    rows = [_described(0, TARGET, loans.defaults.astype(np.float32))]
    for at, (name, column) in enumerate(zip(loans.features, columns_of(loans.values), strict=True)):
        if loans.kinds.get(name, "number") == "number":
            rows.append(_described(at + 1, name, column))
    return typed_table(rows, _COLUMNS)


def _described(position: int, name: str, column: Values) -> dict[str, Any]:
    values = column[~np.isnan(column)].astype(np.float64)
    row: dict[str, Any] = {"position": position, "variable": name, "loans": len(values)}
    if len(values):
        row |= {"mean": values.mean(), "least": values.min(), "greatest": values.max()}
    return row | ({"sd": values.std(ddof=1)} if len(values) > 1 else {})
