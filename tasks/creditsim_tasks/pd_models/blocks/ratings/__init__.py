"""The bank's own grades, and migration between grades. Its settings are those of `capital`."""

from collections.abc import Iterable, Mapping

from creditsim.report import Chapter
from creditsim.task import View
from creditsim_tasks.pd_models.blocks.base import Block
from creditsim_tasks.pd_models.blocks.capital.spec import Capital
from creditsim_tasks.pd_models.blocks.ratings import views
from creditsim_tasks.pd_models.blocks.ratings.chapter import chapter
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdSpec


class RatingsBlock(Block):
    def is_used(self, spec: PdSpec) -> bool:
        return _has_grades(spec) or _has_migration(spec)

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        by_name: dict[str, View] = {}
        if _has_grades(spec):
            by_name["master_scale"] = views.master_scale_view
            if spec.scheme.period_column and spec.data.has_target:
                by_name["long_run_rates"] = views.long_run_view
        if _has_migration(spec):
            by_name["migration"] = views.migration_view
            by_name["migration_bandwidths"] = views.bandwidths_view
        return by_name

    def chapters(self, context: Context) -> Iterable[Chapter]:
        if context.spec.section(Capital).master_scale:
            yield chapter(context, has_migration=_has_migration(context.spec))


def _has_grades(spec: PdSpec) -> bool:
    return bool(spec.section(Capital).master_scale) or spec.is_back_test


def _has_migration(spec: PdSpec) -> bool:
    return bool(spec.scheme.period_column and spec.scheme.group)


BLOCK = RatingsBlock()
