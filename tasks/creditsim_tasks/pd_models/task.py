"""The task as the engine sees it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from creditsim.report import Chapter
from creditsim.task import Design, Draw, Metric, Result, Settings, Task, Uncertainty, View
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.partition import Partition, draw_partition
from creditsim_tasks.fitting.recipe import gpu_problem
from creditsim_tasks.fitting.scoring import LIBRARIES, OUTPUTS
from creditsim_tasks.losses.analysis import closing_table
from creditsim_tasks.pd_models import uncertainty, views
from creditsim_tasks.pd_models.blocks.capital.cautions import capital_cautions
from creditsim_tasks.pd_models.blocks.losses import FULLEST_FIRST
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.metrics import capital_metric, declared_metrics
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.unit import compute_unit


class PdModels(Task[PdSpec, Loans, Partition]):
    spec_type = PdSpec
    version = 1
    main_metric = "auc"
    outputs = OUTPUTS
    libraries = LIBRARIES

    def design(self, spec: PdSpec) -> Design[Loans]:
        return design(spec)

    def prepare(self, shared: Loans, draw: Draw) -> Partition:
        return draw_partition(shared, draw)

    def compute(self, prepared: Partition, settings: Settings) -> Result:
        return compute_unit(prepared, settings)

    def gpu_problem(self, settings: Settings) -> str | None:
        return gpu_problem(settings)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return views.views_of(spec)

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, Metric]:
        return declared_metrics(spec)

    def derived_metrics(self, run: PdRun) -> pa.Table:
        return views.derived_metrics(run)

    def metric_uncertainty(
        self, run: PdRun, cell: Mapping[str, Any], metric: str
    ) -> Uncertainty | None:
        return uncertainty.uncertainty(run, cell, metric)

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        # The observed saving leads: a model that overfits, or understates PD, claims one too.
        classes = spec.capital.asset_class[:1] if spec.capital else []
        savings = ("saving_observed", "saving")
        return ["auc", *(capital_metric(kind, name) for name in classes for kind in savings)]

    def closing_tables(self, spec: PdSpec) -> Mapping[str, str]:
        return closing_table(spec.losses, FULLEST_FIRST) if spec.losses else {}

    def cautions(self, run: PdRun) -> Sequence[str]:
        return [*uncertainty.cautions(run), *(capital_cautions(run) if run.spec.capital else ())]

    def report(self, run: PdRun) -> Sequence[Chapter]:
        from creditsim_tasks.pd_models.report import chapters

        return chapters(run)
