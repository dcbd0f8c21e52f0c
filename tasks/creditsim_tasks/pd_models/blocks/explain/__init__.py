"""What each feature does to a model, from fitting it once more on the first replicates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import pyarrow as pa

from creditsim import SettingError
from creditsim.report import Chapter
from creditsim.spec import Count, Section, unknown
from creditsim.task import Extra, Settings, View
from creditsim_tasks.fitting.partition import Partition
from creditsim_tasks.fitting.recipe import Recipe, handed_choice
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.blocks.explain.measuring import EXPLAINS, explain
from creditsim_tasks.pd_models.blocks.explain.views import VIEWS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdSpec
from creditsim_tasks.pd_models.stored.details import Details
from creditsim_tasks.pd_models.stored.names import LEVELS, level_table
from creditsim_tasks.pd_models.stored.places import CellKey, fullest

_COST_AGAINST_A_FIT = 2


class Explain(Section):
    study: str | None = None
    replicates: Count = 20
    curves: Count = 4


class ExplainBlock(Block):
    key = "explain"
    field = (Explain | None, None)
    role = EXPLAINS

    def check(self, spec: PdSpec) -> None:
        if (study := spec.section(Explain).study) not in (None, *spec.studies):
            raise SettingError(("explain", "study"), unknown("study", study, spec.studies))

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        return {LEVELS: level_table(planning.loans)}

    def units(self, planning: Planning) -> Iterable[tuple[CellKey, Extra]]:
        settings = planning.spec.section(Explain)
        key = fullest(key for key in planning.cells if settings.study in (None, key.study))
        cell = planning.cells[key]
        for label, job in cell.models.items():
            if planning.models[label].column is None:
                marked = {**EXPLAINS.marking(job.settings), "curves": settings.curves}
                refit = replace(job, settings=marked, cost=_COST_AGAINST_A_FIT * job.cost)
                yield key, Extra(label, refit, min(settings.replicates, cell.replicates))

    def compute(self, partition: Partition, recipe: Recipe, settings: Settings) -> Details:
        partition.check_outcomes()
        model = recipe.fit(partition.train, partition.draw.seed, handed_choice(settings)).model
        return explain(partition, model, settings["curves"])

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return VIEWS

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.explain.chapter import chapter

        return [chapter(context, context.spec.section(Explain).curves)]


BLOCK = ExplainBlock()
