"""The metrics of every run. They follow from the stored PDs, so changing them refits nothing."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from creditsim.task import Better
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.influence import Influences, Learns, Tested, with_pds
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome, at_a_threshold, rate_name
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import Place
from creditsim_tasks.pd_models.stored.predictions import (
    Predictions,
    compared_flags,
    stored_predictions,
)

_STORED_METRICS = """
    select plan.*, entry.metric as metric
    from plan join (select unit, unnest(metrics) as entry from _records) using (unit)
"""


def declared_scores(spec: PdSpec) -> dict[str, LoanMetric]:
    declared = dict(metrics.SCORES)
    for threshold in spec.all_thresholds:
        above = f"with a PD above {100 * threshold:g}%"
        declared[rate_name("tpr", threshold)] = at_a_threshold(
            Better.HIGHER, Outcome.DEFAULT, f"Defaults {above}"
        )
        declared[rate_name("fpr", threshold)] = at_a_threshold(
            Better.LOWER, Outcome.GOOD, f"Good loans {above}"
        )
    return declared


def score_influences(spec: PdSpec, tested: Mapping[str, Tested]) -> Influences:
    ranked = {model: own.on_ranking() for model, own in tested.items()}
    for name in next(iter(ranked.values())):
        yield name, {model: own[name] for model, own in ranked.items()}
    tested = with_pds(tested)
    for name in ("brier", "log_loss"):
        yield name, {model: _on_loss(own, name) for model, own in tested.items()}
    for threshold in spec.all_thresholds:
        flagged = partial(metrics.is_above, threshold=threshold)
        for kind, outcome in (("tpr", True), ("fpr", False)):
            yield (
                rate_name(kind, threshold),
                {
                    model: own.on_mean(flagged, own.defaults == outcome)
                    for model, own in tested.items()
                },
            )


def _on_loss(tested: Tested, name: str) -> Floats:
    if tested.learns is not Learns.SPREAD:
        # The fit has minimised this loss or one like it, so a small move in it changes little.
        tested = replace(tested, learns=Learns.NOTHING)
    return tested.on_mean(lambda pd: metrics.loan_losses(tested.defaults, pd)[name])


def metric_rows(unit: Predictions, values: Mapping[str, float]) -> Iterator[dict[str, Any]]:
    for place in unit.places:
        for metric, value in values.items():
            yield {**place.columns(), "metric": metric, "value": value}


def threshold_rates(run: PdRun) -> Iterator[dict[str, Any]]:
    spec = run.spec
    for unit in stored_predictions(run):
        rates = metrics.rates_at(unit.defaults, unit.pd, spec.all_thresholds, unit.weights)
        yield from metric_rows(unit, rates)


def scores_on_compared_loans(run: PdRun) -> Iterator[dict[str, Any]]:
    """In place of the stored ones, which are of every test loan that a model has a value for."""
    if run.views.once(compared_flags) is None:
        return
    # Null where the compared loans of a partition lack one of the outcomes.
    found: dict[tuple[Place, str], float | None] = {
        (Place.of(row), row["metric"]): None for row in run.sql(_STORED_METRICS).to_pylist()
    }
    for unit in stored_predictions(run, with_scores=True):
        scores = metrics.score(unit.defaults, unit.pd, unit.weights, is_score=unit.is_score)
        for metric, value in scores.items():
            found |= {(place, metric): value for place in unit.places}
    for (place, metric), known in found.items():
        yield {**place.columns(), "metric": metric, "value": known}
