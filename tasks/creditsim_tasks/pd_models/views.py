"""The task's views and metrics, with those of the blocks that a spec uses."""

from collections.abc import Mapping
from itertools import chain

import pyarrow as pa

from creditsim.task import Measure, UnitMeasures, View
from creditsim_tasks.fitting.inference.walk import PULLS
from creditsim_tasks.fitting.measured import mean_effects
from creditsim_tasks.fitting.metrics import SCORES, LoanMetric
from creditsim_tasks.fitting.predictions import FACTS
from creditsim_tasks.fitting.retests import Covariances
from creditsim_tasks.fitting.scoring import (
    PD_COLUMNS,
    PREDICTIONS_VIEW,
    TUNING_VIEW,
    missing_scores,
)
from creditsim_tasks.pd_models.blocks import blocks_in
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored import scores
from creditsim_tasks.pd_models.stored.places import (
    CellKey,
    MeasuredPlaces,
    cells_of,
    fit_columns,
    fit_table,
)
from creditsim_tasks.pd_models.stored.predictions import unit_reader
from creditsim_tasks.pd_models.stored.pulls import pull_measures, pulls_table
from creditsim_tasks.pd_models.stored.retested import COVARIANCES, covariances_table, retested


def views_of(spec: PdSpec) -> Mapping[str, View]:
    views: dict[str, View] = {
        "predictions": PREDICTIONS_VIEW,
        "tuning": TUNING_VIEW,
        "rate_effects": _rate_effects_view,
        COVARIANCES: _covariances_view,
    }
    if spec.inference.allows_for_years:
        views[PULLS] = _pulls_view
    for block in blocks_in(spec):
        views |= block.views(spec)
    return views


def declared_metrics(spec: PdSpec) -> dict[str, LoanMetric]:
    declared = scores.declared_scores(spec)
    for block in blocks_in(spec):
        declared |= block.declared_metrics(spec)
    return declared


def unit_measures(run: PdRun) -> UnitMeasures:
    places = run.views.once(MeasuredPlaces)
    measures = scores.score_measures(run)
    for block in blocks_in(run.spec):
        measures |= block.measures(run, places)
    if run.spec.inference.allows_for_years:
        measures |= pull_measures(run, _measures_decided_by_fit(run))
    paired = _paired_model(run.spec)
    baselines = places.rows_of_model(paired) if paired else None
    reader = run.views.once(unit_reader)
    return UnitMeasures(places.table, PD_COLUMNS.names, reader, measures, FACTS, baselines)


def _paired_model(spec: PdSpec) -> str | None:
    return next(filter(None, (block.paired_model(spec) for block in blocks_in(spec))), None)


def _measures_decided_by_fit(run: PdRun) -> dict[str, Measure]:
    """Give the measures of the metrics that the fit decides, which a walk's pulls are taken on."""
    places = run.views.once(MeasuredPlaces)
    measures = {block.key or "": block.of_the_fit(run, places) for block in blocks_in(run.spec)}
    measures["rates"] = scores.score_measures(run)["rates"]
    return {name: measure for name, measure in measures.items() if measure and measure.columns}


def _pulls_view(run: PdRun) -> pa.Table:
    return pulls_table(run, _measures_decided_by_fit(run), _paired_model(run.spec))


def derived_metrics(run: PdRun) -> pa.Table:
    missing = fit_table(run, missing_scores(run, list(SCORES)), metric=str, value=float)
    block_tables = (block.metric_tables(run) for block in blocks_in(run.spec))
    return pa.concat_tables(chain([missing], scores.score_metrics(run), *block_tables))


def _covariances_view(run: PdRun) -> pa.Table:
    """Give the covariances of the loans' influences between the models, by cell and metric."""
    covariances: dict[tuple[CellKey, str], Covariances] = {}
    declared = declared_metrics(run.spec)
    for cell in run.views.once(cells_of):
        if not (retesting := retested(run, cell)):
            continue
        retests, tested = retesting
        block_influences = (block.influences(run, cell, tested) for block in blocks_in(run.spec))
        last_influences = None
        for metric, by_model in chain(scores.score_influences(run.spec, tested), *block_influences):
            if by_model and retests.suffice_for(declared[metric].interval):
                # A block yields the same object again for a metric with the same influences.
                if by_model is not last_influences:
                    last_influences, last_covariances = by_model, retests.covariances(by_model)
                covariances[cell, metric] = last_covariances
    return covariances_table(covariances)


def _rate_effects_view(run: PdRun) -> pa.Table:
    """Give each metric's shift: its move when the default rate moves by one standard error."""
    names = [scores.SCORE_EFFECTS, *filter(None, (block.effects for block in blocks_in(run.spec)))]
    has_effects = run.spec.inference.odds_error(run) != 1
    return mean_effects(map(run.views.measured, names if has_effects else ()), fit_columns(run))
