"""Fitting a model on a partition, scoring it, and what is stored of that."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec
from creditsim.task import Result, RunReader
from creditsim_tasks.arrays import Flags, Floats, PDs
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition, pd_column
from creditsim_tasks.fitting.recipe import Choice, Fitted, Recipe
from creditsim_tasks.learners.base import FitWarning, checked_pds
from creditsim_tasks.learners.training import TooFewDefaults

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
OUTPUTS = PD_COLUMNS.append(_CHOSEN)
LIBRARIES = ("imbalanced-learn", "lightgbm", "numba", "scikit-learn", "scipy", "torch", "xgboost")
TUNING_VIEW = """
    select * from (
        select plan.* exclude (unit), unnest(chosen, recursive := true)
        from plan join (select unit, chosen from _records) using (unit)
    ) order by all
"""


def fit_on(
    partition: Partition, recipe: Recipe, choice: Choice | None = None
) -> tuple[Fitted, Floats]:
    """The fit, and its PDs for the test loans."""
    if recipe.model.column is not None:
        partition = partition.showing_only(pd_column(recipe.model.column))
    fitted = recipe.fit(partition.train, partition.draw.seed, choice)
    return fitted, checked_pds(fitted.model, partition.test_values)


def scored(partition: Partition, pd: Floats, chosen: Sequence[Mapping[str, Any]]) -> Result:
    # Scored as stored, so that anyone can reproduce the metrics from the predictions.
    stored = pd.astype(np.float32)
    defaults = partition.test_defaults
    if stored.min() == stored.max():
        warnings.warn("gives every test loan the same PD", FitWarning, stacklevel=1)
    loans = partition.test_loans.astype(np.int32)
    outputs = {"loan": loans, "defaulted": defaults, "pd": stored, "chosen": chosen}
    return Result(metrics.score(defaults, stored), outputs)


def not_scored(reason: TooFewDefaults) -> Result:
    warnings.warn(f"not scored, too small: {reason}", FitWarning, stacklevel=1)
    return Result({})


def missing_scores(run: RunReader[Spec], names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Rows for the view `metrics`, from the PDs of units stored before a score existed."""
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
    for unit, defaults, pd in stored_pds(run, places):
        values = metrics.score(defaults, pd)
        for place in places[unit]:
            for name in set(names) - set(place["stored"]):
                yield {**place, "metric": name, "value": values[name]}


def stored_pds(run: RunReader[Spec], units: Collection[str]) -> Iterator[tuple[str, Flags, PDs]]:
    """The key, the outcomes and the PDs of each of these units that was scored."""
    for records in run.views.outputs(units, ["defaulted", "pd"]) if units else ():
        for unit, defaulted, pd in zip(*records.columns, strict=True):
            if pd.is_valid:
                yield unit.as_py(), np.asarray(defaulted.values), np.asarray(pd.values)
