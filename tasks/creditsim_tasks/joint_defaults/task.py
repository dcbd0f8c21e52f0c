"""The task `joint_defaults`: how the choice of PD model moves a portfolio's tail risk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from creditsim.task import Design, Draw, Result, Settings, Task, Uncertainty, View
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting import metrics
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.scoring import TUNING_VIEW
from creditsim_tasks.joint_defaults import unit as fitting
from creditsim_tasks.joint_defaults import views as risk
from creditsim_tasks.joint_defaults.design import design
from creditsim_tasks.joint_defaults.rate_effects import rate_effects_view
from creditsim_tasks.joint_defaults.spec import JointSpec
from creditsim_tasks.pd_models import predictions
from creditsim_tasks.pd_models.task import PdModels
from creditsim_tasks.pd_models.uncertainty import pair_overlap, shifts

if TYPE_CHECKING:
    from creditsim.api import Run
    from creditsim.task.chapters import Chapter

_SYNTHETIC_PREDICTIONS = """
    select plan.* exclude (unit), loan + 1 as obligor, defaulted, pd
    from (
        select unit, unnest(loan) as loan, unnest(defaulted) as defaulted, unnest(pd) as pd
        from _records
    ) join plan using (unit)
"""


class JointDefaults(Task[JointSpec, Loans | None, Partition]):
    spec_type = JointSpec
    version = 1
    main_metric = "brier"
    outputs = PdModels.outputs
    libraries = PdModels.libraries

    def design(self, spec: JointSpec) -> Design[Loans | None]:
        return design(spec)

    def prepare(self, shared: Loans | None, draw: Draw) -> Partition:
        return fitting.draw_portfolio(shared, draw)

    def compute(self, prepared: Partition, settings: Settings) -> Result:
        return fitting.compute_unit(prepared, settings)

    def views(self, spec: JointSpec) -> Mapping[str, View]:
        pds = predictions.VIEW if spec.data else _SYNTHETIC_PREDICTIONS
        on_a_file = {"rate_effects": rate_effects_view} if spec.data else {}
        return {"risk": risk.risk_view, "tuning": TUNING_VIEW, "predictions": pds, **on_a_file}

    def derived_metrics(self, run: Run) -> pa.Table:
        return risk.risk_metrics(run)

    def headline_metrics(self, spec: JointSpec) -> Sequence[str]:
        return [risk.metric_name("var", spec.alpha[-1])]

    def report(self, run: Run) -> Sequence[Chapter]:
        from creditsim_tasks.joint_defaults.report import chapters

        return chapters(run)

    def describes_the_fit(self, metric: str) -> bool:
        return metric in ("p", "rho") or metric.startswith(("var_", "es_"))

    def uncertainty(self, run: Run, cell: Mapping[str, Any], metric: str) -> Uncertainty | None:
        if run.spec.data is None:
            return None
        of_the_fit = cell["fit_overlap"] if self.describes_the_fit(metric) else 0.0
        return Uncertainty(max(pair_overlap(cell), of_the_fit), shifts(run, cell, metric))

    def lower_is_better(self, metric: str) -> bool:
        return metrics.lower_is_better(metric) or metric.endswith("_gap") or metric == "pd_error"
