"""The task as the engine sees it.

`PdModels` answers each of the engine's questions by joining what every run has with what the spec's
blocks add. Its spec is `PdSpec`, extended by each block's key.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from pydantic import create_model, model_validator

from creditsim.report import Block, Chapter
from creditsim.task import (
    Design,
    Draw,
    Metric,
    Result,
    Sample,
    Settings,
    Uncertainty,
    UnitMeasures,
    View,
)
from creditsim_tasks.data.loans import Loans
from creditsim_tasks.fitting.inference import inference_for
from creditsim_tasks.fitting.metrics import LoanMetric
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.pd_task import PdTask
from creditsim_tasks.fitting.provenance import models_chapter
from creditsim_tasks.fitting.schemes import draw_partition
from creditsim_tasks.fitting.stages import Stages
from creditsim_tasks.losses.views import CLOSING_FORMS
from creditsim_tasks.pd_models import views
from creditsim_tasks.pd_models.blocks import BLOCKS, blocks_in
from creditsim_tasks.pd_models.blocks.back_test.first_page import first_page
from creditsim_tasks.pd_models.design import design
from creditsim_tasks.pd_models.report.answer import AnswerColumn, answer, answer_view
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, fullest
from creditsim_tasks.pd_models.stored.retested import stored_covariances
from creditsim_tasks.pd_models.unit import unit_stages


def _blocks_fit(spec: PdSpec) -> PdSpec:
    for block in blocks_in(spec):
        block.check(spec)
    return spec


_KEYS_OF_BLOCKS: dict[str, Any] = {block.key: block.field for block in BLOCKS if block.key}
_CHECKS: dict[str, Any] = {"_blocks_fit": model_validator(mode="after")(_blocks_fit)}
SpecWithBlocks = create_model(
    "SpecWithBlocks",
    __base__=PdSpec,
    __module__=__name__,
    __validators__=_CHECKS,
    **_KEYS_OF_BLOCKS,
)


class PdModels(PdTask[PdSpec, Loans]):
    spec_type = SpecWithBlocks
    version = 1
    main_metric = "auc"
    column_forms = CLOSING_FORMS

    def design(self, spec: PdSpec) -> Design[Loans]:
        return design(spec)

    def prepare(self, shared: Loans, draw: Draw) -> Partition:
        return draw_partition(shared, draw)

    def stages(self, partition: Partition, settings: Settings) -> Stages[Result]:
        return unit_stages(partition, settings)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {**views.views_of(spec), "answer": _answer_view}

    def declared_metrics(self, spec: PdSpec) -> Mapping[str, Metric]:
        return views.declared_metrics(spec)

    def gives_only_declared_metrics(self, spec: PdSpec) -> bool:
        return True

    def unit_measures(self, run: PdRun) -> UnitMeasures:
        return views.unit_measures(run)

    def derived_metrics(self, run: PdRun) -> pa.Table:
        return views.derived_metrics(run)

    def metric_uncertainty(
        self, run: PdRun, cell: Mapping[str, Any], metric: str
    ) -> Uncertainty | None:
        declared = run.views.once(_declared).get(metric)
        if declared is None:
            return None
        covariances = run.views.once(stored_covariances).get((CellKey.of(cell), metric))
        inference = inference_for(run.spec.scheme_of(cell["study"]), run.spec.persistence)
        return inference.uncertainty(run, cell, metric, declared, covariances)

    def headline_metrics(self, spec: PdSpec) -> Sequence[str]:
        block_metrics = chain(*(block.headline_metrics(spec) for block in blocks_in(spec)))
        return ["auc", *block_metrics] if spec.data.has_target else list(block_metrics)

    def main_sample(self, samples: Sequence[Sample]) -> Sample:
        by_cell = {CellKey.of(sample.cell): sample for sample in samples}
        return by_cell[fullest(by_cell)]

    def closing_tables(self, spec: PdSpec) -> Mapping[str, str]:
        return dict(chain(*(block.closing_tables(spec).items() for block in blocks_in(spec))))

    def cautions(self, run: PdRun) -> Sequence[str]:
        block_cautions = (block.cautions(run) for block in blocks_in(run.spec))
        return [*run.spec.inference.cautions(run), *chain(*block_cautions)]

    def answer(self, run: PdRun) -> Sequence[Block]:
        context = run.views.once(Context)
        if context.is_empty:
            return ()
        opening = first_page(context) if run.spec.is_back_test else []
        if not run.spec.data.has_target:
            return opening
        return [*opening, *answer(context, _answer_columns(context))]

    def report(self, run: PdRun) -> Sequence[Chapter]:
        from creditsim_tasks.pd_models.blocks.back_test import report as back_test
        from creditsim_tasks.pd_models.report import balancing, data, discrimination, tuning

        context = run.views.once(Context)
        if context.is_empty:
            return [Chapter("Results", ["There are none to show."], ["No unit has been scored."])]
        if run.spec.is_back_test:
            return list(back_test.chapters(context))
        return [
            data.chapter(context),
            discrimination.chapter(context),
            *chain(*(block.chapters(context) for block in blocks_in(run.spec))),
            balancing.chapter(context),
            tuning.chapter(context),
            discrimination.every_cell(context),
            models_chapter(run.spec.models),
        ]


def _answer_columns(context: Context) -> list[AnswerColumn]:
    return list(filter(None, (block.answer_column(context) for block in blocks_in(context.spec))))


def _answer_view(run: PdRun) -> pa.Table:
    context = run.views.once(Context)
    return answer_view(context, [] if context.is_empty else _answer_columns(context))


def _declared(run: PdRun) -> Mapping[str, LoanMetric]:
    return views.declared_metrics(run.spec)
