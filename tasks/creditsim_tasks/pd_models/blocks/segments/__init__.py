"""How each model does in every level of some columns."""

from collections.abc import Iterable, Mapping

import pyarrow as pa
from pydantic import Field

from creditsim.report import Chapter
from creditsim.spec import OneOrMany
from creditsim.task import Measure, View
from creditsim_tasks.data.side_columns import SideColumn
from creditsim_tasks.pd_models.blocks.base import Block, Planning
from creditsim_tasks.pd_models.blocks.segments.chapter import chapter
from creditsim_tasks.pd_models.blocks.segments.levels import SEGMENT
from creditsim_tasks.pd_models.blocks.segments.view import segment_measures, segments_view
from creditsim_tasks.pd_models.report.context import Context
from creditsim_tasks.pd_models.spec import PdRun, PdSpec
from creditsim_tasks.pd_models.stored.places import MeasuredPlaces


class SegmentsBlock(Block):
    key = "segments"
    field = (OneOrMany[str], Field(default_factory=list[str]))

    def side_columns(self, spec: PdSpec) -> Mapping[str, SideColumn]:
        return {
            SEGMENT + name: SideColumn(name, "segment", ("segments",), stays_a_feature=True)
            for name in self.setting(spec)
        }

    def tables(self, planning: Planning) -> Mapping[str, pa.Table]:
        return {"_segments": pa.table(dict(planning.loans.labels))}

    def measures(self, run: PdRun, places: MeasuredPlaces) -> Mapping[str, Measure]:
        return segment_measures(run, places) if run.spec.data.has_target else {}

    def views(self, spec: PdSpec) -> Mapping[str, View]:
        return {"segments": segments_view} if spec.data.has_target else {}

    def chapters(self, context: Context) -> Iterable[Chapter]:
        spec = context.spec
        return [chapter(context, self.setting(spec))] if spec.data.has_target else []


BLOCK = SegmentsBlock()
