"""What each period of a walk forward shows, and what they show together."""

from collections.abc import Iterable, Mapping

from creditsim.report import Chapter
from creditsim.task import View
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.blocks.periods.findings import bad_periods
from creditsim_tasks.pd_models.blocks.periods.views import VIEWS
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import CellKey, fullest


class PeriodsBlock(Block):
    def is_used(self, spec: PdSpec) -> bool:
        return bool(spec.scheme.period_column) and spec.data.has_target

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return VIEWS

    def cautions(self, run: PdRun) -> Iterable[str]:
        cells = [CellKey.of(row) for row in run.table("cycle").to_pylist()]
        if cells and (bad := bad_periods(run, fullest(cells))):
            yield bad

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.periods.chapter import chapter

        return [chapter(context)]


BLOCK = PeriodsBlock()
