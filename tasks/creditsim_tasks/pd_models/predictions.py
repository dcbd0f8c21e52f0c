"""The stored test-set PDs: their columns, their view, and reading them unit by unit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from creditsim_tasks.arrays import Flags

if TYPE_CHECKING:
    from creditsim.results import Run

OUTPUTS = pa.schema(
    [
        ("loan", pa.list_(pa.int32())),
        ("defaulted", pa.list_(pa.bool_())),
        ("pd", pa.list_(pa.float32())),
    ]
)

VIEW = """
    select plan.* exclude (unit), loans.* exclude (loan), pd
    from (select unit, unnest(loan) as loan, unnest(pd) as pd from _records)
    join plan using (unit) join loans using (loan)
"""


class Predictions(NamedTuple):
    places: list[dict[str, Any]]
    """`study, model, replicate` and the factors, for each place in the plan that has this unit."""
    loans: NDArray[np.int32]
    defaults: Flags
    pd: NDArray[np.float32]


def stored_predictions(run: Run) -> Iterator[Predictions]:
    """Every scored unit of the plan, in no set order, with one file in memory at a time."""
    places = defaultdict(list)
    for place in run.table("plan").to_pylist():
        places[place.pop("unit")].append(place)
    for records in run.views.outputs(OUTPUTS.names):
        for row, unit in enumerate(records["unit"].to_pylist()):
            if records["pd"][row].is_valid:
                arrays: list[Any] = [
                    np.asarray(records[name][row].values) for name in OUTPUTS.names
                ]
                yield Predictions(places[unit], *arrays)


def place_schema(run: Run) -> pa.Schema:
    return run.sql("select * exclude (unit) from plan limit 0").schema
