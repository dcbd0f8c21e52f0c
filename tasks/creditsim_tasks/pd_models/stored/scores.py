"""The metrics of every run. They follow from the stored PDs, so changing them refits nothing.

This gives for them what a block gives for its own: their declarations, the loans' influences on
them, the measures that a worker takes of each unit, and their rows of the view `metrics`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from creditsim.task import Better, Measure
from creditsim_tasks.arrays import Floats
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.default_rate import loss_effects
from creditsim_tasks.fitting.influence import Influences, Learns, TestedLoans, with_pds
from creditsim_tasks.fitting.measured import measured_metrics
from creditsim_tasks.fitting.metrics import LoanMetric, Outcome, at_a_threshold, rate_name
from creditsim_tasks.fitting.predictions import ScoredUnit
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import MeasuredPlaces, fit_columns
from creditsim_tasks.pd_models.stored.predictions import compared_flags

SCORE_EFFECTS = "score_effects"
ROC_GRID = np.linspace(0, 1, 201)
"""The measure `roc` has the true positive rate at each of these false positive rates."""

# This lists the metrics that each unit stored, with null in place of their values.
_STORED_METRICS = """
    select plan.*, entry.metric as metric, null::double as value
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


def score_influences(spec: PdSpec, tested: Mapping[str, TestedLoans]) -> Influences:
    ranked = {model: loans.on_ranking() for model, loans in tested.items()}
    for name in next(iter(ranked.values())):
        yield name, {model: by_metric[name] for model, by_metric in ranked.items()}
    tested = with_pds(tested)
    for name in ("brier", "log_loss"):
        yield name, {model: _on_loss(loans, name) for model, loans in tested.items()}
    for threshold in spec.all_thresholds:
        flagged = partial(metrics.is_above, threshold=threshold)
        for kind, outcome in (("tpr", True), ("fpr", False)):
            by_model = {
                model: loans.on_mean(flagged, loans.defaults == outcome)
                for model, loans in tested.items()
            }
            yield rate_name(kind, threshold), by_model


def _on_loss(tested: TestedLoans, name: str) -> Floats:
    if tested.learns is not Learns.SPREAD:
        # The fit has minimised this loss or one like it, so a small move in it changes little.
        tested = replace(tested, learns=Learns.NOTHING)
    return tested.on_mean(lambda pd: metrics.loan_losses(tested.defaults, pd)[name])


def score_measures(run: PdRun) -> dict[str, Measure]:
    places = run.views.once(MeasuredPlaces)
    thresholds = run.spec.all_thresholds
    rates = metrics.rate_names(thresholds)
    has_rates = places.give_pds & run.spec.data.has_target
    measures = {
        "rates": Measure(partial(_rates, thresholds), rates, has_rates),
        "roc": Measure(_roc_curve, where=places.give_estimates),
    }
    if run.views.once(compared_flags) is not None:
        measures["compared_scores"] = Measure(_scores, list(metrics.SCORES))
    if run.spec.inference.odds_error(run) != 1:
        names = ["average_precision", "brier", "log_loss", *rates]
        measures[SCORE_EFFECTS] = Measure(partial(_effects, thresholds), names)
    return measures


def _rates(thresholds: Sequence[float], unit: ScoredUnit) -> dict[str, float]:
    rates = metrics.rates_at(unit.predictions.ranked, thresholds)
    return dict(zip(metrics.rate_names(thresholds), rates.tolist(), strict=True))


def _roc_curve(unit: ScoredUnit) -> Floats | None:
    if not unit.predictions.has_both_outcomes:
        return None
    caught, false_alarms = unit.predictions.ranked.corners
    return np.asarray(np.interp(ROC_GRID, false_alarms / false_alarms[-1], caught) / caught[-1])


def _scores(unit: ScoredUnit) -> dict[str, float]:
    tested = unit.predictions
    return metrics.score(tested.defaults, tested.pd, tested.weights, is_score=tested.is_score)


def _effects(thresholds: Sequence[float], unit: ScoredUnit) -> dict[str, float] | None:
    """Give how far each metric moves when the default rate rises by one standard error."""
    tested = unit.predictions
    if not tested.has_both_outcomes:
        return None
    caught, false_alarms = tested.ranked.corners
    higher, lower = (
        metrics.average_precision(caught * factor, false_alarms)
        for factor in (unit.odds, 1 / unit.odds)
    )
    effects = {"average_precision": (higher - lower) / 2}
    if not tested.is_score:
        effects |= loss_effects(tested, unit.odds)
        if unit.pd_odds != 1:
            raised = metrics.rates_at(tested.ranked, thresholds, unit.pd_odds)
            lowered = metrics.rates_at(tested.ranked, thresholds, 1 / unit.pd_odds)
            effects |= zip(metrics.rate_names(thresholds), (raised - lowered) / 2, strict=True)
    return effects


def score_metrics(run: PdRun) -> Iterator[pa.Table]:
    """Give the rates at the thresholds, and any scores that replace the stored ones.

    A stored score covers every test loan that its model has a value for. Where a column has gaps,
    its replacement covers only the loans on which all the models are compared.
    """
    place = fit_columns(run)
    yield measured_metrics(run.views.measured("rates"), place)
    if run.views.once(compared_flags) is not None:
        scores = measured_metrics(run.views.measured("compared_scores"), place)
        scores = scores.filter(scores["value"].is_valid())
        stored = run.sql(_STORED_METRICS).select(scores.column_names).cast(scores.schema)
        yield scores
        # They are null where the compared loans of a partition lack one of the outcomes.
        yield stored.join(scores, [*place, "metric"], join_type="left anti")
