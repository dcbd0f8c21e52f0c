"""The task `joint_defaults`, as the engine sees it.

It asks how the choice of PD model moves a portfolio's VaR and expected shortfall. A unit fits one
model and gives PDs to one portfolio. Each method hands on to the module that does the work.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from creditsim.report import Chapter
from creditsim.task import Design, Draw, Metric, Result, Settings, Uncertainty, UnitMeasures, View
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.metrics import rate_name
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.pd_task import PdTask
from creditsim_tasks.fitting.stages import Stages
from creditsim_tasks.joint_defaults import unit, views
from creditsim_tasks.joint_defaults.design import design
from creditsim_tasks.joint_defaults.measures import FULLEST_FIRST, unit_measures
from creditsim_tasks.joint_defaults.spec import JointRun, JointSpec
from creditsim_tasks.losses.cautions import cautions_of_an_old_folder
from creditsim_tasks.losses.views import CLOSING_FORMS, closing_table


class JointDefaults(PdTask[JointSpec, Loans | None]):
    spec_type = JointSpec
    version = 1
    main_metric = "brier"
    column_forms = CLOSING_FORMS

    def design(self, spec: JointSpec) -> Design[Loans | None]:
        return design(spec)

    def prepare(self, shared: Loans | None, draw: Draw) -> Partition:
        return unit.draw_portfolio(shared, draw)

    def stages(self, partition: Partition, settings: Settings) -> Stages[Result]:
        return unit.unit_stages(partition, settings)

    def views(self, spec: JointSpec) -> Mapping[str, View]:
        return views.views_of(spec)

    def gives_only_declared_metrics(self, spec: JointSpec) -> bool:
        return True

    def declared_metrics(self, spec: JointSpec) -> Mapping[str, Metric]:
        return views.declared_metrics(spec)

    def unit_measures(self, run: JointRun) -> UnitMeasures | None:
        return unit_measures(run)

    def derived_metrics(self, run: JointRun) -> pa.Table:
        return views.derived_metrics(run)

    def metric_uncertainty(
        self, run: JointRun, cell: Mapping[str, Any], metric: str
    ) -> Uncertainty | None:
        return views.uncertainty(run, cell, metric)

    def headline_metrics(self, spec: JointSpec) -> Sequence[str]:
        return [rate_name("var", max(spec.alpha))]

    def closing_tables(self, spec: JointSpec) -> Mapping[str, str]:
        if spec.losses is None:
            return {}
        return closing_table(spec.losses, FULLEST_FIRST, has_book=spec.data is not None)

    def cautions(self, run: JointRun) -> Sequence[str]:
        return list(cautions_of_an_old_folder(run, run.spec.is_given)) if run.spec.losses else []

    def report(self, run: JointRun) -> Sequence[Chapter]:
        from creditsim_tasks.joint_defaults.report import chapters

        return chapters(run)
