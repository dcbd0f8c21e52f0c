"""The task as the engine sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.task import Design, Draw, Result, Settings, Task, Uncertainty, View
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting import scoring as fitting
from creditsim_tasks.fitting.partition import Partition, draw_partition
from creditsim_tasks.pd_models import predictions, rate_effects, uncertainty
from creditsim_tasks.pd_models.advantage import advantage_view, stays_ahead_view
from creditsim_tasks.pd_models.capital import views as capital
from creditsim_tasks.pd_models.capital.analysis import Analysis
from creditsim_tasks.pd_models.capital.cautions import capital_cautions
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.reliability import reliability_view
from creditsim_tasks.pd_models.spec import PdSpec

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.task.chapters import Chapter


class PdModels(Task[PdSpec, Loans, Partition]):
    spec_type = PdSpec
    version = 1
    main_metric = "auc"
    outputs = predictions.OUTPUTS.append(fitting.CHOSEN)
    libraries = (
        "imbalanced-learn",
        "lightgbm",
        "numba",
        "scikit-learn",
        "scipy",
        "torch",
        "xgboost",
    )

    def design(self, spec: PdSpec) -> Design[Loans]:
        return design(spec)

    def prepare(self, shared: Loans, draw: Draw) -> Partition:
        return draw_partition(shared, draw)

    def compute(self, prepared: Partition, settings: Settings) -> Result:
        return fitting.compute_unit(prepared, settings)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {
            "predictions": predictions.VIEW,
            "tuning": fitting.TUNING_VIEW,
            "reliability": reliability_view,
            "advantage": advantage_view,
            "stays_ahead": stays_ahead_view,
            "rate_effects": _rate_effects_view,
            **(capital.VIEWS if spec.capital else {}),
        }

    def derived_metrics(self, run: Run) -> pa.Table:
        rows = chain(
            predictions.threshold_rates(run),
            capital.capital_metrics(run) if run.spec.capital else (),
        )
        return predictions.view_table(rows, by_replicate=True, metric=str, value=float)

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        # The observed saving leads: a model that overfits, or understates PD, claims one too.
        classes = spec.capital.asset_class[:1] if spec.capital else []
        return [
            "auc",
            *(f"capital_saving{at}_{name}" for name in classes for at in ("_observed", "")),
        ]

    def shown_beside(self, metric: str) -> Mapping[str, str]:
        if not metric.startswith(uncertainty.OBSERVED_SAVING):
            return {}
        return {"claimed": metric.replace("_observed", "")}

    def cautions(self, run: Run) -> Sequence[str]:
        return [*uncertainty.cautions(run), *(capital_cautions(run) if run.spec.capital else ())]

    def report(self, run: Run) -> Sequence[Chapter]:
        from creditsim_tasks.pd_models.report import chapters

        return chapters(run)

    def describes_the_fit(self, metric: str) -> bool:
        return metric.startswith("capital_") and not metric.startswith("capital_saving_observed")

    def uncertainty(self, run: Run, cell: Mapping[str, Any], metric: str) -> Uncertainty:
        return uncertainty.uncertainty(run, cell, metric)

    def lower_is_better(self, metric: str) -> bool:
        return metrics.lower_is_better(metric) or metric.startswith("capital_k_")


def _rate_effects_view(run: Run) -> pa.Table:
    found: list[tuple[predictions.Place, Mapping[str, float]]] = []
    # Out of time nothing is stratified, so the replicates show these effects themselves.
    if run.spec.split.date is None:
        found += rate_effects.unit_effects(run)
        found += run.views.once(Analysis).effects if run.spec.capital else ()
    rows = rate_effects.mean_effects(found)
    return predictions.view_table(rows, by_replicate=False, metric=str, effect=float)
