"""The task's views and metrics, with those of the blocks that a spec uses."""

from collections.abc import Mapping
from itertools import chain

import pyarrow as pa

from creditsim.task import View
from creditsim_tasks.fitting.metrics import SCORES, LoanMetric
from creditsim_tasks.fitting.scoring import PREDICTIONS_VIEW, TUNING_VIEW, missing_scores
from creditsim_tasks.pd_models.blocks import blocks_in
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored import scores
from creditsim_tasks.pd_models.stored.places import Place, cells_of, fit_table, view_table
from creditsim_tasks.pd_models.stored.rate_effects import Effects, mean_effects, unit_effects
from creditsim_tasks.pd_models.stored.retested import COVARIANCES, covariances_table, retested


def views_of(spec: PdSpec) -> Mapping[str, View]:
    views: dict[str, View] = {
        "predictions": PREDICTIONS_VIEW,
        "tuning": TUNING_VIEW,
        "rate_effects": _rate_effects_view,
        COVARIANCES: _covariances_view,
    }
    for block in blocks_in(spec):
        views |= block.views(spec)
    return views


def declared_metrics(spec: PdSpec) -> dict[str, LoanMetric]:
    declared = scores.declared_scores(spec)
    for block in blocks_in(spec):
        declared |= block.declared_metrics(spec)
    return declared


def derived_metrics(run: PdRun) -> pa.Table:
    rows = chain(
        missing_scores(run, list(SCORES)),
        scores.scores_on_compared_loans(run),
        scores.threshold_rates(run),
        *(block.metric_rows(run) for block in blocks_in(run.spec)),
    )
    return fit_table(run, rows, metric=str, value=float)


def _covariances_view(run: PdRun) -> pa.Table:
    found = {}
    declared = declared_metrics(run.spec)
    for cell in run.views.once(cells_of):
        if read := retested(run, cell):
            retests, tested = read
            of_blocks = (block.influences(run, cell, tested) for block in blocks_in(run.spec))
            for metric, by_model in chain(scores.score_influences(run.spec, tested), *of_blocks):
                if by_model and retests.suffice_for(declared[metric].interval):
                    found[cell, metric] = retests.covariances(by_model)
    return covariances_table(found)


def _rate_effects_view(run: PdRun) -> pa.Table:
    found: list[tuple[Place, Effects]] = []
    if run.spec.scheme.odds_error(run) != 1:
        found += unit_effects(run)
        for block in blocks_in(run.spec):
            found += block.rate_effects(run)
    return view_table(mean_effects(found), by_replicate=False, metric=str, effect=float)
