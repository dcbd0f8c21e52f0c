"""What a unit stores of its fit, and reading that back.

On a worker, `scored` turns a model's test PDs into its metrics and one row of `OUTPUTS`, which has
lists of the test loans, their outcomes and their PDs. `ranked` does so for a score, and
`not_scored` for a unit with too few defaults. The functions after those serve the views.
"""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.task import Result, RunReader
from creditsim_tasks.arrays import Floats, PDs, Weights
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.learners.base import FitWarning
from creditsim_tasks.learners.training import TooFewDefaults

WEIGHT = "weight"
COMPARED = "compared"
"""These are columns of the view `loans`. The second is there if a model's column has gaps."""

PD_COLUMNS = pa.schema(
    [
        ("loan", pa.list_(pa.int32())),
        ("defaulted", pa.list_(pa.bool_())),
        ("pd", pa.list_(pa.float32())),
    ]
)


PREDICTIONS_VIEW = """
    select plan.* exclude (unit), loans.* exclude (loan), pd
    from (select unit, unnest(loan) as loan, unnest(pd) as pd from _records)
    join plan using (unit) join loans using (loan)
"""


_CHOSEN = pa.field(
    "chosen",
    pa.list_(
        pa.struct(
            [
                ("calibration_fold", pa.int32()),
                ("setting", pa.string()),
                ("value", pa.string()),
                ("score", pa.float64()),
            ]
        )
    ),
)
DETAILS = "details"
"""This output holds JSON, from the units that do something other than give PDs."""
OUTPUTS = PD_COLUMNS.append(_CHOSEN).append(pa.field(DETAILS, pa.string()))
LIBRARIES = ("imbalanced-learn", "lightgbm", "numba", "scikit-learn", "scipy", "torch", "xgboost")
TUNING_VIEW = """
    select * from (
        select plan.* exclude (unit), unnest(chosen, recursive := true)
        from plan join (select unit, chosen from _records) using (unit)
    ) order by all
"""


def scored(partition: Partition, pd: Floats, chosen: Sequence[Mapping[str, Any]]) -> Result:
    # Scored as stored, so that anyone can reproduce the metrics from the predictions.
    stored = pd.astype(np.float32)
    defaults = partition.test_defaults
    if stored.min() == stored.max():
        warnings.warn("gives every test loan the same PD", FitWarning, stacklevel=1)
    loans = partition.test_loans.astype(np.int32)
    outputs = {"loan": loans, "defaulted": defaults, "pd": stored, "chosen": chosen}
    return Result(metrics.score(defaults, stored, partition.test_weights), outputs)


def ranked(partition: Partition, riskiness: PDs) -> Result:
    """Give the result of a score that is no PD. The book holds it, so only its loans are stored."""
    defaults = partition.test_defaults
    outputs = {"loan": partition.test_loans.astype(np.int32), "defaulted": defaults}
    return Result(
        metrics.score(defaults, riskiness, partition.test_weights, is_score=True), outputs
    )


def not_scored(reason: TooFewDefaults) -> Result:
    warnings.warn(f"not scored, too small: {reason}", FitWarning, stacklevel=1)
    return Result({})


def missing_scores(run: RunReader[Spec], names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Give rows for the view `metrics`, from the PDs of units stored before a score existed."""
    lacking = run.sql(
        f"""
        select plan.*, list_transform(metrics, lambda entry: entry.metric) as stored
        from plan join _records using (unit)
        where len(metrics) > 0 and not list_has_all(stored, {list(names)})
        """
    )
    places = defaultdict(list)
    for place in lacking.to_pylist():
        places[place["unit"]].append(place)
    for unit, outputs in stored_outputs(run, places):
        if not outputs["pd"][0].is_valid:
            continue
        loans, defaults, pd = (np.asarray(outputs[name][0].values) for name in PD_COLUMNS.names)
        weights = run.views.once(book_weights)
        values = metrics.score(defaults, pd, None if weights is None else weights[loans])
        for place in places[unit]:
            for name in (values.keys() & names) - set(place["stored"]):
                yield {**place, "metric": name, "value": values[name]}


def compared_loans(run: RunReader[Spec]) -> pa.Table:
    """Give the rows of the view `loans`, less those that lack a value in a model's column."""
    loans = run.table("loans")
    return loans.filter(loans[COMPARED]) if COMPARED in loans.column_names else loans


def book_weights(run: RunReader[Spec]) -> Weights:
    """Give each loan's weight, scaled so that the least is 1, or `None` if there are no weights."""
    loans = run.views.stored("loans")
    if loans is None or WEIGHT not in loans.column_names:
        return None
    weights: Floats = loans[WEIGHT].to_numpy()
    return np.asarray(weights / weights.min())


def stored_outputs(run: RunReader[Spec], units: Collection[str]) -> Iterator[tuple[str, pa.Table]]:
    """Give each of these units that is done with its row of `PD_COLUMNS`, in no set order.

    This reads every file that holds one, on the driver. What a view needs of all the units is
    better taken as a measure.
    """
    for records in run.views.outputs(units, PD_COLUMNS.names) if units else ():
        for row, unit in enumerate(records["unit"].to_pylist()):
            yield unit, records.slice(row, 1)
