"""One unit: fit a model on a partition, and score it."""

import warnings

import numpy as np
import pyarrow as pa

from creditsim.task import Result, Settings
from creditsim_tasks import metrics
from creditsim_tasks.learners.base import FitWarning, checked_pds
from creditsim_tasks.learners.recipe import Choice, Recipe
from creditsim_tasks.learners.training import TooFewDefaults
from creditsim_tasks.pd_models.book import pd_column
from creditsim_tasks.pd_models.partition import Partition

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
    recipe, searching = Recipe.from_settings(settings), "search_only" in settings
    try:
        if searching:
            return Result(
                {}, handover=recipe.choose(partition.train, partition.draw.seed)._asdict()
            )
        return _fit_and_score(partition, recipe, settings.get("handover"))
    except TooFewDefaults as reason:
        warnings.warn(f"not scored, too small: {reason}", FitWarning, stacklevel=1)
        return Result({}, handover={} if searching else None)


def _fit_and_score(partition: Partition, recipe: Recipe, handover: Settings | None) -> Result:
    defaults = partition.test_defaults
    if defaults.all() or not defaults.any():
        raise TooFewDefaults(
            f"no {'non-default' if defaults.any() else 'default'} among the test rows"
        )
    if not partition.train.has_both_outcomes():
        raise TooFewDefaults("the training rows all have the same outcome")
    if handover == {}:
        raise TooFewDefaults("the first draw had too few defaults to tune on")
    if recipe.model.column is not None:
        partition = partition.showing_only(pd_column(recipe.model.column))
    fitted = recipe.fit(
        partition.train, partition.draw.seed, Choice(**handover) if handover else None
    )
    # Scored as stored, so that anyone can reproduce the metrics from the predictions.
    pd = checked_pds(fitted.predict, partition.test_values).astype(np.float32)
    if pd.min() == pd.max():
        warnings.warn("gives every test loan the same PD", FitWarning, stacklevel=1)
    outputs = {
        "loan": partition.test_loans.astype(np.int32),
        "defaulted": defaults,
        "pd": pd,
        "chosen": recipe.describe(fitted.choices),
    }
    return Result(metrics.score(defaults, pd), outputs)
