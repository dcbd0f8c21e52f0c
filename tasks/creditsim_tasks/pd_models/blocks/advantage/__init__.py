"""What a better model gains, against what more loans or more features gain."""

from collections.abc import Iterable, Mapping

from creditsim.report import Chapter
from creditsim.task import View
from creditsim_tasks.pd_models.blocks.advantage.views import advantage_view, stays_ahead_view
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdSpec


class AdvantageBlock(Block):
    needs_fits = True

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {"advantage": advantage_view, "stays_ahead": stays_ahead_view}

    def chapters(self, context: Context) -> Iterable[Chapter]:
        from creditsim_tasks.pd_models.blocks.advantage.chapter import chapters

        return chapters(context)


BLOCK = AdvantageBlock()
