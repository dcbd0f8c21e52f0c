"""The keys of the units of `elbe_forecast`, which must be the same on any processor.

The cohorts' ELBEs and the inputs that are weighted sums differ in their last bits from one
processor to the next. So a key holds what they are computed from. The engine adds the hash of the
workouts, and the seed.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from creditsim.spec import Spec, settings_for_key
from creditsim.tables import rows_where
from creditsim.task import digest
from creditsim_tasks.elbe_forecast.inputs import WEIGHTS_OF
from creditsim_tasks.elbe_forecast.rows import FINAL, LATEST, RANDOM, Rows
from creditsim_tasks.elbe_forecast.spec import ForecastSpec, candidates
from creditsim_tasks.workouts.completion import COMPLETION_VERSION
from creditsim_tasks.workouts.losses import LossRules

VERSION = 1
"""This is the task's version. Raise it when the labels, the inputs or the training change."""

_ROUNDING = 1e-10

Tables = Mapping[str, pa.Table]
RowsAndInputs = tuple[Rows, Sequence[Mapping[str, float]]]


def split_key(spec: ForecastSpec, names: Sequence[str], parts: Sequence[RowsAndInputs]) -> str:
    """Hash the rows that a split trains and tests on, given the names of the inputs in use."""
    rules = LossRules.parse(spec.model_dump(include=set(LossRules.model_fields)))
    settings = settings_for_key(rules, ["discount_rate"])
    del settings["discount_rate"]  # The rates are part of the data's hash.
    weights = {
        name: getattr(spec.weights, key) for name, key in WEIGHTS_OF.items() if name in names
    }
    weights = {name: list(map(float, values)) for name, values in weights.items()}
    # Each row's inputs name its segment and its year.
    rows = [(np.isnan(part.elbe).tolist(), list(map(_given, inputs))) for part, inputs in parts]
    return digest(COMPLETION_VERSION, settings, weights, names, rows)


def _given(inputs: Mapping[str, float]) -> dict[str, float]:
    return {
        name: value
        for name, value in inputs.items()
        if name not in WEIGHTS_OF and not math.isnan(value)
    }


def reusable_units(spec: ForecastSpec, tables: Tables, earlier: Spec, stored: Tables) -> pa.Table:
    """Give the rows of a stored plan whose networks learnt the same numbers in the same way.

    Releases up to 0.3 hashed the computed numbers, so their keys cannot be worked out again.
    """
    assert isinstance(earlier, ForecastSpec)
    is_alike = (
        VERSION == 1
        and (earlier.seed, earlier.max_open_share) == (spec.seed, spec.max_open_share)
        and earlier.network.training() == spec.network.training()
        and all(_agree(tables[name], stored[name]) for name in ("cohorts", "inputs"))
    )
    # A test's rows hold their scaled inputs and the baselines' forecasts, which show what it
    # trained on. The final rows depend on the scenarios, so the random test's stand in for them.
    splits = [
        split
        for split, test in {RANDOM: RANDOM, LATEST: LATEST, FINAL: RANDOM}.items()
        if is_alike
        and _agree(*(rows_where(run["_new_rows"], split=test) for run in (tables, stored)))
    ]
    before = candidates(earlier)
    models = [label for label, shape in candidates(spec).items() if before.get(label) == shape]
    return rows_where(stored["plan"], split=splits, model=models)


def _agree(first: pa.Table, second: pa.Table) -> bool:
    """Tell whether two tables are equal but for rounding."""
    if (first.column_names, len(first)) != (second.column_names, len(second)):
        return False
    return all(_columns_agree(first[name], second[name]) for name in first.column_names)


def _columns_agree(first: pa.ChunkedArray, second: pa.ChunkedArray) -> bool:
    if pa.types.is_string(first.type):
        return bool(first.to_pylist() == second.to_pylist())
    new, old = (np.array(column.to_pylist(), float) for column in (first, second))
    return new.shape == old.shape and np.allclose(new, old, _ROUNDING, _ROUNDING, equal_nan=True)
