"""The task's views, and the metrics that follow from its stored PDs."""

from collections.abc import Mapping
from itertools import chain

import pyarrow as pa

from creditsim.task import View
from creditsim_tasks.fitting.metrics import SCORES
from creditsim_tasks.fitting.scoring import PREDICTIONS_VIEW, TUNING_VIEW, missing_scores
from creditsim_tasks.losses.analysis import views_of as loss_views
from creditsim_tasks.pd_models.blocks import losses
from creditsim_tasks.pd_models.blocks.advantage.views import advantage_view, stays_ahead_view
from creditsim_tasks.pd_models.blocks.capital import views as capital
from creditsim_tasks.pd_models.blocks.capital.analysis import Analysis
from creditsim_tasks.pd_models.blocks.explain import views as explain
from creditsim_tasks.pd_models.blocks.reliability.view import reliability_view
from creditsim_tasks.pd_models.blocks.scorecard.points import scorecard_view
from creditsim_tasks.pd_models.blocks.segments.view import segments_view
from creditsim_tasks.pd_models.blocks.stability.drift import psi_view
from creditsim_tasks.pd_models.blocks.stability.grades import stability_sql
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored import predictions, rate_effects
from creditsim_tasks.pd_models.stored import scores as derived


def views_of(spec: PdSpec) -> Mapping[str, View]:
    learners = [(entry or {}).get("learner") for entry in spec.models.values()]
    return {
        "predictions": PREDICTIONS_VIEW,
        "tuning": TUNING_VIEW,
        "reliability": reliability_view,
        "advantage": advantage_view,
        "stays_ahead": stays_ahead_view,
        "rate_effects": _rate_effects_view,
        "stability": stability_sql(spec),
        **(capital.VIEWS if spec.capital else {}),
        **(loss_views(losses.analyse) if spec.losses else {}),
        **(explain.VIEWS if spec.explain else {}),
        **({"segments": segments_view} if spec.segments else {}),
        **({"psi": psi_view} if spec.stability and spec.split.date else {}),
        **({"scorecard": scorecard_view} if "scorecard" in learners else {}),
    }


def derived_metrics(run: PdRun) -> pa.Table:
    rows = chain(
        missing_scores(run, list(SCORES)),
        derived.scores_on_compared_loans(run),
        derived.threshold_rates(run),
        capital.capital_metrics(run) if run.spec.capital else (),
        run.views.once(losses.analyse).metrics() if run.spec.losses else (),
    )
    return predictions.view_table(rows, by_replicate=True, metric=str, value=float)


def _rate_effects_view(run: PdRun) -> pa.Table:
    found: list[tuple[predictions.Place, Mapping[str, float]]] = []
    # Out of time nothing is stratified, so the replicates show these effects themselves.
    if run.spec.split.date is None:
        found += rate_effects.unit_effects(run)
        found += run.views.once(Analysis).effects if run.spec.capital else ()
        for place, effects in run.views.once(losses.analyse).effects if run.spec.losses else ():
            cell = predictions.CellKey.of(place)
            found.append((predictions.Place(cell, place["model"], place["replicate"]), effects))
    rows = rate_effects.mean_effects(found)
    return predictions.view_table(rows, by_replicate=False, metric=str, effect=float)
