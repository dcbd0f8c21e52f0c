"""One unit: fit a model on a partition, and score it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from creditsim.task import Result, Settings
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Choice, Fitted, Recipe
from creditsim_tasks.learners.base import FitWarning, checked_pds
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.pd_models.book import pd_column

CHOSEN = pa.field(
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
TUNING_VIEW = """
    select * from (
        select plan.* exclude (unit), unnest(chosen, recursive := true)
        from plan join (select unit, chosen from _records) using (unit)
    ) order by all
"""


def compute_unit(partition: Partition, settings: Settings) -> Result:
    recipe, handover = Recipe.from_settings(settings), settings.get("handover")
    try:
        if "search_only" in settings:
            return Result(
                {}, handover=recipe.choose(partition.train, partition.draw.seed)._asdict()
            )
        partition.check_outcomes()
        if handover == {}:
            raise TooFewDefaults("the first draw had too few defaults to tune on")
        fitted, pd = fit_on(partition, recipe, Choice(**handover) if handover else None)
    except TooFewDefaults as reason:
        return replace(not_scored(reason), handover={} if "search_only" in settings else None)
    return scored(partition, pd, recipe.describe(fitted.choices))


def fit_on(
    partition: Partition, recipe: Recipe, choice: Choice | None = None
) -> tuple[Fitted, Floats]:
    """The fit, and its PDs for the test loans."""
    if recipe.model.column is not None:
        partition = partition.showing_only(pd_column(recipe.model.column))
    fitted = recipe.fit(partition.train, partition.draw.seed, choice)
    return fitted, checked_pds(fitted.predict, partition.test_values)


def scored(partition: Partition, pd: Floats, chosen: Sequence[Mapping[str, Any]]) -> Result:
    # Scored as stored, so that anyone can reproduce the metrics from the predictions.
    stored, defaults = pd.astype(np.float32), partition.test_defaults
    if stored.min() == stored.max():
        warnings.warn("gives every test loan the same PD", FitWarning, stacklevel=1)
    loans = partition.test_loans.astype(np.int32)
    outputs = {"loan": loans, "defaulted": defaults, "pd": stored, "chosen": chosen}
    return Result(metrics.score(defaults, stored), outputs)


def not_scored(reason: TooFewDefaults) -> Result:
    warnings.warn(f"not scored, too small: {reason}", FitWarning, stacklevel=1)
    return Result({})
