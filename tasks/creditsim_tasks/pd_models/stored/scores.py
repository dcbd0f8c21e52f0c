"""The metrics that follow from the stored PDs, so that changing them refits nothing."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from creditsim_tasks.fitting import metrics
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.predictions import (
    CellKey,
    Place,
    Predictions,
    compared_flags,
    stored_predictions,
)

_STORED_METRICS = """
    select plan.*, entry.metric as metric
    from plan join (select unit, unnest(metrics) as entry from _records) using (unit)
"""


def _metric_rows(unit: Predictions, values: Mapping[str, float]) -> Iterator[dict[str, Any]]:
    for place in unit.places:
        for metric, value in values.items():
            yield {**place.columns(), "metric": metric, "value": value}


def threshold_rates(run: PdRun) -> Iterator[dict[str, Any]]:
    spec = run.spec
    for unit in stored_predictions(run):
        rates = metrics.rates_at(unit.defaults, unit.pd, spec.all_thresholds, unit.weights)
        yield from _metric_rows(unit, rates | decision_metrics(unit, spec))


def decision_metrics(unit: Predictions, spec: PdSpec) -> dict[str, float]:
    """If loans with a PD above each threshold are refused. The profit is for each applicant."""
    if spec.decisions is None:
        return {}
    everyone = np.ones(len(unit.pd), dtype=bool)
    values: dict[str, float] = {}
    for threshold in spec.all_thresholds:
        refused = metrics.is_above(unit.pd, threshold)
        caught, missed, turned_away, granted = (
            metrics.share(outcome & decision, everyone, unit.weights)
            for outcome in (unit.defaults, ~unit.defaults)
            for decision in (refused, ~refused)
        )
        own = {
            "precision": caught / (caught + turned_away) if refused.any() else np.nan,
            "f1": 2 * caught / (2 * caught + missed + turned_away),
        }
        if spec.decisions.loss and spec.decisions.margin:
            own["profit"] = spec.decisions.margin * granted - spec.decisions.loss * missed
        values |= {metrics.rate_name(name, threshold): value for name, value in own.items()}
    return values


def scores_on_compared_loans(run: PdRun) -> Iterator[dict[str, Any]]:
    """In place of the stored ones, which are of every test loan that a model has a value for."""
    if run.views.once(compared_flags) is None:
        return
    # Null where the compared loans of a partition lack one of the outcomes.
    found: dict[tuple[Place, str], float | None] = {
        (Place(CellKey.of(row), row["model"], row["replicate"]), row["metric"]): None
        for row in run.sql(_STORED_METRICS).to_pylist()
    }
    for unit in stored_predictions(run, with_scores=True):
        score = metrics.ranking_scores if unit.is_score else metrics.score
        for metric, value in score(unit.defaults, unit.pd, unit.weights).items():
            found |= {(place, metric): value for place in unit.places}
    for (place, metric), known in found.items():
        yield {**place.columns(), "metric": metric, "value": known}
